"""Undoes a merge."""

import numpy as np

from flock_slam.server.map.atlas import Atlas

_SUPPORT_POINTS = 40  # a keyframe that shares this many with the other side speaks for a merge


def side_of(run: int, joins: list[tuple[int, int]]) -> set[int]:
    """The runs that `joins` connect to `run`, itself included."""
    side = {run}
    while more := {end for join in joins if side.intersection(join) for end in join} - side:
        side |= more
    return side


def support(atlas: Atlas, side: set[int]) -> int:
    """How many keyframes see the same things as keyframes across the cut around `side`."""
    shared = atlas.points_across(side)
    return int(np.count_nonzero(atlas.observers(shared) >= _SUPPORT_POINTS))


def split(atlas: Atlas, side: set[int]) -> None:
    """Make the runs of `side` and the rest of their map two maps, each with its own points."""
    map_id = atlas.runs[min(side)].map_id
    rest = {run.index for run in atlas.runs if run.map_id == map_id} - side
    atlas.detach(max(side, rest, key=min))  # a map bears the number of its first run
