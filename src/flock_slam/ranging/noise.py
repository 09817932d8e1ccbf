"""How much a range is worth, and how much the odometry."""

from dataclasses import replace

import numpy as np

from flock_slam.geometry.arrays import Array
from flock_slam.ranging.factors import range_errors
from flock_slam.ranging.graph import Graph, State
from flock_slam.ranging.solver import odometry_excess, optimise

_USUAL_M = 0.1  # of UWB, close by
_DOUBLES_M = 60.0  # at this distance the variance has doubled
_LEAST_M = 0.02
_MAD_TO_SIGMA = 1.4826
_ROUNDS, _MOST_EXCESS = 3, 2.0
_MOST_TRUST = 2.0  # noise shrinks once, by at most this: too much trust costs more than too little
_FEW = 20
_MOST_CORRELATION = 0.95


def usual_sigmas(sigmas: Array, metres: Array) -> Array:
    """The `sigmas`, and those of a usual radio where they are 0."""
    return np.where(sigmas > 0.0, sigmas, _USUAL_M * np.hypot(1.0, metres / _DOUBLES_M))


def with_learnt_noise(graph: Graph, state: State, given: Array, lasting: bool = True) -> Graph:
    """Sigmas scaled to the errors that `state` leaves. Those `given` (N,) can only grow."""
    ties = graph.ties
    usual, errors = usual_sigmas(given, ties.metres), range_errors(ties, state)
    sigmas = usual.copy()
    for rows in (given > 0.0, given <= 0.0):
        if rows.sum() >= _FEW:
            sigmas[rows] *= _MAD_TO_SIGMA * np.median(np.abs(errors[rows]) / usual[rows])
    if lasting and (rows := given <= 0.0).sum() >= _FEW:
        sigmas[rows] *= _persistence(
            errors[rows] / np.maximum(sigmas[rows], 1e-9), ties.links[rows]
        )
    return replace(
        graph, ties=replace(ties, sigmas=np.maximum(sigmas, np.maximum(given, _LEAST_M)))
    )


def with_learnt_drift(graph: Graph, state: State) -> tuple[Graph, State]:
    """With the odometry's noise scaled, if the ranges move it far more or less than that allows."""
    trust = 1.0
    for _ in range(_ROUNDS):
        excess = odometry_excess(graph, state)
        if abs(np.log(excess)) < np.log(_MOST_EXCESS) or excess < 1.0 < trust:
            break
        trust = min(excess**-0.5, _MOST_TRUST)
        edges = graph.edges
        factors = np.where(edges.is_closure, 1.0, trust)[:, None, None]
        graph = replace(graph, edges=replace(edges, roots=edges.roots * factors))
        state = optimise(graph, state, 10)
    return graph, state


def _persistence(errors: Array, links: Array) -> float:
    """Errors that last from range to range average out as slowly as ones this much larger."""
    series = np.clip(errors[np.argsort(links, kind="stable")], -3.0, 3.0)
    correlation = series[1:] @ series[:-1] / max(series @ series, 1e-9)
    correlation = np.clip(correlation, 0.0, _MOST_CORRELATION)
    return float(np.sqrt((1.0 + correlation) / (1.0 - correlation)))
