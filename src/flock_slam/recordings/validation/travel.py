"""The camera's path through an excerpt, from its tracks, and how the accelerometer agrees."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from flock_slam.geometry.arrays import Array
from flock_slam.geometry.camera import Camera
from flock_slam.model.rig import MountedCamera
from flock_slam.model.samples import NS_PER_S, ImuSamples
from flock_slam.recordings.validation.excerpts import Excerpt

_NOISE_PX = 0.3  # of a track over two seconds, in the image that was tracked
_TURN_SIGMA_RAD = 0.003  # of the gyro's turn between two views, with stamps a little off
_ITERATIONS = 5
_INVERSE_DEPTH_SIGMA = 1.0  # about 1; it sets the arbitrary scale
_FEWEST_POINTS = 8


class _Observations(NamedTuple):
    """A point lies at its inverse depth along `ray` of the view `anchor`, which first saw it."""

    view: Array
    anchor: Array
    track: Array
    ray: Array
    xy: Array
    to_sigmas: Array


@dataclass(frozen=True)
class Travel:
    """The camera's positions (views, 3) in its first frame, to an unknown positive scale.

    `error_px` is the median reprojection error, and `forced` (views, 3) the specific force
    integrated twice, in metres. `R_first_imu` (views, 3, 3) is by the gyro.
    The first view, at `stamp_ns`, has `pixels` (N, 2) at `inverse_depths` (N,) of the same scale.
    """

    times_s: Array
    positions: Array
    error_px: float
    forced: Array
    R_first_imu: Array
    stamp_ns: int
    pixels: Array
    inverse_depths: Array


def travel_in(
    excerpt: Excerpt, mounted: MountedCamera, imu: ImuSamples, gyro_bias: Array
) -> Travel:
    """By a small bundle adjustment, whose turns are held near the gyro's."""
    R_imu_cam = mounted.T_imu_cam[:3, :3]
    taken_ns = excerpt.stamps_ns + round(mounted.time_offset_s * NS_PER_S)
    R_start_imu, forced = _integrated(imu, taken_ns, gyro_bias)
    R_first_imu = R_imu_cam.T @ R_start_imu
    positions, error_px, inverse_depths = _adjusted(
        excerpt, mounted.camera, R_first_imu @ R_imu_cam
    )
    times_s = (taken_ns - taken_ns[0]) / NS_PER_S
    in_first = np.isfinite(excerpt.pixels[0, :, 0])
    first = int(excerpt.stamps_ns[0]), excerpt.pixels[0, in_first], inverse_depths[in_first]
    return Travel(times_s, positions, error_px, forced @ R_imu_cam, R_first_imu, *first)


def agreement(path: Travel, lever_m: Array) -> float:
    """The correlation of the travel seen with that felt: near 1, or -1 if one is reversed."""
    seen, felt = (
        _curvature(path, path.positions),
        _curvature(path, path.forced + path.R_first_imu @ lever_m),
    )
    return float(seen @ felt / (np.linalg.norm(seen) * np.linalg.norm(felt) + 1e-18))


def depths_felt(path: Travel, lever_m: Array) -> tuple[Array, Array]:
    """The first view's pixels (N, 2) and depths (N,), in the accelerometer's metres."""
    seen = _curvature(path, path.positions)
    felt = _curvature(path, path.forced + path.R_first_imu @ lever_m)
    near = path.inverse_depths > 0
    return path.pixels[near], abs(seen @ felt) / (seen @ seen) / path.inverse_depths[near]


def lever_share(paths: Sequence[Travel], lever_m: Array) -> tuple[float, float]:
    """The multiple of `lever_m` that fits best, and its standard deviation."""
    rows = []
    for path in paths:
        seen = _curvature(path, path.positions)
        seen /= np.linalg.norm(seen) + 1e-18
        both = [_curvature(path, each) for each in (path.R_first_imu @ lever_m, path.forced)]
        rows.append([each - seen * (seen @ each) for each in both])  # any scale is allowed
    swung, forced = np.hstack(rows)
    share = -float(swung @ forced) / (float(swung @ swung) + 1e-18)
    # Neighbouring views err alike, so an excerpt counts as only a few measurements.
    left = np.linalg.norm(forced + share * swung) / (np.linalg.norm(swung) + 1e-18)
    return share, float(left / np.sqrt(4 * len(paths)))


def _curvature(path: Travel, positions: Array) -> Array:
    """What a start, a velocity and a constant acceleration such as gravity do not explain."""
    basis = np.linalg.qr(np.vander(path.times_s, 3))[0]
    return (positions - basis @ (basis.T @ positions)).ravel()


def _integrated(imu: ImuSamples, at_ns: Array, gyro_bias: Array) -> tuple[Array, Array]:
    """Attitudes, and the specific force integrated twice, in the IMU's frame at the first stamp."""
    inner = imu.between(int(at_ns[0]), int(at_ns[-1])).stamps_ns
    stamps_ns = np.union1d(at_ns, inner)
    near = imu.between(int(at_ns[0]) - NS_PER_S, int(at_ns[-1]) + NS_PER_S)
    times, known = (stamps_ns - at_ns[0]) / NS_PER_S, (near.stamps_ns - at_ns[0]) / NS_PER_S
    middles, steps = (times[1:] + times[:-1]) / 2, np.diff(times)[:, None]
    gyro, accel = (
        np.column_stack([np.interp(middles, known, axis) for axis in values.T])
        for values in (near.gyro - gyro_bias, near.accel)
    )
    attitudes = [np.eye(3)]
    for turn in Rotation.from_rotvec(gyro * steps).as_matrix():
        attitudes.append(attitudes[-1] @ turn)
    R = np.array(attitudes)
    gained = np.einsum("nij,nj->ni", (R[1:] + R[:-1]) / 2, accel) * steps
    moved = np.cumsum((np.cumsum(gained, axis=0) - gained / 2) * steps, axis=0)
    rows = np.searchsorted(stamps_ns, at_ns)
    return R[rows], np.vstack([np.zeros(3), moved])[rows]


