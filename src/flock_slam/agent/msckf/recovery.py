"""Finds the last seen landmarks again after a spell with no sight, and corrects the drift by them.

They are matched by their descriptors. PnP then measures the camera's pose relative to the last one
that saw them, and the filter takes that as a measurement between two clones. It also takes out most
of the velocity's error.
"""

from collections.abc import Sequence

import numpy as np

from flock_slam.agent.msckf.filter import Filter
from flock_slam.agent.msckf.rest import Observed
from flock_slam.agent.msckf.state import FIRST_CLONE, POSITION, ROTATION
from flock_slam.frontend.describer import Describer
from flock_slam.geometry.arrays import Array, rows_in
from flock_slam.geometry.camera import Camera
from flock_slam.geometry.lie import apply, hat, inverse, log_so3
from flock_slam.geometry.matching import match_nearby, packed
from flock_slam.geometry.pnp import image_of, pnp_ransac, pose_information, refine_pose
from flock_slam.geometry.triangulation import triangulate_anchored
from flock_slam.model.samples import GRAVITY_M_S2, NS_PER_S, ImuSamples

_FEATURES = 600
_SEARCH_RAD = 0.4  # around where coasting expects a landmark
_GUIDED_RAD = 0.025  # around where the first matches then put it
_CORNER_RAD = 0.003  # between two detections of one corner
_DEPTH_SIGMA = 0.1  # of a landmark, as a share of its depth
_SCALE_SIGMA = 0.05  # of all their depths together
_MIN_PARALLAX_RAD = 0.02  # of a track that is triangulated here
_TOLERANCE_RAD = 0.012
_MIN_INLIERS = 12
_CERTAIN_INLIERS = 20  # with so many, a pose that the IMU contradicts shows that the IMU was wrong
_MAX_CHI_SQUARE = 30.0  # of six dimensions


def relocalise(
    estimator: Filter,
    imu: ImuSamples,
    camera: Camera,
    frames: Sequence[Observed],
    images: tuple[Array, Array],
) -> bool:
    """Correct a state that has coasted to the last of `frames`; say whether that was possible.

    The others are those that the filter last took. `images` are those of the last two.
    """
    state, (*_, before, now), corrected = estimator.state, frames, estimator.camera.corrected
    T_odom_old, depths = state.clones[state.newest].copy(), _depths(estimator, frames[:-1])
    old, depths = before.tracks[depths > 0], depths[depths > 0]
    if len(old) < _MIN_INLIERS:
        return False
    rays = np.column_stack([corrected(old.xy), np.ones(len(old))])
    points, describer = apply(T_odom_old, rays * depths[:, None]), Describer(camera, _FEATURES)
    estimator.propagate(imu, now.stamp_ns)
    T_odom_now = state.clones[state.newest]
    wanted = describer.describe(images[0], old.pixels, T_odom_old[2, :3], False)[2]
    pixels, _, found = describer.describe(images[1], now.tracks.pixels, T_odom_now[2, :3])
    xy = camera.undistort(pixels)
    xy, found = corrected(xy[np.isfinite(xy).all(axis=1)]), found[np.isfinite(xy).all(axis=1)]
    T_odom_found, corners = T_odom_now, xy
    for radius in (_SEARCH_RAD, _GUIDED_RAD):
        expected, radii = image_of(T_odom_found, points), np.full(len(corners), radius)
        rows = match_nearby(expected, packed(wanted), corners, packed(found), radii)
        xy, rows = corners[rows >= 0], rows[rows >= 0]
        located = pnp_ransac(points[rows], xy, _TOLERANCE_RAD, refit=True)
        if located is None or len(located[1]) < _MIN_INLIERS:
            return False
        T_odom_found, xy, rows = located[0], xy[located[1]], rows[located[1]]
    baseline = T_odom_found[:3, 3] - T_odom_old[:3, 3]
    sigmas = np.hypot(_CORNER_RAD, _DEPTH_SIGMA * np.linalg.norm(baseline) / depths[rows])
    T_odom_found = refine_pose(T_odom_found, points[rows], xy, sigmas, (1.0, 10.0))
    noise = np.linalg.inv(pose_information(T_odom_found, points[rows], xy, sigmas))
    noise[3:, 3:] += _SCALE_SIGMA**2 * np.outer(baseline, baseline)
    correction = T_odom_found @ inverse(T_odom_now)
    blind_s = (now.stamp_ns - before.stamp_ns) / NS_PER_S
    return _update(estimator, correction, noise, blind_s, len(rows) >= _CERTAIN_INLIERS)


