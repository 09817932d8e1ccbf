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
from flock_slam.geometry.arrays import Array, kernel
from flock_slam.geometry.image_warp import half_diagonal, warped
from flock_slam.geometry.rolling_shutter import row_share, unrolled
from flock_slam.model.calibration import OFFSET, READOUT, WARP, CalibrationEstimate, extrinsics_of
from flock_slam.model.rig import ImuNoise, MountedCamera

_RIM = 0.75  # half diagonals from the centre, where the sigma has doubled
_FOCAL_STRAY = 0.01  # as a share: up to this, a correction may be of the gyro's scale instead
_X, _TURN_RATE = POSITION.start, TWIST.start
_CURVATURE, _WEIGHT_SLOPE = CURVATURE.start, WEIGHT_SLOPE.start
_STEP = 1e-4
# Points around a ray, and the differences of their pixels: by x, y, xx, xy and yy.
_STENCIL = _STEP * np.array([[0, 0], [1, 0], [-1, 0], [0, 1], [0, -1], [1, 1]])
_DIFFERENCES = np.array(
    [
        [0, 1, -1, 0, 0, 0],
        [0, 0, 0, 1, -1, 0],
        [-2, 1, 1, 0, 0, 0],
        [1, -1, 0, -1, 0, 1],
        [-2, 0, 0, 1, 1, 0],
    ]
) / np.array([[2 * _STEP]] * 2 + [[_STEP**2]] * 3)


@kernel
def rim_weights(positions: Array) -> Array:
    """What features at `positions` (N, 2), in half diagonals, are worth beside central ones.

    A camera model fits worst in the corners, where a target is seldom held. EuRoC's is off by 0.4
    pixels over most of the image, and by 5 or more there.
    """
    weights = np.empty(len(positions))
    for i in range(len(weights)):
        weights[i] = _rim_weight(positions[i, 0] ** 2 + positions[i, 1] ** 2)
    return weights


@kernel
def _rim_weight(square: float) -> float:
    return 1.0 / (1.0 + (square / _RIM**2) ** 4)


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
        camera, correction = self._given.camera, self._state.calibration
        frame = float(camera.cx), float(camera.cy), half_diagonal(camera)
        pixels, readout_s = camera.pixels_of(xy), self._given.readout_s + correction[READOUT]
        views = np.empty((len(xy), VIEW_SIZE))
        views[:, :2], views[:, TWIST] = xy, self._state.twists.take(clones, 0)
        true = camera.undistort(_place(views, pixels, correction[WARP], *frame, camera.height))
        around = camera.pixels_of(_unroll(views, true, readout_s))
        _whiten(views, around, frame[2], self.pixel_noise.sigma)
        return views

    def corrected(self, xy: Array) -> Array:
        """Where features of the newest image truly are, which the given camera has at `xy`."""
        return self.views(xy, np.full(len(xy), self._state.newest))[:, :2].copy()


@kernel
def _place(
    views: Array, pixels: Array, terms: Array, cx: float, cy: float, half: float, height: int
) -> Array:
    """Write where in the image each feature is; return its pixel by the warp's `terms`."""
    positions = np.empty((len(views), 2))
    for i in range(len(views)):
        views[i, _X] = positions[i, 0] = (pixels[i, 0] - cx) / half
        views[i, _X + 1] = positions[i, 1] = (pixels[i, 1] - cy) / half
        views[i, ROW] = row_share(pixels[i, 1], height)
    moved = warped(positions, terms)
    for i in range(len(views)):
        moved[i, 0], moved[i, 1] = moved[i, 0] * half + cx, moved[i, 1] * half + cy
    return moved


@kernel
def _unroll(views: Array, true: Array, readout_s: float) -> Array:
    """Write the `true` rays as the middle row would have seen them; return a stencil about each."""
    turns, around = np.empty((len(views), 3)), np.empty((len(_STENCIL) * len(views), 2))
    for i in range(len(views)):
        views[i, ROW_TIME] = views[i, ROW] * readout_s
        for j in range(3):
            turns[i, j] = views[i, _TURN_RATE + j] * views[i, ROW_TIME]
        for j in range(2):
            true[i, j] = views[i, j] if np.isnan(true[i, j]) else true[i, j]
            for k in range(len(_STENCIL)):
                around[len(_STENCIL) * i + k, j] = true[i, j] + _STENCIL[k, j]
    rays = unrolled(true, turns)
    for i in range(len(views)):
        views[i, 0], views[i, 1] = rays[i, 0], rays[i, 1]
    return around


@kernel
def _whiten(views: Array, around: Array, half: float, sigma: float) -> None:
    """Write the whitening and its derivatives, from the pixels of the stencils."""
    for i in range(len(views)):
        view = views[i]
        x, y = view[_X], view[_X + 1]
        rim = _rim_weight(x * x + y * y)
        view[GAIN] = half * rim / sigma
        for row in range(2):
            for d in range(len(_DIFFERENCES)):
                total = 0.0
                for k in range(len(_STENCIL)):
                    total += _DIFFERENCES[d, k] * around[len(_STENCIL) * i + k, row]
                at = 2 + 2 * row + d if d < 2 else _CURVATURE + 3 * row + d - 2
                view[at] = total * rim / sigma
        steepness = -8.0 * (1.0 - rim) / max(x * x + y * y, 1e-9) / view[GAIN]
        for j in range(2):
            view[_WEIGHT_SLOPE + j] = steepness * (x * view[2 + j] + y * view[4 + j])
