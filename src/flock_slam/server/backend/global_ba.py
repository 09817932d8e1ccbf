"""Visual-inertial bundle adjustment of a whole map, in GTSAM."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from flock_slam.geometry.arrays import Array
from flock_slam.model.calibration import DepthBias
from flock_slam.model.samples import GRAVITY_M_S2
from flock_slam.server.backend.pose_graph import POSE_KEY, gauge, held_pose
from flock_slam.server.backend.problem import CAUCHY_WIDTH, REST_SPEED_SIGMA, Link, Problem, States
from flock_slam.server.backend.self_calibration import Calibrated, SelfCalibration
from flock_slam.server.map.intrinsics import IntrinsicsCorrection
from flock_slam.server.ranges.factors import RangeFactors

_BIAS_SIGMAS = np.repeat([0.2, 0.1], 3)  # of a run's first bias: accelerometer, then gyro
_SIGMA_STEP = 1.05  # observations share noise models, in steps of this ratio
_SETTLING_ITERATIONS = 2
_RIGID_SIGMA = 1e-5  # rad, m: between two cameras' keyframes of one instant
_MUTED = 1e-3
_MOST_SHARED_VARIANCE = 0.6  # in squared sigmas; larger residuals are those of poses yet to settle
_POSE = POSE_KEY
_VELOCITY, _BIAS, _POINT, _INTRINSICS = (ord(letter) << 56 for letter in "vblk")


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

    With `settle_first`, points, velocities and biases catch up with the poses before these move.
    Such a problem is too far from its optimum to say anything of the cameras.
    """
    import gtsam

    graph, values, firsts = _motion_graph(problem, ranges)
    count, sigmas = len(firsts), gtsam.noiseModel.Diagonal.Sigmas
    calibration = None
    if (problem.cameras or problem.depths) and not settle_first:
        calibration = SelfCalibration(problem, graph, lambda each: _states_of(each, count))
        problem, values = calibration.refine(values)
    for k, (so_far, prior) in problem.lenses.items():  # the observations are corrected by it
        values.insert(_INTRINSICS + k, gtsam.Cal3Bundler())
        undone = gtsam.Cal3Bundler(1.0 - so_far.focal, -so_far.radial, 0.0, 0.0, 0.0)
        graph.add(
            gtsam.PriorFactorCal3Bundler(_INTRINSICS + k, undone, sigmas(np.array([*prior, 1e-6])))
        )
    insert_point = getattr(values, "insertPoint3", values.insert)  # in 4.3, in 4.3a1
    for index, position in enumerate(problem.positions):
        insert_point(_POINT + index, position)
    inflation = track_inflation(problem)
    _add_observations(graph, problem, firsts, inflation)
    _add_depths(graph, problem, inflation)

    if settle_first:
        held, firm = gtsam.NonlinearFactorGraph(graph), sigmas(np.full(6, 1e-5))
        for k in range(count):
            held.add(gtsam.PriorFactorPose3(_POSE + k, values.atPose3(_POSE + k), firm))
        values = _optimise(held, values, _SETTLING_ITERATIONS)
    values = _optimise(graph, values, iterations)
    if ranges is not None:
        ranges.note(values)

    states, intrinsics = _states_of(values, count), {}
    for k, (so_far, _) in problem.lenses.items():
        more = values.atCal3Bundler(_INTRINSICS + k)
        intrinsics[k] = IntrinsicsCorrection(
            so_far.focal + more.fx() - 1.0, so_far.radial + more.k1()
        )
    if calibration is None:
        return Adjusted(states, states, intrinsics, {}, {})
    at_images = calibration.at_images(states)
    return Adjusted(states, at_images, intrinsics, calibration.results, calibration.depth_biases)


def _states_of(values: Any, count: int) -> States:
    biases = np.stack([values.atConstantBias(_BIAS + k).vector() for k in range(count)])
    return States(
        np.stack([values.atPose3(_POSE + k).matrix() for k in range(count)]),
        np.stack([values.atVector(_VELOCITY + k) for k in range(count)]),
        np.roll(biases, 3, axis=1),
    )


