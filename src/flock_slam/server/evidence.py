"""Whether matches agree with each other, and with what the odometry allows."""

from collections.abc import Iterable

import numpy as np

from flock_slam.geometry.arrays import Array
from flock_slam.geometry.lie import angle_of
from flock_slam.geometry.similarity import inverse_similarity, rigid, scale_of
from flock_slam.model.settings import ServerSettings
from flock_slam.server.atlas import Atlas
from flock_slam.server.places import Match
from flock_slam.server.run import Run

_MAX_TURN_RAD = 0.06  # between two matches that agree
_MAX_SHIFT_M = 0.25
_DRIFT_SHARE = 0.05  # of a distance flown: the most that odometry is taken to drift
_DRIFT_RAD_PER_M = 0.004
_CAMERA_ONLY_DRIFT = 4.0  # times as much, since its scale drifts too
_MAX_SCALE_GAP = 0.15  # between two matches that agree
_SLACK = (0.15, 1.0)  # rad, m: on top of drift, before a loop counts as impossible
_MAX_DOUBT = 0.08  # of a match that is clean
_CERTAIN_POINTS = 100  # two clean matches with this many need no third, nor any spacing
_LONG_AGREEMENT_M = 10.0  # no look-alike is this large; the place has merely changed in part


def both_poses(atlas: Atlas, match: Match, map_id: int) -> tuple[Array, Array]:
    """The query's frame as `map_id`'s side of a match has it, then as the other side does.

    Within one map, the first is the side of the run that began earlier, or the older keyframe.
    """
    ours, theirs = atlas.run_of(match.query), atlas.run_of(match.candidate)
    found, own = atlas.frames(match.candidate) @ match.T_candidate_query, atlas.frames(match.query)
    theirs_first = (
        theirs.index <= ours.index if ours.map_id == theirs.map_id else theirs.map_id == map_id
    )
    return (found, own) if theirs_first else (own, found)


def agree(atlas: Atlas, a: Match, b: Match) -> bool:
    """Whether two matches ask for the same move of the same map."""
    runs_a, runs_b = ({atlas.run_of(m.query), atlas.run_of(m.candidate)} for m in (a, b))
    maps_a, maps_b = ({run.map_id for run in runs} for runs in (runs_a, runs_b))
    same_run = atlas.run_of(a.query) is atlas.run_of(b.query)
    if maps_a != maps_b or (len(maps_a) == 1 and not same_run and runs_a != runs_b):
        return False
    (to_a, from_a), (to_b, from_b) = (both_poses(atlas, m, min(maps_a)) for m in (a, b))
    step = inverse_similarity(from_a) @ from_b
    disagreement = inverse_similarity(to_b) @ to_a @ step
    laxity = _laxity(runs_a | runs_b)
    allowed_m = _MAX_SHIFT_M + laxity * _DRIFT_SHARE * np.linalg.norm(step[:3, 3])
    return bool(
        angle_of(rigid(disagreement)) < _MAX_TURN_RAD
        and np.linalg.norm(disagreement[:3, 3]) < allowed_m
        and abs(np.log(scale_of(disagreement))) < _MAX_SCALE_GAP
    )


def _laxity(runs: Iterable[Run]) -> float:
    return 1.0 if all(run.rig.has_imu for run in runs) else _CAMERA_ONLY_DRIFT


def convincing(atlas: Atlas, group: list[Match], settings: ServerSettings) -> bool:
    """Whether matches that agree, oldest first, are enough to act on."""
    clean = [match for match in group if match.doubt <= _MAX_DOUBT]
    places = atlas.keyframes.T_map_imu[
        [m.query for m in group if atlas.run_of(m.query) is atlas.run_of(group[-1].query)]
    ]
    long_m = _LONG_AGREEMENT_M * atlas.keyframes.size[group[-1].query]
    if np.linalg.norm(np.ptp(places[:, :3, 3], axis=0)) > long_m:
        clean = group
    if 2 * len(clean) <= len(group):
        return False
    if len({match.query for match in clean if len(match.points) >= _CERTAIN_POINTS}) >= 2:
        return True
    spaced, last = 0, dict[Run, int]()
    for match in clean:
        run = atlas.run_of(match.query)
        sequence = int(np.searchsorted(run.keyframes, match.query))
        if run not in last or sequence - last[run] >= settings.merge_spacing:
            spaced, last[run] = spaced + 1, sequence
    return spaced >= settings.merge_matches


def drift_explains(atlas: Atlas, match: Match) -> bool:
    """Whether odometry could have erred by as much as a match within one map says it has."""
    table, run = atlas.keyframes, atlas.run_of(match.query)
    if atlas.run_of(match.candidate) is run:
        paths = [[k for k in run.keyframes if match.candidate <= k <= match.query]]
    else:  # the way from one to the other may lead through any run of the map
        paths = [other.keyframes for other in atlas.runs if other.map_id == run.map_id]
    sizes = table.size / table.odom_scale
    steps = [np.diff(table.T_chain_imu[p, :3, 3], axis=0) / sizes[p[1:], None] for p in paths]
    laxity = _laxity(atlas.run_of(path[0]) for path in paths)
    flown_m = laxity * np.linalg.norm(np.concatenate(steps), axis=1).sum()
    found, own = both_poses(atlas, match, run.map_id)
    error = inverse_similarity(found) @ own
    return bool(
        angle_of(rigid(error)) < _SLACK[0] + _DRIFT_RAD_PER_M * flown_m
        and np.linalg.norm(error[:3, 3]) < _SLACK[1] + _DRIFT_SHARE * flown_m
    )
