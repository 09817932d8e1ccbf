"""Solves a whole map's normal equations by conjugate gradients, preconditioned by submaps.

A submap is a few consecutive keyframes of one run, with a base that turns, shifts and scales them
all (Ni, Steedly and Dellaert, Tectonic SAM, 2007). In the preconditioner, images tie each keyframe
only to its base, and the bases to each other. That graph is small and sparse, and has the slow
modes of the whole map. GTSAM eliminates it, together with the IMU's and all other factors.
"""

from typing import Any

import numpy as np

from flock_slam.geometry.arrays import Array, fast_kernel
from flock_slam.server.backend.elimination import LinearGraph
from flock_slam.server.backend.motion_graph import INTRINSICS_KEY
from flock_slam.server.backend.pose_graph import POSE_KEY
from flock_slam.server.backend.problem import Problem
from flock_slam.server.backend.reduced_system import BASE_SIZE, POSE_SIZE, ReducedSystem

_BASE_KEY = ord("z") << 56  # after every other key
_SHORTEST, _MOST_SUBMAPS = 6, 300  # keyframes in one; a larger map has longer ones
_RIDGES = (0.0, 1e-10, 1e-7, 1e-4)  # shares of the diagonal, tried until GTSAM finds it regular
_LEAST_RIDGE = 1e-9  # of the bases, which are free to move all together
_LENS_SHARE = 0.01  # of what fixed poses would tell of a lens; free ones take up the rest
_MOST_ITERATIONS = 80
_STALE_ITERATIONS = 40  # with more, the next step gets a new preconditioner
# The search ends when the cost that is left to gain is this share of what it was, or this small.
_TOLERANCE, _NEGLIGIBLE = 1e-5, 1e-3


class SubmapSolver:
    def __init__(self, problem: Problem) -> None:
        self._firsts, self._lenses = problem.firsts(), list(problem.lenses)
        self._submaps = _submaps_of(problem)
        self._root: _Root | None = None
        self.iterations = 0  # of all steps so far

    def step(self, motion: LinearGraph, images: ReducedSystem, T_map_imu: Array) -> Array:
        """The Gauss-Newton step of the states, laid out as `motion` has them."""
        root = self._root = self._root or self._factorised(motion, images, T_map_imu)
        x, left = np.zeros(motion.size), motion.neg_gradient + images.neg_gradient(motion.size)
        direction = root.solve(left)
        gain, count = float(left @ direction), 0
        enough = max(_TOLERANCE * gain, _NEGLIGIBLE)
        while count < _MOST_ITERATIONS and gain > (enough if count else 0.0):
            bent, count = motion.times(direction) + images.times(direction), count + 1
            if not (curvature := float(direction @ bent)) > 0.0:
                break
            x += gain / curvature * direction
            left -= gain / curvature * bent
            eased, before = root.solve(left), gain
            gain = float(left @ eased)
            direction = eased + gain / before * direction
        self.iterations += count
        self._root = root if count < _STALE_ITERATIONS else None
        return x

    def _factorised(self, motion: LinearGraph, images: ReducedSystem, poses: Array) -> "_Root":
        by_base = _by_base(poses, self._submaps)
        own, coarse = images.coarsened(self._submaps, by_base)
        for ridge in _RIDGES[:-1]:
            try:
                return _Root(self._graph(motion, own, coarse, by_base, ridge), motion.size)
            except RuntimeError:  # how GTSAM reports a system that is nearly singular
                continue
        return _Root(self._graph(motion, own, coarse, by_base, _RIDGES[-1]), motion.size)

    def _graph(
        self, motion: LinearGraph, own: Array, coarse: Array, by_base: Array, ridge: float
    ) -> Any:
        import gtsam

        graph, factor = gtsam.GaussianFactorGraph(), gtsam.HessianFactor
        graph.push_back(motion.graph)
        if ridge:
            graph.push_back(motion.variables.ridge(ridge * motion.diagonal()))
        poses, bases = np.zeros(POSE_SIZE), np.zeros(BASE_SIZE)
        D = own[:, :POSE_SIZE, :POSE_SIZE] + np.eye(POSE_SIZE)
        cross = -D @ by_base
        inner = coarse[np.diag_indices(len(coarse))]
        np.add.at(inner, self._submaps, -by_base.swapaxes(1, 2) @ cross)
        # Units in which a base's terms are alike, as GTSAM takes a small pivot for a singularity.
        units = (np.einsum("sii->si", inner) + 1.0) ** -0.5
        empty, cross = np.zeros((BASE_SIZE, BASE_SIZE)), cross * units[self._submaps, None]
        for k, base in enumerate(self._submaps.tolist()):
            ends = POSE_KEY + k, _BASE_KEY + base
            graph.add(factor(*ends, D[k], cross[k], poses, empty, bases, 0.0))
        inner = inner * units[:, :, None] * units[:, None]
        inner += np.eye(BASE_SIZE) * (max(ridge, _LEAST_RIDGE) + units[:, None] ** 2)
        for base, block in enumerate(inner):
            graph.add(factor(_BASE_KEY + base, block, bases, 0.0))
        rows, columns = np.nonzero(np.tril(coarse[:, :, -1, -1], -1))
        between = coarse[rows, columns] * units[rows, :, None] * units[columns, None]
        for a, b, block in zip(rows.tolist(), columns.tolist(), between, strict=True):
            graph.add(factor(_BASE_KEY + a, _BASE_KEY + b, empty, block, bases, empty, bases, 0.0))
        for k in self._lenses:
            block = own[self._firsts == k, POSE_SIZE:, POSE_SIZE:].sum(axis=0)
            graph.add(factor(INTRINSICS_KEY + k, _LENS_SHARE * block, np.zeros(2), 0.0))
        return graph


