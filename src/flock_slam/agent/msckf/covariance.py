"""Kernels on the filter's covariance, which make use of its symmetry and of sparse Jacobians."""

import numpy as np

from flock_slam.geometry.arrays import Array, fast_kernel, kernel
from flock_slam.geometry.lie import mat_mat


@kernel
def sandwich(J: Array, P: Array) -> Array:
    """J P J', for a small symmetric `P`."""
    return mat_mat(J, mat_mat(J, P).T.copy())


@kernel
def derive(P: Array, at: int, J: Array, source: int) -> None:
    """Make the error from index `at` on equal to `J` times the error from `source` on."""
    cross, own = np.zeros((len(J), len(P))), np.zeros((len(J), len(J)))
    for i in range(len(J)):
        for k in range(J.shape[1]):
            if J[i, k]:
                weight, row, total = J[i, k], P[source + k], cross[i]
                for j in range(len(P)):
                    total[j] += weight * row[j]
        for j in range(len(J)):
            for k in range(J.shape[1]):
                own[i, j] += cross[i, source + k] * J[j, k]
    set_rows(P, at, cross, own)


@kernel
def set_rows(P: Array, at: int, cross: Array, own: Array) -> None:
    """Give the errors from index `at` on their `cross` covariance with all, and their `own`."""
    for i in range(len(own)):
        for j in range(len(own)):
            cross[i, at + j] = 0.5 * (own[i, j] + own[j, i])
        for j in range(len(P)):
            P[at + i, j] = P[j, at + i] = cross[i, j]


@kernel
def mirror(P: Array) -> None:
    """Copy the lower triangle to the upper."""
    for i in range(len(P)):
        row, column = P[i, i:], P[i:, i]
        for j in range(len(row)):
            row[j] = column[j]


@kernel
def error_of(gain_roots: Array, whitened: Array, corrections: Array) -> Array:
    """The correction, from a row of `gain_roots` for each residual. It adds to `corrections`."""
    error = np.zeros(gain_roots.shape[1])
    for k in range(len(whitened)):
        row, weight = gain_roots[k], whitened[k]
        for j in range(len(error)):
            error[j] += weight * row[j]
        for j in range(corrections.shape[1]):
            corrections[2, j] += row[j] * row[j]
    for j in range(corrections.shape[1]):
        corrections[0, j] += error[j]
        corrections[1, j] += error[j] * error[j]
    return error


@fast_kernel
def chain(
    M: Array, J: Array, landmark: int, anchor: int, camera: int, terms: int, out: Array
) -> None:
    """`out` = H M, where H's rows are those of `J`, in the layout that `observe` writes.

    `landmark`, `anchor` and `camera` are where those errors begin in the state, and `terms` is
    where those of any columns past the tenth do.
    """
    for i in range(len(out)):
        total = out[i]
        total[:] = 0.0
        for k in range(3):
            weight, row = J[i, 1 + k], M[landmark + k]
            for j in range(len(total)):
                total[j] += weight * row[j]
        for k in range(6):
            weight, plus, minus = J[i, 4 + k], M[anchor + k], M[camera + k]
            for j in range(len(total)):
                total[j] += weight * (plus[j] - minus[j])
        for k in range(J.shape[1] - 10):
            weight, row = J[i, 10 + k], M[terms + k]
            for j in range(len(total)):
                total[j] += weight * row[j]
