import numpy as np
from synthetic import numeric_jacobian

from flock_slam.geometry.lie import angle_of, apply, exp_so3, inverse, transform
from flock_slam.server.loop_closing.transfer import (
    Rays,
    fit_relative_pose,
    pose_spread,
    transfer,
    transfer_errors,
    without_levers,
)

T_B_A = transform(exp_so3(np.array([0.05, -0.4, 0.1])), np.array([1.5, 0.2, 0.4]))


def scene(depth_shares):
    """Each depth is off by about its share, and says so."""
    random, count = np.random.default_rng(0), len(depth_shares)
    points = random.uniform((-3, -2, 4), (3, 2, 12), (count, 3))
    sigmas, nearness = np.full(count, 0.002), 1 / points[:, 2]
    a, b = (
        each[:, :2] / each[:, 2:] + 0.002 * random.normal(size=(count, 2))
        for each in (points, apply(T_B_A, points))
    )
    told = nearness * (1 + depth_shares * random.normal(size=count).clip(-2, 2))
    return Rays(a, sigmas, told, depth_shares * nearness), Rays(b, sigmas, nearness, nearness)


def test_errors_are_chi_square_whatever_the_depths_are_worth():
    known, seen = scene(np.repeat([0.01, 0.3], 1000))
    squares = transfer_errors(known, T_B_A, seen).reshape(2, -1) ** 2
    np.testing.assert_allclose(squares.mean(axis=1), 2.0, atol=0.4)


def test_features_of_poor_depth_sharpen_the_pose_of_a_few_points():
    known, seen = scene(np.repeat([0.03, 0.4], [6, 200]))
    start = transform(exp_so3(np.full(3, 0.01)), np.full(3, 0.05)) @ T_B_A
    few, _ = fit_relative_pose(known[np.arange(6)], start, seen[np.arange(6)])
    every, _ = fit_relative_pose(known, start, seen)
    assert angle_of(inverse(T_B_A) @ every) < min(0.005, angle_of(inverse(T_B_A) @ few))
    assert np.linalg.norm((every - T_B_A)[:3, 3]) < 0.06


def test_the_spread_is_that_of_the_numeric_jacobian():
    known, _ = scene(np.full(5, 0.01))
    J = numeric_jacobian(
        lambda d: transfer(known, transform(exp_so3(d[:3].copy()), d[3:]) @ T_B_A, 0.0)[0], 6
    )
    root = np.random.default_rng(1).normal(size=(6, 6))
    expected = np.sqrt(((J @ root) ** 2).sum(axis=(1, 2)))
    np.testing.assert_allclose(pose_spread(known, T_B_A, root @ root.T), expected, rtol=1e-5)


def test_stray_matches_beside_a_patch_are_not_left_to_decide_the_pose():
    known, seen = scene(np.full(2000, 0.08))
    patch = np.flatnonzero((np.hypot(*known.xy.T) < 0.1) & (known.inverse_depths < 0.1))[:30]
    strays = np.argsort(-known.inverse_depths * np.hypot(*known.xy.T))[:2]
    known, seen = (each[np.append(patch, strays)] for each in (known, seen))
    firm = without_levers(known, T_B_A, seen, 2)
    assert firm[:-2].all() and not firm[-2:].any()
    claimed, honest = (fit_relative_pose(known[x], T_B_A, seen[x])[1] for x in (slice(None), firm))
    assert honest[:3, :3].trace() > 4 * claimed[:3, :3].trace()
