"""Finds which of a keyframe's features show known points, and makes new points of the rest."""

import numpy as np

from flock_slam.geometry.arrays import Array
from flock_slam.geometry.lie import apply, inverse
from flock_slam.geometry.matching import match_along_lines, match_nearby
from flock_slam.geometry.pnp import MAX_ERROR, refine_pose
from flock_slam.geometry.triangulation import epipolar_lines
from flock_slam.model.features import Features
from flock_slam.server.map.atlas import Atlas, strongest
from flock_slam.server.map.observations import NONE, likely_looks
from flock_slam.server.map.points import MAX_DEPTH_SPREAD, triangulate

WIDE_RADIUS = 0.025  # undistorted units, about 11 pixels: what odometry may have drifted
NARROW_RADIUS = 0.005  # once the pose has been fitted to the map
# In standard deviations. An observation is admitted on poses that have yet to be adjusted to it.
ADMITTED_ERROR = 5.0
_ODOMETRY_SIGMAS = (0.005, 0.02)  # rad, m: of one step between keyframes
_TRACK_HISTORY = 8  # keyframes back along a track that a new point may take observations from
_PARTNERS = 3  # covisible keyframes that free features are matched with
_MIN_PARALLAX_RAD = 0.03
_MIN_SHARED = 15  # points, for two keyframes to count as covisible


def search(
    atlas: Atlas, keyframe: int, points: Array, T_map_cam: Array, radius: float
) -> tuple[Array, Array]:
    """The keyframe's features that match `points` when these are projected from `T_map_cam`."""
    features = atlas.features_of(keyframe)
    rows, found = search_among(
        atlas, keyframe, atlas.described(features), points, T_map_cam, radius
    )
    return features[rows], found


def search_among(
    atlas: Atlas, keyframe: int, features: Features, points: Array, T_map_cam: Array, radius: float
) -> tuple[Array, Array]:
    """As `search`, among any features of that keyframe's image. It gives rows of those."""
    reach, radii = atlas.run_of(keyframe).reach, radius + 2.0 * features.sigmas
    ids, xy, descriptors = likely_looks(atlas.graph, points, T_map_cam, reach)
    owners = match_nearby(xy, descriptors, features.xy, features.descriptors, radii)
    return np.flatnonzero(owners >= 0), ids[owners[owners >= 0]]


def fit_pose(
    atlas: Atlas,
    T_map_cam: Array,
    features: Array,
    points: Array,
    prior: tuple[float, float],
    size: float = 1.0,
) -> Array:
    """`prior` is in radians, and in metres of that `size`."""
    table = atlas.features
    positions, prior = atlas.points.position[points], (prior[0], prior[1] * size)
    return refine_pose(T_map_cam, positions, table.xy[features], table.sigma[features], prior)


def associate(atlas: Atlas, keyframe: int, beyond_tracks: bool) -> None:
    """Fit a new keyframe's pose to its map, and tie its features to the points they show."""
    run, table = atlas.run_of(keyframe), atlas.features
    features = atlas.features_of(keyframe)
    tracked = features[table.earlier[features] != NONE]
    known = table.point[table.earlier[tracked]]
    tracked, known = tracked[known != NONE], known[known != NONE]
    T_map_cam = atlas.keyframes.T_map_cam[keyframe]
    unseen = (atlas.points.map_id == run.map_id) & (atlas.points.observations > 2) & beyond_tracks
    unseen[known] = False
    candidates = atlas.well_placed(np.flatnonzero(unseen), 3)
    found, points = search(atlas, keyframe, candidates, T_map_cam, WIDE_RADIUS)
    if not (atlas.keyframes.at_rest[keyframe] or run.lead):
        both = np.concatenate([tracked, found]), np.concatenate([known, points])
        T_map_cam = fit_pose(
            atlas, T_map_cam, *both, _ODOMETRY_SIGMAS, atlas.keyframes.size[keyframe]
        )
        T_new_old = T_map_cam @ inverse(atlas.keyframes.T_map_cam[keyframe])
        atlas.move_keyframes(np.array([keyframe]), T_new_old)
    atlas.attach(tracked, known, ADMITTED_ERROR)
    if beyond_tracks:
        rematch(atlas, keyframe, ADMITTED_ERROR)


