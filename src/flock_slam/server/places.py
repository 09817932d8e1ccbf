"""Place recognition: retrieval by voting, then geometric verification."""

from dataclasses import dataclass
from typing import Protocol

import faiss
import numpy as np

from flock_slam.geometry.arrays import Array
from flock_slam.geometry.lie import angle_of, inverse, nearest_yaw, transform, yaw_rotation
from flock_slam.geometry.matching import MAX_DISTANCE
from flock_slam.geometry.resection import pose_consensus, reprojection_errors, upright_consensus
from flock_slam.geometry.similarity import inverse_similarity, rigid, scaled
from flock_slam.model.messages import DESCRIPTOR_BYTES
from flock_slam.server.association import NARROW_RADIUS, fit_pose, search
from flock_slam.server.atlas import Atlas, strongest
from flock_slam.server.graph import NONE, current_ids, likely_looks, nearest_points

_NEIGHBOURS = 4  # nearest descriptors that each feature votes for
_VOTE_DISTANCE = 50  # bits
_MIN_VOTES = 8
_SURROUNDINGS = 5  # a candidate and its most covisible keyframes lend their points
_RATIO = 0.9
_TRIALS = 400
_TOLERANCE_RAD = 0.015  # covers the error in either map's gravity
_MIN_CONSENSUS = 12
_INLIER_ERROR = 4.0  # standard deviations
_MIN_INLIERS = 40
_MAX_TILT_RAD = 0.08  # a young run has yet to tell gravity from accelerometer bias
# A patch is so many neighbours in the image that, at the rate at which points match, it would
# have none that does by no more than this chance. If it has none, something there differs.
_PATCH_CHANCE = 1e-3
_PATCH_POINTS = (6, 10)  # fewest, most
# It also has this radius, as a share of half the view's width. Seen from afar, a place's points
# crowd into less, where the image has too few features to match any of them.
_PATCH_RADIUS = 0.2
_MIN_IN_VIEW = 16
_MAX_SCALE_SCATTER = 0.15  # among the ratios of depth, or the two shapes differ
_FREE = (0.1, 1.0)  # rad, m: a prior that leaves the pose to the points


@dataclass(frozen=True, eq=False)
class Match:
    """Keyframe `query` sees `points` from around `candidate`, from that pose.

    `rows` are the features that show them, counted from the query's first.
    `doubt` is the share of what either should see of the other's points that lies in patches of
    the image where nothing matches. Two places that look alike in part leave such patches.
    """

    query: int
    candidate: int
    T_candidate_query: Array  # between their frames as `Atlas.frames` has them, so it may scale
    rows: Array
    points: Array
    doubt: float = 0.0

    def features(self, atlas: Atlas) -> Array:
        return atlas.keyframes.first_feature[self.query] + self.rows


class Index(Protocol):
    """Finds the keyframes that look like a given one."""

    def add(self, atlas: Atlas, keyframe: int) -> None: ...

    def votes(self, atlas: Atlas, keyframe: int) -> Array:
        """A score for every keyframe; the highest is verified."""


class PlaceIndex:
    """One descriptor for each well-seen point, in a graph index that needs no vocabulary."""

    def __init__(self) -> None:
        faiss.omp_set_num_threads(1)  # threads would build a different graph each time
        self._index = faiss.IndexBinaryHNSW(8 * DESCRIPTOR_BYTES, 12)
        self._index.hnsw.efConstruction, self._index.hnsw.efSearch = 32, 24
        self._points = np.empty(0, np.int64)

    def add(self, atlas: Atlas, keyframe: int) -> None:
        """Index those of the keyframe's points that are ready and not yet in."""
        features = atlas.features_of(keyframe)
        points = atlas.features.point[features]
        ready = atlas.well_placed(points[points != NONE], 3)
        new = np.isin(points, ready[~atlas.points.indexed[ready]])
        if new.any():
            self._index.add(atlas.features.words[features[new]].view(np.uint8))
            self._points = np.concatenate([self._points, points[new]])
            atlas.points.indexed[points[new]] = True

    def votes(self, atlas: Atlas, keyframe: int) -> Array:
        """For every keyframe, how many of its points look like this one's features."""
        words = atlas.features.words[atlas.features_of(keyframe)]
        points = np.empty(0, np.int64)
        if len(words) and len(self._points):
            distances, rows = self._index.search(words.view(np.uint8), _NEIGHBOURS)
            points = current_ids(
                atlas.graph, self._points[rows[(rows >= 0) & (distances <= _VOTE_DISTANCE)]]
            )
        return atlas.seers(np.setdiff1d(points[points != NONE], atlas.points_of([keyframe])))


def best_match(atlas: Atlas, query: int, votes: Array) -> Match | None:
    """The verified match with the keyframe that has most `votes`, if there is one."""
    candidates = strongest(votes, 1, _MIN_VOTES)
    return verify(atlas, query, int(candidates[0])) if len(candidates) else None


