"""Errors and their derivatives by the steps of `graph.State`, for all factors at once.

GTSAM has no range factor on similarities, and one written in Python costs a call for each range.
"""

import numpy as np

from flock_slam.geometry.arrays import Array
from flock_slam.ranging.graph import POSITION, SCALE, Edges, State, Ties
from flock_slam.ranging.poses import hats, logs, transposed, turned


def edge_errors(edges: Edges, state: State) -> Array:
    """(E, 7), in standard deviations."""
    return turned(edges.roots, _edge_parts(edges, state)[0])


def edge_jacobians(edges: Edges, state: State) -> Array:
    """(E, 2, 7, 7): by the steps of each edge's two nodes."""
    errors, to_local, gap = _edge_parts(edges, state)
    twist = hats(errors[:, :3])
    by_turn = (np.eye(3) + twist / 2 + twist @ twist / 12) @ transposed(state.R[edges.nodes[:, 1]])
    J = np.zeros((len(errors), 2, 7, 7))
    J[:, 1, :3, :3], J[:, 1, POSITION, POSITION], J[:, 1, SCALE, SCALE] = by_turn, to_local, 1.0
    J[:, 0] = -J[:, 1]
    J[:, 0, POSITION, :3], J[:, 0, POSITION, SCALE] = to_local @ hats(gap), -turned(to_local, gap)
    return edges.roots[:, None] @ J


def range_errors(ties: Ties, state: State) -> Array:
    """(N,): by how many metres the state makes each range longer than it was read."""
    lengths = np.linalg.norm(sights(ties, state), axis=1)
    return lengths + biases_at(ties, state, lengths) - ties.metres


def biases_at(ties: Ties, state: State, lengths: Array) -> Array:
    return (_by_bias(ties, lengths) * state.biases[ties.links]).sum(axis=1)


def range_jacobians(ties: Ties, state: State) -> tuple[Array, Array]:
    """By the steps of the two nodes, (N, 2, 7), and by the link's bias, (N, 2 + P)."""
    scaled, levers = state.ends(ties)
    sight = sights(ties, state)
    lengths = np.maximum(np.linalg.norm(sight, axis=1), 1e-9)
    along = sight * ((1.0 + state.biases[ties.links, 1]) / lengths)[:, None]
    outward = np.stack([-along, along], axis=1)
    by_scale = (outward * scaled).sum(axis=2, keepdims=True)
    by_nodes = np.concatenate([np.cross(scaled + levers, outward), outward, by_scale], axis=2)
    return by_nodes, _by_bias(ties, lengths)


def sights(ties: Ties, state: State) -> Array:
    """(N, 3): from each range's first radio to its second."""
    scaled, levers = state.ends(ties)
    radios = state.p[ties.nodes] + scaled + levers
    return radios[:, 1] - radios[:, 0]


def _by_bias(ties: Ties, lengths: Array) -> Array:
    return np.column_stack([np.ones(len(lengths)), lengths, ties.patterns])


def _edge_parts(edges: Edges, state: State) -> tuple[Array, Array, Array]:
    """The errors; what takes the map's vectors to the units and axes of b as measured; b - a."""
    a, b = edges.nodes.T
    from_map = transposed(state.R[a] @ edges.T_a_b[:, :3, :3])
    to_local, gap = from_map * np.exp(-state.log_scale[a])[:, None, None], state.p[b] - state.p[a]
    shift = turned(to_local, gap) - turned(
        transposed(edges.T_a_b[:, :3, :3]), edges.T_a_b[:, :3, 3]
    )
    stretch = state.log_scale[b] - state.log_scale[a] - edges.log_ratio
    return np.column_stack([logs(from_map @ state.R[b]), shift, stretch]), to_local, gap
