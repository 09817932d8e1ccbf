"""Geometric verification of a keyframe's ORB features against the map points around another."""

from functools import partial

import numpy as np

from flock_slam.frontend.describer import PATCH_FOCAL_PX, Describer, focal_of
from flock_slam.geometry.arrays import Array, rows_in
from flock_slam.geometry.lie import apply, inverse
from flock_slam.geometry.matching import MAX_DISTANCE, packed
from flock_slam.geometry.pnp import refine_pose, reprojection_errors
from flock_slam.geometry.similarity import inverse_similarity, rigid, scaled
from flock_slam.model.features import Features
from flock_slam.model.messages import LEVEL_SCALE
from flock_slam.server.loop_closing.match import Match, Miss
from flock_slam.server.loop_closing.verification import (
    in_image,
    in_unmatched_patches,
    ransac_pose,
    relative_frames,
    share_gravity,
    share_scale,
    tilt_fault,
)
from flock_slam.server.loop_closing.views import borrow_depths, rays_of, up_in
from flock_slam.server.map.atlas import Atlas, strongest
from flock_slam.server.map.observations import NONE, likely_looks, nearest_points
from flock_slam.server.mapping.association import NARROW_RADIUS, search, search_among

_SURROUNDINGS = 5  # a candidate and its most covisible keyframes lend their points
_RATIO = 0.9
_TOLERANCE_RAD = 0.015  # covers the error in either map's gravity
_MIN_RANSAC_INLIERS = 12
_INLIER_ERROR = 4.0  # standard deviations
_MIN_INLIERS = 40
_PATCH_POINTS = (6, 10)  # fewest, most
_MAX_SCALE_SCATTER = 0.15  # among the ratios of depth, or the two shapes differ
_FREE = (0.1, 1.0)  # rad, m: a prior that leaves the pose to the points
_RICH_FEATURES = 1500
_RICH_SIGMA_PX = 1.0  # at full size, in an image that has been reduced and compressed


def rich_features(atlas: Atlas, keyframe: int, image: Array, other: int) -> Features:
    """Many ORB features of a keyframe's image, to match the run of `other`, which sent none.

    Its patches may be sized in its own pixels, as in a saved map, or by angle. So the pyramid
    begins at the finer of the two.
    """
    run, theirs = atlas.run_of(keyframe), atlas.run_of(other).rig.cameras[0].camera
    camera = run.rig.cameras[0].camera
    describer = Describer(camera, _RICH_FEATURES, max(focal_of(theirs), PATCH_FOCAL_PX))
    pixels, levels, bits = describer.describe(image, np.empty((0, 2)), up_in(atlas, keyframe))
    xy = camera.undistort(pixels)
    placed = np.isfinite(xy[:, 0])
    sigmas = _RICH_SIGMA_PX * LEVEL_SCALE ** levels[placed] / camera.magnifications(xy[placed])
    return Features(xy[placed], sigmas, packed(bits[placed]))


def verify_keyframes(
    atlas: Atlas, query: int, candidate: int, rich: Features | None = None
) -> Match | Miss:
    """Find the query's pose among the points around `candidate`, and check it.

    `rich` features, with no correction of the intrinsics, take the place of the query's own.
    """
    if rich is None:
        seen = atlas.described(atlas.features_of(query))
    else:
        seen = Features(atlas.corrected(query, rich.xy), rich.sigmas, rich.descriptors)
    around = strongest(atlas.covisibility(candidate), _SURROUNDINGS, 1)
    known = _seen_only_by(atlas, around, [query])
    rows, points = _putative_matches(atlas, seen, around, known)
    upright, positions = share_gravity(atlas, query, candidate), atlas.points.position
    if len(points) < _MIN_RANSAC_INLIERS:
        return Miss.too_few(query, candidate, 0, _MIN_INLIERS)
    T_map_cam, agreeing = ransac_pose(
        atlas, query, seen.xy[rows], positions[points], upright, _TOLERANCE_RAD
    )
    if agreeing < _MIN_RANSAC_INLIERS:
        return Miss.too_few(query, candidate, agreeing, _MIN_INLIERS)

    prior = _FREE[0], _FREE[1] * float(atlas.keyframes.size[candidate])
    T_map_cam = refine_pose(T_map_cam, positions[points], seen.xy[rows], seen.sigmas[rows], prior)
    rows, points = search_among(atlas, query, seen, known, T_map_cam, NARROW_RADIUS)
    T_map_cam = refine_pose(T_map_cam, positions[points], seen.xy[rows], seen.sigmas[rows], prior)
    errors = reprojection_errors(T_map_cam, positions[points], seen.xy[rows], seen.sigmas[rows])
    rows, points = rows[errors < _INLIER_ERROR], points[errors < _INLIER_ERROR]
    if len(rows) < _MIN_INLIERS:
        return Miss.too_few(query, candidate, len(rows), _MIN_INLIERS)
    if upright and (fault := tilt_fault(atlas, query, T_map_cam)):
        return Miss(query, candidate, len(rows), fault)
    scale: float | None = 1.0
    if not share_scale(atlas, query, candidate):
        scale = _scale(atlas, query, T_map_cam, seen, rows, points, rich is None)
    if scale is None:
        return Miss(query, candidate, len(rows), "the two maps give the scene different shapes")

    S_map_own = scaled(T_map_cam, scale) @ inverse(atlas.keyframes.T_map_cam[query])
    S_query_own = inverse_similarity(atlas.frames(query))
    audits = [
        _audit(atlas, query, T_map_cam, known, points, S_query_own @ inverse_similarity(S_map_own))
    ]
    if rich is None:  # or else the query's own descriptors may be of another size
        T_own_candidate = rigid(
            inverse_similarity(S_map_own) @ atlas.keyframes.T_map_cam[candidate]
        )
        own = _seen_only_by(atlas, [query], around)
        seen_back = search(atlas, candidate, own, T_own_candidate, 2 * NARROW_RADIUS)[1]
        audits.append(_audit(atlas, candidate, T_own_candidate, own, seen_back, S_query_own))
    T_candidate_query = relative_frames(atlas, query, candidate, T_map_cam, scale)
    tie = None if rich is None else partial(_tie, atlas, query, rich, rows, points)
    return Match.audited(query, candidate, T_candidate_query, rows, points, audits, tie=tie)


