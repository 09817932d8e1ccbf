"""The kernels of local bundle adjustment: gathering a window's observations, and Gauss-Newton.

A state's error is rotation (left, in the map frame), position, velocity, then the biases.
"""

from typing import NamedTuple

import numpy as np

from flock_slam.geometry.arrays import Array, kernel
from flock_slam.geometry.cholesky import solve_positive
from flock_slam.geometry.lie import exp_so3, hat, log_so3, mat_mat
from flock_slam.geometry.pnp import MIN_DEPTH_M
from flock_slam.optim.bundle import accumulate, whiten_points
from flock_slam.optim.imu_factor import STATE_SIZE, imu_residual
from flock_slam.server.backend.problem import CAUCHY_WIDTH
from flock_slam.server.map.observations import NONE, Graph
from flock_slam.server.map.points import MAX_DEPTH_SPREAD, is_settled

MOTION_ROWS = 24  # IMU (9), bias walk (6), odometry (6) and rest (3)
_POINT_STEP = 0.5  # of its range: a point is damped as if it had been measured this well
# What the past, which is not in the window, is taken to say of the oldest state.
_OLDEST_SIGMAS = np.repeat([1e-6, 1e-6, 0.1, 1e-3, 0.03], 3)
_OTHER_SIGMAS = np.repeat([1.0, 10.0, 10.0, 1.0, 10.0], 3)  # only keep the system regular


class Motions(NamedTuple):
    """What joins each free state to the next: an `ImuFactor`'s fields, and the odometry's step."""

    seconds: Array
    bias: Array
    R: Array
    gains: Array
    by_bias: Array
    T_a_b: Array
    whiten: Array  # (N, 24, 24)


class Window(NamedTuple):
    """The observations of some points, of which only the first `moving` are adjusted."""

    T_map_cam: Array  # of each observer
    slots: Array  # its state among the free ones, or -1
    positions: Array
    moving: int
    camera: Array  # by observation, as in `optim.bundle.Projections`
    point: Array
    xy: Array
    variance: Array
    depths: Array


