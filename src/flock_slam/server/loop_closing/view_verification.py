"""Geometric verification of two keyframes by their images."""

from functools import partial

import numpy as np
from scipy.spatial import cKDTree

from flock_slam.geometry.arrays import Array
from flock_slam.geometry.lie import apply, inverse
from flock_slam.geometry.similarity import inverse_similarity, scaled, stretched
from flock_slam.server.loop_closing import sift
from flock_slam.server.loop_closing.match import Match, Miss
from flock_slam.server.loop_closing.ties import tie_views
from flock_slam.server.loop_closing.transfer import (
    Rays,
    fit_relative_pose,
    pose_spread,
    transfer,
    transfer_errors,
    without_levers,
)
from flock_slam.server.loop_closing.verification import (
    in_image,
    in_unmatched_patches,
    ransac_pose,
    relative_frames,
    share_gravity,
    share_scale,
    tilt_fault,
)
from flock_slam.server.loop_closing.views import Views, mapped_depths_of
from flock_slam.server.map.atlas import Atlas

_RATIO = 0.9
_PLACED = 0.2  # a feature whose depth is known to this share counts as a 3D point
_TOLERANCE_RAD = 0.02  # covers the error in either map's gravity, and in those depths
_MIN_RANSAC_INLIERS = 6
_MIN_UNGUIDED = 14  # inliers among the matches that were made with no knowledge of the pose
_MIN_INLIERS = 25
_STRAYS, _PLENTY = 3, 150  # false matches that may fit by chance, unless there are so many
_GATE = 3.0  # standard deviations
_GUIDED = (0.84, 0.9)  # least cosine, ratio test
_GUIDED_ROUNDS = 2
_MOST_SPREAD = 0.02  # undistorted units: a wider gate holds too many features
_SURE_TURN_SIGMA_RAD = 0.02  # with more, the other keyframe's depths are tried too
_MAX_TURN_SIGMA_RAD = 0.035  # with more, the fit may be in another minimum
_MIN_SCALE_PAIRS = 5
_ROUGH_SCALE_SIGMA = 0.3  # of a scale that comes from the two scenes' median depths alone
# A feature is expected to be found again only from nearly the same direction and distance.
_EXPECTED_COSINE, _EXPECTED_ZOOM = np.cos(np.radians(35.0)), 2.0
_EXPECTED_DEPTH, _EXPECTED_SPREAD = 0.1, 0.008
# A point is in plain sight if most of so many features around it are at least nearly as far.
_SIGHT_POINTS, _SIGHT_RADIUS, _SIGHT_SHARE = 3, 0.12, 0.8
_PATCH_POINTS = (6, 16)
# Features crowd where texture is strong. One for each cell this wide makes shares those of area.
_CELL = 0.08


def verify_views(atlas: Atlas, views: Views, a: int, b: int) -> Match | Miss:
    """Either keyframe may lend its depths, and is then the match's candidate."""
    views.describe([a, b])
    cosines = sift.similarities(views.descriptors(a), views.descriptors(b))
    found = sift.mutual_matches(cosines, views[b].xy, _RATIO)
    rows = sift.one_for_each_spot(views[a].xy, np.flatnonzero(found >= 0))
    if len(rows) < _MIN_UNGUIDED:
        return Miss.too_few(a, b, 0, _MIN_UNGUIDED)
    views.describe(views.partners(a) + views.partners(b))
    ways = [(a, views.rays(a), rows, cosines), (b, views.rays(b), found[rows], cosines.T)]
    ways.sort(key=lambda way: -np.count_nonzero(way[1][way[2]].depth_known_to(_PLACED)))
    outcomes = []
    for (candidate, known, theirs, table), (query, seen, ours, _) in (ways, ways[::-1]):
        pair = _Pair(atlas, views, candidate, query, known, seen, table)
        outcomes.append(outcome := pair.verify(theirs, ours))
        if isinstance(outcome, Match) and outcome.sigmas[0] < _SURE_TURN_SIGMA_RAD:
            break
    return max(outcomes, key=lambda each: (isinstance(each, Match), each.inliers))


