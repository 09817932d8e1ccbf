"""Sparse pieces of a Gauss-Newton step over a whole map, for unknowns that GTSAM lacks."""

from bisect import bisect_left
from itertools import pairwise
from typing import Any

import numpy as np
from scipy import sparse

from flock_slam.geometry.arrays import Array, fast_kernel
from flock_slam.server.backend.pose_graph import POSE_KEY
from flock_slam.server.backend.problem import Problem
from flock_slam.server.backend.reduced_system import orthonormalise

_POINT_STEP = 0.3  # of its distance: damps a point whose depth is hardly known
_STATE_STEP = 10.0  # in any unit: damps a state that nothing holds


class Variables:
    """The columns of some GTSAM values, in order of key."""

    def __init__(self, values: Any) -> None:
        import gtsam

        self._keys, zeros = sorted(values.keys()), values.zeroVectors()
        sizes = [zeros.dim(key) for key in self._keys]
        self._starts = np.cumsum([0, *sizes]).tolist()
        self.size = self._starts[-1]
        self.damping = gtsam.GaussianFactorGraph()  # which also gives every variable its columns
        unit = gtsam.noiseModel.Unit.Create
        terms = {n: (np.eye(n) / _STATE_STEP, np.zeros(n), unit(n)) for n in set(sizes)}
        for key, size in zip(self._keys, sizes, strict=True):
            self.damping.add(gtsam.JacobianFactor(key, *terms[size]))

    def column_of(self, key: int) -> int:
        return int(self._starts[bisect_left(self._keys, key)])

    def pose_columns(self, count: int) -> Array:
        """The first column of each of `count` keyframes' poses."""
        return self.column_of(POSE_KEY) + 6 * np.arange(count)

    def ridge(self, diagonal: Array) -> Any:
        """Factors that add this to the Hessian."""
        import gtsam

        graph = gtsam.GaussianFactorGraph()
        for key, (first, end) in zip(self._keys, pairwise(self._starts), strict=True):
            graph.add(
                gtsam.HessianFactor(key, np.diag(diagonal[first:end]), np.zeros(end - first), 0.0)
            )
        return graph

    def retracted(self, values: Any, step: Array) -> Any:
        import gtsam

        delta = gtsam.VectorValues()
        for key, (first, end) in zip(self._keys, pairwise(self._starts), strict=True):
            delta.insert(key, step[first:end])
        return values.retract(delta)


class LinearGraph:
    """A GTSAM graph linearised at `values`, and its normal equations."""

    def __init__(self, graph: Any, values: Any, variables: Variables) -> None:
        self.graph, self.size = graph.linearize(values), variables.size
        self.variables = variables
        self.graph.push_back(variables.damping)
        rows, columns, entries = self.graph.sparseJacobian_()  # counted from 1, and ending with b
        rows, columns = rows.astype(np.int32) - 1, columns.astype(np.int32) - 1
        own, b = columns < self.size, np.zeros(rows.max() + 1)
        b[rows[~own]] = entries[~own]
        self._J = sparse.coo_matrix((entries[own], (rows[own], columns[own])), (len(b), self.size))
        self._transposed = self._J.T
        self.neg_gradient: Array = self._transposed @ b

    def times(self, x: Array) -> Array:
        """The Hessian's product with a step."""
        return np.asarray(self._transposed @ (self._J @ x))

    def diagonal(self) -> Array:
        return np.bincount(self._J.col, np.square(self._J.data), self.size)

    def hessian(self) -> Any:
        return self._transposed.tocsr() @ self._J.tocsr()


