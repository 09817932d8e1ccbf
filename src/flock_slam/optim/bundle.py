"""Bundle adjustment by the Schur complement, under a Cauchy loss.

`linearise` gives the blocks of the normal equations, and `SchurComplement` reduces them to the
poses. The caller adds its other factors, solves, and asks for the points' steps. A pose's error is
a rotation on the left, about its pivot, then a shift; both are in the world frame.
"""

from typing import Any, NamedTuple

import numpy as np

from flock_slam.geometry.arrays import Array, fast_kernel
from flock_slam.geometry.lie import exp_so3


class Points(NamedTuple):
    """Homogeneous `coordinates` (M, 4), and the `axes` (M, 3, 4) along which each one's error lies.

    One set of axes (1, 3, 4) serves for all points.
    """

    coordinates: Array
    axes: Array

    @staticmethod
    def euclidean(positions: Array) -> "Points":
        return Points(np.column_stack([positions, np.ones(len(positions))]), np.eye(3, 4)[None])


class Projections(NamedTuple):
    """N observations: indices of camera and point, undistorted `xy` (N, 2), and its variance.

    `depths` (N, 2) are measured inverse depths and one over their sigmas, or zeros; or it is empty.
    """

    camera: Array
    point: Array
    xy: Array
    variance: Array
    depths: Array = np.empty((0, 2))

    @staticmethod
    def of_tables(xy: Array, weights: Array, depths: Array | None = None) -> "Projections":
        """From `xy` (M, K, 2) and inverse variances (M, K), which are 0 where nothing is seen."""
        seen = np.flatnonzero(weights)
        point, camera = np.divmod(seen, weights.shape[1])
        found = Projections(camera, point, xy.reshape(-1, 2).take(seen, 0), 1 / weights.take(seen))
        return found if depths is None else found._replace(depths=depths[point, camera])


class Blocks(NamedTuple):
    """The normal equations of F free poses and M points."""

    pose_hessians: Array  # (F, 6, 6)
    pose_neg_gradients: Array  # (F, 6)
    point_hessians: Array  # (M, 3, 3)
    point_neg_gradients: Array  # (M, 3)
    coupling: Array  # (M, 3, 6 F)


def linearise(
    T_world_cam: Array,
    pivots: Array,
    slots: Array,
    points: Points,
    projections: Projections,
    cauchy_width: float,
    min_depth: float,
) -> tuple[Blocks, Array]:
    """The blocks, and each projection's error in the image, in standard deviations.

    `slots` (K,) number the free cameras from 0, and are negative for the fixed ones. A point whose
    homogeneous depth is under `min_depth` is left out there, and its error is infinite.
    """
    free, count = max(int(slots.max()) + 1, 0), len(points.coordinates)
    shapes = (free, 6, 6), (free, 6), (count, 3, 3), (count, 3), (count, 3, 6 * free)
    blocks = Blocks(*(np.zeros(shape) for shape in shapes))
    camera, point, *measured = projections
    # One layout and one type for each argument, so that the kernel is compiled once.
    indices = (np.ascontiguousarray(each, np.int64) for each in (slots, camera, point))
    values = (
        np.ascontiguousarray(each, float) for each in (T_world_cam, pivots, *points, *measured)
    )
    given: tuple[Any, ...] = (*indices, *values, cauchy_width, min_depth, *blocks)
    return blocks, accumulate(*given)


class SchurComplement:
    """The poses' Hessian `H` (6 F, 6 F) and `neg_gradient` (6 F,), with the points at their best.

    `point_information` (M, 3), or what broadcasts to it, is added to the diagonal of each point's
    Hessian, as a prior or as damping. The blocks are overwritten.
    """

    def __init__(self, blocks: Blocks, point_information: Array) -> None:
        U, pose_neg_gradients, V, point_neg_gradients, W = blocks
        V.reshape(-1, 9)[:, ::4] += point_information
        whiten_points(V, point_neg_gradients, W)
        self._roots, self._point_neg_gradients = V, point_neg_gradients.ravel()
        self._coupling = W.reshape(3 * len(V), 6 * len(U))
        self.H: Array = -(self._coupling.T @ self._coupling)
        each = np.arange(len(U))
        self.H.reshape(len(U), 6, len(U), 6)[each, :, each] += U
        self.neg_gradient: Array = (
            pose_neg_gradients.ravel() - self._point_neg_gradients @ self._coupling
        )

    def point_steps(self, pose_steps: Array) -> Array:
        """The steps (M, 3) along the points' axes that go with the poses' (6 F,)."""
        whitened = (self._point_neg_gradients - self._coupling @ pose_steps).reshape(-1, 3)
        return np.einsum("mi,mij->mj", whitened, self._roots)

    def point_covariances(self) -> Array:
        """(M, 3, 3), given the poses."""
        return self._roots.swapaxes(1, 2) @ self._roots


def nudge_pose(T_world_body: Array, error: Array) -> None:
    """Move a pose in place by the first six of `error`, with its own position as the pivot."""
    T_world_body[:3, :3] = exp_so3(error[:3]) @ T_world_body[:3, :3]
    T_world_body[:3, 3] += error[3:6]


