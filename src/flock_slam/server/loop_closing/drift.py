"""Whether odometry can have drifted by as much as a loop closure says that it has."""

import numpy as np
from scipy.sparse import coo_matrix
from scipy.sparse.csgraph import dijkstra

from flock_slam.geometry.arrays import Array
from flock_slam.geometry.lie import angle_of
from flock_slam.geometry.similarity import inverse_similarity, rigid
from flock_slam.model.samples import NS_PER_S
from flock_slam.server.loop_closing.match import Match
from flock_slam.server.map.atlas import Atlas
from flock_slam.server.map.observations import NONE

# Odometry's error as a random walk along the way, at several times what real flights show.
_TURN_RAD_PER_ROOT_M, _SHIFT_M_PER_ROOT_M = 0.004, 0.04
_SCALE_SIGMA = 0.015
_M_PER_S = 0.2  # time adds drift too, as if it flew this much faster
CAMERA_ONLY_DRIFT = 4.0  # times as much, since its scale drifts too
_SLACK = (0.15, 1.0)  # rad, m: on top of drift, before a loop counts as impossible
_SIGMAS = 3.0
_COVISIBLE = 20  # shared points that make an edge


def error_of(atlas: Atlas, match: Match) -> tuple[float, float]:
    """The turn and the shift by which a match within one map differs from that map."""
    found = atlas.frames(match.candidate) @ match.T_candidate_query
    error = inverse_similarity(found) @ atlas.frames(match.query)
    return angle_of(rigid(error)), float(np.linalg.norm(error[:3, 3]))


def drift_explains(atlas: Atlas, match: Match, junctions: Array | None = None) -> bool:
    """Judged along the most certain path between the match's keyframes.

    That path follows runs, covisibility, and `junctions` (N, 2): earlier loops and merges.
    """
    turn, shift = error_of(atlas, match)
    if turn < _SLACK[0] and shift < _SLACK[1]:
        return True
    ends, lengths = _edges(atlas, np.empty((0, 2), np.int64) if junctions is None else junctions)
    count, table = len(atlas.keyframes), atlas.keyframes
    graph = coo_matrix((lengths, tuple(ends.T)), (count, count)).tocsr()
    distances, before = dijkstra(graph, False, match.query, return_predecessors=True)
    if not np.isfinite(length := distances[match.candidate]):
        return True
    path = [match.candidate]
    while path[-1] != match.query:
        path.append(int(before[path[-1]]))
    positions = table.T_map_imu[path, :3, 3]
    levers = np.linalg.norm(positions - positions[-1], axis=1) / table.size[match.query]
    steps = -np.diff(distances[path])
    laxity = 1.0 if atlas.metric_odometry(np.array(path)).all() else CAMERA_ONLY_DRIFT
    variance = _TURN_RAD_PER_ROOT_M**2 * steps @ levers[:-1] ** 2
    variance += _SHIFT_M_PER_ROOT_M**2 * length + (laxity * _SCALE_SIGMA * levers.max()) ** 2
    return bool(
        turn < _SLACK[0] + _SIGMAS * _TURN_RAD_PER_ROOT_M * np.sqrt(length)
        and shift < _SLACK[1] + _SIGMAS * np.sqrt(variance)
    )


def _edges(atlas: Atlas, junctions: Array) -> tuple[Array, Array]:
    """Pairs of keyframes (N, 2), and the variance of each edge as metres flown with an IMU."""
    table, features, count = atlas.keyframes, atlas.features, len(atlas.keyframes)
    observing = np.flatnonzero(features.point != NONE)
    newest = features.keyframe[atlas.points.first[features.point[observing]]]
    pairs, shared = np.unique(features.keyframe[observing] * count + newest, return_counts=True)
    covisible = np.column_stack(np.divmod(pairs[shared >= _COVISIBLE], count))
    chains = np.concatenate(
        [np.array([run.keyframes[:-1], run.keyframes[1:]], np.int64).T for run in atlas.runs]
    )
    ties = np.column_stack([table.lead, np.arange(count)])[table.lead != NONE]
    ends = np.sort(np.concatenate([chains, covisible, junctions, ties]), axis=1)
    ends, first = np.unique(ends, axis=0, return_index=True)
    a, b = ends.T
    metres = np.linalg.norm(table.T_map_imu[a, :3, 3] - table.T_map_imu[b, :3, 3], axis=1)
    flown = (first < len(chains)) & ~table.at_rest[b]
    seconds = flown * (table.stamp_ns[b] - table.stamp_ns[a]) / NS_PER_S
    laxity = np.where(atlas.inertial(a) & atlas.inertial(b), 1.0, CAMERA_ONLY_DRIFT)
    return ends, laxity**2 * (metres / table.size[b] + _M_PER_S * seconds) + 1e-6