def _motion_graph(problem: Problem, ranges: RangeFactors | None) -> tuple[Any, Any, list[int]]:
    """Every factor but the observations, the states, and for each keyframe the first of its run."""
    import gtsam

    graph, values, states = gtsam.NonlinearFactorGraph(), gtsam.Values(), problem.states
    count, sigmas = len(states.T_map_imu), gtsam.noiseModel.Diagonal.Sigmas
    loose = sigmas(np.full(3, 10.0))  # for a keyframe that no IMU reaches
    for k in range(count):
        values.insert(_POSE + k, gtsam.Pose3(states.T_map_imu[k]))
        values.insert(_VELOCITY + k, states.velocity[k])
        values.insert(_BIAS + k, gtsam.imuBias.ConstantBias(states.bias[k, 3:], states.bias[k, :3]))
        graph.add(gtsam.PriorFactorVector(_VELOCITY + k, states.velocity[k], loose))
    firsts = np.arange(count)  # for each keyframe, the first of its run
    for link in problem.links:
        firsts[link.b] = firsts[link.a]
        _add_link(graph, link, states.bias[link.a])
    rigid = sigmas(np.full(6, _RIGID_SIGMA))
    for a, b in problem.ties.tolist():
        graph.add(gtsam.BetweenFactorPose3(_POSE + a, _POSE + b, gtsam.Pose3(), rigid))
    for k in np.unique(firsts).tolist():
        expected = gtsam.imuBias.ConstantBias(np.zeros(3), states.bias[k, :3])
        graph.add(gtsam.PriorFactorConstantBias(_BIAS + k, expected, sigmas(_BIAS_SIGMAS)))
    if ranges is not None:
        ranges.add_to(graph, values)
    if ranges is None or not ranges.surveyed:
        graph.add(gauge(states.T_map_imu[0]))
    for k in range(problem.fixed):
        graph.add(held_pose(k, states.T_map_imu[k]))
    return graph, values, firsts.tolist()


def preintegrated(link: Link, bias: Array) -> Any:
    """A link's IMU steps as GTSAM's preintegrated measurement."""
    import gtsam

    parameters = gtsam.PreintegrationParams.MakeSharedU(GRAVITY_M_S2)
    parameters.setGyroscopeCovariance(link.gyro_spectrum)
    parameters.setAccelerometerCovariance(link.accel_spectrum)
    parameters.setIntegrationCovariance(np.eye(3) * 1e-10)
    summary = gtsam.PreintegratedImuMeasurements(
        parameters, gtsam.imuBias.ConstantBias(bias[3:], bias[:3])
    )
    seconds, gyro, accel = link.steps[:, :1], link.steps[:, 1:4], link.steps[:, 4:]
    # GTSAM applies a force at the attitude where its step begins; ours belongs to the middle.
    accel = accel + 0.5 * seconds * np.cross(gyro - bias[:3], accel - bias[3:])
    for force, turn_rate, dt in zip(accel, gyro, seconds[:, 0].tolist(), strict=True):
        summary.integrateMeasurement(force, turn_rate, dt)
    return summary


def _add_link(graph: Any, link: Link, bias: Array) -> None:
    import gtsam

    a, b, sigmas = link.a, link.b, gtsam.noiseModel.Diagonal.Sigmas
    if len(link.steps):
        keys = (_POSE + a, _VELOCITY + a, _POSE + b, _VELOCITY + b, _BIAS + a)
        graph.add(gtsam.ImuFactor(*keys, preintegrated(link, bias)))
    walk = sigmas(
        np.repeat([link.noise.accel_walk, link.noise.gyro_walk], 3) * np.sqrt(link.seconds)
    )
    graph.add(
        gtsam.BetweenFactorConstantBias(_BIAS + a, _BIAS + b, gtsam.imuBias.ConstantBias(), walk)
    )
    odometry = sigmas(np.repeat(link.sigmas, 3))
    graph.add(gtsam.BetweenFactorPose3(_POSE + a, _POSE + b, gtsam.Pose3(link.T_a_b), odometry))
    if link.at_rest:
        graph.add(
            gtsam.PriorFactorVector(
                _VELOCITY + b, np.zeros(3), sigmas(np.full(3, REST_SPEED_SIGMA))
            )
        )


