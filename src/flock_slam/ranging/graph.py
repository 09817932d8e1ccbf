"""The pose graph of a problem, at a chosen density of nodes, and its unknowns.

A node is a similarity: rotation, position and the log of the metres in a unit of its odometry.
Its seven steps are in that order, with rotation about the map's axes. Whatever is known of a node
(metric scale, gravity, a plane, a surveyed position) is a step that is not `free`, so one graph
serves for Sim(3), SE(3), four degrees of freedom and SE(2). An anchor is a node that only shifts.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields, replace
from typing import TypeVar

import numpy as np

from flock_slam.geometry.arrays import Array
from flock_slam.geometry.lie import inverse, transform
from flock_slam.model.samples import NS_PER_S, Trajectory
from flock_slam.ranging.odometry import joined_covariances, swerve_m
from flock_slam.ranging.poses import brackets, exps, hats, poses_between, spaced, turned
from flock_slam.ranging.problem import Problem
from flock_slam.ranging.warp import Warp

TILT, HEADING, POSITION, HEIGHT, SCALE = slice(0, 2), 2, slice(3, 6), 5, 6
_CLOSURE_SCALE_SIGMA = 0.02
# Of a bias's offset in metres, and of its share of the distance. Radios measure scale better than
# odometry does, so only surveyed anchors can show that share.
_LINK_BIAS, _TEAM_BIAS, _TEAM_BIAS_SURVEYED = (0.01, 1e-5), (0.2, 1e-5), (0.2, 0.01)
_Rows = TypeVar("_Rows", bound="_Table")


@dataclass(frozen=True)
class _Table:
    def __getitem__(self: _Rows, which: slice | Array) -> _Rows:
        return type(self)(*(getattr(self, each.name)[which] for each in fields(self)))

    def __add__(self: _Rows, more: _Rows) -> _Rows:
        columns = ((getattr(self, each.name), getattr(more, each.name)) for each in fields(self))
        return type(self)(*map(np.concatenate, columns))


@dataclass(frozen=True)
class Edges(_Table):
    """Between `nodes` (E, 2): a pose, the log of a ratio of units, and whitening (E, 7, 7)."""

    nodes: Array
    T_a_b: Array
    log_ratio: Array
    roots: Array
    is_closure: Array


@dataclass(frozen=True)
class Ties(_Table):
    """Ranges between `nodes` (N, 2). They need not fall on a node's stamp.

    Each end is at `offsets` (N, 2, 3) from its node by the odometry, plus `levers` in metres, both
    in the node's frame. `slack` is how far the odometry's word on that may be off, in metres.
    """

    nodes: Array
    offsets: Array
    levers: Array
    metres: Array
    sigmas: Array
    slack: Array
    links: Array
    patterns: Array  # (N, P): what multiplies each bias after a link's first two


@dataclass(frozen=True)
class Graph:
    """Nodes are in order of body, then of time."""

    bodies: Array
    stamps_ns: Array
    T_odom_node: Array
    free: Array  # (K, 7)
    edges: Edges
    ties: Ties
    bias_sigmas: Array  # (2, 2 + P): of a link's bias from the team's, and of the team's


@dataclass(frozen=True)
class State:
    """`biases` (L + 1, 2 + P) are each link's, then the team's: offset, share of the distance."""

    R: Array
    p: Array
    log_scale: Array
    biases: Array

    @property
    def poses(self) -> Array:
        return transform(self.R, self.p)

    def ends(self, ties: Ties) -> tuple[Array, Array]:
        """From each end's node to its radio, (N, 2, 3): the part that scales, and the lever."""
        R, scale = self.R[ties.nodes], np.exp(self.log_scale[ties.nodes])[..., None]
        return scale * turned(R, ties.offsets), turned(R, ties.levers)

    def stepped(self, steps: Array, bias_steps: Array) -> "State":
        """By the exponential of Sim(3), so that a body turned as a whole keeps its shape."""
        generator = hats(steps[:, :3]) + steps[:, SCALE, None, None] * np.eye(3)
        shift = steps[:, POSITION]
        for order in range(6, 1, -1):
            shift = steps[:, POSITION] + turned(generator, shift) / order
        R, log_scale = exps(steps[:, :3]) @ self.R, self.log_scale + steps[:, SCALE]
        return State(R, self.p + shift, log_scale, self.biases + bias_steps)

    def moved(self, nodes: Array, R: Array, t: Array, log_scale: float = 0.0) -> "State":
        """With the `nodes` of a mask (K,) carried by x -> s R x + t."""
        return replace(
            self,
            R=np.where(nodes[:, None, None], R @ self.R, self.R),
            p=np.where(nodes[:, None], np.exp(log_scale) * self.p @ R.T + t, self.p),
            log_scale=self.log_scale + log_scale * nodes,
        )