class _Pair:
    """The candidate's features are `known`, and the query's `seen`; `cosines` is known by seen."""

    def __init__(
        self,
        atlas: Atlas,
        views: Views,
        candidate: int,
        query: int,
        known: Rays,
        seen: Rays,
        cosines: Array,
    ) -> None:
        self._atlas, self._views, self._candidate, self._query = atlas, views, candidate, query
        self._known, self._seen, self._cosines = known, seen, cosines
        self._T_map_known = atlas.keyframes.T_map_cam[candidate]
        self._upright = share_gravity(atlas, query, candidate)

    def verify(self, theirs: Array, ours: Array) -> Match | Miss:
        """From putative matches: rows of the candidate's features, and of the query's."""
        atlas, ends, known, seen = (
            self._atlas,
            (self._query, self._candidate),
            self._known,
            self._seen,
        )
        T_seen_known = self._first_pose(known[theirs], seen[ours])
        if T_seen_known is None:
            return Miss.too_few(*ends, 0, _MIN_UNGUIDED)
        T_seen_known, covariance = fit_relative_pose(known[theirs], T_seen_known, seen[ours])
        fits = transfer_errors(known[theirs], T_seen_known, seen[ours]) < _GATE
        if (count := int(np.count_nonzero(fits))) < _MIN_UNGUIDED:
            return Miss.too_few(*ends, count, _MIN_UNGUIDED)

        unguided = theirs[fits], ours[fits]
        for _ in range(
            _GUIDED_ROUNDS
        ):  # near points that the first finds narrow the second's gates
            spread = pose_spread(known, T_seen_known, covariance)
            found = _search(self._cosines, known, T_seen_known, spread, seen)
            found[np.isin(found, unguided[1])] = -1
            found[unguided[0]] = unguided[1]
            theirs = sift.one_for_each_spot(known.xy, np.flatnonzero(found >= 0))
            ours = found[theirs]
            T_seen_known, covariance = fit_relative_pose(known[theirs], T_seen_known, seen[ours])
        fits = transfer_errors(known[theirs], T_seen_known, seen[ours]) < _GATE
        if (count := int(np.count_nonzero(fits))) < _MIN_INLIERS:
            return Miss.too_few(*ends, count, _MIN_INLIERS)
        theirs, ours = theirs[fits], ours[fits]
        if count < _PLENTY:
            firm = without_levers(known[theirs], T_seen_known, seen[ours], _STRAYS)
            T_seen_known, covariance = fit_relative_pose(
                known[theirs[firm]], T_seen_known, seen[ours[firm]]
            )
            fits = transfer_errors(known[theirs], T_seen_known, seen[ours]) < _GATE
            theirs, ours = theirs[fits], ours[fits]
        if np.trace(covariance[:3, :3]) > _MAX_TURN_SIGMA_RAD**2:
            return Miss(*ends, count, "the features that match are too few or too far off")
        T_map_cam = self._T_map_known @ inverse(T_seen_known)
        if self._upright and (fault := tilt_fault(atlas, self._query, T_map_cam)):
            return Miss(*ends, count, fault)
        return self._match(T_seen_known, covariance, theirs, ours)

    def _first_pose(self, known: Rays, seen: Rays) -> Array | None:
        placed = known.depth_known_to(_PLACED)
        if np.count_nonzero(placed) < _MIN_RANSAC_INLIERS:
            return None
        points = apply(self._T_map_known, known[placed].points)
        T_map_cam, agreeing = ransac_pose(
            self._atlas, self._query, seen.xy[placed], points, self._upright, _TOLERANCE_RAD
        )
        return inverse(T_map_cam) @ self._T_map_known if agreeing >= _MIN_RANSAC_INLIERS else None

    def _scale(self, T_seen_known: Array, theirs: Array, ours: Array) -> tuple[float, float]:
        """The candidate's units in one of the query's, and the sigma of its logarithm."""
        if share_scale(self._atlas, self._query, self._candidate):
            return 1.0, 0.0
        known, seen = self._known[theirs], self._seen[ours]
        logs = np.log(transfer(known, T_seen_known, 0.0)[2] * seen.inverse_depths)
        logs -= np.log(known.inverse_depths)
        both = known.depth_known_to(_PLACED) & seen.depth_known_to(_PLACED)
        if np.count_nonzero(both) < _MIN_SCALE_PAIRS:
            return float(np.exp(np.median(logs))), _ROUGH_SCALE_SIGMA
        middle = np.median(logs[both])
        return float(np.exp(middle)), float(np.median(np.abs(logs[both] - middle)))

    def _match(self, T_seen_known: Array, covariance: Array, theirs: Array, ours: Array) -> Match:
        atlas, query, candidate = self._atlas, self._query, self._candidate
        scale, scale_sigma = self._scale(T_seen_known, theirs, ours)
        T_map_cam = self._T_map_known @ inverse(T_seen_known)
        S_query_cam = inverse_similarity(atlas.frames(query)) @ atlas.keyframes.T_map_cam[query]
        S_query_known = S_query_cam @ scaled(np.eye(4), 1.0 / scale) @ T_seen_known
        known, seen, cosines = self._known, self._seen, self._cosines
        spread = pose_spread(known, T_seen_known, covariance)
        ahead = _audit(atlas, query, cosines, known, T_seen_known, spread, seen, scale)
        T_known_seen = stretched(inverse(T_seen_known), 1.0 / scale)
        there = Rays(seen.xy, seen.sigmas, seen.inverse_depths / scale, seen.depth_sigmas)
        spread = pose_spread(there, np.eye(4), covariance)
        back = _audit(atlas, candidate, cosines.T, seen, T_known_seen, spread, known, 1.0 / scale)
        turn, shift = (float(np.sqrt(np.trace(covariance[x, x]))) for x in (slice(3), slice(3, 6)))
        none = np.empty(0, np.int64)
        return Match.audited(
            query,
            candidate,
            relative_frames(atlas, query, candidate, T_map_cam, scale),
            none,
            none,
            [(apply(S_query_known, ahead[0]), ahead[1]), (apply(S_query_cam, back[0]), back[1])],
            image_inliers=len(theirs),
            sigmas=(turn, shift / float(atlas.keyframes.size[candidate]), scale_sigma),
            tie=partial(tie_views, atlas, self._views, query, ours, candidate, theirs),
        )


