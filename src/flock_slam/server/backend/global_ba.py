"""Visual-inertial bundle adjustment of a whole map, in GTSAM.

A factor for each observation would cost ten times as much as the one that `reduced_system` makes
of them all. A test holds that both graphs have the same optimum.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from flock_slam.geometry.arrays import Array
from flock_slam.model.calibration import DepthBias
from flock_slam.optim.levenberg_marquardt import Damping, minimise
from flock_slam.server.backend.elimination import LinearGraph, Variables
from flock_slam.server.backend.motion_graph import (
    INTRINSICS_KEY,
    MotionGraphs,
    add_intrinsics,
    poses_of,
    states_of,
)
from flock_slam.server.backend.parts import calibration_parts, with_part
from flock_slam.server.backend.problem import CAUCHY_WIDTH, Problem, States
from flock_slam.server.backend.reduced_system import Projections, Scene
from flock_slam.server.backend.self_calibration import Calibrated, SelfCalibration
from flock_slam.server.backend.submaps import SubmapSolver
from flock_slam.server.map.intrinsics import IntrinsicsCorrection
from flock_slam.server.ranges.factors import RangeFactors

_SETTLING_ITERATIONS = 3
_MOST_SHARED_VARIANCE = 0.6  # in squared sigmas; larger residuals are those of poses yet to settle
_LEAST_VARIANCE, _OUTLYING = 1e-4, 3.0  # likewise; in sigmas
_USUAL_WEIGHT = (
    4.0  # a track is taken to be as good as its run, with the weight of so many residuals
)
_SHORTENING = Damping(0.0, 10.0, 3.0, least_retry=1.0, most=100.0)  # a step is 1 / (1 + it) long
_LEAST_GAIN = 1e-4  # of the cost
_Estimate = tuple[Any, Scene]


class Adjusted(NamedTuple):
    """What is learnt of a run is filed under the index of its first keyframe."""

    states: States  # at the instants that the problem's links join
    at_images: States  # at those of the refined time offsets
    intrinsics: dict[int, IntrinsicsCorrection]  # of runs with no IMU
    cameras: dict[int, Calibrated]  # of the others
    depth_biases: dict[int, DepthBias]


def adjust(
    problem: Problem,
    iterations: int,
    settle_first: bool,
    refine_mounts: bool,
    ranges: RangeFactors | None = None,
) -> tuple[States, Array, dict[int, IntrinsicsCorrection]]:
    """The states, every keyframe's `T_imu_cam` and the intrinsics, of `calibrate_and_adjust`.

    Without `refine_mounts`, the cameras of inertial runs are held.
    """
    cameras, T_imu_cam = problem.cameras if refine_mounts else (), problem.T_imu_cam.copy()
    found = calibrate_and_adjust(
        replace(problem, cameras=cameras), iterations, settle_first, ranges
    )
    for run in cameras if found.cameras else ():
        T_imu_cam[run.rows] = found.cameras[int(run.rows[0])].estimate.T_imu_cam
    return found.states, T_imu_cam, found.intrinsics


def calibrate_and_adjust(
    problem: Problem, iterations: int, settle_first: bool, ranges: RangeFactors | None = None
) -> Adjusted:
    """Refine the problem's cameras, then its states and points.

    With `settle_first`, points catch up with the poses before these move. Such a problem is too
    far from its optimum to say anything of the cameras.
    """
    graphs, calibrations = MotionGraphs(), []
    graph, values = graphs.of(problem, ranges)
    for rows, part in () if settle_first else calibration_parts(problem):
        if part is problem:
            calibration = SelfCalibration(problem, graph, values)
            problem, values = calibration.refine()
        else:
            calibration = SelfCalibration(part, *graphs.of(part))
            problem = with_part(problem, rows, calibration.refine()[0])
        calibrations.append((rows, calibration))
    add_intrinsics(graph, values, problem)
    values = _optimise(problem, graph, values, iterations, settle_first)
    if ranges is not None:
        ranges.note(values)

    states = states_of(values, len(problem.sizes))
    intrinsics = {
        k: IntrinsicsCorrection(*(so_far + values.atVector(INTRINSICS_KEY + k)).tolist())
        for k, (so_far, _) in problem.lenses.items()
    }
    found = Adjusted(states, replace(states, T_map_imu=states.T_map_imu.copy()), intrinsics, {}, {})
    for rows, calibration in calibrations:
        own = States(*(each[rows] for each in vars(states).values()))
        found.at_images.T_map_imu[rows] = calibration.at_images(own).T_map_imu
        found.cameras.update({int(rows[k]): x for k, x in calibration.results.items()})
        found.depth_biases.update({int(rows[k]): x for k, x in calibration.depth_biases.items()})
    return found


def track_inflation(problem: Problem) -> Array:
    """By how much to multiply each sigma: one run's observations of a point err alike.

    Tracks drift, and no camera model is exact. That shared error is taken to be as large as the
    track's residuals, so a long track counts for little more than a short one. A corner that
    slides, as where two edges cross, has large residuals, and its track counts for less.
    """
    seen, runs = problem.observations, problem.runs[problem.observations.keyframe]
    squares = np.square(problem.errors()).mean(axis=1) / seen.sigma**2
    totals = np.bincount(runs, np.minimum(squares, CAUCHY_WIDTH**2))
    usual = np.maximum(totals[runs] / np.bincount(runs)[runs], _LEAST_VARIANCE)
    tracks = np.unique(seen.point * (problem.runs.max() + 1) + runs, return_inverse=True)[1]
    lengths = np.bincount(tracks)[tracks]
    own = np.bincount(tracks, np.minimum(squares, _OUTLYING**2))[tracks] / usual
    spreads = (own + _USUAL_WEIGHT) / (np.maximum(lengths - 1.5, 0.0) + _USUAL_WEIGHT)
    return np.sqrt(spreads * (1.0 + lengths * spreads * np.minimum(usual, _MOST_SHARED_VARIANCE)))


def _optimise(
    problem: Problem, graph: Any, values: Any, iterations: int, settle_first: bool
) -> Any:
    seen, variables = Projections(problem, track_inflation(problem)), Variables(values)
    solver, firsts, count = SubmapSolver(problem), problem.firsts(), len(problem.sizes)
    columns = np.column_stack([variables.pose_columns(count), np.full(count, -1)])
    for k in problem.lenses:
        columns[firsts == k, 1] = variables.column_of(INTRINSICS_KEY + k)

    def scene_of(values: Any, positions: Array) -> Scene:
        lenses = np.zeros((count, 2))
        for k in problem.lenses:
            lenses[firsts == k] = values.atVector(INTRINSICS_KEY + k)
        return Scene(poses_of(values, count), lenses, positions)

    def linearise(estimate: _Estimate) -> tuple[float, Callable[[float], tuple[float, _Estimate]]]:
        (values, scene), motion = estimate, LinearGraph(graph, estimate[0], variables)
        images = seen.linearised(scene, columns)
        step = solver.step(motion, images, scene.T_map_imu)
        point_steps = images.point_steps(step)

        def trial(shortening: float) -> tuple[float, _Estimate]:
            moved = variables.retracted(values, step / (1.0 + shortening))
            after = scene_of(moved, scene.positions + point_steps / (1.0 + shortening))
            return graph.error(moved) + seen.cost(after), (moved, after)

        return graph.error(values) + images.cost, trial

    scene = scene_of(values, problem.positions)
    for _ in range(_SETTLING_ITERATIONS if settle_first else 0):
        steps = seen.linearised(scene, columns).point_steps(np.zeros(variables.size))
        scene = scene._replace(positions=scene.positions + steps)
    return minimise(
        (values, scene), linearise, _SHORTENING, lambda cost: _LEAST_GAIN * cost, iterations
    )[0]
