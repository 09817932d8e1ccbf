"""A rolling shutter exposes each row at an instant of its own. A pose is the middle row's."""

import numpy as np

from flock_slam.geometry.arrays import Array, fast_kernel, kernel
from flock_slam.geometry.camera import Camera


def row_shares(camera: Camera, pixels: Array) -> Array:
    """When pixels (N, 2) are exposed, in readout times: from -0.5 at the top to 0.5."""
    return _row_shares(np.ascontiguousarray(pixels[:, 1], np.float64), camera.height)


@kernel
def row_share(row: float, height: int) -> float:
    return min(max((row + 0.5) / height - 0.5, -0.5), 0.5)


@kernel
def _row_shares(rows: Array, height: int) -> Array:
    shares = np.empty(len(rows))
    for i in range(len(rows)):
        shares[i] = row_share(rows[i], height)
    return shares


@fast_kernel
def unrolled(xy: Array, turns: Array) -> Array:
    """Where `xy` (N, 2) would be, had the camera not turned by small rotation vectors (N, 3)."""
    result = np.empty_like(xy)
    for n in range(len(xy)):
        x, y, a, b, c = xy[n, 0], xy[n, 1], turns[n, 0], turns[n, 1], turns[n, 2]
        u, v, w = b - c * y, c * x - a, a * y - b * x  # the turn, crossed with the ray
        depth = max(1.0 + w + 0.5 * (a * v - b * u), 0.1)
        result[n, 0] = (x + u + 0.5 * (b * w - c * v)) / depth
        result[n, 1] = (y + v + 0.5 * (c * u - a * w)) / depth
    return result