def graph_of(problem: Problem, most_nodes: int, least_gap_s: float) -> Graph:
    """A graph of about `most_nodes`, no closer in time than `least_gap_s`."""
    tracks, anchors = problem.tracks, problem.anchors
    total_ns = sum(int(np.ptp(track.path.stamps_ns)) for track in tracks)
    gap_ns = max(round(least_gap_s * NS_PER_S), total_ns // most_nodes, 1)
    rows = [spaced(track.path.stamps_ns, gap_ns) for track in tracks]
    counts = [*map(len, rows), *[1] * len(anchors)]
    bodies, paths = np.repeat(np.arange(len(counts)), counts), [track.path for track in tracks]
    stamps = [path.stamps_ns[r] for path, r in zip(paths, rows, strict=True)]
    poses = [path.poses[r] for path, r in zip(paths, rows, strict=True)]
    stamps_ns = np.concatenate([*stamps, np.zeros(len(anchors), np.int64)])
    T_odom_node = np.concatenate([*poses, np.tile(np.eye(4), (len(anchors), 1, 1))])

    def attach(ends: Array, ends_ns: Array) -> tuple[Array, Array, Array]:
        """The nearest node to each end, its pose in that node's frame, and the slack in that."""
        nodes, slack = np.searchsorted(bodies, ends), np.zeros(len(ends))
        T_node_end = np.tile(np.eye(4), (len(ends), 1, 1))
        for index, path in enumerate(paths):
            if (own := ends == index).any():
                before, after, share = brackets(stamps[index], ends_ns[own])
                nodes[own] += np.where(share > 0.5, after, before)
                T_odom_end = poses_between(path, ends_ns[own])
                T_node_end[own] = inverse(T_odom_node[nodes[own]]) @ T_odom_end
                slack[own] = swerve_m(path, ends_ns[own])
        return nodes, T_node_end, slack

    spans = problem.spans
    nodes, T_node_end, slack = attach(spans.bodies.ravel(), spans.stamps_ns.ravel())
    ties = Ties(
        nodes.reshape(-1, 2),
        T_node_end[:, :3, 3].reshape(-1, 2, 3),
        turned(T_node_end[:, :3, :3], spans.levers.reshape(-1, 3)).reshape(-1, 2, 3),
        spans.metres,
        spans.sigmas,
        np.linalg.norm(slack.reshape(-1, 2), axis=1),
        spans.links,
        np.empty((len(spans), 0)),
    )
    ends = np.array([(c.a, c.b, c.a_ns, c.b_ns) for c in problem.closures], np.int64).reshape(-1, 4)
    nodes, T_node_end, _ = attach(ends[:, :2].ravel(), ends[:, 2:].ravel())
    edges = _odometry(problem, rows, bodies, T_odom_node)
    edges += _closures(problem, nodes.reshape(-1, 2), T_node_end.reshape(-1, 2, 4, 4))
    surveyed = sum(position is not None for position in anchors.values())
    biases = np.array([_LINK_BIAS, _TEAM_BIAS_SURVEYED if surveyed >= 3 else _TEAM_BIAS])
    return Graph(bodies, stamps_ns, T_odom_node, _freedoms(problem)[bodies], edges, ties, biases)


def odometry_state(problem: Problem, graph: Graph) -> State:
    """Every track in its own frame, and each anchor where it is known to be, or at the origin."""
    p = graph.T_odom_node[:, :3, 3].copy()
    for index, position in enumerate(problem.anchors.values(), len(problem.tracks)):
        p[graph.bodies == index] = 0.0 if position is None else position
    biases = np.zeros((len(problem.link_names) + 1, 2))
    return State(graph.T_odom_node[:, :3, :3].copy(), p, np.zeros(len(p)), biases)


def warps_of(problem: Problem, graph: Graph, state: State) -> tuple[list[Warp], dict[str, Array]]:
    """What `state` makes of each track, and where it has the anchors that anything reaches."""
    nodes = graph.stamps_ns, graph.T_odom_node, state.poses, np.exp(state.log_scale)
    count, reached = len(problem.tracks), np.append(graph.ties.nodes, graph.edges.nodes)
    warps = [Warp.through(*(each[graph.bodies == body] for each in nodes)) for body in range(count)]
    anchors = enumerate(problem.anchors, len(graph.bodies) - len(problem.anchors))
    return warps, {name: state.p[node] for node, name in anchors if node in reached}


def state_from(
    problem: Problem, graph: Graph, warps: Sequence[Warp], anchors: Mapping[str, Array]
) -> State:
    """The inverse of `warps_of`, for any graph of the same tracks, however far they have grown."""
    state = odometry_state(problem, graph)
    for body, warp in enumerate(warps):
        own = graph.bodies == body
        poses = warp.path(Trajectory(graph.stamps_ns[own], graph.T_odom_node[own])).poses
        state.R[own], state.p[own] = poses[:, :3, :3], poses[:, :3, 3]
        state.log_scale[own] = np.log(warp.scales_at(graph.stamps_ns[own])) * graph.free[own, SCALE]
    for node, name in enumerate(problem.anchors, len(graph.bodies) - len(problem.anchors)):
        if name in anchors and graph.free[node].any():
            state.p[node] = anchors[name]
    return state


def _freedoms(problem: Problem) -> Array:
    free = np.zeros((len(problem.names), 7), bool)
    for row, track in zip(free, problem.tracks, strict=False):
        row[:] = True
        row[TILT], row[SCALE] = not (track.upright or problem.planar), not track.metric
    for index, position in enumerate(problem.anchors.values(), len(problem.tracks)):
        free[index, POSITION] = position is None
    free[:, HEIGHT] &= not problem.planar
    return free


def _roots(covariances: Array) -> Array:
    return np.linalg.inv(np.linalg.cholesky(covariances + 1e-14 * np.eye(7)))


def _odometry(problem: Problem, rows: list[Array], bodies: Array, T_odom_node: Array) -> Edges:
    a = np.flatnonzero(bodies[1:] == bodies[:-1])
    covariances = np.concatenate(list(map(joined_covariances, problem.tracks, rows)))
    T_a_b, count = inverse(T_odom_node[a]) @ T_odom_node[a + 1], len(a)
    nodes = np.stack([a, a + 1], axis=1)
    return Edges(nodes, T_a_b, np.zeros(count), _roots(covariances), np.zeros(count, bool))


def _closures(problem: Problem, nodes: Array, T_node_end: Array) -> Edges:
    count = len(nodes)
    T_a_b, covariances = np.empty((count, 4, 4)), np.tile(np.eye(7), (count, 1, 1))
    scales, said = np.ones(count), np.ones((count, 7))
    for row, closure in enumerate(problem.closures):
        scales[row] = closure.scale or 1.0
        T_end_node = inverse(T_node_end[row, 1])
        T_end_node[:3, 3] *= scales[row]
        T_a_b[row] = T_node_end[row, 0] @ closure.T_a_b @ T_end_node
        carry = np.kron(np.eye(2), T_node_end[row, 1, :3, :3])
        carry[3:, :3] = hats(scales[row] * T_node_end[row, 1, :3, 3]) @ carry[:3, :3]
        covariances[row, :6, :6] = carry @ closure.covariance @ carry.T
        covariances[row, 6, 6] = _CLOSURE_SCALE_SIGMA**2
        said[row, :3], said[row, 6] = closure.b < len(problem.tracks), closure.scale is not None
    roots = said[:, :, None] * _roots(covariances) * said[:, None, :]
    return Edges(nodes, T_a_b, np.log(scales), roots, np.ones(count, bool))
