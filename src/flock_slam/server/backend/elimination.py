"""Sparse pieces of a Gauss-Newton step over a whole map, for unknowns that GTSAM lacks."""

from typing import Any

import numpy as np
from scipy import sparse

from flock_slam.geometry.arrays import Array
from flock_slam.server.backend.pose_graph import POSE_KEY
from flock_slam.server.backend.problem import Problem

_POINT_STEP = 0.3  # of its distance: damps a point whose depth is hardly known
_STATE_STEP = 10.0  # in any unit: damps a state that nothing holds


class LinearGraph:
    """A GTSAM graph's normal equations at `values`, with the variables in order of key."""

    def __init__(self, graph: Any, values: Any) -> None:
        self._values, self._keys, zeros = values, sorted(values.keys()), values.zeroVectors()
        self._starts = np.cumsum([0] + [zeros.dim(key) for key in self._keys])
        self.size = int(self._starts[-1])
        linear = graph.linearize(values)
        for key in self._keys:  # which also gives every variable its columns
            linear.add(_damping(key, zeros.dim(key)))
        rows, columns, entries = linear.sparseJacobian_()  # counted from 1, and ending with b
        where = rows.astype(np.int64) - 1, columns.astype(np.int64) - 1
        augmented = sparse.csr_matrix((entries, where), (where[0].max() + 1, self.size + 1))
        normal = (augmented.T @ augmented).tocsc()
        self.H, self.neg_gradient = normal[:-1, :-1], normal[:-1, -1].toarray().ravel()

    def pose_columns(self, count: int) -> Array:
        """The first column of each of `count` keyframes' poses."""
        first = self._keys.index(POSE_KEY)
        return self._starts[first : first + count]

    def retracted(self, step: Array) -> Any:
        import gtsam

        delta = gtsam.VectorValues()
        for key, own in zip(self._keys, np.split(step, self._starts[1:-1]), strict=True):
            delta.insert(key, own)
        return self._values.retract(delta)


def _damping(key: int, size: int) -> Any:
    import gtsam

    unit = gtsam.noiseModel.Unit.Create(size)
    return gtsam.JacobianFactor(key, np.eye(size) / _STATE_STEP, np.zeros(size), unit)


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