def _seen_only_by(atlas: Atlas, keyframes: Array | list[int], others: Array | list[int]) -> Array:
    """The well-placed points of some keyframes that the `others` do not see, in order."""
    points = atlas.well_placed(atlas.points_of(keyframes), 3)
    return points[rows_in(atlas.points_of(others), points) < 0]


def _putative_matches(
    atlas: Atlas, seen: Features, around: Array, known: Array
) -> tuple[Array, Array]:
    """Rows of `seen`, and the `known` points that they resemble, by any observation `around`."""
    observations = np.concatenate([np.empty(0, np.int64), *map(atlas.features_of, around)])
    observations = observations[rows_in(known, atlas.features.point[observations]) >= 0]
    points, least, runner_up = nearest_points(atlas.graph, seen.descriptors, observations)
    distinct = np.flatnonzero((least <= MAX_DISTANCE) & (least < _RATIO * runner_up))
    distinct = distinct[np.argsort(least[distinct], kind="stable")]
    points, first = np.unique(points[distinct], return_index=True)
    return distinct[first], points


def _scale(
    atlas: Atlas,
    query: int,
    T_map_cam: Array,
    seen: Features,
    rows: Array,
    points: Array,
    own: bool,
) -> float | None:
    """How much farther `points` are than the query's map has those features, `own` or not."""
    if own:
        mapped = atlas.features.point[atlas.features_of(query)[rows]]
        both, centre = mapped != NONE, atlas.keyframes.T_map_cam[query, :3, 3]
        ours = np.linalg.norm(atlas.points.position[mapped[both]] - centre, axis=1)
    else:
        rays = borrow_depths(atlas, query, rays_of(atlas, query, seen.xy[rows], seen.sigmas[rows]))
        both = rays.depth_known_to(0.5)
        ours = np.linalg.norm(rays[both].points, axis=1)
    if len(ours) < _MIN_RANSAC_INLIERS:
        return None
    ratios = np.linalg.norm(atlas.points.position[points[both]] - T_map_cam[:3, 3], axis=1) / ours
    scale = float(np.median(ratios))
    return scale if np.median(np.abs(ratios / scale - 1.0)) < _MAX_SCALE_SCATTER else None


def _audit(
    atlas: Atlas, keyframe: int, T_map_cam: Array, points: Array, matched: Array, S_query_map: Array
) -> tuple[Array, Array]:
    """The `points` in a keyframe's view (N, 3), and which have no `matched` one near them."""
    points, xy, _ = likely_looks(atlas.graph, points, T_map_cam, atlas.run_of(keyframe).reach)
    inside = in_image(atlas, keyframe, xy)
    hits = np.isin(points[inside], matched)
    unmatched = in_unmatched_patches(atlas, keyframe, xy[inside], hits, _PATCH_POINTS)
    return apply(S_query_map, atlas.points.position[points[inside]]), unmatched


def _tie(
    atlas: Atlas, query: int, rich: Features, rows: Array, points: Array
) -> tuple[Array, Array]:
    if not atlas.keyframes.alive[query]:
        return rows[:0], points[:0]
    added = atlas.add_features(
        query, Features(rich.xy[rows], rich.sigmas[rows], rich.descriptors[rows])
    )
    return added - atlas.keyframes.first_feature[query], points
