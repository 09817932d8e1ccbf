"""A first estimate from nothing but the measurements.

Groups are aligned with each other as rigid bodies, over a window of time in which odometry cannot
have drifted far. The window then grows, and the graph is optimised over each new stretch of ranges.
That is tried from several windows, until two attempts end at the same best cost.
"""

from dataclasses import replace

import numpy as np
from scipy.spatial.transform import Rotation

from flock_slam.geometry.arrays import Array
from flock_slam.ranging.graph import HEADING, SCALE, TILT, Graph, State, odometry_state
from flock_slam.ranging.groups import groups_of, joined_by_closures, maps_of
from flock_slam.ranging.odometry import upward
from flock_slam.ranging.placement import Moves, Rigid, among
from flock_slam.ranging.problem import Problem
from flock_slam.ranging.solver import cost_of, optimise

# The middle of the first window, and its reach to each side, as shares of the time with ranges.
_WINDOWS = ((0.5, 1.0), (0.5, 0.12), (0.1, 0.1), (0.8, 0.05), (0.3, 0.03), (0.65, 0.25))
_GROWTH, _LONGEST_STEP = 2.0, 0.12
_ENOUGH_RANGES = 3  # for each free step of a group
_HEAT_ITERATIONS, _FINALISTS = 12, 6
_SAME_COST = 0.02
# Paths that are flat are first taken to be level with each other. Tilting them apart soaks up
# drift, so that has to explain the ranges this much better.
_TILT_HANDICAP = 1.5


def start(problem: Problem, graph: Graph) -> State:
    random = np.random.default_rng(0)
    state = joined_by_closures(graph, odometry_state(problem, graph))
    if not len(graph.ties.metres):
        return state
    level = _levelled(problem, graph, state)
    attempts: list[tuple[float, State]] = []
    for number, window in enumerate(_WINDOWS):
        grown = grow(*(level or (graph, state)), window, random)
        grown = optimise(graph, grown, 20)
        attempts.append((cost_of(graph, grown), grown))
        if level and number == 0:
            grown = optimise(graph, grow(graph, state, window, random), 20)
            attempts.append((_TILT_HANDICAP * cost_of(graph, grown) + 1.0, grown))
        attempts.sort(key=lambda attempt: attempt[0])
        if number and attempts[1][0] <= (1.0 + _SAME_COST) * attempts[0][0] + 1.0:
            break
    return attempts[0][1]


def grow(
    graph: Graph, state: State, window: tuple[float, float], random: np.random.Generator
) -> State:
    (middle, reach), (groups, free) = window, groups_of(graph)
    distances, placed = _distances(graph, middle), _seeds(graph, groups, free)
    while True:
        now = replace(graph, ties=graph.ties[distances <= reach])
        last = len(now.ties.metres) == len(distances)
        state = lay(now, state, groups, free, placed, random, least=1 if last else _ENOUGH_RANGES)
        state = optimise(among(now, _union(groups[placed])), state, 6, 0.02)
        if last:
            return state
        reach = min(_GROWTH * reach, reach + _LONGEST_STEP)


def lay(
    graph: Graph,
    state: State,
    groups: Array,
    free: Array,
    placed: Array,
    random: np.random.Generator,
    least: int,
) -> State:
    """Place each group that has `least` ranges a step to the `placed`, then challenge each one.

    `placed` (G,) is brought up to date.
    """
    ends, added = groups[:, graph.ties.nodes], []
    while True:
        settled = _union(ends[placed])
        counts = (ends & settled[None, :, ::-1]).any(axis=2).sum(axis=1) * ~placed
        merits = counts / np.maximum(free.sum(axis=1), 1)
        if merits.max() == 0 or (least > 1 and merits.max() < least):
            break
        added.append(best := int(merits.argmax()))
        placed[best] = True
        state = _placed(graph, state, groups, free, placed, best, random)
        if len(added) > 1 and free[best, HEADING]:
            moving = placed & free.any(axis=1)
            rigid = Rigid(
                among(graph, _union(groups[placed])), state, *(groups[moving], free[moving])
            )
            state = rigid.applied(rigid.fitted(rigid.unmoved())[0], 0)
    for group in np.flatnonzero(placed & free.any(axis=1)) if placed.sum() > 2 else ():
        state = _placed(graph, state, groups, free, placed, int(group), random)
    return state