def _depths(estimator: Filter, past: Sequence[Observed]) -> Array:
    """The depth of each track of the newest frame, or 0: a landmark's, or else by triangulation."""
    state, newest, poses = estimator.state, past[-1], estimator.past_poses()
    frames = [each for each in past[:-1] if each.stamp_ns in poses]
    cameras = [poses[each.stamp_ns] @ estimator.camera.T_imu_cam for each in frames]
    T_odom_cam = np.array([*cameras, state.clones[state.newest]])
    rows = np.column_stack([each.tracks.rows_of(newest.tracks.ids) for each in (*frames, newest)])
    views = np.zeros((*rows.shape, 6))
    views[..., 2] = views[..., 5] = 1.0 / _CORNER_RAD
    for k, each in enumerate((*frames, newest)):
        views[rows[:, k] >= 0, k, :2] = estimator.camera.corrected(each.tracks.xy)[
            rows[rows[:, k] >= 0, k]
        ]
    baselines = np.linalg.norm(T_odom_cam[:, :3, 3] - T_odom_cam[-1, :3, 3], axis=1)
    depths, point = np.zeros(len(rows)), np.empty(3)
    for i, seen in enumerate(rows >= 0):
        fits = triangulate_anchored(T_odom_cam, views[i], seen, len(frames), (0.0, 1.0, 0.0), point)
        if fits and point[2] * baselines[seen].max() > _MIN_PARALLAX_RAD:
            depths[i] = 1.0 / point[2]
    ids, points_cam = estimator.landmarks_cam()
    held = rows_in(newest.tracks.ids, ids)
    depths[held[held >= 0]] = points_cam[held >= 0, 2]
    return depths


def _update(
    estimator: Filter, correction: Array, noise: Array, blind_s: float, certain: bool
) -> bool:
    """`correction` (4, 4) takes the coasted pose of the newest clone to the measured one."""
    residual = np.append(log_so3(correction[:3, :3].copy()), correction[:3, 3])
    state, poses = estimator.state, estimator.past_poses()
    last_kept = poses[max(poses)] @ estimator.camera.T_imu_cam  # the landmarks go with this clone
    old = int(np.abs(state.clones - last_kept).sum(axis=(1, 2)).argmin())
    H, at = np.zeros((6, len(state.P))), FIRST_CLONE + 6 * state.newest
    H[:, at : at + 6] = np.eye(6)
    H[:, FIRST_CLONE + 6 * old :][:, :6] -= np.eye(6)
    if residual @ np.linalg.solve(H @ state.P @ H.T + noise, residual) > _MAX_CHI_SQUARE:
        if not certain:
            return False
        # A knock may have turned it, or changed its velocity, at any time since.
        turn, motion = np.linalg.norm(residual[:3]), state.motion
        shift = np.linalg.norm(apply(correction, motion.p) - motion.p)
        root = np.zeros((len(state.P), 9))
        root[:9] = np.diag(np.repeat([turn, 2.0 * shift / blind_s, 0.5 * shift], 3))
        # From then on a tilt has let gravity into the velocity, and that into the position.
        fallen = np.outer([blind_s / 2, blind_s**2 / 6], [0.0, 0.0, -GRAVITY_M_S2])
        root[3:9, :3] = turn * np.vstack([hat(motion.v + fallen[0]), hat(motion.p + fallen[1])])
        root[6:9, 3:6] = shift * np.eye(3)
        root[at : at + 6] = np.vstack([root[ROTATION], root[POSITION]])
        state.P += root @ root.T
    state.update(H @ state.P, H @ state.P @ H.T + noise, residual)
    return True
