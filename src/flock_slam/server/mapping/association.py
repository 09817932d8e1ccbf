"""Finds which of a keyframe's features show known points, and makes new points of the rest."""

from functools import partial

import numpy as np

from flock_slam.geometry.arrays import Array
from flock_slam.geometry.lie import apply, inverse
from flock_slam.geometry.matching import match_along_lines, match_nearby
from flock_slam.geometry.pnp import MAX_ERROR, refine_pose
from flock_slam.geometry.triangulation import epipolar_lines
from flock_slam.model.features import Features
from flock_slam.server.lockstep import Steps, alone
from flock_slam.server.map.atlas import Atlas, strongest
from flock_slam.server.map.observations import NONE, current_ids, likely_looks
from flock_slam.server.map.points import MAX_DEPTH_SPREAD, triangulate
from flock_slam.server.mapping.projection_search import match_projected, points_around

WIDE_RADIUS = 0.025  # undistorted units, about 11 pixels: what odometry may have drifted
NARROW_RADIUS = 0.005  # once the pose has been fitted to the map
# In standard deviations. An observation is admitted on poses that have yet to be adjusted to it.
ADMITTED_ERROR = 5.0
_ODOMETRY_SIGMAS = (0.005, 0.02)  # rad, m: of one step between keyframes
_TRACK_HISTORY = 8  # keyframes back along a track that a new point may take observations from
_PARTNERS = 3  # covisible keyframes that free features are matched with
_MIN_PARALLAX_RAD = 0.03
_MIN_SHARED = 15  # points, for two keyframes to count as covisible
_Around = tuple[Array, Array]  # points, and their descriptors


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
    alone(associating(atlas, keyframe, beyond_tracks))


def associating(atlas: Atlas, keyframe: int, beyond_tracks: bool) -> Steps[None]:
    """`associate`, in steps."""
    run, table, features = atlas.run_of(keyframe), atlas.features, atlas.features_of(keyframe)
    around = yield partial(_around, atlas, keyframe, beyond_tracks)
    tracked = features[table.earlier[features] != NONE]
    known = table.point[table.earlier[tracked]]
    tracked, known = tracked[known != NONE], known[known != NONE]
    if not (atlas.keyframes.at_rest[keyframe] or run.lead):
        points = atlas.points
        placed = (points.observations[around[0]] > 2) & (
            points.spread[around[0]] < MAX_DEPTH_SPREAD
        )
        found, shown = yield partial(_match, atlas, keyframe, around, placed, known, WIDE_RADIUS)
        both = np.concatenate([tracked, found]), np.concatenate([known, shown])
        before, size = atlas.keyframes.T_map_cam[keyframe].copy(), atlas.keyframes.size[keyframe]
        T_map_cam = yield partial(fit_pose, atlas, before, *both, _ODOMETRY_SIGMAS, size)
        atlas.move_keyframes(np.array([keyframe]), T_map_cam @ inverse(before))
    atlas.attach(tracked, current_ids(atlas.graph, known), ADMITTED_ERROR)
    yield from _attaching(atlas, keyframe, around, ADMITTED_ERROR)


def rematch(atlas: Atlas, keyframe: int, max_error: float) -> None:
    """Look in a keyframe for the map's points that it does not yet see, fusing duplicates."""
    alone(rematching(atlas, keyframe, max_error))


def rematching(atlas: Atlas, keyframe: int, max_error: float) -> Steps[int]:
    """`rematch`, in steps. It gives how many it found."""
    around = yield partial(_around, atlas, keyframe, True)
    return (yield from _attaching(atlas, keyframe, around, max_error))


def _attaching(atlas: Atlas, keyframe: int, around: _Around, max_error: float) -> Steps[int]:
    known, every = atlas.features.point[atlas.features_of(keyframe)], np.ones(len(around[0]), bool)
    features, points = yield partial(_match, atlas, keyframe, around, every, known, NARROW_RADIUS)
    return atlas.attach(features, current_ids(atlas.graph, points), max_error)


def _around(atlas: Atlas, keyframe: int, beyond_tracks: bool) -> _Around:
    table, run = atlas.keyframes, atlas.run_of(keyframe)
    in_map = (atlas.maps_of_keyframes() == run.map_id) & table.alive & beyond_tracks
    ranges = table.first_feature, table.feature_count
    return points_around(atlas.graph, *ranges, in_map, keyframe, run.reach)


def _match(
    atlas: Atlas, keyframe: int, around: _Around, wanted: Array, known: Array, radius: float
) -> tuple[Array, Array]:
    first, count = atlas.keyframes.first_feature[keyframe], atlas.keyframes.feature_count[keyframe]
    return match_projected(atlas.graph, first, count, *around, wanted, known, radius)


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
    alone(triangulating_matches(atlas, keyframe))


def triangulating_matches(atlas: Atlas, keyframe: int) -> Steps[None]:
    """`triangulate_matches`, in steps."""
    table, poses = atlas.features, atlas.keyframes.T_map_cam
    shared = yield partial(atlas.covisibility, keyframe)
    shared[atlas.keyframes.feature_count == atlas.keyframes.track_count] = 0
    near = np.flatnonzero(shared >= _MIN_SHARED)
    baselines = np.linalg.norm(poses[near, :3, 3] - poses[keyframe, :3, 3], axis=1)
    near = near[baselines >= _MIN_PARALLAX_RAD * atlas.median_depth(keyframe)]
    untracked = atlas.features_of(keyframe)[atlas.keyframes.track_count[keyframe] :]
    for partner in near[strongest(shared[near], _PARTNERS, 0)]:
        ours = _free(atlas, untracked)
        theirs = _free(atlas, atlas.features_of(partner)[atlas.keyframes.track_count[partner] :])
        lines = epipolar_lines(inverse(poses[partner]) @ poses[keyframe], table.xy[ours])
        seen = table.xy[theirs], table.descriptors[theirs], MAX_ERROR * table.sigma[theirs]
        owners = yield partial(match_along_lines, lines, table.descriptors[ours], *seen)
        pairs = np.column_stack([ours[owners[owners >= 0]], theirs[owners >= 0]])
        _add_points(atlas, keyframe, pairs[(table.point[pairs] == NONE).all(axis=1)])


def _free(atlas: Atlas, features: Array) -> Array:
    return features[atlas.features.point[features] == NONE]


def _add_points(atlas: Atlas, keyframe: int, groups: Array) -> None:
    positions, spreads = triangulate(atlas.graph, groups, MAX_ERROR)
    good = spreads < MAX_DEPTH_SPREAD
    atlas.add_points(atlas.run_of(keyframe).map_id, groups[good], positions[good], spreads[good])
