"""What the agent asks of its odometry, and how it reports that odometry."""

from typing import Protocol

import numpy as np

from flock_slam.agent.filter_state import POSITION, ROTATION, VELOCITY, Motion
from flock_slam.agent.tracker import Tracks
from flock_slam.geometry.arrays import Array
from flock_slam.geometry.lie import hat, transform
from flock_slam.geometry.preintegration import integrate
from flock_slam.model.rig import ImuNoise
from flock_slam.model.samples import GRAVITY_M_S2, ImuSamples, Odometry

_NOMINAL_IMU_HZ = 200.0  # turns the gyro's noise density into the variance of one sample


class OdometrySource(Protocol):
    @property
    def motion(self) -> Motion | None:
        """The state at the instant of the newest image, or None if that has none."""

    @property
    def time_offset_s(self) -> float:
        """How much later than its stamp an image is taken, on the IMU's clock."""

    @property
    def at_rest(self) -> bool: ...

    @property
    def failure(self) -> str | None:
        """Why it cannot go on, if it cannot."""

    def update(self, imu: ImuSamples, stamp_ns: int, tracks: Tracks, looks_still: bool) -> Array:
        """Advance to a frame; return the ids of the tracks that do not fit."""

    def landmarks_cam(self) -> tuple[Array, Array]:
        """Track ids (N,) and positions in the newest camera (N, 3) of the points it has placed."""

    def past_poses(self) -> dict[int, Array]:
        """By image stamp, `T_odom_imu` of the recent frames whose poses it goes on refining."""


def odometry_at(motion: Motion, imu: ImuSamples, stamp_ns: int, noise: ImuNoise) -> Odometry:
    """The state carried forward or back to `stamp_ns`, in the conventions of ROS."""
    R, v, p = motion.R, motion.v, motion.p
    if stamp_ns != motion.stamp_ns:  # by the camera's time offset, too little to change the spread
        steps = imu.steps(motion.stamp_ns, stamp_ns)
        R, v, p = integrate(motion.R, motion.v, motion.p, steps, motion.bias, GRAVITY_M_S2)
    J = np.zeros((12, 15))
    J[:3, POSITION] = J[3:6, ROTATION] = np.eye(3)
    J[:3, ROTATION] = -hat(p)
    J[6:9, VELOCITY] = R.T
    J[9:, 9:12] = -np.eye(3)
    covariance = J @ motion.covariance @ J.T
    covariance[9:, 9:] += np.eye(3) * noise.gyro_density**2 * _NOMINAL_IMU_HZ
    turn_rate = imu.steps(stamp_ns - 1, stamp_ns)[0, 1:4] - motion.bias[:3]
    return Odometry(
        stamp_ns, transform(R, p), v @ R, turn_rate, covariance[:6, :6], covariance[6:, 6:]
    )
