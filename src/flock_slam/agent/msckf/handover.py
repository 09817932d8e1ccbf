"""Carries the odometry frame across a restart, so that the pose does not jump to the origin."""

from dataclasses import replace

import numpy as np

from flock_slam.agent.msckf.coasting import position_covariance
from flock_slam.agent.msckf.state import POSITION, ROTATION, Motion, Start
from flock_slam.geometry.arrays import Array
from flock_slam.geometry.lie import hat, nearest_yaw, yaw_rotation
from flock_slam.geometry.preintegration import integrate
from flock_slam.model.samples import NS_PER_S, ImuSamples

_LEAST_SPEED = 1.0  # m/s, at which a vehicle is taken to move while nothing measures it
_HEADING_DRIFT_RAD_S = 0.02  # on top of any change in the gyro's bias
_LONGEST_STEP_S, _UNSEEN_TURN_RAD_S = 0.2, 0.5  # between samples; beyond that, it may turn so fast


class Handover:
    """Holds the `last` position and follows the gyro, until the next filter has a start.

    `trusted` is the last state that was not in question; all that came after it may be wrong.
    """

    def __init__(self, last: Motion, trusted: Motion) -> None:
        self._last, self._trusted = last, trusted
        self._R, self._stamp_ns = last.R, last.stamp_ns
        self._unsampled_s = 0.0

    def follow(self, imu: ImuSamples, to_ns: int) -> None:
        steps, zero = imu.steps(self._stamp_ns, to_ns), np.zeros(3)
        sampled = np.abs(steps[:, 0]) < _LONGEST_STEP_S
        self._unsampled_s += float(np.abs(steps[~sampled, 0]).sum())
        self._R = integrate(self._R, zero, zero, steps[sampled], self._trusted.bias, 0.0)[0]
        self._stamp_ns = to_ns

    def placed(self, start: Start, imu: ImuSamples) -> tuple[Start, Array]:
        """`start` in the old frame, and the covariance (15, 15) that this adds to each state."""
        own, last, trusted = start.motion, self._last, self._trusted
        self.follow(imu, own.stamp_ns)
        turn = yaw_rotation(nearest_yaw(self._R @ own.R.T))
        J = np.eye(15)
        J[:9, :9] = np.kron(np.eye(3), turn)
        J[POSITION, ROTATION] = hat(last.p) @ turn
        covariance = J @ own.covariance @ J.T
        motion = Motion(
            own.stamp_ns, turn @ own.R, turn @ own.v, last.p.copy(), own.bias, covariance
        )

        unknown_s = abs(own.stamp_ns - trusted.stamp_ns) / NS_PER_S
        speed = max(float(np.linalg.norm([trusted.v, own.v], axis=1).max()), _LEAST_SPEED)
        reach_m = np.linalg.norm(last.p - trusted.p) + speed * unknown_s
        heading = np.zeros(15)
        heading[2], heading[POSITION] = 1.0, hat(last.p)[:, 2]
        rate = _HEADING_DRIFT_RAD_S + np.linalg.norm((own.bias - trusted.bias)[:3])
        turned = min(rate * unknown_s + _UNSEEN_TURN_RAD_S * self._unsampled_s, np.pi)
        variance = last.covariance[2, 2] + turned**2
        added = variance * np.outer(heading, heading)
        added[POSITION, POSITION] += position_covariance(last) + reach_m**2 * np.eye(3)
        return replace(start, motion=motion), added
