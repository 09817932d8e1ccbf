"""Undoes a merge."""

import numpy as np

from flock_slam.geometry.arrays import Array
from flock_slam.server.atlas import Atlas
from flock_slam.server.graph import NONE, unlink_all
from flock_slam.server.points import link_groups

_SUPPORT_POINTS = 40  # a keyframe that shares this many with the other side speaks for a merge


def side_of(run: int, joins: list[tuple[int, int]]) -> set[int]:
    """The runs that `joins` connect to `run`, itself included."""
    side = {run}
    while more := {end for join in joins if side.intersection(join) for end in join} - side:
        side |= more
    return side


def support(atlas: Atlas, side: set[int]) -> int:
    """How many keyframes see the same things as keyframes across the cut around `side`."""
    shared = _shared_points(atlas, side)
    return int(np.count_nonzero(atlas.seers(shared) >= _SUPPORT_POINTS))


def split(atlas: Atlas, side: set[int]) -> None:
    """Make the runs of `side` and the rest of their map two maps, each with its own points."""
    map_id, table = atlas.runs[min(side)].map_id, atlas.features
    rest = {run.index for run in atlas.runs if run.map_id == map_id} - side
    leaving = max(side, rest, key=min)  # a map bears the number of its first run
    shared, theirs = _shared_points(atlas, leaving), _features_of(atlas, leaving)
    moved = theirs[np.isin(table.point[theirs], shared)]
    points = atlas.points
    copies = points.add(len(shared), position=points.position[shared], spread=points.spread[shared])
    owners = copies[np.searchsorted(shared, table.point[moved])]
    unlink_all(atlas.graph, moved)
    link_groups(atlas.graph, moved.reshape(-1, 1), owners)
    points.map_id[table.point[theirs]] = min(leaving)
    for index in leaving:
        atlas.runs[index].map_id = min(leaving)
    keyframes = atlas.keyframes
    left = np.isin(keyframes.run, list(leaving))
    stranded = (keyframes.anchor != NONE) & (left != left[keyframes.anchor])
    for keyframe in np.flatnonzero(stranded).tolist():
        own = atlas.living(atlas.run_of(keyframe))
        keyframes.anchor[keyframe] = own[np.searchsorted(own, keyframe) - 1]
    atlas.reshaped(map_id)


def _features_of(atlas: Atlas, runs: set[int]) -> Array:
    """The sightings that those runs made."""
    table = atlas.features
    return np.flatnonzero(
        np.isin(atlas.keyframes.run, list(runs))[table.keyframe] & (table.point != NONE)
    )


def _shared_points(atlas: Atlas, side: set[int]) -> Array:
    """The points that are seen both by the runs of `side` and by others."""
    own = np.bincount(atlas.features.point[_features_of(atlas, side)], minlength=len(atlas.points))
    return np.flatnonzero((own > 0) & (own < atlas.points.sightings))
