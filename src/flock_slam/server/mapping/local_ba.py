"""Visual-inertial bundle adjustment of a run's newest keyframes, after every insertion.

It is ours and not GTSAM's because building even a small graph from Python costs ten times as much
as this whole solve. A state's error is rotation (left, in the map frame), position, velocity, then
the biases.
"""

import numpy as np

from flock_slam.geometry.arrays import Array, rows_in
from flock_slam.geometry.lie import hat, log_so3
from flock_slam.geometry.pnp import MIN_DEPTH_M
from flock_slam.optim.bundle import Points, Projections, SchurComplement, linearise, nudge_pose
from flock_slam.optim.imu_factor import STATE_SIZE, ImuFactor, add_chain
from flock_slam.server.backend.problem import (
    CAUCHY_WIDTH,
    REST_SPEED_SIGMA,
    Link,
    Problem,
    States,
    problem_of,
)
from flock_slam.server.map.atlas import Atlas
from flock_slam.server.map.observations import observations_of
from flock_slam.server.map.run import Run

WINDOW = 10  # keyframes; the oldest keeps its pose
_ITERATIONS = 3
_KEPT_ERROR = 4.0  # standard deviations
_POINT_STEP = 0.5  # of its range: a point is damped as if it had been measured this well
# What the past, which is not in the window, is taken to say of the oldest state.
_OLDEST_SIGMAS = np.repeat([1e-6, 1e-6, 0.1, 1e-3, 0.03], 3)
_OTHER_SIGMAS = np.repeat([1.0, 10.0, 10.0, 1.0, 10.0], 3)  # only keep the system regular


def adjust_newest(atlas: Atlas, run: Run) -> None:
    """Adjust the run's newest keyframes and their points; all other keyframes stay put."""
    window = atlas.living(run)[-WINDOW:]
    if len(window) < 3:
        return
    seen = atlas.points_of(atlas.with_followers(window[1:]))
    points = atlas.well_placed(seen, 2)
    features, owners = observations_of(atlas.graph, points)
    problem = problem_of(atlas, [window], features, points[owners])
    free = rows_in(problem.keyframe_ids, window)
    states, positions = solve_window(problem, free, _ITERATIONS)
    if not (np.isfinite(states.T_map_imu).all() and np.isfinite(positions).all()):
        return
    atlas.set_poses(window, states.T_map_imu[free])
    atlas.set_velocities(window, states.velocity[free])
    atlas.set_biases(window, states.bias[free])
    atlas.set_positions(points, positions)
    atlas.refit(seen, _KEPT_ERROR)


def solve_window(problem: Problem, free: Array, iterations: int) -> tuple[States, Array]:
    """Gauss-Newton over the points and the keyframes `free`, which the links join in order."""
    start, seen = problem.states, problem.observations
    states = States(start.T_map_imu.copy(), start.velocity.copy(), start.bias.copy())
    positions, slots = problem.positions.copy(), np.full(len(problem.keyframe_ids), -1)
    slots[free] = np.arange(len(free))
    leads, followers = problem.ties.T
    slots[followers] = slots[leads]
    motions = [MotionFactor(link, start.bias[link.a]) for link in problem.links]
    prior = np.concatenate([_OLDEST_SIGMAS, np.tile(_OTHER_SIGMAS, len(free) - 1)]) ** -2.0
    poses = (STATE_SIZE * np.arange(len(free))[:, None] + np.arange(6)).ravel()
    moved = np.zeros(len(prior))
    projections = Projections(seen.keyframe, seen.point, seen.xy, seen.sigma**2, seen.depth)
    observers = seen.keyframe[np.searchsorted(seen.point, np.arange(len(positions)), "right") - 1]
    for _ in range(iterations):
        H, neg_gradient = np.diag(prior), -prior * moved
        if motions:
            residuals, J = map(
                np.array, zip(*(each.linearise(states) for each in motions), strict=True)
            )
            add_chain(H, neg_gradient, residuals[..., None], J)
        cameras, pivots = states.T_map_imu @ problem.T_imu_cam, states.T_map_imu[:, :3, 3]
        points = Points.euclidean(positions)
        blocks, _ = linearise(
            cameras, pivots, slots, points, projections, CAUCHY_WIDTH, MIN_DEPTH_M
        )
        squares = ((positions - cameras[observers, :3, 3]) ** 2).sum(axis=1, keepdims=True)
        reduced = SchurComplement(blocks, 1.0 / (_POINT_STEP**2 * squares))
        H[np.ix_(poses, poses)] += reduced.H
        neg_gradient[poses] += reduced.neg_gradient
        step = np.linalg.solve(H, neg_gradient)
        moved += step
        positions += reduced.point_steps(step[poses])
        for k, own in zip(free, step.reshape(-1, STATE_SIZE), strict=True):
            nudge(states, k, own)
        states.T_map_imu[followers] = states.T_map_imu[leads]
    return states, positions


def nudge(states: States, k: int, error: Array) -> None:
    nudge_pose(states.T_map_imu[k], error)
    states.velocity[k] += error[6:9]
    states.bias[k] += error[9:]


class MotionFactor:
    """All that a `Link` says: IMU (9 rows), bias walk (6), odometry (6) and rest (3)."""

    def __init__(self, link: Link, bias: Array) -> None:
        spectra = link.gyro_spectrum, link.accel_spectrum
        self._link, self._imu = (
            link,
            ImuFactor.of(link.steps, bias, link.noise, spectra, link.seconds),
        )
        rest = np.full(3, link.at_rest / REST_SPEED_SIGMA)
        self._whiten = np.diag(np.concatenate([np.zeros(15), 1 / np.repeat(link.sigmas, 3), rest]))
        self._whiten[:15, :15] = self._imu.whiten

    def linearise(self, states: States) -> tuple[Array, Array]:
        """The whitened residual (24,), and its Jacobian (24, 30) by both states."""
        residual, J = self._evaluate(states)
        return self._whiten @ residual, self._whiten @ J

    def residual(self, states: States) -> Array:
        """The residual in its own units."""
        return self._evaluate(states)[0]

    def _evaluate(self, states: States) -> tuple[Array, Array]:
        both, T_a_b = [self._link.a, self._link.b], self._link.T_a_b
        poses, velocities = states.T_map_imu[both], states.velocity[both]
        residual, J = np.empty(24), np.zeros((24, 30))
        residual[:15], J[:15] = self._imu.evaluate(poses, velocities, states.bias[both])
        back, shift = poses[0, :3, :3].T, poses[1, :3, 3] - poses[0, :3, 3]
        residual[15:18] = log_so3(back @ poses[1, :3, :3] @ T_a_b[:3, :3].T)
        residual[18:21], residual[21:] = back @ shift - T_a_b[:3, 3], velocities[1]
        J[15:18, 0:3] = J[18:21, 3:6] = -back
        J[15:18, 15:18] = J[18:21, 18:21] = back
        J[18:21, 0:3], J[21:, 21:24] = back @ hat(shift), np.eye(3)
        return residual, J
