"""Solves small positive-definite systems inside kernels, where LAPACK is slow to compile."""

import numpy as np

from flock_slam.geometry.arrays import Array, fast_kernel


@fast_kernel
def solve_positive(H: Array, x: Array) -> None:
    """Replace `x` by H^-1 x, and the lower half of `H` by its root. NaN if it has none."""
    for i in range(len(x)):
        row = H[i]
        for j in range(i + 1):
            total, other = row[j], H[j]
            for k in range(j):
                total -= row[k] * other[k]
            row[j] = total / other[j] if j < i else np.sqrt(total)
        total = x[i]
        for k in range(i):
            total -= row[k] * x[k]
        x[i] = total / row[i]
    for i in range(len(x) - 1, -1, -1):
        x[i] /= H[i, i]
        for k in range(i):
            x[k] -= H[i, k] * x[i]
