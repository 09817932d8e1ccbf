"""A point from its observations by cameras of known pose.

A map's points are Euclidean: `intersect_rays`, then `refine_point`. A filter's landmarks may have
no parallax at all, so they are anchored, in inverse depth: `triangulate_anchored`. That second form
pays: on the real MH_01_flight, the first finds no point in front of the cameras for 24% of the
tracks that the initialiser uses as it searches, and for 1% of the filter's.
"""

import numpy as np

from flock_slam.geometry.arrays import Array, fast_kernel, kernel
from flock_slam.geometry.lie import hat
from flock_slam.geometry.pnp import MIN_DEPTH_M

MIN_FORWARD = 0.05  # an anchored point's depth in a camera, as a share of its depth in the anchor
_FAR_M = 1e4
_HUBER_WIDTH = 2.0  # standard deviations
_ITERATIONS = 6
_LEAST_GAIN = 0.01  # of a step, in squared standard deviations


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


@kernel
def intersect_rays(
    T_world_cam: Array, cameras: Array, xy: Array, weights: Array, X: Array, H: Array
) -> None:
    """Write to `X` the point nearest to N rays, and to `H` (3, 3) that fit's normal matrix.

    Ray i leaves camera `T_world_cam[cameras[i]]` through `xy[i]`, and counts `weights[i]` times.
    """
    origin, side, ray = T_world_cam[cameras[0]], np.zeros(3), np.empty(3)
    H[:] = 0.0
    for i in range(len(cameras)):
        T, x, y = T_world_cam[cameras[i]], xy[i, 0], xy[i, 1]
        for a in range(3):
            ray[a] = (T[a, 0] * x + T[a, 1] * y + T[a, 2]) / np.sqrt(x * x + y * y + 1.0)
        for a in range(3):
            for b in range(3):  # the excess over 1 keeps parallel rays from making H singular
                across = weights[i] * ((a == b) * (1.0 + 1e-10) - ray[a] * ray[b])
                H[a, b] += across
                side[a] += across * (T[b, 3] - origin[b, 3])
    u, v, w = solve_symmetric(H, side[0], side[1], side[2])
    X[0], X[1], X[2] = origin[0, 3] + u, origin[1, 3] + v, origin[2, 3] + w


@kernel
def refine_point(
    T_world_cam: Array,
    cameras: Array,
    xy: Array,
    sigmas: Array,
    rows: Array,
    X: Array,
    errors: Array,
    depths: Array,
) -> float:
    """Move `X` to where it is observed, by Gauss-Newton under a Huber loss.

    The observations are `rows` of `cameras`, `xy` and `sigmas`; their `errors` are written in
    standard deviations. Returns the depth's deviation over the depth, as the first one sees it.
    `depths`, unless empty, has a row likewise: an inverse depth and one over its sigma, or zeros.
    """
    H, neg_gradient, J, ray = np.empty((3, 3)), np.empty(3), np.empty(3), np.empty(3)
    for iteration in range(_ITERATIONS):
        H[:], neg_gradient[:] = 0.0, 0.0
        for i in range(len(rows) - 1, -1, -1):
            row = rows[i]
            T = T_world_cam[cameras[row]]
            for j in range(3):
                ray[j] = X[j] - T[j, 3]
            depth = ray[0] * T[0, 2] + ray[1] * T[1, 2] + ray[2] * T[2, 2]
            if not MIN_DEPTH_M < depth < _FAR_M:
                errors[i] = np.inf
                continue
            x = (ray[0] * T[0, 0] + ray[1] * T[1, 0] + ray[2] * T[2, 0]) / depth
            y = (ray[0] * T[0, 1] + ray[1] * T[1, 1] + ray[2] * T[2, 1]) / depth
            dx, dy = xy[row, 0] - x, xy[row, 1] - y
            errors[i] = np.sqrt(dx * dx + dy * dy) / sigmas[row]
            weight = min(1.0, _HUBER_WIDTH / errors[i]) / sigmas[row] ** 2
            for k in range(2):
                for j in range(3):
                    J[j] = (T[j, k] - (y if k else x) * T[j, 2]) / depth
                for a in range(3):
                    neg_gradient[a] += weight * J[a] * (dy if k else dx)
                    for b in range(3):
                        H[a, b] += weight * J[a] * J[b]
            if len(depths) and depths[row, 1] > 0.0:
                miss, slope = depths[row, 0] - 1.0 / depth, -1.0 / depth**2
                weight = 1.0 / (1.0 / depths[row, 1] ** 2 + (miss / _HUBER_WIDTH) ** 2)
                for a in range(3):
                    neg_gradient[a] += weight * slope * T[a, 2] * miss
                    for b in range(3):
                        H[a, b] += weight * slope**2 * T[a, 2] * T[b, 2]
        square = ray[0] ** 2 + ray[1] ** 2 + ray[2] ** 2
        for a in range(3):
            H[a, a] += 4.0 / square  # no step of more than about half the range
        u, v, w = solve_symmetric(H, neg_gradient[0], neg_gradient[1], neg_gradient[2])
        gain = u * neg_gradient[0] + v * neg_gradient[1] + w * neg_gradient[2]
        if iteration == _ITERATIONS - 1 or not gain > _LEAST_GAIN:
            break
        X[0], X[1], X[2] = X[0] + u, X[1] + v, X[2] + w
    u, v, w = solve_symmetric(H, ray[0], ray[1], ray[2])
    return float(np.sqrt(u * ray[0] + v * ray[1] + w * ray[2]) / square)


