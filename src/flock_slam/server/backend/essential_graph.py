"""The pose graph of a map: its matches, and the edges along runs and between covisible keyframes.

A large map's graph has only every few keyframes as nodes, so that a correction takes about as long
at any size. The others are carried along by the nodes on either side.
"""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from flock_slam.geometry.arrays import Array, rows_in
from flock_slam.geometry.similarity import inverse_similarity
from flock_slam.server.backend.pose_graph import Edge
from flock_slam.server.backend.problem import Problem
from flock_slam.server.loop_closing.match import Match
from flock_slam.server.map.atlas import Atlas, strongest

_EDGES = 4  # for each node, besides those along its run
_SHARED = 40  # points, for such an edge
_MOST_NODES = 300


def edges_of(
    atlas: Atlas, problem: Problem, chains: Sequence[Array], matches: Sequence[Match]
) -> tuple[Edge, ...]:
    """The matches, then the essential graph that they correct. `chains` are the free runs."""
    ids, frames = problem.keyframe_ids, atlas.frames(problem.keyframe_ids)
    back, stride = inverse_similarity(frames), -(-sum(map(len, chains)) // _MOST_NODES)
    ends = rows_in(ids, np.array([(match.candidate, match.query) for match in matches]))
    leads = np.arange(len(ids))
    leads[problem.ties[:, 1]] = problem.ties[:, 0]
    nodes, pairs = leads.copy(), set[tuple[int, int]]()  # by keyframe: the node that stands for it
    for rows in (rows_in(ids, chain) for chain in chains):
        own = np.union1d(np.append(rows[::stride], rows[-1]), np.intersect1d(leads[ends], rows))
        nodes[rows] = own[np.searchsorted(own, rows)]
        pairs |= set(pairwise(own.tolist()))
    nodes = nodes[leads]
    for node in np.unique(nodes[problem.fixed :]).tolist():
        shared = sum(atlas.covisibility(view)[ids] for view in ids[leads == node])
        by_node, covisible = np.zeros(len(ids), np.int64), np.flatnonzero(shared)
        np.maximum.at(by_node, nodes[covisible], np.asarray(shared)[covisible])
        pairs |= {(int(other), node) for other in strongest(by_node[:node], _EDGES, _SHARED)}
    ties = {(int(leads[end]), end) for end in ends.ravel().tolist() if leads[end] != end}
    return (
        *(
            Edge(a, b, match.T_candidate_query, True, match.sigmas[:2])
            for (a, b), match in zip(ends.tolist(), matches, strict=True)
        ),
        *(Edge(a, b, np.eye(4), rigid=True) for a, b in sorted(ties)),
        *(Edge(a, b, back[a] @ frames[b], steps=stride) for a, b in sorted(pairs)),
    )
