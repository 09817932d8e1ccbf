"""Small pieces of two-view and many-view geometry."""

import numpy as np

from flock_slam.geometry.arrays import Array, kernel
from flock_slam.geometry.lie import hat


@kernel
def solve_symmetric(H: Array, x: float, y: float, z: float) -> tuple[float, float, float]:
    """H^-1 (x, y, z) for a symmetric (3, 3) H, without allocating."""
    a, b, c = (
        H[1, 1] * H[2, 2] - H[1, 2] ** 2,
        H[0, 2] * H[1, 2] - H[0, 1] * H[2, 2],
        H[0, 1] * H[1, 2] - H[0, 2] * H[1, 1],
    )
    d, e, f = (
        H[0, 0] * H[2, 2] - H[0, 2] ** 2,
        H[0, 1] * H[0, 2] - H[0, 0] * H[1, 2],
        H[0, 0] * H[1, 1] - H[0, 1] ** 2,
    )
    scale = 1.0 / (H[0, 0] * a + H[0, 1] * b + H[0, 2] * c)
    return (
        (a * x + b * y + c * z) * scale,
        (b * x + d * y + e * z) * scale,
        (c * x + e * y + f * z) * scale,
    )


def epipolar_lines(T_b_a: Array, xy_a: Array) -> Array:
    """The lines (N, 3), with unit normals, on which camera b sees what a sees at `xy_a`."""
    essential = hat(T_b_a[:3, 3].copy()) @ T_b_a[:3, :3]
    lines = xy_a @ essential[:, :2].T + essential[:, 2]
    return lines / np.maximum(np.hypot(lines[:, :1], lines[:, 1:2]), 1e-12)
