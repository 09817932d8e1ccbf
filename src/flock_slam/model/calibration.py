"""What the filter and the server estimate of a camera on its rig, and what they assume before.

A calibration is a vector of corrections to the given one. It holds the time offset, the
extrinsics (a rotation vector and a translation, both in the IMU's frame), the rolling shutter's
readout time, and the terms of `geometry.image_warp`.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from flock_slam.geometry.arrays import Array
from flock_slam.geometry.image_warp import WARP_TERMS, fitted_camera
from flock_slam.geometry.lie import exp_so3, transform
from flock_slam.model.rig import ImuNoise, MountedCamera

OFFSET = 0
TURN, LEVER = slice(1, 4), slice(4, 7)
READOUT = 7
WARP = slice(8, 8 + WARP_TERMS)
SIZE = WARP.stop

# How far a data sheet and a ruler are off: s, rad, m, s, then shares of the half diagonal.
ROUGH_SIGMAS = np.array(
    [0.03, *[0.02] * 3, *[0.01] * 3, 0.015, 0.02, 0.002, 0.01, 0.01, 0.01, 0.005]
)
# How far a calibration with a target is off, some weeks later, for a global shutter.
FINE_SIGMAS = np.array(
    [0.03, *[0.002] * 3, *[0.003] * 3, 2e-4, 0.002, 5e-4, 0.002, 0.002, 0.002, 0.001]
)
# How far measured inverse depths are off: by so many of their usual sigmas, and by this share.
DEPTH_OFFSET_SIGMAS, DEPTH_SCALE_SIGMA = 2.0, 0.003
# Shares of the rough sigmas. In its first seconds, a filter's estimate strays by as much as those.
_SUBSTANTIAL, _SETTLED = 0.9, 0.15


def extrinsics_of(T_imu_cam: Array, correction: Array) -> Array:
    return transform(
        exp_so3(correction[TURN]) @ T_imu_cam[:3, :3], T_imu_cam[:3, 3] + correction[LEVER]
    )


def extrinsics_before(T_imu_cam: Array, correction: Array) -> Array:
    """The inverse of `extrinsics_of`."""
    return extrinsics_of(T_imu_cam, -correction)


@dataclass(frozen=True)
class DepthBias:
    """An inverse depth of r is measured as `offset` + (1 + `excess`) r."""

    offset: float = 0.0
    excess: float = 0.0

    def removed(self, inverse_depths: Array) -> Array:
        return (inverse_depths - self.offset) / (1.0 + self.excess)

    def added(self, inverse_depths: Array) -> Array:
        return self.offset + (1.0 + self.excess) * inverse_depths

    def true_partner(self, T_own_partner: Array) -> Array:
        """The stereo partner's pose, had this bias come of its rotation and its distance."""
        baseline = T_own_partner[:3, 3]
        turn = self.offset * np.cross(np.eye(3)[2], baseline)
        return transform(exp_so3(turn) @ T_own_partner[:3, :3], baseline * (1.0 + self.excess))


@dataclass(frozen=True)
class CalibrationEstimate:
    """The `given` camera, its `correction` (14,) and that one's `covariance` (14, 14).

    `imu_noise` is what the estimator went by. A camera with no IMU has None. `others` are a rig's
    further cameras, to fly with next time.
    """

    given: MountedCamera
    correction: Array
    covariance: Array
    imu_noise: ImuNoise | None
    others: tuple[MountedCamera, ...] = ()

    @staticmethod
    def unrefined(given: MountedCamera) -> "CalibrationEstimate":
        return CalibrationEstimate(given, np.zeros(SIZE), np.zeros((SIZE, SIZE)), None)

    @property
    def sigmas(self) -> Array:
        return np.sqrt(np.maximum(np.diag(self.covariance), 0.0))

    @property
    def is_substantial(self) -> bool:
        """Whether the given camera is plainly off, by far more than a calibration with a target."""
        terms = [*range(TURN.start, TURN.stop), READOUT, WARP.start]  # the last is focal length
        large = np.abs(self.correction) > _SUBSTANTIAL * ROUGH_SIGMAS
        return bool((large & (self.sigmas < _SETTLED * ROUGH_SIGMAS))[terms].any())

    @cached_property
    def T_imu_cam(self) -> Array:
        return extrinsics_of(self.given.T_imu_cam, self.correction)

    def corrected(self) -> MountedCamera:
        """The camera to fly with next time, in the given one's model."""
        return MountedCamera(
            fitted_camera(self.given.camera, self.correction[WARP]),
            self.T_imu_cam,
            self.given.time_offset_s + float(self.correction[OFFSET]),
            self.given.readout_s + float(self.correction[READOUT]),
        )
