import cv2
import numpy as np
import pytest

from flock_slam.frontend.working_size import resized
from flock_slam.geometry.lie import exp_so3
from flock_slam.geometry.radtan import RadTanCamera
from flock_slam.server.loop_closing import sift

CAMERA = RadTanCamera(752, 480, 458.0, 458.0, 375.5, 239.5)


@pytest.mark.parametrize(
    ("turn_deg", "width"), [((0, 0, 44), 752), ((0, 0, 180), 376), ((20, 0, 0), 1280)]
)
def test_features_match_at_any_roll_pitch_and_focal_length(data, turn_deg, width):
    image = cv2.imread(str(min((data / "euroc_views").glob("*.jpg"))), cv2.IMREAD_GRAYSCALE)
    other, R = resized(CAMERA, width, round(width * 480 / 752)), exp_so3(np.radians(turn_deg))
    K, K_other = ([[c.fx, 0, c.cx], [0, c.fy, c.cy], [0, 0, 1]] for c in (CAMERA, other))
    turned = cv2.warpPerspective(image, K_other @ R @ np.linalg.inv(K), (width, other.height))
    a, b = sift.describe(image, CAMERA), sift.describe(turned, other)
    found = sift.mutual_matches(sift.similarities(a.descriptors, b.descriptors), b.xy, 0.8)
    rays = np.column_stack([a.xy, np.ones(len(a.xy))])[found >= 0] @ R.T
    errors = b.xy[found[found >= 0]] - rays[:, :2] / rays[:, 2:]
    right = np.hypot(*errors.T) < 3 * np.hypot(a.sigmas[found >= 0], b.sigmas[found[found >= 0]])
    assert right.sum() > 200 and right.mean() > 0.9
    assert np.abs(errors[right].mean(axis=0)).max() < 0.2 / CAMERA.fx


def test_a_blank_image_has_no_features_and_matches_nothing():
    blank = sift.describe(np.zeros((480, 752), np.uint8), CAMERA)
    cosines = sift.similarities(np.ones((3, 128), np.uint8), blank.descriptors)
    assert sift.mutual_matches(cosines, blank.xy, 0.9).tolist() == [-1, -1, -1]
