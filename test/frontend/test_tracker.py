import cv2
import numpy as np
import pytest

from flock_slam.frontend.describer import Describer
from flock_slam.frontend.tracker import Tracker
from flock_slam.geometry.lie import exp_so3
from flock_slam.geometry.radtan import RadTanCamera

CAMERA = RadTanCamera(640, 480, 400.0, 400.0, 320.0, 240.0)
K = np.array([[400.0, 0, 320], [0, 400, 240], [0, 0, 1]])
NOISE = np.random.default_rng(0).normal(size=(480, 640))
IMAGE = cv2.normalize(
    sum(s * cv2.GaussianBlur(NOISE, (0, 0), s) for s in (2, 5, 12)),
    None,
    0,
    255,
    cv2.NORM_MINMAX,
    cv2.CV_8U,
)


def warped(H, gain=1.0):
    return (cv2.warpPerspective(IMAGE, H, (640, 480), flags=cv2.INTER_CUBIC) * gain).astype(
        np.uint8
    )


def errors(first, last, H):
    rows = first.rows_of(last.ids)
    expected = cv2.perspectiveTransform(first.pixels[rows[rows >= 0]][None], H)[0]
    return np.linalg.norm(last.pixels[rows >= 0] - expected, axis=1)


def test_tracks_do_not_drift_under_zoom_roll_and_a_change_of_exposure():
    tracker = Tracker(CAMERA, 150)
    first = tracker.track(IMAGE, np.eye(3))
    for i in range(1, 31):
        H = np.vstack([cv2.getRotationMatrix2D((300, 250), 0.5 * i, 1 + 0.007 * i), (0, 0, 1)])
        last = tracker.track(warped(H, 1 - 0.015 * i), np.eye(3))
    drift = errors(first, last, H)
    assert len(drift) > 70 and np.median(drift) < 0.1


def test_the_gyro_carries_tracks_through_a_turn_that_loses_them_otherwise():
    R = exp_so3(np.array([0.05, 0.3, 0.1]))
    H, kept = K @ R @ np.linalg.inv(K), []
    for told in (R, np.eye(3)):
        tracker = Tracker(CAMERA, 150)
        first = tracker.track(IMAGE, np.eye(3))
        kept.append(np.count_nonzero(errors(first, tracker.track(warped(H), told), H) < 1.0))
    assert kept[0] > 70 and kept[1] < 10


def test_a_dim_half_of_the_image_gets_its_share_of_corners():
    image = IMAGE.copy()
    image[:, :320] = image[:, :320] * 0.6
    assert np.mean(Tracker(CAMERA, 150).track(image, np.eye(3)).pixels[:, 0] < 320) > 0.3


def test_a_black_image_loses_every_track_and_the_next_finds_new_ones():
    tracker = Tracker(CAMERA, 150)
    first, black, last = (tracker.track(each, np.eye(3)) for each in (IMAGE, 0 * IMAGE, IMAGE))
    assert len(black) == 0 and len(last) == 150 and last.ids.min() > first.ids.max()


@pytest.mark.parametrize("up_cam", [(0.0, -1.0, 0.0), (0.0, 0.0, -1.0)], ids=["ahead", "down"])
def test_descriptors_survive_a_roll_of_the_camera(up_cam):
    R, describer = exp_so3(np.array([0.0, 0.0, 0.8])), Describer(CAMERA, 100)
    H, pixels = K @ R @ np.linalg.inv(K), np.random.default_rng(0).uniform(170, 330, (40, 2))
    before = describer.describe(IMAGE, pixels, np.array(up_cam))[2][:40]
    after = describer.describe(warped(H), cv2.perspectiveTransform(pixels[None], H)[0], R @ up_cam)[
        2
    ][:40]
    assert np.median(np.unpackbits(before ^ after, axis=1).sum(axis=1)) < 35
