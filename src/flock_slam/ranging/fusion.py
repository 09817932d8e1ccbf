"""Odometry, ranges and closures in; one frame, and what is unobservable in it, out."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from flock_slam.geometry.arrays import Array
from flock_slam.model.ranges import LinkFit, RangeResult
from flock_slam.model.samples import Trajectory
from flock_slam.ranging.bias import with_antenna_patterns, with_link_offsets
from flock_slam.ranging.factors import biases_at, edge_errors, range_errors
from flock_slam.ranging.graph import (
    HEADING,
    TILT,
    Graph,
    State,
    graph_of,
    state_from,
    warps_of,
)
from flock_slam.ranging.ground import crossings
from flock_slam.ranging.groups import maps_of, surveyed_in
from flock_slam.ranging.noise import usual_sigmas, with_learnt_drift, with_learnt_noise
from flock_slam.ranging.observability import Certainty, certainties
from flock_slam.ranging.placement import fair_sample
from flock_slam.ranging.problem import Problem
from flock_slam.ranging.solver import cost_of, optimise, sigmas_of
from flock_slam.ranging.start import start
from flock_slam.ranging.warp import Warp

# Most nodes, the least seconds between them, and most ranges.
_COARSE, _QUICK, _FINE = (240, 0.5, 1500), (400, 0.5, 2000), (3000, 0.25, 100_000)
_OUTLIER = 4.0  # standard deviations
_OUTLIER_SIGMAS = 5.0  # times a range's stated deviation, or a usual radio's
_NOT_METRIC_COST, _NOT_METRIC_SCALE = 0.5, 0.1
_GROUND_COST = 1.3  # a common ground may make the ranges fit this much worse


@dataclass(frozen=True)
class Fused:
    """`warps` are by track, and `maps` and `certainties` by body. A map is named by its first body.

    For each range of the problem: by how much it reads longer than the paths and its bias explain,
    that bias, and the standard deviation that it was given.
    """

    problem: Problem
    warps: Sequence[Warp]
    anchors: Mapping[str, Array]
    maps: Sequence[int]
    certainties: Sequence[Certainty]
    errors_m: Array
    biases_m: Array
    sigmas_m: Array
    notes: Sequence[str] = ()

    @property
    def paths(self) -> list[Trajectory]:
        tracks = self.problem.tracks
        return [warp.path(track.path) for warp, track in zip(self.warps, tracks, strict=True)]

    @property
    def outliers(self) -> Array:
        return np.abs(self.errors_m) > _OUTLIER * self.sigmas_m

    def is_metric(self, track: int) -> bool:
        return "scale" not in self.certainties[track].unobservable

    def is_surveyed(self, body: int) -> bool:
        """Whether its map's frame is that of surveyed anchors."""
        anchors = zip(self.problem.anchors.values(), self.maps[len(self.warps) :], strict=True)
        return sum(p is not None and label == self.maps[body] for p, label in anchors) > 1

    def doubts(self) -> list[str]:
        """Warnings of what is unobservable, ambiguous or badly fitted."""
        problem, count = self.problem, len(self.problem.tracks)
        names = [f"anchor {n}" if body >= count else n for body, n in enumerate(problem.names)]
        lines = [each.warning(name) for name, each in zip(names, self.certainties, strict=True)]
        lines += [
            f"nothing ties {name} to {names[0]}, so it stays in a frame of its own"
            for name, label in zip(names[:count], self.maps, strict=False)
            if label != self.maps[0]
        ]
        residuals = np.abs(self.errors_m) / usual_sigmas(problem.spans.sigmas, problem.spans.metres)
        if 3 * np.count_nonzero(residuals > _OUTLIER_SIGMAS) > len(residuals):
            miss_m = np.quantile(np.abs(self.errors_m), 2 / 3)
            lines.append(
                f"a third of the ranges miss the paths by {miss_m:.1f} m or more; check the tags' "
                "names, the anchors' positions and the clocks, or state the ranges' sigma"
            )
        return [line for line in dict.fromkeys(lines) if line]

    def summary(self) -> RangeResult:
        spans, links = self.problem.spans, []
        for link, names in enumerate(self.problem.link_names):
            if (own := spans.links == link).any():
                stamps_ns, bias_m = spans.stamps_ns[own].max(axis=1), self.biases_m[own].mean()
                series = spans.metres[own], self.errors_m[own], self.outliers[own]
                links.append(LinkFit(names, stamps_ns, *series, float(bias_m)))
        maps = dict(zip(self.problem.anchors, self.maps[len(self.warps) :], strict=True))
        anchors = {name: (maps[name], position) for name, position in self.anchors.items()}
        return RangeResult(tuple(links), anchors, tuple(self.doubts()))


@dataclass(frozen=True)
class Guess:
    """Where an earlier fusion put every track and every anchor that has ranges."""

    warps: Sequence[Warp]
    anchors: Mapping[str, Array]


@dataclass(frozen=True)
class FusionJob:
    """The arguments of `fuse`, for a worker process."""

    problem: Problem
    guess: Guess | None
    quick: bool

    @property
    def observations(self) -> int:
        """About as many observations as would keep a bundle adjustment busy for as long."""
        return 2_000 if self.guess else 25_000


def run_job(job: FusionJob) -> Fused:
    return fuse(job.problem, job.guess, job.quick)


