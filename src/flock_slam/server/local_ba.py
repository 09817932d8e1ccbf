"""Visual-inertial bundle adjustment of a run's newest keyframes, after every insertion.

It is ours and not GTSAM's because building even a small graph from Python costs ten times as much
as this whole solve. A state's error is rotation (left, in the map frame), position, velocity, then
the biases.
"""

import numpy as np

from flock_slam.geometry.arrays import Array, fast_kernel, rows_in
from flock_slam.geometry.lie import exp_so3, hat, log_so3
from flock_slam.geometry.preintegration import preintegrate
from flock_slam.geometry.resection import MIN_DEPTH_M
from flock_slam.geometry.triangulation import solve_symmetric
from flock_slam.model.samples import GRAVITY_M_S2
from flock_slam.server.atlas import Atlas
from flock_slam.server.graph import sightings_of
from flock_slam.server.points import refit
from flock_slam.server.problem import (
    CAUCHY_WIDTH,
    REST_SPEED_SIGMA,
    Link,
    Problem,
    States,
    problem_of,
)
from flock_slam.server.run import Run

WINDOW = 10  # keyframes; the oldest keeps its pose
_ITERATIONS = 3
_KEPT_ERROR = 4.0  # standard deviations
_SIZE = 15
_GRAVITY = np.array([0.0, 0.0, -GRAVITY_M_S2])
# What the past, which is not in the window, is taken to say of the oldest state.
_OLDEST_SIGMAS = np.repeat([1e-6, 1e-6, 0.1, 1e-3, 0.03], 3)
_OTHER_SIGMAS = np.repeat([1.0, 10.0, 10.0, 1.0, 10.0], 3)  # only keep the system regular


def adjust_newest(atlas: Atlas, run: Run) -> None:
    """Adjust the run's newest keyframes and their points; all other keyframes stay put."""
    window = atlas.living(run)[-WINDOW:]
    if len(window) < 3:
        return
    seen = atlas.points_of(window[1:])
    points = atlas.well_placed(seen, 2)
    features, owners = sightings_of(atlas.graph, points)
    problem = problem_of(atlas, [window], features, points[owners])
    free = rows_in(problem.keyframe_ids, window)
    states, positions = solve_window(problem, free, _ITERATIONS)
    if not (np.isfinite(states.T_map_imu).all() and np.isfinite(positions).all()):
        return
    atlas.set_poses(window, states.T_map_imu[free])
    atlas.keyframes.velocity[window], atlas.keyframes.bias[window] = (
        states.velocity[free],
        states.bias[free],
    )
    atlas.points.position[points] = positions
    refit(atlas.graph, seen, atlas.points.spread, _KEPT_ERROR)


def solve_window(problem: Problem, free: Array, iterations: int) -> tuple[States, Array]:
    """Gauss-Newton over the points and the keyframes `free`, which the links join in order."""
    start, seen = problem.states, problem.sightings
    states = States(start.T_map_imu.copy(), start.velocity.copy(), start.bias.copy())
    positions, slots = problem.positions.copy(), np.full(len(problem.keyframe_ids), -1)
    slots[free] = np.arange(len(free))
    motions = [MotionFactor(link, start.bias[link.a]) for link in problem.links]
    prior = np.concatenate([_OLDEST_SIGMAS, np.tile(_OTHER_SIGMAS, len(free) - 1)]) ** -2.0
    poses = (_SIZE * np.arange(len(free))[:, None] + np.arange(6)).ravel()
    moved = np.zeros(len(prior))
    for _ in range(iterations):
        H, pull = np.diag(prior), -prior * moved
        for i, motion in enumerate(motions):
            residual, J = motion.linearise(states)
            both = slice(_SIZE * i, _SIZE * (i + 2))
            H[both, both] += J.T @ J
            pull[both] -= J.T @ residual
        cameras, pivots = states.T_map_imu @ problem.T_imu_cam, states.T_map_imu[:, :3, 3].copy()
        H_poses, pull_poses, coupling, point_steps = _eliminate_points(
            cameras, pivots, slots, positions, seen.keyframe, seen.point, seen.xy, seen.sigma
        )
        H[np.ix_(poses, poses)] += H_poses
        pull[poses] += pull_poses
        step = np.linalg.solve(H, pull)
        moved += step
        positions += point_steps - (coupling @ step[poses]).reshape(-1, 3)
        for k, own in zip(free, step.reshape(-1, _SIZE), strict=True):
            nudge(states, k, own)
    return states, positions


