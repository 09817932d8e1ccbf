"""Pose graph and global bundle adjustment in GTSAM: a pure function, for a worker process."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from flock_slam.geometry.alignment import align_upright
from flock_slam.geometry.arrays import Array
from flock_slam.geometry.lie import inverse
from flock_slam.model.samples import GRAVITY_M_S2
from flock_slam.server.problem import CAUCHY_WIDTH, REST_SPEED_SIGMA, Link, Problem, States
from flock_slam.server.vibration import accel_spectrum

_EDGE_SIGMAS = np.repeat([0.003, 0.01], 3)  # rad, m: of a pose-graph edge
_BIAS_SIGMAS = np.repeat([0.2, 0.1], 3)  # of a run's first bias: accelerometer, then gyro
_SIGMA_STEP = 1.05  # sightings share noise models, in steps of this ratio
_POSE, _VELOCITY, _BIAS, _POINT = (ord(letter) << 56 for letter in "xvbl")  # as gtsam.symbol


@dataclass(frozen=True)
class Edge:
    """A measured pose between two keyframes, by their indices in the problem."""

    a: int
    b: int
    T_a_b: Array


@dataclass(frozen=True)
class Job:
    """A snapshot of one map. If there are `edges`, their pose graph is solved first."""

    problem: Problem
    edges: tuple[Edge, ...]
    iterations: int

    @property
    def observations(self) -> int:
        return len(self.problem.sightings.xy)


@dataclass(frozen=True)
class Solution:
    """The job's keyframes, optimised; None if the solver failed, and `failure` then says why."""

    states: States | None
    failure: str = ""
    accel_spectra: dict[int, Array] = field(default_factory=dict)  # by a run's first keyframe id


def solve(job: Job) -> Solution:
    """Optimise the snapshot, and lay it as nearly over the old one as yaw and shift allow."""
    problem = job.problem
    states, positions = problem.states, problem.positions
    try:
        if job.edges:
            states, positions = _follow(problem, _pose_graph(states.T_map_imu, job.edges))
        states = _bundle_adjust(problem, states, positions, job.iterations)
    except RuntimeError as error:  # how GTSAM reports every failure
        return Solution(None, " ".join(str(error).split())[:200])
    if not np.isfinite(states.T_map_imu).all():
        return Solution(None, "the result is not finite")
    T_old_new = align_upright(problem.states.T_map_imu, states.T_map_imu)
    velocity = states.velocity @ T_old_new[:3, :3].T
    states = States(T_old_new @ states.T_map_imu, velocity, states.bias)
    spectra = {
        int(problem.keyframe_ids[links[0].a]): accel_spectrum(links, states)
        for links in problem.chains()
    }
    return Solution(states, accel_spectra=spectra)


def _pose_graph(poses: Array, edges: tuple[Edge, ...]) -> Array:
    import gtsam

    graph, values = gtsam.NonlinearFactorGraph(), gtsam.Values()
    noise, level = (
        gtsam.noiseModel.Diagonal.Sigmas(_EDGE_SIGMAS),
        gtsam.noiseModel.Isotropic.Sigma(2, 0.01),
    )
    for k, pose in enumerate(poses):
        values.insert(_POSE + k, gtsam.Pose3(pose))
        # Gravity holds every keyframe level, so a loop bends only yaw and position.
        up, up_imu = gtsam.Unit3(np.array([0.0, 0.0, 1.0])), gtsam.Unit3(pose[2, :3])
        graph.add(_attitude_factor()(_POSE + k, up, level, up_imu))
    for edge in edges:
        graph.add(
            gtsam.BetweenFactorPose3(_POSE + edge.a, _POSE + edge.b, gtsam.Pose3(edge.T_a_b), noise)
        )
    graph.add(_gauge(poses[0]))
    values = _optimise(graph, values, 20)
    return np.stack([values.atPose3(_POSE + k).matrix() for k in range(len(poses))])


def _attitude_factor() -> Any:
    import gtsam

    names = ("AttitudeFactorPose3", "Pose3AttitudeFactor")  # in 4.3, in 4.3a1
    return next(getattr(gtsam, name) for name in names if hasattr(gtsam, name))


