"""The geometric checks that every match must pass, whatever its features."""

import numpy as np

from flock_slam.geometry.arrays import Array
from flock_slam.geometry.lie import angle_of, inverse, nearest_yaw, transform, yaw_rotation
from flock_slam.geometry.pnp import pnp_ransac, upright_pnp_ransac
from flock_slam.geometry.similarity import inverse_similarity, scaled
from flock_slam.server.map.atlas import Atlas

_TRIALS = 400
_MAX_TILT_RAD = 0.08  # a young run has yet to tell gravity from accelerometer bias
# A patch is so many neighbours in the image that, at the rate at which points match, it would
# have none that does by no more than this chance. If it has none, something there differs.
_PATCH_CHANCE = 1e-3
# It also has this radius, as a share of half the view's width. Seen from afar, a place's points
# crowd into less, where the image has too few features to match any of them.
_PATCH_RADIUS = 0.2
_MIN_IN_VIEW = 16


def share_gravity(atlas: Atlas, *keyframes: int) -> bool:
    return all(atlas.run_of(keyframe).rig.has_imu for keyframe in keyframes)


def share_scale(atlas: Atlas, *keyframes: int) -> bool:
    return all(atlas.run_of(keyframe).metric_odometry for keyframe in keyframes)


def ransac_pose(
    atlas: Atlas, query: int, xy: Array, points: Array, upright: bool, tolerance_rad: float
) -> tuple[Array, int]:
    """The query camera's pose among another map's `points`, and how many of them agree."""
    if not upright:
        found = pnp_ransac(points, xy, tolerance_rad / 2)
        return (np.eye(4), 0) if found is None else (found[0], len(found[1]))
    R_own_cam = atlas.keyframes.T_map_cam[query, :3, :3]
    rays = xy @ R_own_cam[:, :2].T + R_own_cam[:, 2]
    rays /= np.linalg.norm(rays, axis=1, keepdims=True)
    pairs = np.random.default_rng(0).integers(len(points), size=(_TRIALS, 2))
    yaw, centre, agreeing = upright_pnp_ransac(points, rays, pairs, tolerance_rad)
    return transform(yaw_rotation(yaw) @ R_own_cam, centre), agreeing


def tilt_fault(atlas: Atlas, query: int, T_map_cam: Array) -> str:
    """What is wrong if that pose has gravity elsewhere than the query's own map has it."""
    turn = T_map_cam[:3, :3] @ atlas.keyframes.T_map_cam[query, :3, :3].T
    tilt = angle_of(yaw_rotation(-nearest_yaw(turn)) @ turn)
    if tilt <= _MAX_TILT_RAD:
        return ""
    return (
        f"the two disagree on gravity by {np.degrees(tilt):.0f} degrees; if it is one place, "
        "check the camera-IMU rotations"
    )


def relative_frames(
    atlas: Atlas, query: int, candidate: int, T_map_cam: Array, scale: float
) -> Array:
    """`Match.T_candidate_query`, from the query camera's pose and scale in the candidate's map."""
    S_map_own = scaled(T_map_cam, scale) @ inverse(atlas.keyframes.T_map_cam[query])
    return inverse_similarity(atlas.frames(candidate)) @ S_map_own @ atlas.frames(query)


def in_image(atlas: Atlas, keyframe: int, xy: Array) -> Array:
    """Which coordinates the keyframe's camera sees, away from the edge."""
    run = atlas.run_of(keyframe)
    camera, inside = run.rig.cameras[0].camera, np.asarray((np.abs(xy) < run.reach).all(axis=1))
    shares = camera.pixels_of(xy[inside]) / (camera.width, camera.height)
    inside[inside] = (np.abs(shares - 0.5) < 0.48).all(axis=1)
    return inside


def in_unmatched_patches(
    atlas: Atlas, keyframe: int, xy: Array, hits: Array, patch_points: tuple[int, int]
) -> Array:
    """Which of the points that are expected at `xy` have none near them that was found.

    A patch has between the two numbers of `patch_points`.
    """
    if len(xy) < _MIN_IN_VIEW:
        return np.zeros(len(xy), bool)
    miss_rate = np.clip(1.0 - hits.mean(), 0.01, 0.99)
    count = int(np.clip(np.ceil(np.log(_PATCH_CHANCE) / np.log(miss_rate)), *patch_points))
    x, y = xy.T
    distances = (x[:, None] - x) ** 2 + (y[:, None] - y) ** 2
    least = (_PATCH_RADIUS * min(atlas.run_of(keyframe).reach.max(), 1.0)) ** 2
    reaches = np.maximum(np.partition(distances, count - 1, axis=1)[:, count - 1], least)
    return distances[:, hits].min(axis=1, initial=np.inf) > reaches
