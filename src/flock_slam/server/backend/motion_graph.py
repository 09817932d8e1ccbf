"""Every factor of a global adjustment but the observations, as a GTSAM graph."""

from typing import Any

import numpy as np

from flock_slam.geometry.arrays import Array
from flock_slam.model.samples import GRAVITY_M_S2
from flock_slam.server.backend.pose_graph import POSE_KEY, gauge, held_pose
from flock_slam.server.backend.problem import REST_SPEED_SIGMA, Link, Problem, States
from flock_slam.server.ranges.factors import RangeFactors

VELOCITY_KEY, BIAS_KEY, INTRINSICS_KEY = (ord(letter) << 56 for letter in "vbk")
_BIAS_SIGMAS = np.repeat([0.2, 0.1], 3)  # of a run's first bias: accelerometer, then gyro
_RIGID_SIGMA = 1e-5  # rad, m: between two cameras' keyframes of one instant


class MotionGraphs:
    """Builds the graphs of one problem and of its parts, which share the preintegrated IMU."""

    def __init__(self) -> None:
        self._preintegrated: dict[int, Any] = {}  # by the id of a link's first keyframe

    def of(self, problem: Problem, ranges: RangeFactors | None = None) -> tuple[Any, Any]:
        """The graph, and the values at the problem's states."""
        import gtsam

        graph, values, states = gtsam.NonlinearFactorGraph(), gtsam.Values(), problem.states
        sigmas = gtsam.noiseModel.Diagonal.Sigmas
        loose = sigmas(np.full(3, 10.0))  # for a keyframe that no IMU reaches
        for k, (pose, velocity, bias) in enumerate(zip(*vars(states).values(), strict=True)):
            values.insert(POSE_KEY + k, gtsam.Pose3(pose))
            values.insert(VELOCITY_KEY + k, velocity)
            values.insert(BIAS_KEY + k, gtsam.imuBias.ConstantBias(bias[3:], bias[:3]))
            graph.add(gtsam.PriorFactorVector(VELOCITY_KEY + k, velocity, loose))
        for link in problem.links:
            self._add_link(graph, link, problem)
        rigid = sigmas(np.full(6, _RIGID_SIGMA))
        for a, b in problem.ties.tolist():
            graph.add(gtsam.BetweenFactorPose3(POSE_KEY + a, POSE_KEY + b, gtsam.Pose3(), rigid))
        for k in np.unique(problem.firsts()).tolist():
            expected = gtsam.imuBias.ConstantBias(np.zeros(3), states.bias[k, :3])
            graph.add(gtsam.PriorFactorConstantBias(BIAS_KEY + k, expected, sigmas(_BIAS_SIGMAS)))
        if ranges is not None:
            ranges.add_to(graph, values)
        if ranges is None or not ranges.surveyed:
            graph.add(gauge(states.T_map_imu[0]))
        for k in range(problem.fixed):
            graph.add(held_pose(k, states.T_map_imu[k]))
        return graph, values

    def _add_link(self, graph: Any, link: Link, problem: Problem) -> None:
        import gtsam

        a, b, sigmas = link.a, link.b, gtsam.noiseModel.Diagonal.Sigmas
        if len(link.steps):
            if (first := int(problem.keyframe_ids[a])) not in self._preintegrated:
                self._preintegrated[first] = preintegrated(link, problem.states.bias[a])
            keys = (POSE_KEY + a, VELOCITY_KEY + a, POSE_KEY + b, VELOCITY_KEY + b, BIAS_KEY + a)
            graph.add(gtsam.ImuFactor(*keys, self._preintegrated[first]))
        if problem.inertial[a]:
            walks = np.array([link.noise.accel_walk] * 3 + [link.noise.gyro_walk] * 3)
            still, walk = gtsam.imuBias.ConstantBias(), sigmas(walks * link.seconds**0.5)
            graph.add(gtsam.BetweenFactorConstantBias(BIAS_KEY + a, BIAS_KEY + b, still, walk))
        step, odometry = gtsam.Pose3(link.T_a_b), sigmas(np.array(link.sigmas).repeat(3))
        graph.add(gtsam.BetweenFactorPose3(POSE_KEY + a, POSE_KEY + b, step, odometry))
        if link.at_rest:
            slow = sigmas(np.full(3, REST_SPEED_SIGMA))
            graph.add(gtsam.PriorFactorVector(VELOCITY_KEY + b, np.zeros(3), slow))


def add_intrinsics(graph: Any, values: Any, problem: Problem) -> None:
    """For each run with no IMU, a further `IntrinsicsCorrection`, which begins at zero."""
    import gtsam

    for k, (so_far, prior) in problem.lenses.items():  # the observations are corrected by it
        noise = gtsam.noiseModel.Diagonal.Sigmas(np.array(prior))
        values.insert(INTRINSICS_KEY + k, np.zeros(2))
        graph.add(gtsam.PriorFactorVector(INTRINSICS_KEY + k, -np.array(so_far), noise))


def poses_of(values: Any, count: int) -> Array:
    return np.array([values.atPose3(POSE_KEY + k).matrix() for k in range(count)])


def states_of(values: Any, count: int) -> States:
    biases = np.array([values.atConstantBias(BIAS_KEY + k).vector() for k in range(count)])
    velocities = np.array([values.atVector(VELOCITY_KEY + k) for k in range(count)])
    return States(poses_of(values, count), velocities, np.roll(biases, 3, axis=1))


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