def nudge(states: States, k: int, error: Array) -> None:
    states.T_map_imu[k, :3, :3] = exp_so3(error[:3]) @ states.T_map_imu[k, :3, :3]
    states.T_map_imu[k, :3, 3] += error[3:6]
    states.velocity[k] += error[6:9]
    states.bias[k] += error[9:]


class MotionFactor:
    """All that a `Link` says: IMU (9 rows), bias walk (6), odometry (6) and rest (3)."""

    def __init__(self, link: Link, bias: Array) -> None:
        self._link, self._bias = link, bias.copy()
        spectra = link.noise.spectra
        spectra[:2] = link.gyro_spectrum, link.accel_spectrum
        self._R, self._v, self._p, self._by_bias, covariance = preintegrate(
            link.steps, self._bias, spectra
        )
        walks = np.repeat([link.noise.gyro_walk, link.noise.accel_walk], 3) * np.sqrt(link.seconds)
        rest = np.full(3, link.at_rest / REST_SPEED_SIGMA)
        self._whiten = np.diag(
            np.concatenate([np.zeros(9), 1 / walks, 1 / np.repeat(link.sigmas, 3), rest])
        )
        if len(link.steps):
            self._whiten[:9, :9] = np.linalg.inv(np.linalg.cholesky(covariance + 1e-12 * np.eye(9)))

    def linearise(self, states: States) -> tuple[Array, Array]:
        """The whitened residual (24,), and its Jacobian (24, 30) by both states."""
        residual, J = self._evaluate(states)
        return self._whiten @ residual, self._whiten @ J

    def misfit(self, states: States) -> Array:
        """The residual in its own units."""
        return self._evaluate(states)[0]

    def _evaluate(self, states: States) -> tuple[Array, Array]:
        link, eye = self._link, np.eye(3)
        a, b, dt = link.a, link.b, link.seconds
        back = states.T_map_imu[a, :3, :3].T
        R = back @ states.T_map_imu[b, :3, :3]
        shift = states.T_map_imu[b, :3, 3] - states.T_map_imu[a, :3, 3]
        gained = states.velocity[b] - states.velocity[a] - _GRAVITY * dt
        pushed = shift - states.velocity[a] * dt - 0.5 * _GRAVITY * dt**2
        residual = np.concatenate(
            [
                log_so3(R @ self._R.T),
                back @ gained - self._v,
                back @ pushed - self._p,
                states.bias[b] - states.bias[a],
                log_so3(R @ link.T_a_b[:3, :3].T),
                back @ shift - link.T_a_b[:3, 3],
                states.velocity[b],
            ]
        )
        residual[:9] -= self._by_bias @ (states.bias[a] - self._bias)
        J = np.zeros((24, 30))
        J[0:3, 0:3] = J[3:6, 6:9] = J[6:9, 3:6] = J[15:18, 0:3] = J[18:21, 3:6] = -back
        J[0:3, 15:18] = J[3:6, 21:24] = J[6:9, 18:21] = J[15:18, 15:18] = J[18:21, 18:21] = back
        J[3:6, 0:3], J[6:9, 0:3], J[18:21, 0:3] = (
            back @ hat(gained),
            back @ hat(pushed),
            back @ hat(shift),
        )
        J[6:9, 6:9], J[:9, 9:15], J[21:, 21:24] = -back * dt, -self._by_bias, eye
        J[9:15, 9:15], J[9:15, 24:] = -np.eye(6), np.eye(6)
        return residual, J


