"""Online calibration: the camera as the filter's state now has it.

Extrinsics and time offset enter with each clone, as in Li and Mourikis, Online Temporal
Calibration for Camera-IMU Systems (2014). Intrinsics and readout time enter each observation.
"""

import numpy as np

from flock_slam.agent.msckf.pixel_noise import PixelNoise
from flock_slam.agent.msckf.reprojection import (
    CURVATURE,
    GAIN,
    POSITION,
    ROW,
    ROW_TIME,
    TWIST,
    VIEW_SIZE,
    WEIGHT_SLOPE,
)
from flock_slam.agent.msckf.state import CALIBRATION, FilterState
from flock_slam.geometry.arrays import Array
from flock_slam.geometry.image_warp import centred, half_diagonal, undistort_warped
from flock_slam.geometry.rolling_shutter import row_shares, unrolled
from flock_slam.model.calibration import OFFSET, READOUT, WARP, CalibrationEstimate, extrinsics_of
from flock_slam.model.rig import ImuNoise, MountedCamera

_RIM = 0.75  # half diagonals from the centre, where the sigma has doubled
_FOCAL_STRAY = 0.01  # as a share: up to this, a correction may be of the gyro's scale instead
_STEP = 1e-4
# Points around a ray, and the differences of their pixels: by x, y, xx, xy and yy.
_STENCIL = _STEP * np.array([[0, 0], [1, 0], [-1, 0], [0, 1], [0, -1], [1, 1]])[:, None]
_DIFFERENCES = np.array(
    [
        [0, 1, -1, 0, 0, 0],
        [0, 0, 0, 1, -1, 0],
        [-2, 1, 1, 0, 0, 0],
        [1, -1, 0, -1, 0, 1],
        [-2, 0, 0, 1, 1, 0],
    ]
) / np.array([[2 * _STEP]] * 2 + [[_STEP**2]] * 3)


def rim_weights(positions: Array) -> Array:
    """What features at `positions` (N, 2), in half diagonals, are worth beside central ones.

    A camera model fits worst in the corners, where a target is seldom held. EuRoC's is off by 0.4
    pixels over most of the image, and by 5 or more there.
    """
    squares = np.einsum("ni,ni->n", positions, positions) / _RIM**2
    return np.asarray(1.0 / (1.0 + np.square(np.square(squares))))


class OnlineCalibration:
    """Makes the first camera's views of observations when they are used, by the newest estimate."""

    is_first = True

    def __init__(self, state: FilterState, given: MountedCamera, stereo: bool = False) -> None:
        self._state, self._given, self._stereo = state, given, stereo
        self.pixel_noise = PixelNoise()
        self.terms = state.first_extra  # where its `DEPTH_TERMS` begin, if it has any

    @property
    def poses(self) -> Array:
        return self._state.clones

    @property
    def depth_gain(self) -> float:
        """A stereo pair's focal lengths err alike, and that stretches disparity too."""
        stretch = float(self._state.calibration[WARP.start]) * self._stereo
        return 1.0 + stretch * min(max(abs(stretch) / _FOCAL_STRAY - 1.0, 0.0), 1.0)

    def in_state(self, rows: Array) -> Array:
        """The `rows` of `linearise_tracks`, with a column for each of `track_columns`."""
        state = self._state
        lacking = 4 + state.first_landmark - state.track_columns.start - rows.shape[2]
        return np.concatenate([rows, np.zeros((*rows.shape[:2], lacking))], 2) if lacking else rows

    @property
    def T_imu_cam(self) -> Array:
        return extrinsics_of(self._given.T_imu_cam, self._state.calibration)

    def estimate(self, imu_noise: ImuNoise) -> CalibrationEstimate:
        state, correction = self._state, self._state.calibration.copy()
        correction[OFFSET] = state.time_offset_s - self._given.time_offset_s
        covariance = state.P[CALIBRATION, CALIBRATION].copy()
        return CalibrationEstimate(self._given, correction, covariance, imu_noise)

    def views(self, xy: Array, clones: Array) -> Array:
        """What `observe` takes, of features that the given camera has at `xy` in `clones` (N,)."""
        camera = self._given.camera
        views, pixels = np.empty((len(xy), VIEW_SIZE)), camera.pixels_of(xy)
        views[:, POSITION] = positions = centred(camera, pixels)
        rim = rim_weights(positions)
        weights = rim / self.pixel_noise.sigma
        views[:, GAIN] = half_diagonal(camera) * weights
        views[:, ROW] = rows = row_shares(camera, pixels)
        views[:, TWIST] = twists = self._state.twists[clones]
        correction = self._state.calibration
        views[:, ROW_TIME] = seconds = rows * (self._given.readout_s + correction[READOUT])
        true = undistort_warped(camera, positions, correction[WARP])
        np.copyto(true, xy, where=np.isnan(true))
        views[:, :2] = unrolled(true, twists[:, :3] * seconds[:, None])
        around = camera.pixels_of((true + _STENCIL).reshape(-1, 2)).reshape(len(_STENCIL), -1)
        slopes = (around.T @ _DIFFERENCES.T).reshape(-1, 2, len(_DIFFERENCES)) * weights[
            :, None, None
        ]
        views[:, 2:6] = slopes[:, :, :2].reshape(-1, 4)
        outward = (positions[:, :, None] * slopes[:, :, :2]).sum(axis=1) / views[:, GAIN, None]
        steepness = -8.0 * (1.0 - rim) / np.maximum(np.square(positions).sum(axis=1), 1e-9)
        views[:, WEIGHT_SLOPE] = steepness[:, None] * outward
        views[:, CURVATURE] = slopes[:, :, 2:].reshape(-1, 6)
        return views

    def corrected(self, xy: Array) -> Array:
        """Where features of the newest image truly are, which the given camera has at `xy`."""
        return self.views(xy, np.full(len(xy), self._state.newest))[:, :2].copy()
