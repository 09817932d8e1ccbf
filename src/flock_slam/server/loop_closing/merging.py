"""Map merging: two maps into one frame, and their matched points into one."""

import numpy as np

from flock_slam.geometry.alignment import align_upright
from flock_slam.geometry.arrays import Array
from flock_slam.geometry.similarity import align_frames, inverse_similarity, rigid
from flock_slam.server.loop_closing.match import Match
from flock_slam.server.loop_closing.validation import both_poses
from flock_slam.server.map.atlas import Atlas
from flock_slam.server.map.observations import NONE, current_ids
from flock_slam.server.mapping.association import ADMITTED_ERROR

_CERTAIN_M = 0.05  # a match whose position is known this well always has a say


def merge_by(atlas: Atlas, group: list[Match]) -> None:
    """Merge the two maps that tied matches join. The older one's frame lives on."""
    survivor, absorbed = sorted(
        atlas.run_of(k).map_id for k in (group[0].query, group[0].candidate)
    )
    enough_m = 2.0 * min(match.sigmas[1] for match in group) + _CERTAIN_M
    certain = [match for match in group if match.sigmas[1] < enough_m]
    frames = np.array([both_poses(atlas, match, survivor) for match in certain])
    join(atlas, survivor, absorbed, frames[:, 0], frames[:, 1])
    for match in group:
        fuse_points(atlas, match)


def join(
    atlas: Atlas, survivor: int, absorbed: int, in_survivor: Array, in_absorbed: Array
) -> None:
    """Merge two maps, given frames (N, 4, 4) as each has them. Gravity and the metre prevail."""
    kept, gained = ((atlas.is_level(each), atlas.is_metric(each)) for each in (survivor, absorbed))
    if kept[0] and gained[0]:
        S = align_upright(rigid(in_survivor), rigid(in_absorbed))
    else:
        S = align_frames(in_survivor, in_absorbed, with_scale=not (kept[1] and gained[1]))
    if gained > kept:
        atlas.move_map(survivor, inverse_similarity(S))
        S = np.eye(4)
    atlas.merge(absorbed, survivor, S)


def fuse_points(atlas: Atlas, match: Match) -> int:
    """Make a match's features observations of its points, as far as the present poses allow.

    Returns how many then are.
    """
    if not atlas.keyframes.alive[match.query]:
        return 0
    features = match.features(atlas)
    atlas.attach(features, current_ids(atlas.graph, match.points), ADMITTED_ERROR)
    points = current_ids(atlas.graph, match.points)
    return int(np.count_nonzero((points != NONE) & (atlas.features.point[features] == points)))