def verify(atlas: Atlas, query: int, candidate: int) -> Match | None:
    """Find the query's pose among the points around `candidate`, and check it."""
    table, run = atlas.features, atlas.run_of(query)
    around = strongest(atlas.covisibility(candidate), _SURROUNDINGS, 1)
    known = np.setdiff1d(atlas.well_placed(atlas.points_of(around), 3), atlas.points_of([query]))
    sightings = np.concatenate([np.empty(0, np.int64), *map(atlas.features_of, around)])
    features = atlas.features_of(query)
    points, least, runner_up = nearest_points(
        atlas.graph, features, sightings[np.isin(table.point[sightings], known)]
    )
    distinct = (least <= MAX_DISTANCE) & (least < _RATIO * runner_up)
    points, first = np.unique(points[distinct], return_index=True)
    features = features[distinct][first]
    if len(points) < _MIN_CONSENSUS:
        return None

    upright = run.rig.has_imu and atlas.run_of(candidate).rig.has_imu
    T_map_cam = (_upright_pose if upright else _any_pose)(atlas, query, features, points)
    if T_map_cam is None:
        return None
    poses, size = atlas.keyframes.T_map_cam, atlas.keyframes.size[candidate]
    T_map_cam = fit_pose(atlas, T_map_cam, features, points, _FREE, size)
    features, points = search(atlas, query, known, T_map_cam, NARROW_RADIUS)
    T_map_cam = fit_pose(atlas, T_map_cam, features, points, _FREE, size)
    errors = reprojection_errors(
        T_map_cam, atlas.points.position[points], table.xy[features], table.sigma[features]
    )
    fits, turn = errors < _INLIER_ERROR, T_map_cam[:3, :3] @ poses[query, :3, :3].T
    tilt = angle_of(yaw_rotation(-nearest_yaw(turn)) @ turn) if upright else 0.0
    if np.count_nonzero(fits) < _MIN_INLIERS or tilt > _MAX_TILT_RAD:
        return None
    scale = 1.0 if upright else _scale(atlas, query, T_map_cam, features[fits], points[fits])
    if scale is None:
        return None
    S_map_own = scaled(T_map_cam, scale) @ inverse(poses[query])
    T_candidate_query = (
        inverse_similarity(atlas.frames(candidate)) @ S_map_own @ atlas.frames(query)
    )
    T_own_candidate = rigid(inverse_similarity(S_map_own) @ poses[candidate])
    own = np.setdiff1d(atlas.well_placed(atlas.points_of([query]), 3), atlas.points_of(around))
    seen_back = search(atlas, candidate, own, T_own_candidate, 2 * NARROW_RADIUS)[1]
    doubt = max(
        _unmatched_patches(atlas, query, T_map_cam, known, points[fits]),
        _unmatched_patches(atlas, candidate, T_own_candidate, own, seen_back),
    )
    rows = features[fits] - atlas.keyframes.first_feature[query]
    return Match(query, candidate, T_candidate_query, rows, points[fits], doubt)


def _upright_pose(atlas: Atlas, query: int, features: Array, points: Array) -> Array | None:
    R_own_cam = atlas.keyframes.T_map_cam[query, :3, :3]
    rays = atlas.features.xy[features] @ R_own_cam[:, :2].T + R_own_cam[:, 2]
    rays /= np.linalg.norm(rays, axis=1, keepdims=True)
    pairs = np.random.default_rng(0).integers(len(points), size=(_TRIALS, 2))
    yaw, centre, agreeing = upright_consensus(
        atlas.points.position[points], rays, pairs, _TOLERANCE_RAD
    )
    return transform(yaw_rotation(yaw) @ R_own_cam, centre) if agreeing >= _MIN_CONSENSUS else None


def _any_pose(atlas: Atlas, query: int, features: Array, points: Array) -> Array | None:
    xy = atlas.features.xy[features]
    found = pose_consensus(atlas.points.position[points], xy, _TOLERANCE_RAD / 2)
    return found[0] if found is not None and len(found[1]) >= _MIN_CONSENSUS else None


def _scale(
    atlas: Atlas, query: int, T_map_cam: Array, features: Array, points: Array
) -> float | None:
    """How much farther `points` are than those which the query has for the same `features`."""
    own, positions = atlas.features.point[features], atlas.points.position
    if np.count_nonzero(both := own != NONE) < _MIN_CONSENSUS:
        return None
    theirs = np.linalg.norm(positions[points[both]] - T_map_cam[:3, 3], axis=1)
    ours = np.linalg.norm(positions[own[both]] - atlas.keyframes.T_map_cam[query, :3, 3], axis=1)
    scale = float(np.median(theirs / ours))
    return scale if np.median(np.abs(theirs / ours / scale - 1.0)) < _MAX_SCALE_SCATTER else None


def _unmatched_patches(
    atlas: Atlas, keyframe: int, T_map_cam: Array, points: Array, matched: Array
) -> float:
    """The share of the `points` in a keyframe's view that have no `matched` one near them."""
    run = atlas.run_of(keyframe)
    camera = run.rig.cameras[0].camera
    points, xy, _ = likely_looks(atlas.graph, points, T_map_cam, run.reach)
    size = np.array([camera.width, camera.height])
    inside = (np.abs(camera.pixels_of(xy) / size - 0.5) < 0.48).all(axis=1)
    xy, hits = xy[inside], np.isin(points[inside], matched)
    if len(xy) < _MIN_IN_VIEW:
        return 0.0
    miss_rate = np.clip(1.0 - hits.mean(), 0.01, 0.99)
    count = int(np.clip(np.ceil(np.log(_PATCH_CHANCE) / np.log(miss_rate)), *_PATCH_POINTS))
    x, y = xy.T
    distances = (x[:, None] - x) ** 2 + (y[:, None] - y) ** 2
    least = (_PATCH_RADIUS * min(run.reach.max(), 1.0)) ** 2
    reaches = np.maximum(np.partition(distances, count - 1, axis=1)[:, count - 1], least)
    return float(np.mean(distances[:, hits].min(axis=1, initial=np.inf) > reaches))