def _add_observations(graph: Any, problem: Problem, firsts: list[int], inflation: Array) -> None:
    """`firsts` numbers each keyframe's intrinsics."""
    import gtsam

    models, seen, identity = gtsam.noiseModel, problem.observations, gtsam.Cal3_S2()
    grades = _grades_of(seen.sigma * inflation)
    loss = models.mEstimator.Cauchy.Create(CAUCHY_WIDTH)
    noises = {
        n: models.Robust.Create(loss, models.Isotropic.Sigma(2, _SIGMA_STEP**n))
        for n in set(grades)
    }
    rows = zip(seen.xy, grades, seen.keyframe.tolist(), (_POINT + seen.point).tolist(), strict=True)
    extrinsics = [gtsam.Pose3(T) for T in problem.T_imu_cam]
    fixed, self_calibrating = (
        gtsam.GenericProjectionFactorCal3_S2,
        gtsam.GeneralSFMFactor2Cal3Bundler,
    )
    for xy, grade, k, point in rows:
        if firsts[k] in problem.lenses:
            graph.add(
                self_calibrating(xy, noises[grade], _POSE + k, point, _INTRINSICS + firsts[k])
            )
        else:
            graph.add(fixed(xy, noises[grade], _POSE + k, point, identity, extrinsics[k]))


def _add_depths(graph: Any, problem: Problem, inflation: Array) -> None:
    """An inverse depth is the disparity of a unit baseline. The factor's other rows are muted."""
    import gtsam

    models, seen = gtsam.noiseModel, problem.observations
    if not len(own := np.flatnonzero(seen.depth[:, 1] > 0)):
        return
    grades, noises = _grades_of(inflation[own] / seen.depth[own, 1]), {}
    for grade in set(grades):
        root = np.diag([0.0, _MUTED, _MUTED])
        root[0, :2] = np.array([1.0, -1.0]) / _SIGMA_STEP**grade
        gaussian = models.Gaussian.SqrtInformation(root, False)
        noises[grade] = models.Robust.Create(
            models.mEstimator.Cauchy.Create(CAUCHY_WIDTH), gaussian
        )
    unit = gtsam.Cal3_S2Stereo(1.0, 1.0, 0.0, 0.0, 0.0, 1.0)
    extrinsics = [gtsam.Pose3(T) for T in problem.T_imu_cam]
    measured = np.column_stack([seen.xy[own], seen.depth[own, 0]]).tolist()
    rows = zip(measured, grades, seen.keyframe[own].tolist(), seen.point[own].tolist(), strict=True)
    for (x, y, inverse_depth), grade, k, point in rows:
        given = gtsam.StereoPoint2(x, x - inverse_depth, y), noises[grade]
        graph.add(
            gtsam.GenericStereoFactor3D(*given, _POSE + k, _POINT + point, unit, extrinsics[k])
        )


def _grades_of(sigmas: Array) -> list[int]:
    return list(map(int, np.round(np.log(sigmas) / np.log(_SIGMA_STEP))))


def track_inflation(problem: Problem) -> Array:
    """By how much to multiply each sigma: one run's observations of a point err alike.

    Tracks drift, and no camera model is exact. That shared error is taken to be as large as the
    run's residuals, so a long track counts for little more than a short one.
    """
    seen, runs = problem.observations, problem.runs[problem.observations.keyframe]
    squares = np.square(problem.errors()).mean(axis=1) / seen.sigma**2
    totals = np.bincount(runs, np.minimum(squares, CAUCHY_WIDTH**2))
    shared = np.minimum(totals[runs] / np.bincount(runs)[runs], _MOST_SHARED_VARIANCE)
    tracks = np.unique(seen.point * (problem.runs.max() + 1) + runs, return_inverse=True)[1]
    return np.sqrt(1.0 + np.bincount(tracks)[tracks] * shared)


def _optimise(graph: Any, values: Any, iterations: int) -> Any:
    import gtsam

    parameters = gtsam.LevenbergMarquardtParams()
    parameters.setMaxIterations(iterations)
    parameters.setRelativeErrorTol(1e-4)
    parameters.setlambdaInitial(1e-3)
    return gtsam.LevenbergMarquardtOptimizer(graph, values, parameters).optimize()
