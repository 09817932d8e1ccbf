from dataclasses import replace

import numpy as np
from scipy.spatial.transform import Rotation

from flock_slam.pair.stereo.batches import nudged
from flock_slam.pair.stereo.cost import distances_at, ranges_in
from flock_slam.pair.stereo.observations import CAUCHY_WIDTH, normal_blocks, triangulate
from flock_slam.pair.stereo.spline import spline_weights


def z_basis(s):
    s = np.abs(s)
    return np.where(s <= 1, 1 - 2.5 * s**2 + 1.5 * s**3, 0.5 * (2 - s) ** 2 * (1 - s) * (s <= 2))


def slope(function, direction, step=1e-6):
    return (function(step * direction) - function(-step * direction)) / (2 * step)


def test_even_knots_give_the_papers_z_spline():
    knots, at = np.arange(7.0), np.linspace(1, 5, 41)
    assert np.allclose(spline_weights(knots, at), z_basis(at[:, None] - knots))


def test_uneven_knots_reproduce_a_parabola_to_both_ends():
    knots, at = np.array([0.0, 0.2, 0.5, 1.05, 1.25]), np.linspace(0, 1.25, 30)
    assert np.allclose(spline_weights(knots, at) @ (3 * knots**2 - knots), 3 * at**2 - at)


def test_true_poses_give_the_true_distance_between_antennas_at_any_time(flown, windows):
    window, craft = windows[0], [member.craft for member in flown.members]
    for column, (key, stamp_ns) in enumerate(zip(window.keys, window.stamps_ns, strict=True)):
        truth = craft[key % 2].truth
        window.poses[column] = truth.poses[np.searchsorted(truth.stamps_ns, stamp_ns)]
    stamps_ns = window.ranges.stamps_ns[ranges_in(window)]
    rows = np.searchsorted(craft[0].truth.stamps_ns, stamps_ns)
    a, b = (each.truth.poses[rows] @ (*each.antenna_m, 1.0) for each in craft)
    assert len(stamps_ns) > 200
    assert np.allclose(
        distances_at(window, stamps_ns)[0], np.linalg.norm(a - b, axis=1), atol=0.005
    )


def test_the_distances_jacobian_is_their_slope(windows):
    window, poses = windows[0], windows[0].poses
    stamps_ns = window.ranges.stamps_ns[ranges_in(window)]
    direction = np.random.default_rng(0).normal(size=(len(poses), 6))
    expected = distances_at(window, stamps_ns)[1] @ direction.ravel()

    def distances(error):
        window.poses = nudged(poses, error)
        return distances_at(window, stamps_ns)[0]

    assert np.allclose(slope(distances, direction), expected, atol=1e-6)


def test_the_imu_jacobian_is_the_residuals_slope(windows):
    chain = windows[1].chain
    direction = np.random.default_rng(0).normal(size=(len(chain.poses), 15))

    def residuals(error):
        poses, velocities = nudged(chain.poses, error[:, :6]), chain.velocities + error[:, 6:9]
        moved = replace(
            chain, poses=poses, velocities=velocities, biases=chain.biases + error[:, 9:]
        )
        return moved.linearised()[0]

    expected = chain.linearised()[1] @ np.hstack([direction[:-1], direction[1:]])[..., None]
    assert np.abs(slope(residuals, direction) - expected).max() < 1e-3 * np.abs(expected).max()


def test_the_right_hand_side_is_minus_the_gradient_of_the_cauchy_cost(windows):
    window, rng = windows[0], np.random.default_rng(0)
    points, xy, weights = (
        each[window.placed] for each in (window.points, window.xy, window.weights)
    )
    direction = rng.normal(size=6 * len(window.keys) + points.size)

    def cost(error):
        poses = nudged(window.poses, error[: -points.size].reshape(-1, 6))
        moved = np.column_stack(
            [points + error[-points.size :].reshape(-1, 3), np.ones(len(points))]
        )
        seen = np.einsum(
            "kij,mj->mki", np.linalg.inv(poses @ window.T_imu_cams[window.keys % 2]), moved
        )
        squares = weights * ((seen[..., :2] / seen[..., 2:3] - xy) ** 2).sum(axis=2)
        return 0.5 * CAUCHY_WIDTH**2 * np.log1p(squares / CAUCHY_WIDTH**2).sum()

    blocks = normal_blocks(window.cameras, window.poses[:, :3, 3].copy(), points, xy, weights)
    assert np.isclose(
        slope(cost, direction, 1e-7), -np.append(blocks[1], blocks[3]) @ direction, rtol=1e-4
    )


def test_a_triangulated_point_scatters_as_its_covariance_says():
    rng, point, sigma = np.random.default_rng(0), np.array([2.0, -1.0, 40.0]), 1e-3
    cameras = np.tile(np.eye(4), (2, 1, 1))
    cameras[1, :3, :3], cameras[1, 0, 3] = Rotation.from_rotvec([0, 0, 1.0]).as_matrix(), 5.0
    seen = np.linalg.inv(cameras) @ (*point, 1.0)
    xy = seen[:, :2] / seen[:, 2:3] + rng.normal(0, sigma, (2000, 2, 2))
    points, covariances, angles = triangulate(cameras, xy, np.full((2000, 2), sigma**-2))
    assert np.allclose(points.mean(axis=0), point, atol=0.05)
    assert np.allclose(points.var(axis=0), np.diag(covariances.mean(axis=0)), rtol=0.15)
    assert np.allclose(angles.mean(), 5 / 40, rtol=0.02)