def _search(cosines: Array, known: Rays, T_seen_known: Array, spread: Array, seen: Rays) -> Array:
    """For each feature of known depth, the row of `seen` that is where it should be, or -1."""
    expected, roots, _ = transfer(known, T_seen_known, np.hypot(known.sigmas, spread))
    expected[~(known.depth_known_to(_PLACED) & (spread < _MOST_SPREAD))] = np.nan
    cosines = np.ascontiguousarray(cosines)
    return sift.guided_matches(cosines, expected, roots / _GATE, seen.xy, *_GUIDED)


def _audit(
    atlas: Atlas,
    keyframe: int,
    cosines: Array,
    known: Rays,
    T_seen_known: Array,
    spread: Array,
    seen: Rays,
    scale: float,
) -> tuple[Array, Array]:
    """The `known` points (N, 3) that `keyframe` should see, and which lie in unmatched patches.

    `scale` is how many of their units make one of the keyframe's.
    """
    xy, _, ratios = transfer(known, T_seen_known, 0.0)
    before = known.points
    after = before - inverse(T_seen_known)[:3, 3]
    then, now = np.linalg.norm(before, axis=1), np.linalg.norm(after, axis=1)
    expected = known.depth_known_to(_EXPECTED_DEPTH) & in_image(atlas, keyframe, xy)
    expected &= (before * after).sum(axis=1) > _EXPECTED_COSINE * then * now
    expected &= (np.abs(np.log(now / then)) < np.log(_EXPECTED_ZOOM)) & (spread < _EXPECTED_SPREAD)
    hits = _search(cosines, known, T_seen_known, spread, seen) >= 0
    rows = sift.one_for_each_spot(known.xy, np.flatnonzero(expected))
    depths = ratios[rows] / known.inverse_depths[rows] / scale
    rows = rows[hits[rows] | _in_plain_sight(atlas, keyframe, seen, xy[rows], depths)]
    unmatched = in_unmatched_patches(atlas, keyframe, xy[rows], hits[rows], _PATCH_POINTS)
    spread_out = np.unique(np.floor(xy[rows] / _CELL), axis=0, return_index=True)[1]
    return before[rows[spread_out]], unmatched[spread_out]


def _in_plain_sight(atlas: Atlas, keyframe: int, seen: Rays, xy: Array, depths: Array) -> Array:
    """Where the keyframe is known to see as far as `depths`. Elsewhere it may be occluded."""
    mapped_xy, mapped_depths = mapped_depths_of(atlas, keyframe)
    own = seen[seen.depth_known_to(_PLACED)]
    surface = np.concatenate([mapped_depths, 1.0 / own.inverse_depths, [0.0]])
    if len(surface) == 1 or not len(xy):
        return np.zeros(len(xy), bool)
    tree = cKDTree(np.concatenate([mapped_xy, own.xy]))
    nearest = tree.query(xy, _SIGHT_POINTS, distance_upper_bound=_SIGHT_RADIUS)[1]
    return np.median(surface[nearest], axis=1) > _SIGHT_SHARE * depths