def fuse(problem: Problem, guess: Guess | None = None, quick: bool = False) -> Fused:
    """With a `guess` there is no search for a start. A `quick` fusion is for use in flight."""
    notes: list[str] = []
    problem = problem.without_silent_surveys()
    if guess is None:
        problem, guess = _started(problem, notes)
    graph, given = _graph(problem, *(_QUICK if quick else _FINE))
    state = optimise(graph, state_from(problem, graph, guess.warps, guess.anchors), 10)
    if len(given) and not quick:
        graph = with_learnt_noise(graph, state, given, lasting=False)
        graph, state = with_learnt_drift(graph, optimise(graph, state, 10))
        graph, state = with_link_offsets(graph, state)
        graph, state = with_antenna_patterns(graph, state)
    for _ in range((1 if quick else 2) if len(given) else 0):
        graph = with_learnt_noise(graph, state, given)
        state = optimise(graph, state, 4 if quick else 20, 1e-3 if quick else 3e-4)
    state, grounded = _on_one_ground(problem, graph, state)
    if grounded.any():
        notes.append("vehicles whose paths cross are taken to drive on one ground")
    sure, state = certainties(graph, state, grounded), _framed(graph, state)
    warps, anchors = warps_of(problem, graph, state)
    maps = maps_of(graph)[np.unique(graph.bodies, return_index=True)[1]].tolist()
    if len(given) < len(problem.spans):  # it holds a sample; so does the result
        problem = _thinned(problem, (_QUICK if quick else _FINE)[2])
    errors, biases = (
        -range_errors(graph.ties, state),
        biases_at(graph.ties, state, graph.ties.metres),
    )
    return Fused(problem, warps, anchors, maps, sure, errors, biases, sigmas_of(graph), notes)


def _thinned(problem: Problem, most: int) -> Problem:
    return replace(problem, spans=problem.spans[fair_sample(problem.spans.links, most)])


def _graph(problem: Problem, nodes: int, gap_s: float, ranges: int) -> tuple[Graph, Array]:
    """The graph, and the standard deviations that its ranges came with."""
    graph = graph_of(_thinned(problem, ranges), nodes, gap_s)
    ties = graph.ties
    usual = replace(ties, sigmas=usual_sigmas(ties.sigmas, ties.metres))
    return replace(graph, ties=usual), ties.sigmas


def _started(problem: Problem, notes: list[str]) -> tuple[Problem, Guess]:
    """A start, and the problem with each track known to be metric or not."""

    def attempt(metric: Sequence[bool]) -> tuple[Problem, Guess, float]:
        tracks = [replace(t, metric=m) for t, m in zip(problem.tracks, metric, strict=True)]
        graph = _graph(taken := replace(problem, tracks=tracks), *_COARSE)[0]
        state = start(taken, graph)
        return taken, Guess(*warps_of(taken, graph, state)), cost_of(graph, state)

    taken, guess, cost = attempt([track.metric is not False for track in problem.tracks])
    if any(track.metric is None for track in problem.tracks):
        _, loose, loose_cost = attempt([bool(track.metric) for track in problem.tracks])
        if loose_cost + 10.0 < _NOT_METRIC_COST * cost:
            tracks = list(taken.tracks)
            for index, (track, warp) in enumerate(zip(problem.tracks, loose.warps, strict=True)):
                if track.metric is None and np.abs(np.log(warp.scales)).mean() > _NOT_METRIC_SCALE:
                    tracks[index] = replace(track, metric=False)
                    notes.append(
                        f"the odometry of {track.name} is not in metres, so its scale is "
                        f"estimated: {np.median(warp.scales):.3g} m a unit"
                    )
            return replace(problem, tracks=tracks), loose
    return taken, guess


def _on_one_ground(problem: Problem, graph: Graph, state: State) -> tuple[State, Array]:
    """With crossing paths at one height, if the ranges allow; and which nodes that holds."""
    level, grounded = state, np.zeros(len(graph.bodies), bool)
    for _ in range(2):
        edges = crossings(problem, graph, level, maps_of(graph))
        if not len(edges.nodes):
            return state, grounded
        level = optimise(replace(graph, edges=graph.edges + edges), level, 12, 3e-4)
    both = replace(graph, edges=graph.edges + edges)
    apart = np.median(np.abs(edge_errors(edges, level)[:, 0])) > _OUTLIER
    if apart or cost_of(both, level) > _GROUND_COST * cost_of(graph, state) + 10.0:
        return state, grounded
    return level, np.isin(graph.bodies, graph.bodies[edges.nodes])


def _framed(graph: Graph, state: State) -> State:
    """Each map in the frame of its surveyed anchors, or else as near to its first track's."""
    maps = maps_of(graph)
    for label in np.unique(maps[graph.free[:, HEADING]]):
        own = maps == label
        surveyed = np.flatnonzero(own & surveyed_in(graph))
        if len(surveyed) < 2:
            tracks = own & graph.free[:, HEADING]
            tracks = own & graph.free[:, HEADING]
            first = np.lexsort((graph.free[:, TILT].any(axis=1), ~tracks))[0]
            R = graph.T_odom_node[first, :3, :3] @ state.R[first].T
            there = np.exp(state.log_scale[first]) * graph.T_odom_node[first, :3, 3]
            pivot, there = (state.p[surveyed[0]],) * 2 if len(surveyed) else (state.p[first], there)
            state = state.moved(own, R, there - R @ pivot)
    return state