@fast_kernel
def _eliminate_points(
    cameras: Array,
    pivots: Array,
    slots: Array,
    positions: Array,
    keyframes: Array,
    points: Array,
    xy: Array,
    sigmas: Array,
) -> tuple[Array, Array, Array, Array]:
    """The Schur complement on the free poses, its right side, and what back-substitution needs.

    A point's step is its row of the last result, less its rows of the third times the poses' step.
    """
    size = 6 * (slots.max() + 1)
    H, pull = np.zeros((size, size)), np.zeros(size)
    coupling, steps = np.zeros((3 * len(positions), size)), np.zeros((len(positions), 3))
    V, g, W, J = np.empty((3, 3)), np.empty(3), np.empty((3, size)), np.empty(9)
    i = 0
    while i < len(points):
        point, square, low, high = points[i], 1.0, size, 0
        X = positions[point]
        V[:], g[:], W[:] = 0.0, 0.0, 0.0
        while i < len(points) and points[i] == point:
            T, pivot, at = cameras[keyframes[i]], pivots[keyframes[i]], 6 * slots[keyframes[i]]
            a, b, c = X[0] - T[0, 3], X[1] - T[1, 3], X[2] - T[2, 3]
            depth, square = a * T[0, 2] + b * T[1, 2] + c * T[2, 2], a * a + b * b + c * c
            x = (a * T[0, 0] + b * T[1, 0] + c * T[2, 0]) / depth
            y = (a * T[0, 1] + b * T[1, 1] + c * T[2, 1]) / depth
            dx, dy = xy[i, 0] - x, xy[i, 1] - y
            weight = 1.0 / (sigmas[i] ** 2 + (dx * dx + dy * dy) / CAUCHY_WIDTH**2)
            i += 1
            if depth < MIN_DEPTH_M:
                continue
            a, b, c = X[0] - pivot[0], X[1] - pivot[1], X[2] - pivot[2]
            for k in range(2):
                residual = dy if k else dx
                for j in range(3):
                    J[6 + j] = (T[j, k] - (y if k else x) * T[j, 2]) / depth
                    J[3 + j] = -J[6 + j]
                J[0], J[1], J[2] = J[7] * c - J[8] * b, J[8] * a - J[6] * c, J[6] * b - J[7] * a
                for m in range(3):
                    g[m] += weight * J[6 + m] * residual
                    for n in range(3):
                        V[m, n] += weight * J[6 + m] * J[6 + n]
                if at >= 0:
                    low, high = min(low, at), max(high, at + 6)
                    for m in range(6):
                        pull[at + m] += weight * J[m] * residual
                        for n in range(6):
                            H[at + m, at + n] += weight * J[m] * J[n]
                        for n in range(3):
                            W[n, at + m] += weight * J[m] * J[6 + n]
        for m in range(3):
            V[m, m] += 4.0 / square  # no step of more than about half the range
        steps[point, 0], steps[point, 1], steps[point, 2] = solve_symmetric(V, g[0], g[1], g[2])
        Y = coupling[3 * point : 3 * point + 3]
        for m in range(low, high):
            Y[0, m], Y[1, m], Y[2, m] = solve_symmetric(V, W[0, m], W[1, m], W[2, m])
        Y0, Y1, Y2 = Y[0, low:high], Y[1, low:high], Y[2, low:high]
        for m in range(low, high):
            a, b, c, row = W[0, m], W[1, m], W[2, m], H[m, low:high]
            pull[m] -= a * steps[point, 0] + b * steps[point, 1] + c * steps[point, 2]
            for n in range(len(row)):
                row[n] -= a * Y0[n] + b * Y1[n] + c * Y2[n]
    return H, pull, coupling, steps
