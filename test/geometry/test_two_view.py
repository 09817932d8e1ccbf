import numpy as np
import pytest

from flock_slam.geometry.lie import angle_of, apply, exp_so3, inverse, transform
from flock_slam.geometry.two_view import parallax, relative_poses


def matches(rng, T_a_b, relief_m):
    a = rng.uniform((-3, -3, 6 - relief_m), (3, 3, 6 + relief_m), (100, 3))
    views = (each[:, :2] / each[:, 2:] for each in (a, apply(inverse(T_a_b), a)))
    return [xy + rng.normal(0, 5e-4, xy.shape) for xy in views]


@pytest.mark.parametrize("relief_m", [0.0, 2.0])
def test_the_true_pose_is_a_candidate_although_half_are_mismatches(relief_m):
    rng, way = np.random.default_rng(0), np.array([0.8, 0.0, 0.6])
    T_a_b = transform(exp_so3(np.array([0.05, -0.2, 0.1])), way)
    xy_a, xy_b = matches(rng, T_a_b, relief_m)
    xy_b[::2] = rng.uniform(-0.5, 0.5, (50, 2))
    found = relative_poses(xy_a, xy_b, 0.002, 0.004)
    assert any(angle_of(inverse(T) @ T_a_b) < 0.02 and T[:3, 3] @ way > 0.99 for T in found)


def test_a_pure_rotation_has_no_parallax():
    rng, R = np.random.default_rng(0), exp_so3(np.array([0.0, 0.2, 0.1]))
    turned, moved = (matches(rng, transform(R, np.array([x, 0, 0])), 2.0) for x in (0.0, 1.0))
    assert parallax(*turned, 0.003) < 0.002 < 0.02 < parallax(*moved, 0.003)
