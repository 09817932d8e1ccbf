import numpy as np

from flock_slam.geometry.mei import MeiCamera

XI, GAMMA, LENS = 1.8, (900.0, 905.0), (-0.2, 0.4, 0.001, -0.002)
CAMERA = MeiCamera(752, 480, GAMMA[0] / (1 + XI), GAMMA[1] / (1 + XI), 370.0, 245.0, (XI, *LENS))
POINTS = np.random.default_rng(0).uniform((-3, -2, 1), (3, 2, 4), (200, 3))


def test_projection_follows_the_unified_model():
    sphere = POINTS / np.linalg.norm(POINTS, axis=1, keepdims=True)
    x, y = (sphere[:, :2] / (sphere[:, 2:] + XI)).T
    (k1, k2, p1, p2), r2 = LENS, x * x + y * y
    u = x * (1 + k1 * r2 + k2 * r2**2) + 2 * p1 * x * y + p2 * (r2 + 2 * x * x)
    v = y * (1 + k1 * r2 + k2 * r2**2) + 2 * p2 * x * y + p1 * (r2 + 2 * y * y)
    expected = np.column_stack([u, v]) * GAMMA + (370.0, 245.0)
    np.testing.assert_allclose(CAMERA.project(POINTS), expected, atol=1e-9)


def test_undistorting_inverts_it():
    found = CAMERA.undistort(CAMERA.project(POINTS))
    np.testing.assert_allclose(found, POINTS[:, :2] / POINTS[:, 2:], atol=1e-7)


def test_pixels_that_look_backwards_or_at_nothing_have_no_ray():
    sideways = CAMERA.project(np.array([[1.0, 0.0, 1e-9]]))[0]
    assert np.isnan(CAMERA.undistort(sideways + [[5.0, 0.0], [900.0, 0.0]])).all()
