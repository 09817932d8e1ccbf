import cv2
import numpy as np
import pytest

from flock_slam.geometry.double_sphere import DoubleSphereCamera
from flock_slam.geometry.equidistant import EquidistantCamera, equidistant_like
from flock_slam.geometry.eucm import EucmCamera
from flock_slam.geometry.radtan import RadTanCamera
from flock_slam.geometry.rational import RationalCamera

K = np.array([[400.0, 0, 370], [0, 410, 250], [0, 0, 1]])
POINTS = np.random.default_rng(0).uniform((-1.5, -1, 2), (1.5, 1, 4), (50, 3))
LENSES = [
    (RadTanCamera, (-0.28, 0.07, 2e-3, -1e-3, 0.01), cv2.projectPoints),
    (EquidistantCamera, (0.02, -0.01, 0.003, -0.001), cv2.fisheye.projectPoints),
    (RationalCamera, (0.5, -2.6, 7e-4, -3e-4, 1.5, 0.38, -2.4, 1.43), cv2.projectPoints),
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


def double_sphere(points, xi, alpha):
    """Equation 40 of Usenko, Demmel and Cremers, with the focal lengths that files give."""
    x, y, z = points.T
    d1 = np.sqrt(x * x + y * y + z * z)
    d2 = np.sqrt(x * x + y * y + (xi * d1 + z) ** 2)
    return points[:, :2] / (alpha * d2 + (1 - alpha) * (xi * d1 + z))[:, None] * (1 + xi)


def enhanced_unified(points, alpha, beta):
    """Their equation 16."""
    x, y, z = points.T
    return (
        points[:, :2] / (alpha * np.sqrt(beta * (x * x + y * y) + z * z) + (1 - alpha) * z)[:, None]
    )


@pytest.mark.parametrize(
    ("model", "distortion", "equation"),
    [
        (DoubleSphereCamera, (-0.24, 0.57), double_sphere),
        (EucmCamera, (0.63, 1.05), enhanced_unified),
    ],
)
def test_the_spherical_models_follow_their_paper_out_to_80_degrees(model, distortion, equation):
    camera, points = model(752, 480, 400.0, 410.0, 370.0, 250.0, distortion), POINTS * (7, 7, 1)
    pixels = camera.project(points)
    assert pixels == pytest.approx(equation(points, *distortion) * (400, 410) + (370, 250))
    assert camera.undistort(pixels) == pytest.approx(points[:, :2] / points[:, 2:], abs=1e-9)
    assert equidistant_like(camera).project(POINTS) == pytest.approx(
        camera.project(POINTS), abs=0.02
    )
    assert np.isnan(camera.undistort(np.array([[1100.0, 250.0], [9000.0, 0.0]]))).all()
