import cv2
import numpy as np
import pytest

from flock_slam.geometry.equidistant import EquidistantCamera
from flock_slam.geometry.radtan import RadTanCamera

K = np.array([[400.0, 0, 370], [0, 410, 250], [0, 0, 1]])
POINTS = np.random.default_rng(0).uniform((-1.5, -1, 2), (1.5, 1, 4), (50, 3))
LENSES = [
    (RadTanCamera, (-0.28, 0.07, 2e-3, -1e-3, 0.01), cv2.projectPoints),
    (EquidistantCamera, (0.02, -0.01, 0.003, -0.001), cv2.fisheye.projectPoints),
]


@pytest.mark.parametrize(("model", "distortion", "opencv"), LENSES)
def test_projection_agrees_with_opencv_and_inverts(model, distortion, opencv):
    camera = model(752, 480, 400.0, 410.0, 370.0, 250.0, distortion)
    expected = opencv(POINTS[None], np.zeros(3), np.zeros(3), K, np.array(distortion))[0]
    assert camera.project(POINTS) == pytest.approx(expected.reshape(-1, 2), abs=1e-8)
    xy = camera.undistort(expected.reshape(-1, 2))
    assert xy == pytest.approx(POINTS[:, :2] / POINTS[:, 2:], abs=1e-9)


def test_a_pixel_that_no_ray_ahead_reaches_has_no_coordinates():
    folding = RadTanCamera(752, 480, 400.0, 400.0, 0.0, 0.0, (-0.3,))
    fisheye = EquidistantCamera(752, 480, 190.0, 190.0, 0.0, 0.0)
    for camera in (folding, fisheye):
        near, far = camera.undistort(np.array([[100.0, 0.0], [400.0, 0.0]]))
        assert np.isfinite(near).all() and np.isnan(far).all()