def _follow(problem: Problem, poses: Array) -> tuple[States, Array]:
    """Velocities and points, moved as their keyframes were; a point follows its first seer."""
    old, seen = problem.states, problem.sightings
    moves = poses @ inverse(old.T_map_imu)
    velocity = np.einsum("kij,kj->ki", moves[:, :3, :3], old.velocity)
    moves = moves[seen.keyframe[np.unique(seen.point, return_index=True)[1]]]
    positions = np.einsum("kij,kj->ki", moves[:, :3, :3], problem.positions) + moves[:, :3, 3]
    return States(poses, velocity, old.bias), positions


def _bundle_adjust(problem: Problem, states: States, positions: Array, iterations: int) -> States:
    import gtsam

    graph, values = gtsam.NonlinearFactorGraph(), gtsam.Values()
    count = len(states.T_map_imu)
    for k in range(count):
        values.insert(_POSE + k, gtsam.Pose3(states.T_map_imu[k]))
        values.insert(_VELOCITY + k, states.velocity[k])
        values.insert(_BIAS + k, gtsam.imuBias.ConstantBias(states.bias[k, 3:], states.bias[k, :3]))
        loose = gtsam.noiseModel.Isotropic.Sigma(3, 10.0)  # for a keyframe that no IMU reaches
        graph.add(gtsam.PriorFactorVector(_VELOCITY + k, states.velocity[k], loose))
    for k in sorted(set(range(count)) - {link.b for link in problem.links}):
        expected = gtsam.imuBias.ConstantBias(np.zeros(3), states.bias[k, :3])
        graph.add(
            gtsam.PriorFactorConstantBias(
                _BIAS + k, expected, gtsam.noiseModel.Diagonal.Sigmas(_BIAS_SIGMAS)
            )
        )
    graph.add(_gauge(states.T_map_imu[0]))
    for link in problem.links:
        _add_link(graph, link, states.bias[link.a])
    for index, position in enumerate(positions):
        getattr(values, "insertPoint3", values.insert)(_POINT + index, position)  # 4.3, 4.3a1
    _add_sightings(graph, problem)
    values = _optimise(graph, values, iterations)
    biases = np.stack([values.atConstantBias(_BIAS + k).vector() for k in range(count)])
    return States(
        np.stack([values.atPose3(_POSE + k).matrix() for k in range(count)]),
        np.stack([values.atVector(_VELOCITY + k) for k in range(count)]),
        np.roll(biases, 3, axis=1),
    )


def _gauge(pose: Array) -> Any:
    """Pins the first keyframe's position and heading, and leaves its tilt to gravity."""
    import gtsam

    root = np.diag([1.0, 1.0, 1e3, 1e3, 1e3, 1e3])
    root[:3, :3] = root[:3, :3] @ pose[:3, :3]
    noise = gtsam.noiseModel.Gaussian.Information(root.T @ root)
    return gtsam.PriorFactorPose3(_POSE, gtsam.Pose3(pose), noise)


def preintegrated(link: Link, bias: Array) -> Any:
    """A link's IMU steps as GTSAM's preintegrated measurement."""
    import gtsam

    parameters = gtsam.PreintegrationParams.MakeSharedU(GRAVITY_M_S2)
    parameters.setGyroscopeCovariance(np.eye(3) * link.noise.gyro_density**2)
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


def _add_sightings(graph: Any, problem: Problem) -> None:
    import gtsam

    models, seen = gtsam.noiseModel, problem.sightings
    grades = np.round(np.log(seen.sigma) / np.log(_SIGMA_STEP)).astype(int).tolist()
    loss = models.mEstimator.Cauchy.Create(CAUCHY_WIDTH)
    noises = {
        n: models.Robust.Create(loss, models.Isotropic.Sigma(2, _SIGMA_STEP**n))
        for n in set(grades)
    }
    mounts, unit_lens = [gtsam.Pose3(T) for T in problem.T_imu_cam], gtsam.Cal3_S2()
    factor = gtsam.GenericProjectionFactorCal3_S2
    for xy, grade, k, point in zip(
        seen.xy, grades, seen.keyframe.tolist(), seen.point.tolist(), strict=True
    ):
        graph.add(factor(xy, noises[grade], _POSE + k, _POINT + point, unit_lens, mounts[k]))


def _optimise(graph: Any, values: Any, iterations: int) -> Any:
    import gtsam

    parameters = gtsam.LevenbergMarquardtParams()
    parameters.setMaxIterations(iterations)
    parameters.setRelativeErrorTol(1e-4)
    parameters.setlambdaInitial(1e-3)
    return gtsam.LevenbergMarquardtOptimizer(graph, values, parameters).optimize()
