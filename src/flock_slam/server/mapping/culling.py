"""Removes keyframes that add nothing to the map.

The IMU intervals on either side become one, since a link is always cut anew from the run's log.
Where that would be too long to trust, a keyframe goes only if many others see the same.
Either way it keeps its state, fixed to a living keyframe, to place the frames around it.
"""

import numpy as np

from flock_slam.model.samples import NS_PER_S
from flock_slam.server.backend.problem import MAX_IMU_SPAN_S, rests_between
from flock_slam.server.map.atlas import Atlas
from flock_slam.server.map.observations import NONE
from flock_slam.server.map.run import Run
from flock_slam.server.mapping.local_ba import WINDOW

_OTHER_OBSERVATIONS = 4
_REDUNDANT_SHARE = 0.75  # of its points are seen by that many other keyframes
_MAX_IMU_DRIFT_M = 0.01  # standard deviation over the joined interval, along the best axis
# Acceleration makes scale observable. A keyframe farther than this from the chord between its
# neighbours stays, unless it is in a mapped area of a map large enough to be sure of its scale.
_MAX_OFF_CHORD_M = 0.005
_SETTLED_KEYFRAMES = 200
# A rig that is waved about on the spot adds nothing to the map, and yet tells scale best of all.
_SHARP_OFF_CHORD_M = 0.04
_MOST_SHARP_BENDS = (40, 160)  # kept for that alone: in a run, in a map
_VISITOR_KEYFRAMES = 100
_TWINS = 6  # keyframes in the same place that make another needless
_CROWD, _CROWDED_SHARE = 16, 0.5  # so many observers, of so much of its points, do from any place
_TWIN_PARALLAX_RAD = 0.08
_TWIN_COSINE = 0.97  # between optical axes


def cull_behind_window(atlas: Atlas, run: Run, spared: set[int]) -> None:
    """Cull the keyframe that has just left the run's local window, if it is redundant."""
    living = atlas.living(run)
    if len(living) >= WINDOW + 2 and living[-WINDOW - 1] not in spared:
        cull_if_redundant(atlas, int(living[-WINDOW - 1]))


def cull_if_redundant(atlas: Atlas, keyframe: int) -> None:
    """The keyframes of all cameras at one instant go together; give the first camera's."""
    table, living = atlas.keyframes, atlas.living(atlas.run_of(keyframe))
    at = int(np.searchsorted(living, keyframe))
    if not (table.alive[keyframe] and 0 < at < len(living) - WINDOW):
        return
    before, after = int(living[at - 1]), int(living[at + 1])
    if rests_between(atlas, before, after):
        _remove(atlas, keyframe, before)
    elif _redundancy(atlas, keyframe) > _REDUNDANT_SHARE:
        # The only image of a place is what a teammate would recognise it by.
        views = atlas.with_followers([keyframe]).tolist()
        only_image = any(each in atlas.images and not table.revisits[each] for each in views)
        joined = not only_image and _can_join(atlas, before, keyframe, after)
        anchor = before if joined else _stand_in(atlas, keyframe)
        if anchor != NONE and not _tells_scale(atlas, before, keyframe, after):
            _remove(atlas, keyframe, anchor)


def keep_to_budget(atlas: Atlas, budget: int, spared: set[int]) -> None:
    """Cull the most redundant keyframes until no more than `budget` are left, or none may go."""
    while np.count_nonzero(atlas.keyframes.alive) > budget:
        inner = np.concatenate([atlas.living(run)[1:-WINDOW] for run in atlas.runs if not run.lead])
        candidates = np.setdiff1d(inner, list(spared))
        if len(candidates) == 0:
            return
        seen = atlas.features.point != NONE
        owners, size = atlas.features.keyframe[seen], len(atlas.keyframes)
        # An observation is worth the less, the more others its point has.
        worth = np.bincount(
            owners, atlas.points.observations[atlas.features.point[seen]] ** -2.0, size
        )
        _evict(atlas, int(candidates[worth[candidates].argmin()]))


def forget_visit(atlas: Atlas, run: Run, spared: set[int]) -> None:
    """Cull the oldest keyframe of a run that only localises, once it has more than it needs."""
    older = atlas.living(run)[1:-_VISITOR_KEYFRAMES].tolist()
    if (oldest := next((each for each in older if each not in spared), None)) is not None:
        _evict(atlas, oldest)


