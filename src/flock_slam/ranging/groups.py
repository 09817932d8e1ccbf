"""Which bodies hang together: by visual matches into groups, and by ranges into maps."""

from dataclasses import replace

import numpy as np
from scipy.sparse import coo_matrix
from scipy.sparse.csgraph import connected_components

from flock_slam.geometry.arrays import Array
from flock_slam.ranging.factors import edge_errors
from flock_slam.ranging.graph import HEADING, SCALE, TILT, Graph, State
from flock_slam.ranging.solver import optimise

_MOST_TRIALS = 20


def labels_of(graph: Graph, pairs: Array) -> Array:
    """For each node, the lowest body among those that `pairs` (N, 2) of nodes join it to.

    Surveyed anchors count as joined.
    """
    count, surveyed = int(graph.bodies[-1]) + 1, graph.bodies[surveyed_in(graph)]
    a, b = np.vstack([graph.bodies[pairs], np.column_stack([surveyed[1:], surveyed[:-1]])]).T
    joins = coo_matrix((np.ones(len(a)), (a, b)), (count, count))
    labels = connected_components(joins, directed=False)[1]
    return np.unique(labels, return_index=True)[1][labels][graph.bodies]


def surveyed_in(graph: Graph) -> Array:
    return np.count_nonzero(graph.free, axis=1) == 0


def groups_of(graph: Graph) -> tuple[Array, Array]:
    """Masks (G, K) of the nodes that closures join, and the steps (G, 7) open to each group."""
    labels = labels_of(graph, graph.edges.nodes)
    groups = labels == np.unique(labels)[:, None]
    free = []
    for group in groups:
        turning = group & graph.free[:, HEADING]
        lone = not turning.any() or (group & surveyed_in(graph)).any()
        free.append(graph.free[group if lone else turning].all(axis=0))
    return groups, np.array(free)


def maps_of(graph: Graph) -> Array:
    return labels_of(graph, np.vstack([graph.edges.nodes, graph.ties.nodes]))


def joined_by_closures(graph: Graph, state: State) -> State:
    """Each group in one frame, by the closure that most others agree with, then fitted to all."""
    closures = graph.edges[graph.edges.is_closure]
    if not len(closures.nodes):
        return state
    labels = labels_of(graph, graph.edges.nodes[~graph.edges.is_closure])
    while (apart := np.flatnonzero(np.diff(labels[closures.nodes], axis=1))).size:
        pair = labels[closures.nodes[apart[0]]]
        same = closures[apart[np.isin(labels[closures.nodes[apart]], pair).all(axis=1)]]
        # What knows more of the map's frame, such as its scale or which way is up, stays.
        known = [(~graph.free[labels == label]).sum(axis=1).max() for label in pair]
        turns = [graph.free[labels == label, HEADING].any() for label in pair]
        moving = labels == pair[int(not turns[1] or (turns[0] and known[1] <= known[0]))]
        trials = []
        for row in range(0, len(same.nodes), 1 + len(same.nodes) // _MOST_TRIALS):
            edge = same.nodes[row], same.T_a_b[row], float(same.log_ratio[row])
            trials.append(_laid(graph, state, moving, *edge))
        state = min(trials, key=lambda trial: np.log1p(edge_errors(same, trial) ** 2).sum())
        labels[np.isin(labels, pair)] = pair.min()
    return optimise(replace(graph, ties=graph.ties[:0]), state, 30)


def _laid(
    graph: Graph, state: State, moving: Array, nodes: Array, T_a_b: Array, log_ratio: float
) -> State:
    """With the `moving` nodes, which hold one end of a closure, put where that has no error."""
    (a, b), R_a_b, t = nodes, T_a_b[:3, :3], T_a_b[:3, 3]
    free, sign = np.asarray(graph.free[moving].all(axis=0)), 1.0 if moving[b] else -1.0
    if not graph.free[moving].any(axis=1).all():
        return state
    R = state.R[a] @ R_a_b @ state.R[b].T
    if not free[TILT].any():
        yaw = np.arctan2(R[1, 0] - R[0, 1], R[0, 0] + R[1, 1]) * free[HEADING]
        R = np.array([[np.cos(yaw), -np.sin(yaw), 0], [np.sin(yaw), np.cos(yaw), 0], [0, 0, 1]])
    stretch = (state.log_scale[a] + log_ratio - state.log_scale[b]) * free[SCALE]
    state = state.moved(moving, R if moving[b] else R.T, np.zeros(3), sign * stretch)
    gap = state.p[a] + np.exp(state.log_scale[a]) * state.R[a] @ t - state.p[b]
    return state.moved(moving, np.eye(3), sign * gap)
