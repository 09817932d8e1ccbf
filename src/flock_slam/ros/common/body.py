"""The IMU's odometry, restated for the body frame that a flight controller wants."""

import numpy as np

from flock_slam.geometry.arrays import Array
from flock_slam.geometry.lie import hat, inverse
from flock_slam.model.samples import Odometry


class Body:
    """A frame fixed to the IMU; with no `T_base_imu`, the IMU's own."""

    def __init__(self, T_base_imu: Array | None) -> None:
        self._is_imu = T_base_imu is None
        self.T_imu_base = np.eye(4) if T_base_imu is None else inverse(T_base_imu)
        R_base_imu, lever = self.T_imu_base[:3, :3].T, self.T_imu_base[:3, 3].copy()
        # The body's origin moves at v + w x lever.
        self._twist_map = np.block(
            [[R_base_imu, -R_base_imu @ hat(lever)], [np.zeros((3, 3)), R_base_imu]]
        )

    def odometry(self, of_imu: Odometry) -> Odometry:
        """The same motion, with the body frame wherever `Odometry` says IMU frame."""
        if self._is_imu:
            return of_imu
        T_odom_base = of_imu.T_odom_imu @ self.T_imu_base
        pose_map = np.eye(6)
        pose_map[:3, 3:] = hat(of_imu.T_odom_imu[:3, 3] - T_odom_base[:3, 3])
        twist = self._twist_map @ np.concatenate([of_imu.velocity_imu, of_imu.angular_velocity_imu])
        return Odometry(
            of_imu.stamp_ns,
            T_odom_base,
            twist[:3],
            twist[3:],
            pose_map @ of_imu.pose_covariance @ pose_map.T,
            self._twist_map @ of_imu.twist_covariance @ self._twist_map.T,
        )
