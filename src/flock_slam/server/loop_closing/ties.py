"""Puts a match of images into the map, as features and points that bundle adjustment can use."""

import numpy as np

from flock_slam.frontend.describer import PATCH_FOCAL_PX, Describer
from flock_slam.geometry.arrays import Array
from flock_slam.geometry.lie import apply
from flock_slam.geometry.matching import packed
from flock_slam.geometry.pnp import MAX_ERROR
from flock_slam.model.features import Features
from flock_slam.server.loop_closing.views import View, Views, up_in
from flock_slam.server.map.atlas import Atlas
from flock_slam.server.map.observations import NONE
from flock_slam.server.map.points import triangulate

_MOST_TIES = 60  # of one match
_PLACED = 0.2  # the share to which a depth must be known to begin a point


def tie_views(
    atlas: Atlas, views: Views, query: int, ours: Array, candidate: int, theirs: Array
) -> tuple[Array, Array]:
    """`Match.rows` and `Match.points`, for those rows of the two keyframes' SIFT features."""
    if not (query in atlas.images and candidate in atlas.images):
        return np.empty(0, np.int64), np.empty(0, np.int64)
    ends = (views[query], ours), (views[candidate], theirs)
    links = sum(rows[own] != NONE for view, own in ends for _, rows in view.links.values())
    placed = np.flatnonzero(views.rays(candidate)[theirs].depth_known_to(_PLACED))
    merit = (links - views[candidate].sigmas[theirs])[placed]
    best = placed[np.argsort(-merit, kind="stable")[:_MOST_TIES]]
    points = _points_of(atlas, views, views[candidate], theirs[best], lone=True)
    _points_of(atlas, views, views[query], ours[best], lone=False)
    return views[query].rows[ours[best]].astype(np.int64), points


def _points_of(atlas: Atlas, views: Views, view: View, rows: Array, lone: bool) -> Array:
    """Make map points of features, with their observations in the run's neighbouring images.

    With `lone`, one that no other image shows is placed at its depth. Otherwise it has no point.
    """
    keyframe, table = view.keyframe, atlas.features
    sides = [(view, rows)] + [(other, theirs[rows]) for other, theirs in view.links.values()]
    sides = [(each, own) for each, own in sides if each.keyframe in atlas.images and len(each.xy)]
    for each, own in sides:
        _add_features(atlas, views, each, own[own != NONE])
    firsts = atlas.keyframes.first_feature
    groups = np.stack(
        [
            np.where(own == NONE, NONE, firsts[each.keyframe] + each.rows[own])
            for each, own in sides
        ],
        axis=1,
        dtype=np.int64,
    )
    features, map_id = groups[:, 0].copy(), atlas.run_of(keyframe).map_id
    for others in groups.T[1:]:  # an earlier match may have made the point from another image
        atlas.attach(features, np.where(others == NONE, NONE, table.point[others]), MAX_ERROR)
    groups = groups[table.point[features] == NONE]
    groups[table.point[groups] != NONE] = NONE
    positions, spreads = triangulate(atlas.graph, groups, MAX_ERROR)
    good = spreads < _PLACED
    atlas.add_points(map_id, groups[good], positions[good], spreads[good])
    if lone and (free := table.point[features] == NONE).any():
        positions = apply(atlas.keyframes.T_map_cam[keyframe], views.rays(keyframe)[rows].points)
        atlas.add_points(map_id, features[free, None], positions[free], np.full(free.sum(), np.inf))
    return table.point[features]


def _add_features(atlas: Atlas, views: Views, view: View, rows: Array) -> None:
    """They get ORB descriptors as the agent's own have, so that later keyframes find them too."""
    rows, keyframe = rows[view.rows[rows] == NONE], view.keyframe
    if not len(rows):
        return
    camera = atlas.run_of(keyframe).rig.cameras[0].camera
    pixels, describer = camera.pixels_of(view.xy[rows]), Describer(camera, 0, PATCH_FOCAL_PX)
    descriptors = describer.describe(views.image(keyframe), pixels, up_in(atlas, keyframe), False)[
        2
    ]
    added = atlas.add_features(
        keyframe, Features(view.xy[rows], view.sigmas[rows], packed(descriptors))
    )
    view.rows[rows] = added - atlas.keyframes.first_feature[keyframe]
