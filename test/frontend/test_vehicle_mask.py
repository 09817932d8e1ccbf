import cv2
import numpy as np
import pytest

from flock_slam.agent.agent import Agent
from flock_slam.frontend.projector import DotRemover
from flock_slam.frontend.tracker import Tracker
from flock_slam.geometry.lie import exp_so3
from flock_slam.geometry.radtan import RadTanCamera
from flock_slam.model.errors import CalibrationError
from flock_slam.model.rig import Rig
from flock_slam.model.samples import Frame
from flock_slam.model.settings import AgentSettings
from flock_slam.recordings.formats.mask import read_mask

CAMERA = RadTanCamera(480, 360, 400.0, 400.0, 240.0, 180.0)
K = np.array([[400.0, 0, 240], [0, 400, 180], [0, 0, 1]])
STRIP = np.arange(360)[:, None] >= np.full(480, 270)


def texture(seed):
    noise = cv2.GaussianBlur(np.random.default_rng(seed).normal(size=(360, 480)), (0, 0), 3)
    return np.clip(110 + 400 * noise, 0, 200).astype(np.uint8)


SCENE, BODY = texture(0), texture(1)


def panning(count):
    """Images of a camera that turns to and fro, each with its `R_now_before`."""
    before = np.eye(3)
    for index in range(count):
        R = exp_so3(np.array([0.0, 0.12 * np.sin(index / 8), 0.0]))
        H = K @ R @ np.linalg.inv(K)
        yield cv2.warpPerspective(SCENE, H, (480, 360), borderMode=cv2.BORDER_REFLECT), R @ before.T
        before = R


def test_a_part_of_the_vehicle_is_learnt_and_forgotten_when_it_has_gone():
    tracker = Tracker(CAMERA, 100)
    for index, (image, R) in enumerate(panning(90)):
        tracks = tracker.track(np.where(STRIP & (index < 45), BODY, image), R)
        on_strip = np.count_nonzero(tracks.pixels[:, 1] > 275)
        if index == 0:
            assert on_strip > 10
        if index == 44:
            assert on_strip <= 2 and len(tracks) > 80 and tracker.mask.usable[:240].all()
            masked = ~tracker.mask.usable
            assert masked[STRIP].mean() > 0.5 and np.ptp(tracker.mask.covered(BODY)[masked]) == 0
    assert tracker.mask.usable is None


def test_a_passer_by_and_a_biased_gyro_do_not_mask_the_scene():
    tracker, bias = Tracker(CAMERA, 100), exp_so3(np.array([0.0, 0.005, 0.0]))
    for index in range(40):
        image = SCENE.copy()
        image[:, 6 * index : 6 * index + 180] = BODY[:, :180]
        tracker.track(image, bias)
        assert tracker.mask.usable is None


@pytest.mark.parametrize("lit_every", [1, 2])
def test_a_projectors_dots_are_erased(lit_every):
    dots = cv2.GaussianBlur(
        1.0 * (np.random.default_rng(0).random((360, 480)) < 0.008), (0, 0), 1.1
    )
    dots, remover = np.minimum(400 * dots, 55).astype(np.uint8), DotRemover()
    for index, (image, _) in enumerate(panning(61)):
        cleaned = remover.cleaned(image + dots * (index % lit_every == 0))
    assert abs(np.mean((1.0 * cleaned - image)[dots > 40])) < dots[dots > 40].mean() / 3


def test_a_scene_with_no_dots_is_left_as_it_is():
    remover = DotRemover()
    assert all(remover.cleaned(image) is image for image, _ in panning(60))


def test_a_given_mask_holds_from_the_first_image_at_any_size(tmp_path):
    camera, size = RadTanCamera(1440, 1080, 1200.0, 1200.0, 720.0, 540.0), (1440, 1080)
    cv2.imwrite(str(tmp_path / "mask.png"), cv2.resize(np.uint8(255) * ~STRIP, size))
    agent = Agent(
        "a", Rig.camera_only(camera), AgentSettings(), mask=read_mask(tmp_path / "mask.png")
    )
    agent.process(Frame(0, cv2.resize(SCENE, size)))
    assert len(agent.tracks) > 100 and 750 < agent.tracks.pixels[:, 1].max() < 800


@pytest.mark.parametrize(
    ("mask", "fault"),
    [(np.ones((36, 48)), "mask is 48x36 but the images are 480x360"), (0 * STRIP, "leaves 0%")],
)
def test_a_mask_that_cannot_be_meant_is_refused(mask, fault):
    with pytest.raises(CalibrationError, match=fault):
        Agent("a", Rig.camera_only(CAMERA), AgentSettings(), mask=mask)


def test_a_mask_file_that_is_missing_or_no_image_is_named(tmp_path):
    (tmp_path / "text.png").write_text("mask")
    for name, fault in (("none.png", "no such file"), ("text.png", "not a PNG")):
        with pytest.raises(CalibrationError, match=f"{name}: .*{fault}"):
            read_mask(tmp_path / name)