class PointElimination:
    """The Schur complement of a problem's points, given their whitened Jacobians (N, R, 3).

    `blocks` (N, R, C) are those by the other unknowns, at `columns` (N, C): a pose's six, then any
    from `size` on, which are few.
    """

    def __init__(self, by_point: Array, blocks: Array, columns: Array, problem: Problem) -> None:
        seen, self._blocks, self._columns = problem.observations, blocks, columns
        self._keyframes, self._basis = seen.keyframe, np.ascontiguousarray(by_point)
        self._starts = np.searchsorted(seen.point, np.arange(len(problem.positions) + 1))
        eyes = problem.states.T_map_imu[seen.keyframe[self._starts[1:] - 1], :3, 3]
        squares = np.maximum(np.square(problem.positions - eyes).sum(axis=1), 1e-4)
        self._roots = orthonormalise(self._basis, self._starts, 1.0 / (_POINT_STEP**2 * squares))

    def reduced(self, residuals: Array, size: int, few: int) -> tuple[Any, Array, Array]:
        """The sparse Hessian of the first `size` unknowns, the dense rows of the `few` after them,
        and the negative gradient of all."""
        given = self._blocks, self._columns, self._basis, residuals, self._keyframes, self._starts
        corners, blocks, border, neg_gradient = _reduce(*given, size, few)
        rows, columns = (
            corners[:, k, None] + each.ravel() for k, each in enumerate(np.indices((6, 6)))
        )
        half = sparse.csr_matrix((blocks.ravel(), (rows.ravel(), columns.ravel())), (size, size))
        return half + half.T, border, neg_gradient

    def steps(self, residuals: Array, step: Array) -> Array:
        """The points' steps (P, 3) that go with that of the other unknowns."""
        left = residuals - np.einsum("nrc,nc->nr", self._blocks, step[self._columns])
        taken = np.add.reduceat(np.einsum("nr,nri->ni", left, self._basis), self._starts[:-1])
        return np.asarray(np.einsum("pi,pij->pj", taken, self._roots))


@fast_kernel
def _reduce(
    J: Array,
    columns: Array,
    B: Array,
    residuals: Array,
    keyframes: Array,
    starts: Array,
    size: int,
    few: int,
) -> tuple[Array, Array, Array, Array]:
    """Each pair of poses has one block, with the row and column of its corner. It is to be added
    to its own transpose."""
    slots, count, most = np.zeros((keyframes.max() + 1, keyframes.max() + 1), np.int32), 0, 0
    for point in range(len(starts) - 1):
        most = max(most, starts[point + 1] - starts[point])
        for i in range(starts[point], starts[point + 1]):
            for j in range(starts[point], starts[point + 1]):
                if keyframes[j] <= keyframes[i] and not slots[keyframes[i], keyframes[j]]:
                    slots[keyframes[i], keyframes[j]], count = count + 1, count + 1
    corners, blocks = np.empty((count, 2), np.int64), np.zeros((count, 6, 6))
    border, neg_gradient = np.zeros((few, size + few)), np.zeros(size + few)
    W, shared, taken = np.empty((most, 3, 6)), np.zeros((few, 3)), np.empty(3)
    for point in range(len(starts) - 1):
        first, end = starts[point], starts[point + 1]
        W[: end - first], shared[:], taken[:] = 0.0, 0.0, 0.0
        for i in range(first, end):
            own = blocks[slots[keyframes[i], keyframes[i]] - 1]
            for row in range(J.shape[1]):
                for n in range(3):
                    taken[n] += B[i, row, n] * residuals[i, row]
                for a in range(J.shape[2]):
                    slope, at = J[i, row, a], columns[i, a]
                    neg_gradient[at] += slope * residuals[i, row]
                    if a < 6:
                        for n in range(3):
                            W[i - first, n, a] += B[i, row, n] * slope
                        for b in range(6):
                            own[a, b] += 0.5 * slope * J[i, row, b]
                    elif slope:
                        for n in range(3):
                            shared[at - size, n] += B[i, row, n] * slope
                        for b in range(J.shape[2]):
                            border[at - size, columns[i, b]] += slope * J[i, row, b]
        for i in range(first, end):
            X = W[i - first]
            for a in range(6):
                neg_gradient[columns[i, a]] -= (
                    X[0, a] * taken[0] + X[1, a] * taken[1] + X[2, a] * taken[2]
                )
            for j in range(first, end):
                if keyframes[j] <= keyframes[i]:
                    slot, Y = slots[keyframes[i], keyframes[j]] - 1, W[j - first]
                    corners[slot, 0], corners[slot, 1] = columns[i, 0], columns[j, 0]
                    share = 0.5 if keyframes[j] == keyframes[i] else 1.0
                    for a in range(6):
                        u, v, w = share * X[0, a], share * X[1, a], share * X[2, a]
                        for b in range(6):
                            blocks[slot, a, b] -= u * Y[0, b] + v * Y[1, b] + w * Y[2, b]
        for a in range(few):
            u, v, w = shared[a, 0], shared[a, 1], shared[a, 2]
            if u or v or w:
                neg_gradient[size + a] -= u * taken[0] + v * taken[1] + w * taken[2]
                for b in range(few):
                    border[a, size + b] -= u * shared[b, 0] + v * shared[b, 1] + w * shared[b, 2]
                for i in range(first, end):
                    for b in range(6):
                        X = W[i - first]
                        border[a, columns[i, b]] -= u * X[0, b] + v * X[1, b] + w * X[2, b]
    return corners, blocks, border, neg_gradient
