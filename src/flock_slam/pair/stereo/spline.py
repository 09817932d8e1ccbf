"""The cubic Z-spline, which passes through its control points, so keyframes serve as they are."""

import numpy as np

from flock_slam.geometry.arrays import Array


def spline_weights(knots: Array, at: Array) -> Array:
    """The matrix (Q, N) that takes values at N >= 3 increasing `knots` to those `at` (Q,).

    Each piece is the Hermite cubic whose slopes are those of the parabolas through three knots.
    With even knots that is the paper's equation 8.16; this form also bears a dropped frame.
    """
    values = np.eye(len(knots))
    slopes = np.gradient(values, knots, axis=0, edge_order=2)
    piece = np.clip(np.searchsorted(knots, at, side="right") - 1, 0, len(knots) - 2)
    length = np.diff(knots)[piece, None]
    u = (at - knots[piece])[:, None] / length
    rising = u * u * (3.0 - 2.0 * u)
    bent = length * u * (1.0 - u) * ((1.0 - u) * slopes[piece] - u * slopes[piece + 1])
    return (1.0 - rising) * values[piece] + rising * values[piece + 1] + bent
