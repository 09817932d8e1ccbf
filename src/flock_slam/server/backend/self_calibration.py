"""Refines each inertial run's camera over a whole map: Gauss-Newton steps on every unknown.

GTSAM has no projection factor with a time offset, a readout time and any camera model. So its
graph of all the other factors is linearised, and joined with observations linearised here. Points
and states are then eliminated, which leaves the calibrations' information and so their covariance.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.linalg import block_diag
from scipy.sparse.linalg import splu
from scipy.spatial.transform import Rotation

from flock_slam.geometry.arrays import Array
from flock_slam.geometry.image_warp import centred, half_diagonal, warp_bases
from flock_slam.geometry.pnp import MIN_DEPTH_M
from flock_slam.geometry.rolling_shutter import row_shares
from flock_slam.model.calibration import (
    LEVER,
    OFFSET,
    READOUT,
    SIZE,
    TURN,
    WARP,
    CalibrationEstimate,
    DepthBias,
)
from flock_slam.model.samples import NS_PER_S
from flock_slam.server.backend.calibration_prior import chosen_priors
from flock_slam.server.backend.depth_bias import DepthBiases
from flock_slam.server.backend.elimination import LinearGraph, PointElimination, Variables
from flock_slam.server.backend.motion_graph import states_of
from flock_slam.server.backend.problem import CAUCHY_WIDTH, FAR_OFF, CameraRun, Problem, States
from flock_slam.server.map.calibration import camera_twists, disparity_gains, retimed, unwarped

_KNOT_GAP_S = 1.0  # of the time offset, which is linear in between
_MOST_KNOTS = 300  # of all runs together
_MOST_STEPS = 4
_SETTLED_RAD = 5e-4  # a step that moves most features by less leaves nothing nonlinear to do
_LEAST_READOUT_S = 5e-4  # anything shorter is a global shutter
# Errors of one track are alike from keyframe to keyframe, which the factors do not know.
_COVARIANCE_INFLATION = 3.0**2


@dataclass(frozen=True)
class Calibrated:
    """A run's camera, and its time offset at some image stamps."""

    estimate: CalibrationEstimate
    stamps_ns: Array
    offsets_s: Array

    def offsets_at(self, stamps_ns: Array) -> Array:
        first_ns = self.stamps_ns[0]
        return np.interp(stamps_ns - first_ns, self.stamps_ns - first_ns, self.offsets_s)


class _Camera:
    """One run's unknowns, in `columns`: a correction, then the offset's change at later knots."""

    def __init__(
        self, run: CameraRun, problem: Problem, first_column: int, most_knots: int
    ) -> None:
        self.run, seconds = run, (run.stamps_ns - run.stamps_ns[0]) / NS_PER_S
        knots = int(np.clip(seconds[-1] / _KNOT_GAP_S + 1, 2, most_knots))
        self.knots_s = np.linspace(0.0, seconds[-1], knots)
        self.columns = slice(first_column, first_column + SIZE + knots - 1)
        place = seconds / self.knots_s[1]
        self.before = np.minimum(place.astype(int), knots - 2)  # by keyframe: the knot before it
        self.share = place - self.before  # and that of the knot after
        observers = problem.observations.keyframe
        self.observations = np.flatnonzero(np.isin(observers, run.rows))
        self.observers = np.searchsorted(run.rows, observers[self.observations])

    def start(self) -> Array:
        seconds = (self.run.stamps_ns - self.run.stamps_ns[0]) / NS_PER_S
        offsets = np.interp(self.knots_s, seconds, self.run.offsets_s)
        x = np.concatenate([self.run.calibration.correction, offsets[1:] - offsets[0]])
        x[OFFSET] = offsets[0]
        return x

    def estimate(self, x: Array) -> CalibrationEstimate:
        return replace(self.run.calibration, correction=x[self.columns][:SIZE].copy())

    def knot_offsets(self, x: Array) -> Array:
        own = x[self.columns]
        return np.asarray(own[OFFSET] + np.append(0.0, own[SIZE:]))

    def delays(self, x: Array) -> Array:
        """By keyframe, how much later than its state's instant its image was taken."""
        offsets = self.knot_offsets(x)
        before, after = offsets[self.before], offsets[self.before + 1]
        return np.asarray(before + self.share * (after - before) - self.run.offsets_s)

    def result(self, x: Array, covariance: Array) -> Calibrated:
        """Its time offset is the mean one, and as uncertain as it has wandered."""
        offsets, estimate = self.knot_offsets(x), self.estimate(x)
        mean = np.eye(SIZE, len(offsets) + SIZE - 1)
        mean[OFFSET, SIZE:] = 1.0 / len(offsets)
        own = mean @ covariance[self.columns, self.columns] @ mean.T
        own[OFFSET, OFFSET] += offsets.var()
        estimate.correction[OFFSET] = offsets.mean()
        stamps_ns = self.run.stamps_ns[0] + np.round(self.knots_s * NS_PER_S).astype(np.int64)
        return Calibrated(replace(estimate, covariance=own), stamps_ns, offsets)