def _adjusted(excerpt: Excerpt, camera: Camera, R_gyro: Array) -> tuple[Array, float, Array]:
    """Positions, the median error, and each track's inverse depth where it was first seen.

    Views join one by one, so that each starts near its place.
    """
    view, track = np.nonzero(np.isfinite(excerpt.pixels[..., 0]))
    xy = camera.undistort(excerpt.pixels[view, track])
    sound = np.isfinite(xy).all(axis=1)
    view, xy, count = view[sound], xy[sound], len(R_gyro)
    by_track = np.zeros(excerpt.pixels.shape[1])
    used, firsts, track = np.unique(track[sound], return_index=True, return_inverse=True)
    later = np.setdiff1d(np.arange(len(xy)), firsts)
    if np.bincount(view[later], minlength=count)[1:].min() < _FEWEST_POINTS:
        return np.zeros((count, 3)), np.inf, by_track
    origin, noise_px = firsts[track[later]], _NOISE_PX * excerpt.pixel_px
    rays, to_sigmas = np.c_[xy, np.ones(len(xy))], camera.pixel_jacobians(xy[later]) / noise_px
    every = _Observations(
        view[later], view[origin], track[later], rays[origin], xy[later], to_sigmas
    )
    R, positions, inverse_depths = R_gyro.copy(), np.zeros((count, 3)), np.ones(len(firsts))
    for last in range(1, count):
        R[last] = R[last - 1] @ R_gyro[last - 1].T @ R_gyro[last]
        positions[last] = 2 * positions[last - 1] - positions[max(last - 2, 0)]
        so_far = _Observations(*(column[every.view <= last] for column in every))
        for _ in range(2):
            poses = R[: last + 1], positions[: last + 1]
            _improve(so_far, *poses, inverse_depths, R_gyro[: last + 1], _TURN_SIGMA_RAD / 5)
    for _ in range(_ITERATIONS):
        errors = _improve(every, R, positions, inverse_depths, R_gyro, _TURN_SIGMA_RAD)
    by_track[used] = inverse_depths
    return positions, float(np.median(errors)) * noise_px, by_track


def _improve(
    seen: _Observations,
    R: Array,
    positions: Array,
    inverse_depths: Array,
    R_gyro: Array,
    turn_sigma_rad: float,
) -> Array:
    """One Gauss-Newton step, in place. Returns the errors before it, in standard deviations."""
    view, anchor, track, ray, xy, to_sigmas = seen
    rows, count = np.arange(len(xy)), len(R)
    along = np.einsum("nij,nj->ni", R[anchor], ray)
    baseline, rho = positions[anchor] - positions[view], inverse_depths[track, None]
    towards = along + rho * baseline
    point = np.einsum("nji,nj->ni", R[view], towards)
    depth = np.maximum(point[:, 2:], 0.2)
    residual = np.einsum("nij,nj->ni", to_sigmas, point[:, :2] / depth - xy)
    errors = np.linalg.norm(residual, axis=1)
    weights = (1 + (errors[:, None] / max(2.0, 1.5 * np.median(errors))) ** 2) ** -0.5

    projecting = np.dstack([np.tile(np.eye(2), (len(xy), 1, 1)), -point[:, :2] / depth])
    J = to_sigmas @ projecting @ R[view].transpose(0, 2, 1) * (weights / depth)[..., None]
    by_pose = np.zeros((len(xy), 2, count, 6))
    by_pose[rows, :, anchor] = np.dstack([np.cross(along[:, None], J), J * rho[..., None]])
    by_pose[rows, :, view] = -np.dstack([np.cross(towards[:, None], J), J * rho[..., None]])
    by_depth = np.zeros((len(xy), 2, len(inverse_depths)))
    by_depth[rows, :, track] = np.einsum("nij,nj->ni", J, baseline)
    A, B = by_pose.reshape(2 * len(xy), -1), by_depth.reshape(2 * len(xy), -1)
    b = (residual * weights).ravel()

    turns = np.kron(np.diff(np.eye(count), axis=0), np.eye(6)[:3]) / turn_sigma_rad
    turned = Rotation.from_matrix(R @ R_gyro.transpose(0, 2, 1)).as_rotvec()
    drift = np.diff(turned, axis=0).ravel() / turn_sigma_rad
    H, gradient = A.T @ A + turns.T @ turns + np.eye(6 * count), A.T @ b + turns.T @ drift
    cross, diagonal = A.T @ B, (B * B).sum(axis=0) + _INVERSE_DEPTH_SIGMA**-2
    own = B.T @ b + (inverse_depths - 1) * _INVERSE_DEPTH_SIGMA**-2
    H, gradient = H - cross / diagonal @ cross.T, gradient - cross @ (own / diagonal)
    step = np.append(np.zeros(6), -np.linalg.solve(H[6:, 6:], gradient[6:]))
    inverse_depths[:] = np.maximum(inverse_depths - (own + cross.T @ step) / diagonal, 0.0)
    R[:] = Rotation.from_rotvec(step.reshape(-1, 6)[:, :3]).as_matrix() @ R
    positions += step.reshape(-1, 6)[:, 3:]
    return errors
