"""What sensors measure and what estimators report. Time is integer nanoseconds; units are SI."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from flock_slam.geometry.arrays import Array

NS_PER_S = 1_000_000_000
GRAVITY_M_S2 = 9.81  # along -z in every odometry and map frame


@dataclass(frozen=True)
class Frame:
    """One grey image, (height, width) uint8, stamped by the camera's clock."""

    stamp_ns: int
    image: Array


@dataclass(frozen=True)
class ImuSamples:
    """Increasing int64 stamps (N,), with rad/s (N, 3) and specific force in m/s^2 (N, 3)."""

    stamps_ns: Array
    gyro: Array
    accel: Array

    def __len__(self) -> int:
        return len(self.stamps_ns)

    def __getitem__(self, which: slice | Array) -> "ImuSamples":
        return ImuSamples(self.stamps_ns[which], self.gyro[which], self.accel[which])

    def between(self, after_ns: int, until_ns: int) -> "ImuSamples":
        """The samples with `after_ns < stamp <= until_ns`."""
        first, end = np.searchsorted(self.stamps_ns, (after_ns, until_ns), side="right")
        return self[first:end]

    @staticmethod
    def join(parts: Sequence["ImuSamples"]) -> "ImuSamples":
        """The parts one after another; no parts give no samples."""
        return ImuSamples(
            np.concatenate([np.empty(0, np.int64), *(part.stamps_ns for part in parts)]),
            np.concatenate([np.empty((0, 3)), *(part.gyro for part in parts)]),
            np.concatenate([np.empty((0, 3)), *(part.accel for part in parts)]),
        )


@dataclass(frozen=True)
class Trajectory:
    """Poses `T_world_imu` (N, 4, 4) at increasing int64 stamps (N,)."""

    stamps_ns: Array
    poses: Array

    def __len__(self) -> int:
        return len(self.stamps_ns)

    @property
    def positions(self) -> Array:
        return self.poses[:, :3, 3]


@dataclass(frozen=True)
class Odometry:
    """The IMU's motion in the odometry frame, at `stamp_ns` on the IMU's clock.

    `pose_covariance` (6, 6) is of position, then rotation about the fixed axes, both in the
    odometry frame. `velocity_imu`, `angular_velocity_imu` and `twist_covariance` (6, 6, in that
    order) are in the IMU frame. These are the conventions of `nav_msgs/Odometry`.
    """

    stamp_ns: int
    T_odom_imu: Array
    velocity_imu: Array
    angular_velocity_imu: Array
    pose_covariance: Array
    twist_covariance: Array
