import numpy as np
from scipy.optimize import least_squares

from flock_slam.geometry.lie import exp_so3, inverse, transform
from flock_slam.geometry.triangulation import intersect_rays, refine_point, triangulate_anchored

SIGMA = 1e-3
POINT = np.array([0.7, -0.4, 6.0])


def scene(baseline_m, noise=SIGMA):
    rng = np.random.default_rng(0)
    turns, centres = rng.normal(0, 0.1, (5, 3)), rng.normal(0, baseline_m, (5, 3))
    cameras = transform(np.array([exp_so3(turn) for turn in turns]), centres)
    return cameras, project(cameras, POINT) + rng.normal(0, noise, (5, 2))


def project(cameras, point):
    seen = inverse(cameras) @ (*point, 1.0)
    return seen[:, :2] / seen[:, 2:3]


def anchored(cameras, xy, prior):
    views, landmark = np.column_stack([xy, np.tile(np.eye(2).ravel() / SIGMA, (5, 1))]), np.zeros(3)
    return triangulate_anchored(cameras, views, np.ones(5, bool), 0, prior, landmark), landmark


def test_both_forms_find_the_point_of_least_reprojection_error():
    cameras, xy = scene(0.5, 0.5 * SIGMA)
    best = least_squares(lambda X: (project(cameras, X) - xy).ravel() / SIGMA, POINT).x
    X, rows, errors = np.zeros(3), np.arange(5), np.zeros(5)
    intersect_rays(cameras, rows, xy, np.ones(5), X, np.zeros((3, 3)))
    assert np.allclose(X, best, atol=0.05)
    X += 0.5
    refine_point(cameras, rows, xy, np.full(5, SIGMA), rows, X, errors, np.empty((0, 2)))
    assert np.allclose(X, best, atol=0.005) and errors.max() < 2.0
    found, (x, y, rho) = anchored(cameras, xy, (0.0, 1e3, 0.0))
    assert found and np.allclose(
        (cameras[0] @ (x / rho, y / rho, 1 / rho, 1))[:3], best, atol=0.005
    )


def test_an_anchored_point_with_no_parallax_takes_the_priors_depth():
    cameras, xy = scene(0.0)
    found, landmark = anchored(cameras, xy, (0.25, 1.0, 0.0))
    assert found and np.allclose(landmark, (*xy[0], 0.25), atol=3 * SIGMA)
