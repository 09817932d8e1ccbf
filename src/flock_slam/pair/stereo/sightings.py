"""M points and K cameras, as tables: where each sees each, and a weight that is 0 if it does not.

A weight is one over the variance of undistorted coordinates.
"""

import numpy as np

from flock_slam.geometry.arrays import Array, fast_kernel

CAUCHY_WIDTH = 2.5  # standard deviations
MIN_DEPTH_M = 0.05


def in_cameras(cameras: Array, points: Array) -> Array:
    """Points (M, 3) in the frames of `cameras` (K, 4, 4), as (M, K, 3)."""
    return ((points[None] - cameras[:, None, :3, 3]) @ cameras[:, :3, :3]).swapaxes(0, 1)


def errors_of(cameras: Array, points: Array, xy: Array, weights: Array) -> Array:
    """(M, K) in standard deviations: 0 where there is no sighting, and large behind a camera."""
    seen = in_cameras(cameras, points)
    off = seen[..., :2] / np.maximum(seen[..., 2:], MIN_DEPTH_M) - xy
    squares = off[..., 0] ** 2 + off[..., 1] ** 2 + (seen[..., 2] < MIN_DEPTH_M)
    return np.sqrt(squares * weights)


def triangulate(cameras: Array, xy: Array, weights: Array) -> tuple[Array, Array, Array]:
    """The points (M, 3) nearest to their rays, their covariances, and the angles that rays span."""
    rays = np.concatenate([xy, np.ones((*weights.shape, 1))], axis=2)
    rays = (rays.swapaxes(0, 1) @ cameras[:, :3, :3].swapaxes(1, 2)).swapaxes(0, 1)
    rays /= np.linalg.norm(rays, axis=2, keepdims=True)
    origin = cameras[0, :3, 3]
    centres, weighted = cameras[:, :3, 3] - origin, rays * weights[..., None]
    total = weights.sum(axis=1)[:, None, None] + 1e-9
    spread = np.linalg.inv((1 + 1e-10) * total * np.eye(3) - weighted.swapaxes(1, 2) @ rays)
    along = (rays * centres).sum(axis=2, keepdims=True)
    points = (spread @ (weights @ centres - (weighted * along).sum(axis=1))[..., None])[..., 0]
    first = rays[np.arange(len(rays)), (weights > 0).argmax(axis=1)]
    cosines = np.where(weights > 0, (rays * first[:, None]).sum(axis=2), 1.0).min(axis=1)
    squares = ((points - centres[-1]) ** 2).sum(axis=1)
    return points + origin, spread * squares[:, None, None], np.arccos(np.clip(cosines, -1, 1))


@fast_kernel
def normal_blocks(
    cameras: Array, pivots: Array, points: Array, xy: Array, weights: Array
) -> tuple[Array, Array, Array, Array, Array]:
    """Gauss-Newton's blocks under a Cauchy loss, for cameras that turn about `pivots` (K, 3).

    The poses' Hessians (K, 6, 6) and pulls (K, 6), the points' (M, 3, 3) and (M, 3), and their
    coupling (M, 3, 6 K). A pull is minus a gradient.
    """
    count, views = weights.shape
    U, pose_pulls = np.zeros((views, 6, 6)), np.zeros((views, 6))
    V, point_pulls = np.zeros((count, 3, 3)), np.zeros((count, 3))
    W, J = np.zeros((count, 3, 6 * views)), np.zeros(6)
    for i in range(count):
        for k in range(views):
            if weights[i, k] == 0.0:
                continue
            T, X = cameras[k], points[i]
            a, b, c = X[0] - T[0, 3], X[1] - T[1, 3], X[2] - T[2, 3]
            depth = a * T[0, 2] + b * T[1, 2] + c * T[2, 2]
            if depth < MIN_DEPTH_M:
                continue
            x = (a * T[0, 0] + b * T[1, 0] + c * T[2, 0]) / depth
            y = (a * T[0, 1] + b * T[1, 1] + c * T[2, 1]) / depth
            dx, dy = xy[i, k, 0] - x, xy[i, k, 1] - y
            weight = 1.0 / (1.0 / weights[i, k] + (dx * dx + dy * dy) / CAUCHY_WIDTH**2)
            a, b, c = X[0] - pivots[k, 0], X[1] - pivots[k, 1], X[2] - pivots[k, 2]
            for axis in range(2):
                seen, residual = (y, dy) if axis else (x, dx)
                for j in range(3):  # by the point, the Jacobian is minus that by the position
                    J[3 + j] = (seen * T[j, 2] - T[j, axis]) / depth
                J[0], J[1], J[2] = J[5] * b - J[4] * c, J[3] * c - J[5] * a, J[4] * a - J[3] * b
                for m in range(6):
                    share = weight * J[m]
                    pose_pulls[k, m] += share * residual
                    for n in range(6):
                        U[k, m, n] += share * J[n]
                    for n in range(3):
                        W[i, n, 6 * k + m] -= share * J[3 + n]
                for m in range(3):
                    point_pulls[i, m] -= weight * J[3 + m] * residual
                    for n in range(3):
                        V[i, m, n] += weight * J[3 + m] * J[3 + n]
    return U, pose_pulls, V, point_pulls, W
