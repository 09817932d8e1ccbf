"""A run's features, as the server's own calibration of its camera corrects them."""

from collections.abc import Callable

import numpy as np

from flock_slam.geometry.arrays import Array
from flock_slam.geometry.image_warp import centred, undistort_warped
from flock_slam.geometry.rolling_shutter import row_shares, unrolled
from flock_slam.model.calibration import READOUT, WARP, CalibrationEstimate
from flock_slam.server.map.columns import KeyframeTable
from flock_slam.server.map.run import Run

_MIN_DEPTH_M = 0.2
_STEP = 1e-3
_MAX_TANGENT = 100.0  # beyond lie only the features that the given camera could not place


def calibration_shifts(
    run: Run, table: KeyframeTable, keyframes: Array, given_xy: Array, depths: Callable[[], Array]
) -> Array:
    """What the run's calibration adds to features (N, 2), each of one of its `keyframes` (N,).

    Only a rolling shutter asks for their `depths`.
    """
    calibration = run.calibration
    if not calibration.correction.any():
        return np.zeros(given_xy.shape, np.float32)
    xy, rows = unwarped(calibration, given_xy)
    if (readout_s := calibration.correction[READOUT]) and len(xy):
        ids, which = np.unique(keyframes, return_inverse=True)
        turn_rates = run.imu.turn_rates(table.instants_ns(ids)) - table.bias[ids, :3]
        twists = camera_twists(run.T_imu_cam, table.T_map_imu[ids], table.velocity[ids], turn_rates)
        xy = retimed(xy, rows * readout_s, twists[which], 1.0 / np.maximum(depths(), _MIN_DEPTH_M))
    return np.asarray(xy - given_xy, np.float32)


def unwarped(calibration: CalibrationEstimate, given_xy: Array) -> tuple[Array, Array]:
    """The true rays (N, 2) of features at the instants of their rows, and those rows' shares."""
    camera, placed = calibration.given.camera, np.abs(given_xy).max(axis=1) < _MAX_TANGENT
    pixels = camera.pixels_of(given_xy * placed[:, None])
    xy = undistort_warped(camera, centred(camera, pixels), calibration.correction[WARP])
    placed &= np.isfinite(xy[:, 0])
    return np.where(placed[:, None], xy, given_xy), row_shares(camera, pixels) * placed


def disparity_gains(calibration: CalibrationEstimate, given_xy: Array, baseline: Array) -> Array:
    """By how much a calibration multiplies the inverse depths (N,) from a stereo partner.

    The two cameras are of one kind, and were calibrated together. So they are taken to err alike.
    """
    if not (baseline.any() and calibration.correction[WARP].any()):
        return np.ones(len(given_xy))
    step = _STEP * baseline / np.linalg.norm(baseline)
    here, beside = (unwarped(calibration, each)[0] for each in (given_xy, given_xy + step))
    return np.clip((beside - here) @ step / _STEP**2, 0.5, 2.0)


def retimed(xy: Array, seconds: Array, twists: Array, inverse_depths: Array | float) -> Array:
    """Where the camera had features (N, 2) that it saw `seconds` (N,) after its pose's instant.

    `twists` (N, 6) are its turn rate and velocity, in its own frame.
    """
    xy = unrolled(xy, twists[:, :3] * seconds[:, None])
    travel = twists[:, 3:] * (seconds * inverse_depths)[:, None]
    return xy + travel[:, :2] - xy * travel[:, 2:]


def camera_twists(T_imu_cam: Array, T_map_imu: Array, velocity: Array, turn_rates: Array) -> Array:
    """The twists (K, 6) of cameras, from their IMUs' velocities in the map and own turn rates."""
    R = T_imu_cam[..., :3, :3]
    own = np.einsum("kji,kj->ki", T_map_imu[:, :3, :3], velocity)
    both = np.stack([turn_rates, own + np.cross(turn_rates, T_imu_cam[..., :3, 3])], axis=1)
    return (both @ R).reshape(-1, 6)