class _Root:
    """A graph's square-root information matrix, whose first `size` columns are the states'."""

    def __init__(self, graph: Any, size: int) -> None:
        import gtsam

        cliques: Any = gtsam.GaussianFactorGraph(graph.eliminateMultifrontal())  # parents first
        rows, columns, entries = cliques.sparseJacobian_()  # counted from 1, and ending with b
        ends = np.cumsum([cliques.at(k).rows() for k in range(cliques.size())])
        order = np.argsort(rows, kind="stable")  # a row's first entry stays its pivot
        order = order[columns[order] <= ends[-1]]
        starts = np.searchsorted(rows[order], np.arange(1, ends[-1] + 2))
        firsts = np.append(0, ends[:-1])
        backwards = np.repeat(firsts + ends - 1, ends - firsts) - np.arange(ends[-1])
        self._matrix = backwards, starts, columns[order].astype(np.uint32) - 1, entries[order]
        self._size = size

    def solve(self, b: Array) -> Array:
        padded = np.append(b, np.zeros(len(self._matrix[0]) - self._size))
        return _substitute(*self._matrix, padded)[: self._size]


def _submaps_of(problem: Problem) -> Array:
    """Each keyframe's. A further camera's is that of the first camera."""
    length = max(_SHORTEST, -(-len(problem.runs) // _MOST_SUBMAPS))
    leads, followers = problem.ties.T
    runs = problem.runs.copy()
    runs[followers], runs[: problem.fixed] = -1, -1
    submaps, count = np.zeros(len(runs), np.int64), 0
    for run in np.unique(runs[runs >= 0]).tolist():
        rows = np.flatnonzero(runs == run)
        pieces = max(round(len(rows) / length), 1)
        submaps[rows], count = count + np.arange(len(rows)) * pieces // len(rows), count + pieces
    submaps[followers] = submaps[leads]
    submaps[: problem.fixed] = count
    return submaps


def _by_base(T_map_imu: Array, submaps: Array) -> Array:
    """Each pose's error (K, 6, 7) when its submap grows, turns or shifts about its centre."""
    back, positions = T_map_imu[:, :3, :3].swapaxes(1, 2), T_map_imu[:, :3, 3]
    sizes = np.maximum(np.bincount(submaps), 1)
    centres = np.column_stack([np.bincount(submaps, each) / sizes for each in positions.T])
    arms = positions - centres[submaps]
    J = np.zeros((len(arms), POSE_SIZE, BASE_SIZE))
    J[:, 3:, :1] = back @ arms[..., None]
    J[:, :3, 1:4] = J[:, 3:, 4:] = back
    J[:, 3:, 1:4] = back @ np.cross(arms[:, None], np.eye(3))
    return J


@fast_kernel
def _substitute(order: Array, starts: Array, columns: Array, entries: Array, b: Array) -> Array:
    """(R' R)^-1 b, in place. R's rows are sparse, and back-substitution takes them in `order`."""
    y = np.empty(len(order))
    for n in range(len(order) - 1, -1, -1):
        first, end = starts[order[n]], starts[order[n] + 1]
        y[n] = b[columns[first]] / entries[first]
        for i in range(first + 1, end):
            b[columns[i]] -= entries[i] * y[n]
    for n in range(len(order)):
        first, end, total = starts[order[n]], starts[order[n] + 1], y[n]
        for i in range(first + 1, end):
            total -= entries[i] * b[columns[i]]
        b[columns[first]] = total / entries[first]
    return b