def _evict(atlas: Atlas, keyframe: int) -> None:
    shared, own = atlas.covisibility(keyframe), atlas.living(atlas.run_of(keyframe))
    shared[atlas.with_followers([keyframe])] = 0
    _remove(atlas, keyframe, int(shared.argmax() if shared.any() else own[own < keyframe][-1]))


def _remove(atlas: Atlas, keyframe: int, anchor: int) -> None:
    anchor, run = atlas.lead_of(anchor), atlas.run_of(keyframe)
    for each in atlas.with_followers([keyframe]).tolist():
        atlas.remove_keyframe(each, anchor)
    at = int(np.searchsorted(own := atlas.living(run), keyframe))
    start_ns, end_ns = atlas.keyframes.instants_ns(own[at - 1 : at + 1]).tolist()
    if end_ns - start_ns > MAX_IMU_SPAN_S * NS_PER_S:
        run.imu.thin(start_ns, end_ns)


def _redundancy(atlas: Atlas, keyframe: int, others: int = _OTHER_OBSERVATIONS) -> float:
    observations = atlas.points.observations[atlas.points_of(atlas.with_followers([keyframe]))]
    return np.count_nonzero(observations > others) / max(len(observations), 1)


def _can_join(atlas: Atlas, before: int, keyframe: int, after: int) -> bool:
    table, run = atlas.keyframes, atlas.run_of(keyframe)
    seconds = (table.stamp_ns[after] - table.stamp_ns[before]) / NS_PER_S
    if not run.rig.has_imu:
        return bool(seconds <= MAX_IMU_SPAN_S)
    drift_m = np.sqrt(np.linalg.eigvalsh(run.accel_spectrum)[0] * seconds**3 / 3)
    if seconds > MAX_IMU_SPAN_S or drift_m > _MAX_IMU_DRIFT_M:
        return False
    settled = _is_settled(atlas, keyframe)
    return bool(settled or _off_chord_m(atlas, before, keyframe, after) < _MAX_OFF_CHORD_M)


def _tells_scale(atlas: Atlas, before: int, keyframe: int, after: int) -> bool:
    """Whether a keyframe is, or can become, one of the few that are kept for high acceleration."""
    table, run = atlas.keyframes, atlas.run_of(keyframe)
    if run.rig.has_imu and _off_chord_m(atlas, before, keyframe, after) > _SHARP_OFF_CHORD_M:
        kept = [table.sharp[ids].sum() for ids in (run.keyframes, atlas.keyframes_in(run.map_id))]
        if np.less(kept, _MOST_SHARP_BENDS).all():
            atlas.keep_for_scale(keyframe)
    return bool(table.sharp[keyframe])


def _off_chord_m(atlas: Atlas, before: int, keyframe: int, after: int) -> float:
    table = atlas.keyframes
    part, whole = table.stamp_ns[[keyframe, after]] - table.stamp_ns[before]
    first, middle, last = table.T_map_imu[[before, keyframe, after], :3, 3]
    return float(np.linalg.norm(middle - first - (last - first) * (part / whole)))


def _stand_in(atlas: Atlas, keyframe: int) -> int:
    """The nearest older keyframe that sees much the same, if many do; otherwise NONE.

    They are either in its very place, or so many that its points can gain nothing by it.
    """
    poses = atlas.keyframes.T_map_cam[: keyframe + 1]
    distances = np.linalg.norm(poses[:-1, :3, 3] - poses[-1, :3, 3], axis=1)
    alike = (poses[:-1, :3, 2] @ poses[-1, :3, 2] > _TWIN_COSINE) & atlas.keyframes.alive[:keyframe]
    crowded = _is_settled(atlas, keyframe) and _redundancy(atlas, keyframe, _CROWD) > _CROWDED_SHARE
    if not crowded:
        alike &= distances < _TWIN_PARALLAX_RAD * atlas.median_depth(keyframe)
    if len(twins := np.flatnonzero(alike)) >= _TWINS:
        shared = atlas.covisibility(keyframe)
        twins = twins[3 * shared[twins] > shared[keyframe]]
    return int(twins[distances[twins].argmin()]) if len(twins) >= _TWINS else NONE


def _is_settled(atlas: Atlas, keyframe: int) -> bool:
    """Whether it is in a mapped area, of a map that is sure of its scale."""
    if not atlas.keyframes.revisits[keyframe]:
        return False
    return len(atlas.keyframes_in(atlas.run_of(keyframe).map_id)) >= _SETTLED_KEYFRAMES
