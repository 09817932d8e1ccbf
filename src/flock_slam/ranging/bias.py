"""Biases beyond the one that a team's radios share, each kept only if the ranges call for it.

A bias that is not there costs accuracy: it takes up what would have fixed the geometry.
"""

from dataclasses import replace

import numpy as np

from flock_slam.geometry.arrays import Array
from flock_slam.ranging.factors import range_errors, sights
from flock_slam.ranging.graph import Graph, State
from flock_slam.ranging.poses import transposed, turned
from flock_slam.ranging.solver import cost_of, optimise, sigmas_of

_OWN_OFFSET_M = 0.3
_PATTERN_SIGMAS = np.repeat([0.1, 0.003], 4)  # metres, and shares of the distance
_WORTHWHILE = 0.75  # of the cost without it
_OBSTRUCTED = 5.0  # standard deviations; such ranges cost much whatever the bias
_NOTHING = 1e-5
_ITERATIONS = 6


def with_link_offsets(graph: Graph, state: State) -> tuple[Graph, State]:
    """Each pair of radios with an offset of its own, as uncalibrated antenna delays give."""
    sigmas = graph.bias_sigmas.copy()
    sigmas[0, 0] = _OWN_OFFSET_M
    return _better(graph, state, replace(graph, bias_sigmas=sigmas), state)


def with_antenna_patterns(graph: Graph, state: State) -> tuple[Graph, State]:
    """Each pair with a bias that varies with both bearings, and in step with the distance.

    These terms span equation B.125 of Lee's thesis, whichever way the antennas are mounted.
    """
    ties, sight = graph.ties, sights(graph.ties, state)
    lengths = np.maximum(np.linalg.norm(sight, axis=1, keepdims=True), 1e-9)
    local = turned(transposed(state.R[ties.nodes]), (sight / lengths)[:, None])
    order = np.argsort(graph.bodies[ties.nodes], axis=1)  # a link is read from either end
    local, terms = np.take_along_axis(local, order[..., None], axis=1), np.zeros((len(sight), 4))
    for link in np.unique(ties.links):
        own = ties.links == link
        first, second = (_in_plane(local[own, end]) for end in (0, 1))
        terms[own] = (first[:, :, None] * second[:, None]).reshape(-1, 4)
    count = len(_PATTERN_SIGMAS)
    richer = replace(
        graph,
        ties=replace(ties, patterns=np.hstack([terms, terms * lengths])),
        bias_sigmas=np.hstack([graph.bias_sigmas, [_PATTERN_SIGMAS, np.full(count, _NOTHING)]]),
    )
    biases = np.pad(state.biases, ((0, 0), (0, count)))
    return _better(graph, state, richer, replace(state, biases=biases))


def _in_plane(directions: Array) -> Array:
    """Cosine and sine of the bearings (N, 3), from any zero, in the plane in which they turn."""
    return directions @ np.linalg.eigh(directions.T @ directions)[1][:, 1:]


def _better(graph: Graph, state: State, richer: Graph, begun: State) -> tuple[Graph, State]:
    fitted = optimise(richer, begun, _ITERATIONS, 0.01)
    # Each new unknown would gain a little from noise alone.
    unknowns = (len(state.biases) - 1) * np.count_nonzero(richer.bias_sigmas[0] > 2 * _NOTHING)
    sound = np.abs(range_errors(richer.ties, fitted)) < _OBSTRUCTED * sigmas_of(richer)
    cost, richer_cost = (
        cost_of(replace(each, ties=each.ties[sound]), found)
        for each, found in ((graph, state), (richer, fitted))
    )
    return (richer, fitted) if richer_cost + unknowns / 2 < _WORTHWHILE * cost else (graph, state)