class SelfCalibration:
    """`graph` has all factors of `problem` but the observations, and `values` its states."""

    def __init__(self, problem: Problem, graph: Any, values: Any) -> None:
        self._problem, self._graph, self._values = problem, graph, values
        self._variables = Variables(values)
        self._cameras: list[_Camera] = []
        for run in problem.cameras:
            first = self._cameras[-1].columns.stop if self._cameras else 0
            most_knots = max(_MOST_KNOTS // len(problem.cameras), 2)
            self._cameras.append(_Camera(run, problem, first, most_knots))
        self._depths = DepthBiases(problem)
        self._x = np.concatenate([*(each.start() for each in self._cameras), self._depths.start])
        self._first_bias = len(self._x) - len(self._depths.start)
        self.depth_biases: dict[int, DepthBias] = {}  # as `results`
        self.results: dict[int, Calibrated] = {}  # by the run's first keyframe in the problem

    def refine(self) -> tuple[Problem, Any]:
        """The problem with new extrinsics, points and corrected observations, and new values.

        Its states stay at their instants, and its observations are carried to those.
        """
        problem = self._corrected(self._problem, self._problem.states, self._x)
        values = self._values
        for _ in range(_MOST_STEPS):
            step = self._step(problem, values)
            if step is None:
                break
            before, (problem, values) = problem.observations.xy, step
            if np.median(np.abs(problem.observations.xy - before)) < _SETTLED_RAD:
                break
        return (problem if self.results or self.depth_biases else self._problem), values

    def at_images(self, states: States) -> States:
        """`states`, carried to the instants at which the images were truly taken."""
        poses = states.T_map_imu.copy()
        for camera in self._cameras if self.results else ():
            rows, delays = camera.run.rows, camera.delays(self._x)[:, None]
            turns = (camera.run.gyro - states.bias[rows, :3]) * delays
            poses[rows, :3, :3] = poses[rows, :3, :3] @ Rotation.from_rotvec(turns).as_matrix()
            poses[rows, :3, 3] += states.velocity[rows] * delays
        return replace(states, T_map_imu=poses)

    def _step(self, problem: Problem, values: Any) -> tuple[Problem, Any] | None:
        """One Gauss-Newton step, shortened until it does no harm; None if no length will do."""
        linear = LinearGraph(self._graph, values, variables := self._variables)
        size, count = linear.size, len(problem.sizes)
        points, residuals = self._linearised(problem, variables.pose_columns(count), size)
        H_states, border, neg_gradient = points.reduced(residuals, size, len(self._x))
        H_states += linear.hessian()
        cross, of_states = border[:, :size].T, neg_gradient[:size] + linear.neg_gradient
        options = {"SymmetricMode": True}
        factors = splu(H_states.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0.0, options=options)
        solved = factors.solve(np.column_stack([cross, of_states]))
        H_own = border[:, size:] - cross.T @ solved[:, :-1]
        H_own = 0.5 * (H_own + H_own.T)
        own = neg_gradient[size:] - cross.T @ solved[:, -1]
        prior, cautious = self._priors(H_own, own)
        covariance = np.linalg.inv(H_own / _COVARIANCE_INFLATION + cautious)
        x_step = np.linalg.solve(H_own + prior, own - prior @ self._x)
        state_step = solved[:, -1] - solved[:, :-1] @ x_step
        point_steps = points.steps(residuals, np.append(state_step, x_step))
        cost = self._cost(problem, values, self._x, prior)
        for length in (1.0, 0.5, 0.2):
            x, moved = self._x + length * x_step, variables.retracted(values, length * state_step)
            for camera in self._cameras:
                x[camera.columns][READOUT] *= abs(x[camera.columns][READOUT]) > _LEAST_READOUT_S
            trial = replace(problem, positions=problem.positions + length * point_steps)
            trial = self._corrected(trial, states_of(moved, count), x)
            # A smaller image has smaller errors, which the step rightly ignores: hence the slack.
            if self._cost(trial, moved, x, prior) < 1.02 * cost:
                self._x = x
                self.results = {int(c.run.rows[0]): c.result(x, covariance) for c in self._cameras}
                self.depth_biases = self._depths.biases(x[self._first_bias :])
                return trial, moved
        return None

    def _priors(self, H: Array, neg_gradient: Array) -> tuple[Array, Array]:
        """As `chosen_priors`, with those of the depths' biases, which are not chosen."""
        first, biases = self._first_bias, np.diag(self._depths.sigmas**-2.0)
        # An IMU claims to know scale better than it does, so the prior on that is made as firm.
        firm = biases * np.resize([1.0, _COVARIANCE_INFLATION], len(biases))
        if not first:
            return firm, biases
        cross = H[first:, :first]
        taken = np.linalg.solve(H[first:, first:] + firm, cross).T
        left = neg_gradient[:first] - taken @ (neg_gradient[first:] - firm @ self._x[first:])
        knots_s = [camera.knots_s for camera in self._cameras]
        prior, cautious = chosen_priors(
            H[:first, :first] - taken @ cross, left, self._x[:first], knots_s
        )
        return block_diag(prior, firm), block_diag(cautious, biases)

    def _cost(self, problem: Problem, values: Any, x: Array, prior: Array) -> float:
        squares = np.square(problem.errors()).sum(axis=1) / problem.observations.sigma**2
        if problem.depths:
            squares = np.append(squares, problem.depth_errors() ** 2)
        visual = CAUCHY_WIDTH**2 * np.log1p(squares / CAUCHY_WIDTH**2).sum()
        return float(visual + 2.0 * self._graph.error(values) + x @ prior @ x)

    def _corrected(self, problem: Problem, states: States, x: Array) -> Problem:
        """The problem at `states`, as the cameras of `x` would have seen it."""
        given, T_imu_cam = self._problem.observations, problem.T_imu_cam.copy()
        for camera in self._cameras:
            T_imu_cam[camera.run.rows] = camera.estimate(x).T_imu_cam
        problem = replace(problem, states=states, T_imu_cam=T_imu_cam)
        xy, depths = given.xy.copy(), np.maximum(problem.points_cam()[:, 2], MIN_DEPTH_M)
        depth = self._depths.corrected(x[self._first_bias :])
        for camera in self._cameras:
            own, estimate, run = camera.observations, camera.estimate(x), camera.run
            rays, rows = unwarped(estimate, raw := given.xy[own] - given.shift[own])
            new, old = (disparity_gains(x, raw, run.baseline) for x in (estimate, run.calibration))
            depth[own, 0] *= new / old
            seconds = camera.delays(x)[camera.observers] + rows * estimate.correction[READOUT]
            twists = _twists(camera.run, problem)[camera.observers]
            xy[own] = retimed(rays, seconds, twists, 1.0 / depths[own])
        return replace(problem, observations=replace(given, xy=xy, depth=depth))

    def _linearised(
        self, problem: Problem, poses: Array, size: int
    ) -> tuple[PointElimination, Array]:
        """The whitened Jacobians by states, cameras and points, and the residuals (N, R).

        An observation has R = 2 rows, and a third if there are depths.
        """
        seen, points_cam, errors = problem.observations, problem.points_cam(), problem.errors()
        usable = np.abs(errors).max(axis=1) < FAR_OFF
        squares = np.square(errors).sum(axis=1)
        weights = usable / np.sqrt(seen.sigma**2 + squares / CAUCHY_WIDTH**2)
        points_cam[~usable] = 0.0, 0.0, 1.0
        xy = points_cam[:, :2] / points_cam[:, 2:]
        by_cam = np.concatenate([np.tile(np.eye(2), (len(xy), 1, 1)), -xy[..., None]], axis=2)
        by_cam *= (weights / points_cam[:, 2])[:, None, None]
        residuals, by_bias, of_bias = errors * weights[:, None], *np.zeros((2, len(xy), 0))
        if problem.depths:
            residual, by_point, by_bias, of_bias = self._depths.linearised(problem, points_cam)
            residuals = np.column_stack([residuals, residual * usable])
            by_cam = np.concatenate([by_cam, (by_point * usable[:, None])[:, None]], axis=1)
        T_imu_cam = problem.T_imu_cam[seen.keyframe]
        by_imu = by_cam @ T_imu_cam[:, :3, :3].transpose(0, 2, 1)
        rays_imu = T_imu_cam[:, :3, :3] @ points_cam[..., None]
        by_turn = np.cross(by_imu, rays_imu.transpose(0, 2, 1))
        each, end = residuals.shape[1], 6 + SIZE + 2
        blocks = np.zeros((len(xy), each, end + by_bias.shape[1]))
        blocks[:, -1, end:] = by_bias * usable[:, None]
        blocks[..., :3] = by_turn + np.cross(by_imu, T_imu_cam[:, None, :3, 3])
        blocks[..., 3:6] = -by_imu
        columns = np.full((len(xy), blocks.shape[2]), size, np.int32)
        columns[:, :6] = poses[seen.keyframe, None] + np.arange(6)
        columns[:, end:] = size + self._first_bias + of_bias
        for camera in self._cameras:
            own, k, first = camera.observations, camera.observers, size + camera.columns.start
            given, twists = camera.run.calibration.given.camera, _twists(camera.run, problem)[k]
            rates = np.cross(points_cam[own], twists[:, :3]) - twists[:, 3:]
            flow = (by_cam[own] @ rates[..., None])[..., 0]
            block = np.zeros((len(own), each, SIZE + 2))
            block[..., OFFSET], block[..., TURN], block[..., LEVER] = (
                flow,
                by_turn[own],
                -by_imu[own],
            )
            # Where the point is expected: at the feature, the Jacobian would hold its noise.
            pixels = given.pixels_of(xy[own])
            block[..., READOUT] = flow * row_shares(given, pixels)[:, None]
            shifts = warp_bases(centred(given, pixels)) * half_diagonal(given)
            slopes = given.pixel_jacobians(xy[own])
            block[:, :2, WARP] = -_inverses(slopes) @ shifts * weights[own, None, None]
            block[..., SIZE] = flow * ((1.0 - camera.share) * (camera.before > 0))[k, None]
            block[..., SIZE + 1] = flow * camera.share[k, None]
            blocks[own, :, 6:end] = block
            columns[own, 6 : end - 2] = first + np.arange(SIZE)
            columns[own, end - 2 : end] = first + SIZE + camera.before[k, None] + (-1, 0)
        by_point = by_imu @ problem.states.T_map_imu[seen.keyframe, :3, :3].transpose(0, 2, 1)
        return PointElimination(by_point, blocks, columns, problem), residuals


def _twists(run: CameraRun, problem: Problem) -> Array:
    states, rows = problem.states, run.rows
    turn_rates = run.gyro - states.bias[rows, :3]
    poses, velocity = states.T_map_imu[rows], states.velocity[rows]
    return camera_twists(problem.T_imu_cam[rows], poses, velocity, turn_rates)


def _inverses(matrices: Array) -> Array:
    """Of (N, 2, 2); zero where a camera model has folded over."""
    a, b, c, d = matrices.reshape(-1, 4).T
    determinants = a * d - b * c
    determinants[~(determinants > 0.0)] = np.inf
    return np.stack([d, -b, -c, a], axis=1).reshape(-1, 2, 2) / determinants[:, None, None]
