"""Sparse pieces of a Gauss-Newton step over a whole map, for unknowns that GTSAM lacks."""

from bisect import bisect_left
from itertools import pairwise
from typing import Any

import numpy as np
from scipy import sparse

from flock_slam.geometry.arrays import Array
from flock_slam.server.backend.pose_graph import POSE_KEY
from flock_slam.server.backend.problem import Problem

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

    def hessian(self) -> Any:
        return self._transposed.tocsr() @ self._J.tocsr()


class PointElimination:
    """The Schur complement of a problem's points, given their whitened Jacobians (N, R, 3)."""

    def __init__(self, by_point: Array, problem: Problem) -> None:
        seen, count = problem.observations, len(problem.positions)
        offsets = problem.positions[seen.point] - problem.states.T_map_imu[seen.keyframe, :3, 3]
        squares, H = np.ones(count), np.zeros((count, 3, 3))
        squares[seen.point] = np.maximum(np.square(offsets).sum(axis=1), 1e-4)
        np.add.at(H, seen.point, by_point.transpose(0, 2, 1) @ by_point)
        H += np.eye(3) / (_POINT_STEP**2 * squares[:, None, None])
        self._roots = np.linalg.inv(np.linalg.cholesky(H)).transpose(0, 2, 1)  # of the covariance
        columns = np.repeat(3 * seen.point, by_point.shape[1])[:, None] + np.arange(3)
        entries = (by_point @ self._roots[seen.point]).ravel()
        self._basis = sparse.csr_matrix(
            (entries, columns.ravel(), np.arange(0, len(entries) + 1, 3)), (len(columns), 3 * count)
        )

    def reduced(self, J: Any, residual: Array) -> tuple[Any, Array]:
        """The normal equations of the other unknowns, whose Jacobian is the sparse `J` (RN, M)."""
        transposed = J.T.tocsr()
        shared = transposed @ self._basis
        neg_gradient = transposed @ residual - shared @ (self._basis.T @ residual)
        return (transposed @ J - shared @ shared.T).tocsc(), neg_gradient

    def steps(self, residual: Array) -> Array:
        """The points' steps (P, 3), given the residual that the other unknowns' step leaves."""
        return np.asarray(self._roots @ (self._basis.T @ residual).reshape(-1, 3, 1))[..., 0]
