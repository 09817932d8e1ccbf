"""M points and K cameras, as tables: where each sees each, and a weight that is 0 if it does not.

A weight is one over the variance of undistorted coordinates.
"""

import numpy as np

from flock_slam.geometry.arrays import Array, kernel
from flock_slam.geometry.triangulation import intersect_rays
from flock_slam.optim.bundle import Blocks, Points, Projections, linearise

CAUCHY_WIDTH = 2.5  # standard deviations
MIN_DEPTH_M = 0.05


def in_cameras(cameras: Array, points: Array) -> Array:
    """Points (M, 3) in the frames of `cameras` (K, 4, 4), as (M, K, 3)."""
    return ((points[None] - cameras[:, None, :3, 3]) @ cameras[:, :3, :3]).swapaxes(0, 1)


def errors_of(cameras: Array, points: Array, xy: Array, weights: Array) -> Array:
    """(M, K) in standard deviations: 0 where there is no observation, and large behind a camera."""
    seen = in_cameras(cameras, points)
    off = seen[..., :2] / np.maximum(seen[..., 2:], MIN_DEPTH_M) - xy
    squares = off[..., 0] ** 2 + off[..., 1] ** 2 + (seen[..., 2] < MIN_DEPTH_M)
    return np.sqrt(squares * weights)


def triangulate(cameras: Array, xy: Array, weights: Array) -> tuple[Array, Array, Array]:
    """The points (M, 3) nearest to their rays, their covariances, and the angles that rays span."""
    points, H, cosines = _intersect(*map(np.ascontiguousarray, (cameras, xy, weights)))
    squares = ((points - cameras[-1, :3, 3]) ** 2).sum(axis=1)
    return points, np.linalg.inv(H) * squares[:, None, None], np.arccos(np.clip(cosines, -1, 1))


def normal_blocks(
    cameras: Array, pivots: Array, points: Array, xy: Array, weights: Array
) -> Blocks:
    """The normal equations of all points and all cameras, which turn about `pivots` (K, 3)."""
    given = np.arange(len(cameras)), Points.euclidean(points), Projections.of_tables(xy, weights)
    return linearise(cameras, pivots, *given, CAUCHY_WIDTH, MIN_DEPTH_M)[0]


@kernel
def _intersect(cameras: Array, xy: Array, weights: Array) -> tuple[Array, Array, Array]:
    """Each row's point, its normal matrix, and the least cosine from its first ray."""
    count, every = len(xy), np.arange(len(cameras))
    points, H, cosines = np.zeros((count, 3)), np.zeros((count, 3, 3)), np.ones(count)
    first, ray = np.empty(3), np.empty(3)
    for i in range(count):
        seen = 0
        for k in every:
            if weights[i, k] > 0.0:
                T, x, y, cosine = cameras[k], xy[i, k, 0], xy[i, k, 1], 0.0
                for a in range(3):
                    ray[a] = (T[a, 0] * x + T[a, 1] * y + T[a, 2]) / np.sqrt(x * x + y * y + 1.0)
                    first[a] = first[a] if seen else ray[a]
                    cosine += first[a] * ray[a]
                cosines[i], seen = min(cosines[i], cosine), seen + 1
        if seen:
            intersect_rays(cameras, every, xy[i], weights[i], points[i], H[i])
        for a in range(3):
            H[i, a, a] += 1e-9
    return points, H, cosines