@kernel
def gather_window(
    g: Graph, spreads: Array, points: Array, views: Array, slots: Array, ranges: Array
) -> tuple[Array, Window]:
    """The well-placed `points`, in the order of the window around them.

    `views` are the free keyframes, with their `slots` and the `ranges` (V, 2) of their features.
    A settled point stays where it is, so that no observation of it outside them is needed.
    """
    rows, ids, count, total = np.full(len(g.first), NONE, np.int32), np.empty_like(points), 0, 0
    for settled in (False, True):
        moving = count
        for point in points:
            placed = g.observations[point] > 1 and spreads[point] < MAX_DEPTH_SPREAD
            if placed and is_settled(g, spreads, point) == settled:
                rows[point], ids[count], count = count, point, count + 1
                total += len(views) if settled else g.observations[point]
    features, n = np.empty(total, np.int64), 0
    for row in range(moving):
        feature = g.first[ids[row]]
        while feature != NONE:
            features[n], feature, n = feature, g.next[feature], n + 1
    for view in range(len(views)):
        for feature in range(ranges[view, 0], ranges[view, 1]):
            if g.point[feature] != NONE and rows[g.point[feature]] >= moving:
                features[n], n = feature, n + 1
    cameras, observers = np.full(len(g.T_map_cam), NONE), np.empty(len(g.T_map_cam), np.int64)
    for seers, view in enumerate(views):
        cameras[view], observers[seers] = seers, view
    seers, camera, owner = len(views), np.empty(n, np.int64), np.empty(n, np.int64)
    xy, variance, depths = np.empty((n, 2)), np.empty(n), np.empty((n, 2))
    for i in range(n):
        feature, k = features[i], g.keyframe[features[i]]
        if cameras[k] == NONE:
            cameras[k], observers[seers], seers = seers, k, seers + 1
        camera[i], owner[i], variance[i] = cameras[k], rows[g.point[feature]], g.sigma[feature] ** 2
        for j in range(2):
            xy[i, j], depths[i, j] = g.xy[feature, j], g.depth[feature, j]
    poses, own, positions = np.empty((seers, 4, 4)), np.full(seers, -1), np.empty((count, 3))
    for i in range(seers):
        own[i] = slots[i] if i < len(views) else -1
        for j in range(16):
            poses[i, j // 4, j % 4] = g.T_map_cam[observers[i], j // 4, j % 4]
    for i in range(count):
        for j in range(3):
            positions[i, j] = g.position[ids[i], j]
    return ids[:count], Window(poses, own, positions, moving, camera, owner, xy, variance, depths)


@kernel
def gauss_newton(
    T_map_imu: Array, velocity: Array, bias: Array, motions: Motions, seen: Window, iterations: int
) -> None:
    """Adjust the free states, and the window's cameras and points with them, in place."""
    free, count, size = len(T_map_imu), len(seen.positions), STATE_SIZE * len(T_map_imu)
    moved, pivots, axes = np.zeros(size), np.zeros((len(seen.slots), 3)), np.zeros((1, 3, 4))
    axes[0, 0, 0] = axes[0, 1, 1] = axes[0, 2, 2] = 1.0
    points, observers, W = (
        np.ones((count, 4)),
        np.zeros(count, np.int64),
        np.empty((count, 3, 6 * free)),
    )
    for i in range(len(seen.point)):
        observers[seen.point[i]] = seen.camera[i]
    for _ in range(iterations):
        H, step = _motion_equations(T_map_imu, velocity, bias, motions, moved)
        for j in range(3):
            for m in range(count):
                points[m, j] = seen.positions[m, j]
            for k in range(len(pivots)):
                pivots[k, j] = T_map_imu[max(seen.slots[k], 0), j, 3]
        U, u, V, v = (
            np.zeros((free, 6, 6)),
            np.zeros((free, 6)),
            np.zeros((count, 3, 3)),
            np.zeros((count, 3)),
        )
        W[:] = 0.0
        indices, measured = (
            (seen.slots, seen.camera, seen.point),
            (seen.xy, seen.variance, seen.depths),
        )
        scene = seen.T_map_cam, pivots, points, axes
        accumulate(*indices, *scene, *measured, CAUCHY_WIDTH, MIN_DEPTH_M, U, u, V, v, W)
        for m in range(seen.moving):
            square = 0.0
            for j in range(3):
                square += (points[m, j] - seen.T_map_cam[observers[m], j, 3]) ** 2
            for j in range(3):
                V[m, j, j] += 1.0 / (_POINT_STEP**2 * square)
        whiten_points(V[: seen.moving], v[: seen.moving], W[: seen.moving])
        coupling = W[: seen.moving].reshape(3 * seen.moving, 6 * free)
        taken, pulls = coupling.T @ coupling, v[: seen.moving].reshape(3 * seen.moving) @ coupling
        for a in range(6 * free):
            row = STATE_SIZE * (a // 6) + a % 6
            step[row] += u[a // 6, a % 6] - pulls[a]
            for b in range(6 * free):
                H[row, STATE_SIZE * (b // 6) + b % 6] -= taken[a, b]
            for b in range(6):
                H[row, STATE_SIZE * (a // 6) + b] += U[a // 6, a % 6, b]
        solve_positive(H, step)
        moved += step
        for m in range(seen.moving):
            for i in range(3):
                left = v[m, i]
                for k in range(free):
                    for j in range(6):
                        left -= W[m, i, 6 * k + j] * step[STATE_SIZE * k + j]
                for j in range(3):
                    seen.positions[m, j] += left * V[m, i, j]
        for k in range(len(pivots)):
            if seen.slots[k] >= 0:
                _move(seen.T_map_cam[k], pivots[k], step[STATE_SIZE * seen.slots[k] :])
        for k in range(free):
            _move(T_map_imu[k], T_map_imu[k, :3, 3].copy(), step[STATE_SIZE * k :])
            for j in range(3):
                velocity[k, j] += step[STATE_SIZE * k + 6 + j]
            for j in range(6):
                bias[k, j] += step[STATE_SIZE * k + 9 + j]


@kernel
def motion_residual(
    motions: Motions, link: int, poses: Array, velocities: Array, biases: Array
) -> tuple[Array, Array]:
    """A link's residual (24,) in its own units, and its Jacobian (24, 30) by its two states."""
    m, T_a_b = motions, motions.T_a_b[link]
    measured = m.seconds[link], m.bias[link], m.R[link], m.gains[link], m.by_bias[link]
    inertial, by_states = imu_residual(*measured, poses, velocities, biases)
    residual, J = np.zeros(MOTION_ROWS), np.zeros((MOTION_ROWS, 2 * STATE_SIZE))
    for i in range(STATE_SIZE):
        residual[i] = inertial[i]
        for j in range(2 * STATE_SIZE):
            J[i, j] = by_states[i, j]
    back, shift = poses[0, :3, :3].T.copy(), poses[1, :3, 3] - poses[0, :3, 3]
    turn = log_so3(mat_mat(mat_mat(back, poses[1, :3, :3].copy()), T_a_b[:3, :3].T.copy()))
    by_turn = mat_mat(back, hat(shift))
    for i in range(3):
        residual[15 + i], residual[18 + i], residual[21 + i] = (
            turn[i],
            -T_a_b[i, 3],
            velocities[1, i],
        )
        J[21 + i, 21 + i] = 1.0
        for j in range(3):
            residual[18 + i] += back[i, j] * shift[j]
            J[15 + i, j] = J[18 + i, 3 + j] = -back[i, j]
            J[15 + i, 15 + j] = J[18 + i, 18 + j] = back[i, j]
            J[18 + i, j] = by_turn[i, j]
    return residual, J


@kernel
def _motion_equations(
    T_map_imu: Array, velocity: Array, bias: Array, motions: Motions, moved: Array
) -> tuple[Array, Array]:
    """Those of the links, and of the prior on how far the states have `moved`."""
    H, neg_gradient = np.zeros((len(moved), len(moved))), np.empty(len(moved))
    for i in range(len(moved)):
        H[i, i] = (_OLDEST_SIGMAS[i] if i < STATE_SIZE else _OTHER_SIGMAS[i % STATE_SIZE]) ** -2.0
        neg_gradient[i] = -H[i, i] * moved[i]
    for k in range(len(motions.seconds)):
        residual, J = motion_residual(motions, k, T_map_imu[k:], velocity[k:], bias[k:])
        J, at = motions.whiten[k] @ J, STATE_SIZE * k
        block, gradient = J.T @ J, (motions.whiten[k] @ residual) @ J
        for i in range(len(block)):
            neg_gradient[at + i] -= gradient[i]
            for j in range(len(block)):
                H[at + i, at + j] += block[i, j]
    return H, neg_gradient


@kernel
def _move(T: Array, pivot: Array, error: Array) -> None:
    R, before = exp_so3(error[:3]), T.copy()
    for i in range(3):
        for j in range(4):
            T[i, j] = pivot[i] + error[3 + i] if j == 3 else 0.0
            for n in range(3):
                T[i, j] += R[i, n] * (before[n, j] - pivot[n] * (j == 3))