@fast_kernel
def triangulate_anchored(
    T_world_cam: Array,
    views: Array,
    seen: Array,
    anchor: int,
    prior: tuple[float, float, float],
    landmark: Array,
) -> bool:
    """Write `landmark`: x, y and inverse depth in camera `anchor`. False if it is behind a camera.

    Gauss-Newton from infinity along the anchor's ray, over those of C cameras that have `seen` it.
    `views` (C, 6) are x, y, and the 2x2 matrix that whitens an error in them. `prior` is the
    inverse depth's mean, deviation and lower bound.
    """
    landmark[0], landmark[1], landmark[2] = views[anchor, 0], views[anchor, 1], 0.0
    A, (mean, sigma, least) = T_world_cam[anchor], prior
    out, n = np.empty((3, 4)), np.empty((3, 4))  # column 0 is the value, the rest its Jacobian
    for _ in range(_ITERATIONS):
        n[:] = 0.0  # the normal equations: right side, then matrix
        n[2, 0], n[2, 3] = (mean - landmark[2]) / sigma**2, 1.0 / sigma**2
        for c in range(len(seen)):
            if not seen[c]:
                continue
            C, view = T_world_cam[c], views[c]
            for i in range(3):
                u, v, w = C[0, i], C[1, i], C[2, i]
                out[i, 0] = u * A[0, 2] + v * A[1, 2] + w * A[2, 2]
                out[i, 1] = u * A[0, 0] + v * A[1, 0] + w * A[2, 0]
                out[i, 2] = u * A[0, 1] + v * A[1, 1] + w * A[2, 1]
                out[i, 3] = (
                    u * (A[0, 3] - C[0, 3]) + v * (A[1, 3] - C[1, 3]) + w * (A[2, 3] - C[2, 3])
                )
                for j in range(3):
                    out[i, 0] += out[i, j + 1] * landmark[j]
            if not out[2, 0] > MIN_FORWARD:
                return False
            scale = 1.0 / out[2, 0]
            x, y = out[0, 0] * scale, out[1, 0] * scale
            for j in range(4):
                dx = (out[0, j] - x * out[2, j]) * scale if j else view[0] - x
                dy = (out[1, j] - y * out[2, j]) * scale if j else view[1] - y
                out[0, j], out[1, j] = view[2] * dx + view[3] * dy, view[4] * dx + view[5] * dy
            for i in range(3):
                for j in range(4):
                    n[i, j] += out[0, i + 1] * out[0, j] + out[1, i + 1] * out[1, j]
        for k in range(2):
            for i in range(k + 1, 3):
                share = n[i, k + 1] / n[k, k + 1]
                for j in range(4):
                    n[i, j] -= share * n[k, j]
        d_rho = max(n[2, 0] / n[2, 3], least - landmark[2])
        dy = (n[1, 0] - n[1, 3] * d_rho) / n[1, 2]
        landmark[0] += (n[0, 0] - n[0, 2] * dy - n[0, 3] * d_rho) / n[0, 1]
        landmark[1] += dy
        landmark[2] += d_rho
        if d_rho * d_rho * n[2, 3] < _LEAST_GAIN:
            break
    return True


def epipolar_lines(T_b_a: Array, xy_a: Array) -> Array:
    """The lines (N, 3), with unit normals, on which camera b sees what a sees at `xy_a`."""
    essential = hat(T_b_a[:3, 3].copy()) @ T_b_a[:3, :3]
    lines = xy_a @ essential[:, :2].T + essential[:, 2]
    return lines / np.maximum(np.hypot(lines[:, :1], lines[:, 1:2]), 1e-12)
