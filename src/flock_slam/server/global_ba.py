"""Visual-inertial bundle adjustment of a whole map, in GTSAM."""

from typing import Any

import numpy as np

from flock_slam.geometry.arrays import Array
from flock_slam.model.samples import GRAVITY_M_S2
from flock_slam.server.lens import Lens
from flock_slam.server.pose_graph import POSE_KEY, gauge
from flock_slam.server.problem import CAUCHY_WIDTH, REST_SPEED_SIGMA, Link, Problem, States
from flock_slam.server.range_adjustment import RangeFactors

_BIAS_SIGMAS = np.repeat([0.2, 0.1], 3)  # of a run's first bias: accelerometer, then gyro
_MOUNT_SIGMAS = np.repeat([0.02, 0.02], 3)  # rad, m: how far a calibration may be off
_SIGMA_STEP = 1.05  # sightings share noise models, in steps of this ratio
_SETTLING_ITERATIONS = 2
_POSE = POSE_KEY
_VELOCITY, _BIAS, _POINT, _MOUNT, _LENS = (ord(letter) << 56 for letter in "vblmk")


def adjust(
    problem: Problem,
    iterations: int,
    settle_first: bool,
    refine_mounts: bool,
    ranges: RangeFactors | None = None,
) -> tuple[States, Array, dict[int, Lens]]:
    """The optimised states, every keyframe's `T_imu_cam`, and the problem's lenses.

    With `settle_first`, points, velocities and biases catch up with the poses before these move.
    """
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
    for k in np.unique(firsts).tolist():
        expected = gtsam.imuBias.ConstantBias(np.zeros(3), states.bias[k, :3])
        graph.add(gtsam.PriorFactorConstantBias(_BIAS + k, expected, sigmas(_BIAS_SIGMAS)))
        if refine_mounts:
            mount = gtsam.Pose3(problem.T_imu_cam[k])
            values.insert(_MOUNT + k, mount)
            graph.add(gtsam.PriorFactorPose3(_MOUNT + k, mount, sigmas(_MOUNT_SIGMAS)))
    for k, (lens, doubt) in problem.lenses.items():  # the sightings are straightened so far already
        values.insert(_LENS + k, gtsam.Cal3Bundler())
        undone = gtsam.Cal3Bundler(1.0 - lens.focal, -lens.radial, 0.0, 0.0, 0.0)
        graph.add(gtsam.PriorFactorCal3Bundler(_LENS + k, undone, sigmas(np.array([*doubt, 1e-6]))))
    if ranges is not None:
        ranges.add_to(graph, values)
    if ranges is None or not ranges.surveyed:
        graph.add(gauge(states.T_map_imu[0]))
    insert_point = getattr(values, "insertPoint3", values.insert)  # in 4.3, in 4.3a1
    for index, position in enumerate(problem.positions):
        insert_point(_POINT + index, position)
    _add_sightings(graph, problem, firsts.tolist(), refine_mounts)

    if settle_first:
        held, firm = gtsam.NonlinearFactorGraph(graph), sigmas(np.full(6, 1e-5))
        for k in range(count):
            held.add(gtsam.PriorFactorPose3(_POSE + k, values.atPose3(_POSE + k), firm))
        values = _optimise(held, values, _SETTLING_ITERATIONS)
    values = _optimise(graph, values, iterations)
    if ranges is not None:
        ranges.note(values)

    biases = np.stack([values.atConstantBias(_BIAS + k).vector() for k in range(count)])
    states = States(
        np.stack([values.atPose3(_POSE + k).matrix() for k in range(count)]),
        np.stack([values.atVector(_VELOCITY + k) for k in range(count)]),
        np.roll(biases, 3, axis=1),
    )
    mounts, lenses = problem.T_imu_cam, {}
    if refine_mounts:
        mounts = np.stack([values.atPose3(_MOUNT + k).matrix() for k in firsts.tolist()])
    for k, (lens, _) in problem.lenses.items():
        more = values.atCal3Bundler(_LENS + k)
        lenses[k] = Lens(lens.focal + more.fx() - 1.0, lens.radial + more.k1())
    return states, mounts, lenses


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


def _add_sightings(graph: Any, problem: Problem, firsts: list[int], refine_mounts: bool) -> None:
    """`firsts` numbers each keyframe's mount and lens."""
    import gtsam

    models, seen, unit_lens = gtsam.noiseModel, problem.sightings, gtsam.Cal3_S2()
    grades = np.round(np.log(seen.sigma) / np.log(_SIGMA_STEP)).astype(int).tolist()
    loss = models.mEstimator.Cauchy.Create(CAUCHY_WIDTH)
    noises = {
        n: models.Robust.Create(loss, models.Isotropic.Sigma(2, _SIGMA_STEP**n))
        for n in set(grades)
    }
    rows = zip(seen.xy, grades, seen.keyframe.tolist(), (_POINT + seen.point).tolist(), strict=True)
    mounts = [gtsam.Pose3(T) for T in problem.T_imu_cam]
    fixed, lensed = gtsam.GenericProjectionFactorCal3_S2, gtsam.GeneralSFMFactor2Cal3Bundler
    if refine_mounts:
        from gtsam_unstable import ProjectionFactorPPPCal3_S2 as mounted
    for xy, grade, k, point in rows:
        if firsts[k] in problem.lenses:
            graph.add(lensed(xy, noises[grade], _POSE + k, point, _LENS + firsts[k]))
        elif refine_mounts:
            graph.add(mounted(xy, noises[grade], _POSE + k, _MOUNT + firsts[k], point, unit_lens))
        else:
            graph.add(fixed(xy, noises[grade], _POSE + k, point, unit_lens, mounts[k]))


def _optimise(graph: Any, values: Any, iterations: int) -> Any:
    import gtsam

    parameters = gtsam.LevenbergMarquardtParams()
    parameters.setMaxIterations(iterations)
    parameters.setRelativeErrorTol(1e-4)
    parameters.setlambdaInitial(1e-3)
    return gtsam.LevenbergMarquardtOptimizer(graph, values, parameters).optimize()
