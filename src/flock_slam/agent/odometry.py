"""What the agent asks of its odometry, and how it reports that odometry."""

from abc import ABC, abstractmethod
from typing import NamedTuple, Protocol

import numpy as np

from flock_slam.agent.backlog import EarlierFrame
from flock_slam.agent.msckf.covariance import sandwich
from flock_slam.agent.msckf.state import Motion
from flock_slam.frontend.tracker import Tracks
from flock_slam.geometry.arrays import Array, kernel
from flock_slam.geometry.lie import hat, transform
from flock_slam.geometry.preintegration import integrate
from flock_slam.model.calibration import CalibrationEstimate
from flock_slam.model.rig import ImuNoise, Rig
from flock_slam.model.samples import GRAVITY_M_S2, NS_PER_S, Frame, ImuSamples, Odometry

NOMINAL_IMU_HZ = 200.0  # turns the gyro's noise density into the variance of one sample


class Health(NamedTuple):
    coasting: bool = False  # its pose is by the IMU alone
    failed_updates: int = 0  # that were left out, as they failed numerically
    lacking: str = ""  # what it waits for, if it has not started
    lost: bool = False  # it has a state, but too old or too uncertain to report


class Prediction(NamedTuple):
    """All that it takes to carry a state on from the newest IMU sample, while those are regular."""

    motion: Motion
    sample: Array  # gyro, then accelerometer
    spectra: Array  # as `ImuNoise.spectra`
    period_ns: float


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

    @property
    def calibration(self) -> CalibrationEstimate | None:
        """What it has learnt of the camera, if it calibrates and has started."""

    @property
    def faults(self) -> dict[str, str]:
        """What it has found wrong with the sensors, but goes on with: a sentence for each kind."""

    def corrected(self, xy: Array) -> Array:
        """Undistorted coordinates (N, 2) in the newest image, by its own calibration."""

    def expected_turn(self, imu: ImuSamples, before_ns: int | None, frame: Frame) -> Array:
        """The camera's `R_now_before` from the stamp `before_ns` to the frame that comes next."""

    def update(self, imu: ImuSamples, stamp_ns: int, tracks: Tracks, looks_still: bool) -> Array:
        """Advance to a frame; return the ids of the tracks that do not fit."""

    def odometry_at(self, imu: ImuSamples, stamp_ns: int) -> Odometry | None:
        """The odometry at the newest frame's stamp, or None if there is none."""

    def predict(self, imu: ImuSamples) -> Odometry | None:
        """The odometry at the newest instant that it has a measurement of."""

    def predicted(self) -> tuple[Motion, ImuNoise] | None:
        """The state behind the last `predict`, if only integration has led there from an image."""

    @property
    def health(self) -> Health: ...

    def backlog(self, imu: ImuSamples) -> list[EarlierFrame]:
        """If it has started at the newest frame: those that it had tracked before."""

    def successor(self) -> "OdometrySource":
        """After a failure: a fresh odometry, which will carry on from the last pose."""

    def landmarks_cam(self) -> tuple[Array, Array]:
        """Track ids (N,) and positions in the newest camera (N, 3) of the points it has placed."""

    def past_poses(self) -> dict[int, Array]:
        """By image stamp, `T_odom_imu` of the recent frames whose poses it goes on refining."""


class InertialOdometry(ABC):
    """What every source with an IMU does alike: it carries its `motion` along the samples."""

    motion: Motion | None

    def __init__(self, rig: Rig) -> None:
        self._R_imu_cam, self._imu_noise = (
            rig.cameras[0].T_imu_cam[:3, :3],
            rig.imu_noise.in_flight(),
        )
        self._prediction: tuple[Motion, Motion] | None = None  # a state, and how far it was carried

    @property
    @abstractmethod
    def time_offset_s(self) -> float: ...

    @property
    def calibration(self) -> CalibrationEstimate | None:
        return None

    @property
    def faults(self) -> dict[str, str]:
        return {}

    def corrected(self, xy: Array) -> Array:
        return xy

    def expected_turn(self, imu: ImuSamples, before_ns: int | None, frame: Frame) -> Array:
        if before_ns is None:
            return np.eye(3)
        offset_ns, zero = round(self.time_offset_s * NS_PER_S), np.zeros(3)
        steps = imu.steps(before_ns + offset_ns, frame.stamp_ns + offset_ns)
        bias = self.motion.bias if self.motion else np.zeros(6)
        turn = integrate(np.eye(3), zero, zero, steps, bias, 0.0)[0]
        return self._R_imu_cam.T @ turn.T @ self._R_imu_cam

    def odometry_at(self, imu: ImuSamples, stamp_ns: int) -> Odometry | None:
        return odometry_at(self.motion, imu, stamp_ns, self._imu_noise) if self.motion else None

    @property
    def health(self) -> Health:
        return Health()

    def backlog(self, imu: ImuSamples) -> list[EarlierFrame]:
        return []

    def predict(self, imu: ImuSamples) -> Odometry | None:
        if (start := self.motion) is None:
            return None
        motion = self._prediction[1] if self._prediction and self._prediction[0] is start else start
        newest_ns = int(imu.stamps_ns[-1])
        if newest_ns > motion.stamp_ns:
            steps = imu.steps(motion.stamp_ns, newest_ns)
            motion = motion.carried(steps, newest_ns, self._imu_noise.spectra)[0]
            self._prediction = start, motion
        return odometry_at(motion, imu, newest_ns, self._imu_noise)

    def predicted(self) -> tuple[Motion, ImuNoise] | None:
        if self._prediction is None or self._prediction[0] is not self.motion:
            return None
        return self._prediction[1], self._imu_noise


def odometry_at(motion: Motion, imu: ImuSamples, stamp_ns: int, noise: ImuNoise) -> Odometry:
    """The state carried forward or back to `stamp_ns`, in the conventions of ROS."""
    R, v, p = motion.R, motion.v, motion.p
    if stamp_ns != motion.stamp_ns:  # by the camera's time offset, too little to change the spread
        steps = imu.steps(motion.stamp_ns, stamp_ns)
        R, v, p = integrate(motion.R, motion.v, motion.p, steps, motion.bias, GRAVITY_M_S2)
    P, R, p = map(np.ascontiguousarray, (motion.covariance, R, p))
    covariance = _as_in_ros(P, R, p, noise.gyro_density**2 * NOMINAL_IMU_HZ)
    turn_rate = imu.steps(stamp_ns - 1, stamp_ns)[0, 1:4] - motion.bias[:3]
    return Odometry(
        stamp_ns, transform(R, p), v @ R, turn_rate, covariance[:6, :6], covariance[6:, 6:]
    )


@kernel
def _as_in_ros(P: Array, R: Array, p: Array, gyro_variance: float) -> Array:
    """The covariance (12, 12) of pose and twist, from that of a `Motion` at `R` and `p`."""
    J, by_turn = np.zeros((12, 15)), hat(p)
    for i in range(3):
        J[i, 6 + i], J[3 + i, i], J[9 + i, 9 + i] = 1.0, 1.0, -1.0
        for j in range(3):
            J[i, j], J[6 + i, 3 + j] = -by_turn[i, j], R[j, i]
    covariance = sandwich(J, P)
    for i in range(9, 12):
        covariance[i, i] += gyro_variance
    return covariance