def rematch(atlas: Atlas, keyframe: int, max_error: float) -> None:
    """Look in a keyframe for the map's points that it does not yet see, fusing duplicates."""
    map_id, T_map_cam = atlas.run_of(keyframe).map_id, atlas.keyframes.T_map_cam[keyframe]
    unseen = (atlas.points.map_id == map_id) & (atlas.points.observations > 1)
    unseen[atlas.points_of([keyframe])] = False
    features, points = search(atlas, keyframe, np.flatnonzero(unseen), T_map_cam, NARROW_RADIUS)
    atlas.attach(features, points, max_error)


def triangulate_tracks(atlas: Atlas, keyframe: int) -> None:
    """Make points of the tracks that have a depth, or have gained enough parallax."""
    table = atlas.features
    step = _free(atlas, atlas.features_of(keyframe)[: atlas.keyframes.track_count[keyframe]])
    history = []
    for _ in range(_TRACK_HISTORY):
        history.append(np.where(atlas.keyframes.alive[table.keyframe[step]], step, NONE))
        step = np.where(step != NONE, table.earlier[step], NONE)
        step[table.point[step] != NONE] = NONE
    _add_points(atlas, keyframe, np.stack(history, axis=1))


def adopt_points(atlas: Atlas, keyframe: int, features: Array, points_cam: Array) -> None:
    """Take the agent's word for where points are, as long as the server's own views cannot tell."""
    positions = apply(atlas.keyframes.T_map_cam[keyframe], points_cam.astype(np.float64))
    points = atlas.features.point[features]
    new, held = points == NONE, np.flatnonzero(points != NONE)
    vague = held[atlas.points.spread[points[held]] >= MAX_DEPTH_SPREAD]
    atlas.set_positions(points[vague], positions[vague])
    spreads = np.full(np.count_nonzero(new), np.inf)
    atlas.add_points(atlas.run_of(keyframe).map_id, features[new, None], positions[new], spreads)


def triangulate_matches(atlas: Atlas, keyframe: int) -> None:
    """Make points of untracked features that match along epipolar lines in covisible keyframes."""
    table, poses = atlas.features, atlas.keyframes.T_map_cam
    shared = atlas.covisibility(keyframe)
    baselines = np.linalg.norm(poses[:, :3, 3] - poses[keyframe, :3, 3], axis=1)
    shared[baselines < _MIN_PARALLAX_RAD * atlas.median_depth(keyframe)] = 0
    untracked = atlas.features_of(keyframe)[atlas.keyframes.track_count[keyframe] :]
    shared[atlas.keyframes.feature_count == atlas.keyframes.track_count] = 0
    for partner in strongest(shared, _PARTNERS, _MIN_SHARED):
        ours = _free(atlas, untracked)
        theirs = _free(atlas, atlas.features_of(partner)[atlas.keyframes.track_count[partner] :])
        lines = epipolar_lines(inverse(poses[partner]) @ poses[keyframe], table.xy[ours])
        widths = MAX_ERROR * table.sigma[theirs]
        owners = match_along_lines(
            lines, table.descriptors[ours], table.xy[theirs], table.descriptors[theirs], widths
        )
        _add_points(
            atlas, keyframe, np.stack([ours[owners[owners >= 0]], theirs[owners >= 0]], axis=1)
        )


def _free(atlas: Atlas, features: Array) -> Array:
    return features[atlas.features.point[features] == NONE]


def _add_points(atlas: Atlas, keyframe: int, groups: Array) -> None:
    positions, spreads = triangulate(atlas.graph, groups, MAX_ERROR)
    good = spreads < MAX_DEPTH_SPREAD
    atlas.add_points(atlas.run_of(keyframe).map_id, groups[good], positions[good], spreads[good])
