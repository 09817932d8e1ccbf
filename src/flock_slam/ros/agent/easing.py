"""Spreads the filter's large corrections over time, for a controller. It needs no ROS."""

from dataclasses import replace
from math import exp

import numpy as np

from flock_slam.geometry.arrays import Array
from flock_slam.model.samples import NS_PER_S, Odometry

_LEAST_STEP_M = 0.01  # an image's usual correction is smaller, and passes as it is
TIME_CONSTANT_S = 0.5
_LONGEST_INTERVAL_S = 0.1  # over a longer one, a step cannot be told from motion
_NEGLIGIBLE_M = 1e-4


class Easing:
    """When sight returns after coasting, the filter takes back all of its drift in one step.

    The position that is reported goes on from where it was, and closes on the filter's. Its
    covariance has what is left of the difference.
    """

    def __init__(self) -> None:
        self._before: tuple[int, Array, Array] | None = None  # stamp, position and velocity
        self.offset = np.zeros(3)

    def note(self, stamp_ns: int, position: Array, velocity: Array) -> None:
        """Of the last odometry that has been reported, which did not pass through `eased`."""
        if self._before is not None:
            self.offset *= exp((self._before[0] - stamp_ns) / NS_PER_S / TIME_CONSTANT_S)
        self._before = stamp_ns, position, velocity

    def eased(self, odometry: Odometry) -> Odometry:
        T, before = odometry.T_odom_imu, self._before
        position, velocity = T[:3, 3], T[:3, :3] @ odometry.velocity_imu
        self._before = odometry.stamp_ns, position, velocity
        if before is not None:
            interval_s = (odometry.stamp_ns - before[0]) / NS_PER_S
            self.offset *= exp(-interval_s / TIME_CONSTANT_S)
            step = position - before[1] - 0.5 * interval_s * (velocity + before[2])
            if interval_s < _LONGEST_INTERVAL_S and step @ step > _LEAST_STEP_M**2:
                self.offset -= step
        if self.offset @ self.offset < _NEGLIGIBLE_M**2:
            return odometry
        T, covariance = T.copy(), odometry.pose_covariance.copy()
        T[:3, 3] += self.offset
        covariance[:3, :3] += np.outer(self.offset, self.offset)
        return replace(odometry, T_odom_imu=T, pose_covariance=covariance)