@fast_kernel
def accumulate(
    slots: Array,
    cameras: Array,
    points: Array,
    T_world_cam: Array,
    pivots: Array,
    coordinates: Array,
    axes: Array,
    xy: Array,
    variances: Array,
    depths: Array,
    width: float,
    min_depth: float,
    U: Array,
    pose_neg_gradients: Array,
    V: Array,
    point_neg_gradients: Array,
    W: Array,
) -> Array:
    """`linearise`, for other kernels: it adds to the blocks, and gives the errors."""
    errors, J = np.full(len(xy), np.inf), np.empty(9)  # by rotation, position and point
    for i in range(len(xy)):
        k, m = cameras[i], points[i]
        T, X, A, slot = T_world_cam[k], coordinates[m], axes[min(m, len(axes) - 1)], slots[k]
        a, b, c = X[0] - X[3] * T[0, 3], X[1] - X[3] * T[1, 3], X[2] - X[3] * T[2, 3]
        depth = a * T[0, 2] + b * T[1, 2] + c * T[2, 2]
        if depth < min_depth:
            continue
        scale = 1.0 / depth
        x = (a * T[0, 0] + b * T[1, 0] + c * T[2, 0]) * scale
        y = (a * T[0, 1] + b * T[1, 1] + c * T[2, 1]) * scale
        dx, dy = xy[i, 0] - x, xy[i, 1] - y
        errors[i] = np.sqrt((dx * dx + dy * dy) / variances[i])
        weight = 1.0 / (variances[i] + (dx * dx + dy * dy) / width**2)
        a, b, c = X[0] - X[3] * pivots[k, 0], X[1] - X[3] * pivots[k, 1], X[2] - X[3] * pivots[k, 2]
        for axis in range(3 if len(depths) and depths[i, 1] > 0.0 else 2):
            seen, residual, own = (y, dy, 1.0) if axis else (x, dx, 1.0)
            if axis == 2:
                seen, own = X[3] * scale, 0.0
                residual = depths[i, 0] - seen
                weight = 1.0 / (1.0 / depths[i, 1] ** 2 + residual**2 / width**2)
            u = (own * T[0, axis] - seen * T[0, 2]) * scale  # the Jacobian by the ray to the point
            v = (own * T[1, axis] - seen * T[1, 2]) * scale
            w = (own * T[2, axis] - seen * T[2, 2]) * scale
            by_last = (1.0 - own) * scale - (u * T[0, 3] + v * T[1, 3] + w * T[2, 3])
            for j in range(3):
                J[6 + j] = u * A[j, 0] + v * A[j, 1] + w * A[j, 2] + by_last * A[j, 3]
            for j in range(3):
                point_neg_gradients[m, j] += weight * J[6 + j] * residual
                for n in range(3):
                    V[m, j, n] += weight * J[6 + j] * J[6 + n]
            if slot < 0:
                continue
            J[0], J[1], J[2] = v * c - w * b, w * a - u * c, u * b - v * a
            J[3], J[4], J[5] = -X[3] * u, -X[3] * v, -X[3] * w
            for j in range(6):
                share = weight * J[j]
                pose_neg_gradients[slot, j] += share * residual
                for n in range(6):
                    U[slot, j, n] += share * J[n]
                for n in range(3):
                    W[m, n, 6 * slot + j] += share * J[6 + n]
    return errors


@fast_kernel
def invert_root(L: Array) -> None:
    """Replace a (3, 3) Hessian, given by its lower half, by the inverse of its Cholesky factor."""
    a = 1.0 / np.sqrt(L[0, 0])
    p, q = L[1, 0] * a, L[2, 0] * a
    c = 1.0 / np.sqrt(L[1, 1] - p * p)
    r = (L[2, 1] - q * p) * c
    f = 1.0 / np.sqrt(L[2, 2] - q * q - r * r)
    b, e = -p * a * c, -r * c * f
    L[0, 0], L[1, 0], L[1, 1], L[2, 0], L[2, 1], L[2, 2] = a, b, c, -(q * a + r * b) * f, e, f
    L[0, 1] = L[0, 2] = L[1, 2] = 0.0


@fast_kernel
def whiten_points(V: Array, neg_gradients: Array, W: Array) -> None:
    """Replace each V by the inverse of its Cholesky factor, and multiply the others by that."""
    for m in range(len(V)):
        L, g = V[m], neg_gradients[m]
        invert_root(L)
        a, b, c, d, e, f = L[0, 0], L[1, 0], L[1, 1], L[2, 0], L[2, 1], L[2, 2]
        g[0], g[1], g[2] = a * g[0], b * g[0] + c * g[1], d * g[0] + e * g[1] + f * g[2]
        for j in range(W.shape[2]):
            x, y, z = W[m, 0, j], W[m, 1, j], W[m, 2, j]
            W[m, 0, j], W[m, 1, j], W[m, 2, j] = a * x, b * x + c * y, d * x + e * y + f * z
