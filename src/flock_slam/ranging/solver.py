"""Levenberg-Marquardt on a graph under robust losses. GTSAM eliminates each linearisation."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from flock_slam.geometry.arrays import Array
from flock_slam.optim.levenberg_marquardt import Damping, minimise
from flock_slam.ranging.factors import edge_errors, edge_jacobians, range_errors, range_jacobians
from flock_slam.ranging.graph import POSITION, Graph, State

# Widths of Cauchy losses, in standard deviations.
RANGE_WIDTH = 2.5
CLOSURE_WIDTH = 4.0
_ODOMETRY_WIDTH = 4.0  # of a Huber loss: odometry slips, but never lets go
_SMALL = 1e-3  # of a step, so that it is linear
_PRIOR_SQUARES = 5.0  # added to both sums of squares, which say little while they are small
_DAMPING = Damping(first=1.0, shrink=8.0, grow=30.0, least=1e-3, most=1e9)


@dataclass(frozen=True)
class _Errors:
    """In standard deviations."""

    edges: Array
    ranges: Array
    biases: Array

    @staticmethod
    def of(graph: Graph, state: State) -> "_Errors":
        links, team = state.biases[:-1], state.biases[-1:]
        return _Errors(
            edge_errors(graph.edges, state),
            range_errors(graph.ties, state) / sigmas_of(graph),
            np.concatenate([(links - team) / graph.bias_sigmas[0], team / graph.bias_sigmas[1]]),
        )

    def weighed(self, graph: Graph, widths: tuple[float, float]) -> tuple[float, Array, Array]:
        """The cost, and the weights of edges and of ranges."""
        norms, is_closure = np.linalg.norm(self.edges, axis=1), graph.edges.is_closure
        closure_costs, closure_weights = _cauchy(norms, widths[1])
        range_costs, range_weights = _cauchy(self.ranges, widths[0])
        held = np.minimum(norms, _ODOMETRY_WIDTH)
        costs = np.where(is_closure, closure_costs, held * (norms - held / 2))
        slips = _ODOMETRY_WIDTH / np.maximum(norms, _ODOMETRY_WIDTH)
        total = costs.sum() + range_costs.sum() + 0.5 * (self.biases**2).sum()
        return float(total), np.where(is_closure, closure_weights, slips), range_weights

    def widths(self, graph: Graph) -> tuple[float, float]:
        """Wide while most errors are, so that a poor start still converges."""
        closures = np.linalg.norm(self.edges[graph.edges.is_closure], axis=1)
        usual = [float(np.median(np.abs(e))) if len(e) else 0.0 for e in (self.ranges, closures)]
        return max(RANGE_WIDTH, 2.0 * usual[0]), max(CLOSURE_WIDTH, usual[1])


_Estimate = tuple[State, _Errors]


def sigmas_of(graph: Graph) -> Array:
    return np.hypot(graph.ties.sigmas, graph.ties.slack)


def cost_of(graph: Graph, state: State) -> float:
    return _Errors.of(graph, state).weighed(graph, (RANGE_WIDTH, CLOSURE_WIDTH))[0]


def optimise(graph: Graph, state: State, iterations: int, tolerance: float = 1e-3) -> State:
    """Stops once an iteration gains less than the share `tolerance` of the cost."""
    if not graph.free.any():
        return state

    def linearise(at: _Estimate) -> tuple[float, Callable[[float], tuple[float, _Estimate] | None]]:
        state, errors = at
        widths = errors.widths(graph)
        cost, *weights = errors.weighed(graph, widths)
        system = _System(graph, state, errors, *weights)

        def step(damping: float) -> tuple[float, _Estimate] | None:
            if (steps := system.solve(damping)) is None:
                return None
            trial = state.stepped(*steps)
            trial_errors = _Errors.of(graph, trial)
            return trial_errors.weighed(graph, widths)[0], (trial, trial_errors)

        return cost, step

    first = state, _Errors.of(graph, state)
    return minimise(
        first, linearise, _DAMPING, lambda cost: tolerance * max(cost, 1.0), iterations
    )[0]


def odometry_excess(graph: Graph, state: State) -> float:
    """At an optimum: the odometry's squared errors, over what its stated noise would leave.

    What it would leave is found by solving once more, with every error drawn from that noise.
    """
    random, errors = np.random.default_rng(0), _Errors.of(graph, state)
    drawn = _Errors(*(_SMALL * random.normal(size=each.shape) for each in vars(errors).values()))
    weights = errors.weighed(graph, errors.widths(graph))[1:]
    if (steps := _System(graph, state, drawn, *weights).solve(1.0)) is None:
        return 1.0
    edges, own = graph.edges, ~graph.edges.is_closure
    left = (drawn.edges + edge_errors(edges, state.stepped(*steps)) - errors.edges) / _SMALL
    counted = graph.free[edges.nodes[:, 1]] & own[:, None]
    # Tilt is fixed about the map's axes and errs about the body's, so then no turn is counted.
    counted[:, :3] &= (counted[:, :3].all(axis=1) | ~counted[:, 5])[:, None]
    return float(
        ((errors.edges[counted] ** 2).sum() + _PRIOR_SQUARES)
        / ((left[counted] ** 2).sum() + _PRIOR_SQUARES)
    )


class _System:
    """A linearisation as a GTSAM graph. Nodes are keys from 0, and biases follow."""

    def __init__(
        self, graph: Graph, state: State, errors: _Errors, edge_weights: Array, weights: Array
    ) -> None:
        import gtsam

        self._factors, self._count = gtsam.GaussianFactorGraph(), len(graph.free)
        self._used = graph.free.any(axis=0)
        self._free, self._biases = graph.free[:, self._used], len(state.biases)
        # Damping weighs a turn of one radian as a shift across the whole scene.
        self._units = np.ones(7)
        self._units[POSITION] = 1.0 / max(float(np.linalg.norm(state.p.std(axis=0))), 1.0)
        self._add_edges(graph, state, errors.edges, np.sqrt(edge_weights))
        self._add_ranges(graph, state, errors.ranges, np.sqrt(weights))
        team, link = self._count + self._biases - 1, np.diag(1.0 / graph.bias_sigmas[0])
        for key, error in enumerate(errors.biases[:-1], self._count):
            self._factors.add(key, link, team, -link, -error)
        self._factors.add(team, np.diag(1.0 / graph.bias_sigmas[1]), -errors.biases[-1])

    def solve(self, damping: float) -> tuple[Array, Array] | None:
        """Steps of nodes and biases; None if so little damping leaves them undetermined."""
        import gtsam

        damped = gtsam.GaussianFactorGraph()
        damped.push_back(self._factors)
        roots = np.sqrt(damping / self._count) * self._units[self._used]
        blocks, zero = np.where(self._free, roots, 1.0)[:, None] * np.eye(len(roots)), 0.0 * roots
        for key, block in enumerate(blocks):
            damped.add(key, block, zero)
        try:
            solution: Any = damped.optimize()
        except RuntimeError:
            return None
        vector = solution.vector(list(range(self._count + self._biases)))
        steps = np.zeros((self._count, 7))
        steps[:, self._used] = vector[: self._free.size].reshape(self._free.shape) * self._free
        if not np.abs(steps * self._units).max() < 2.0:  # far past where a linearisation holds
            return None
        return steps, vector[self._free.size :].reshape(self._biases, -1)

    def _add_edges(self, graph: Graph, state: State, errors: Array, roots: Array) -> None:
        nodes = graph.edges.nodes
        J = edge_jacobians(graph.edges, state)[..., self._used] * self._free[nodes][:, :, None]
        J, neg_gradients = J * roots[:, None, None, None], -errors * roots[:, None]
        for (a, b), (by_a, by_b), neg_gradient in zip(
            nodes.tolist(), J, neg_gradients, strict=True
        ):
            if a != b:
                self._factors.add(a, by_a, b, by_b, neg_gradient)

    def _add_ranges(self, graph: Graph, state: State, errors: Array, roots: Array) -> None:
        """Ranges that share their nodes and link make one factor."""
        ties, neg_gradients = graph.ties, -errors * roots
        by_nodes, by_bias = range_jacobians(ties, state)
        roots = roots / sigmas_of(graph)
        by_nodes = by_nodes[..., self._used] * self._free[ties.nodes] * roots[:, None, None]
        keys = np.column_stack([ties.nodes, self._count + ties.links])
        order = np.lexsort(keys.T)
        keys, by_a, by_b, neg_gradients = (
            keys[order],
            by_nodes[order, 0],
            by_nodes[order, 1],
            neg_gradients[order],
        )
        by_bias = (by_bias * roots[:, None])[order]
        firsts = np.flatnonzero(np.diff(keys, axis=0, prepend=-1).any(axis=1))
        ends = [*firsts[1:].tolist(), len(keys)]
        for (a, b, link), i, j in zip(keys[firsts].tolist(), firsts.tolist(), ends, strict=False):
            self._factors.add(a, by_a[i:j], b, by_b[i:j], link, by_bias[i:j], neg_gradients[i:j])


def _cauchy(errors: Array, width: float) -> tuple[Array, Array]:
    """Costs and weights."""
    squares = (errors / width) ** 2
    return 0.5 * width**2 * np.log1p(squares), 1.0 / (1.0 + squares)