def _placed(
    graph: Graph,
    state: State,
    groups: Array,
    free: Array,
    placed: Array,
    group: int,
    random: np.random.Generator,
) -> State:
    """With one group where it best fits the other placed ones, which may gain their scale by it."""
    graph, others = among(graph, _union(groups[placed])), placed.copy()
    others[group] = False
    crossing = groups[group][graph.ties.nodes].sum(axis=1) == 1
    if not crossing.any():
        return state
    others &= groups[:, graph.ties.nodes[crossing].ravel()].any(axis=1)
    moving, steps = groups[[group]], free[[group]]
    if others.sum() == 1 and free[others, SCALE].all():
        moving, steps = (
            np.vstack([moving, groups[others]]),
            np.vstack([steps, np.arange(7) == SCALE]),
        )
    rigid = Rigid(graph, state, moving, steps)
    moves, errors = rigid.fitted(rigid.scattered(random), _HEAT_ITERATIONS)
    finalists = np.union1d(0, np.argsort(rigid.costs(errors))[:_FINALISTS])
    moves, errors = rigid.fitted(Moves(*(each[finalists] for each in vars(moves).values())))
    costs = rigid.costs(errors)
    costs[0] -= 1e-3 * (1.0 + costs[0])  # of equals, it stays where it is
    return rigid.applied(moves, int(np.nanargmin(costs)))


def _seeds(graph: Graph, groups: Array, free: Array) -> Array:
    """In each map, the surveyed anchors, or else the track that knows most and has most ranges."""
    maps, seeds = maps_of(graph)[groups.argmax(axis=1)], np.zeros(len(groups), bool)
    counts = groups[:, graph.ties.nodes].sum(axis=(1, 2))
    order = np.lexsort((-counts, free.sum(axis=1), ~free[:, HEADING], free.any(axis=1)))
    seeds[order[np.unique(maps[order], return_index=True)[1]]] = True
    return seeds


def _distances(graph: Graph, middle: float) -> Array:
    """How far each range is from the middle of the window, as a share of its tracks' ranges.

    A track that has none at that time begins from those nearest to it.
    """
    nodes = graph.ties.nodes
    moves, stamps_ns = graph.free[nodes, HEADING], graph.stamps_ns[nodes]
    distances = np.zeros(nodes.shape)
    for body in np.unique(graph.bodies[nodes[moves]]):
        own = graph.bodies[nodes] == body
        times, middle_ns = np.sort(stamps_ns[own]), np.quantile(stamps_ns[moves], middle)
        ranks = np.searchsorted(times, stamps_ns[own]) - np.searchsorted(times, middle_ns)
        distances[own] = np.abs(ranks) / len(times)
    return distances.max(axis=1)


def _levelled(problem: Problem, graph: Graph, state: State) -> tuple[Graph, State] | None:
    """With every flat path laid level and held so; None if that changes nothing."""
    held = graph.free.copy()
    for group, free in zip(*groups_of(graph), strict=True):
        first = int(group.argmax())
        if free[TILT].any() and (up := upward(problem.tracks[graph.bodies[first]])) is not None:
            up = state.R[first] @ graph.T_odom_node[first, :3, :3].T @ up
            turn = Rotation.align_vectors([[0.0, 0.0, 1.0]], [up])[0].as_matrix()
            state, held[group, TILT] = state.moved(group, turn, np.zeros(3)), False
    return None if (held == graph.free).all() else (replace(graph, free=held), state)


def _union(masks: Array) -> Array:
    return np.asarray(masks.any(axis=0))
