"""A camera's pose from known points."""

import cv2
import numpy as np

from flock_slam.geometry.arrays import Array, kernel
from flock_slam.geometry.cholesky import solve_positive
from flock_slam.geometry.lie import apply, exp_so3, hat, inverse, log_so3, mat_mat, transform

MAX_ERROR = 3.0  # standard deviations; a larger reprojection error marks a wrong match
MIN_DEPTH_M = 0.1
USUAL_DEPTH_M = 5.0  # of the scenes that our thresholds in metres suit; a lone camera assumes it
_ITERATIONS = 8
_TRIALS = 500
_FEWEST_POINTS = 8


def image_of(T_world_cam: Array, points: Array) -> Array:
    """Undistorted coordinates (N, 2) of world points; infinite for those not in front."""
    points_cam = apply(inverse(T_world_cam), points)
    ahead = points_cam[:, 2:] > MIN_DEPTH_M
    return np.divide(
        points_cam[:, :2], points_cam[:, 2:], np.full((len(points), 2), np.inf), where=ahead
    )


def reprojection_errors(T_world_cam: Array, points: Array, xy: Array, sigmas: Array) -> Array:
    """Errors (N,) in standard deviations."""
    return np.hypot(*(image_of(T_world_cam, points) - xy).T) / sigmas


def refine_pose(
    T_world_cam: Array,
    points: Array,
    xy: Array,
    sigmas: Array,
    prior_sigmas: tuple[float, float],
    T_view_cam: Array | None = None,
) -> Array:
    """The pose that best fits world `points` (N, 3) seen at `xy`, under a Cauchy loss.

    The given pose is the start, and a prior of `prior_sigmas` (radians, metres). If the points
    were seen from other views that are fixed to the camera, `T_view_cam` is (N, 4, 4).
    """
    if T_view_cam is None:
        T_view_cam = np.eye(4)[None]
    prior = np.repeat(prior_sigmas, 3) ** -2.0
    points_cam = apply(inverse(T_world_cam), points)
    seen = (np.ascontiguousarray(each, np.float64) for each in (xy, sigmas, T_view_cam))
    return T_world_cam @ inverse(_refined(points_cam, next(seen), next(seen), next(seen), prior))


@kernel
def _refined(points_cam: Array, xy: Array, sigmas: Array, T_view_cam: Array, prior: Array) -> Array:
    """The `T_new_old` of the camera."""
    T, points = np.eye(4), np.empty_like(points_cam)
    for iteration in range(_ITERATIONS):
        width = max(8.0 * 0.5**iteration, 1.5)  # a wide loss first, so a poor start still converges
        for i in range(len(points)):
            x, y, z = points_cam[i, 0], points_cam[i, 1], points_cam[i, 2]
            for j in range(3):
                points[i, j] = T[j, 0] * x + T[j, 1] * y + T[j, 2] * z + T[j, 3]
        H, step = _normal_equations(points, xy, sigmas, T_view_cam, width)
        turn, largest = log_so3(T[:3, :3].copy()), 0.0
        for j in range(6):
            H[j, j] += prior[j]
            step[j] -= prior[j] * (turn[j] if j < 3 else T[j - 3, 3])
        solve_positive(H, step)
        moved = mat_mat(exp_so3(step[:3]), T[:3])
        for i in range(3):
            largest = max(largest, abs(step[i]), abs(step[3 + i]))
            for j in range(4):
                T[i, j] = moved[i, j] + step[3 + i] * (j == 3)
        if iteration > 2 and largest < 1e-4:
            break
    return T


def pose_information(T_world_cam: Array, points: Array, xy: Array, sigmas: Array) -> Array:
    """The information (6, 6) of a pose's error: rotation, then shift, on the left in the world."""
    T_cam_world = inverse(T_world_cam)
    H, _ = _normal_equations(apply(T_cam_world, points), xy, sigmas, np.eye(4)[None], MAX_ERROR)
    adjoint = np.kron(np.eye(2), T_cam_world[:3, :3])
    adjoint[3:, :3] = hat(T_cam_world[:3, 3].copy()) @ T_cam_world[:3, :3]
    return np.asarray(adjoint.T @ H @ adjoint)


@kernel
def _normal_equations(
    points_cam: Array, xy: Array, sigmas: Array, T_view_cam: Array, width: float
) -> tuple[Array, Array]:
    H, neg_gradient, J, seen = np.zeros((6, 6)), np.zeros(6), np.empty(6), np.empty(3)
    for i in range(len(xy)):
        T, (X, Y, Z) = T_view_cam[min(i, len(T_view_cam) - 1)], points_cam[i]
        for k in range(3):
            seen[k] = T[k, 0] * X + T[k, 1] * Y + T[k, 2] * Z + T[k, 3]
        if seen[2] < MIN_DEPTH_M:
            continue
        square = (xy[i, 0] - seen[0] / seen[2]) ** 2 + (xy[i, 1] - seen[1] / seen[2]) ** 2
        weight = 1.0 / (sigmas[i] ** 2 + square / width**2)
        for k in range(2):
            u = seen[k] / seen[2]
            for j in range(3):
                J[3 + j] = (T[k, j] - u * T[2, j]) / seen[2]
            J[0], J[1], J[2] = Y * J[5] - Z * J[4], Z * J[3] - X * J[5], X * J[4] - Y * J[3]
            for a in range(6):
                neg_gradient[a] += weight * J[a] * (xy[i, k] - u)
                for b in range(6):
                    H[a, b] += weight * J[a] * J[b]
    return H, neg_gradient


def pnp_ransac(
    points: Array, xy: Array, tolerance: float, refit: bool = False
) -> tuple[Array, Array] | None:
    """RANSAC for a camera that knows nothing of its pose: `T_world_cam`, and which points agree.

    With `refit`, the pose is the optimum for those points, even if they lie in a plane.
    """
    if len(points) < _FEWEST_POINTS:
        return None
    centre = points.mean(axis=0)  # OpenCV works in single precision
    problem = (points - centre, np.ascontiguousarray(xy), np.eye(3), np.zeros(4))
    try:
        found, turn, shift, agreeing = cv2.solvePnPRansac(
            *problem, iterationsCount=_TRIALS, reprojectionError=tolerance, flags=cv2.SOLVEPNP_AP3P
        )
        if not found or agreeing is None:
            return None
        if refit:
            rows = agreeing.ravel().astype(np.int64)
            problem = (problem[0][rows], problem[1][rows], *problem[2:])
            _, turn, shift = cv2.solvePnP(*problem, flags=cv2.SOLVEPNP_SQPNP)
            turn, shift = cv2.solvePnPRefineLM(*problem, turn, shift)
    except cv2.error:  # of points in a line, or in one spot
        return None
    if not np.isfinite([turn, shift]).all():
        return None
    R = exp_so3(turn[:, 0].copy())
    return inverse(transform(R, shift[:, 0] - R @ centre)), agreeing.ravel()


@kernel
def upright_pnp_ransac(
    points: Array, rays: Array, pairs: Array, tolerance_rad: float
) -> tuple[float, Array, int]:
    """RANSAC for a camera that knows which way is up: its yaw, its centre, and how many agree.

    `rays` (N, 3) are unit vectors towards `points`, in a level frame of unknown heading. Each of
    `pairs` (M, 2) is one trial: two rays fix their ranges through the points' difference in height
    and their distance apart.
    """
    best_yaw, best_centre, most, limit = 0.0, np.zeros(3), 0, np.cos(tolerance_rad)
    for trial in range(len(pairs)):
        i, j = pairs[trial]
        if abs(rays[i, 2]) < abs(rays[j, 2]):
            i, j = j, i
        d, e, gap = rays[i], rays[j], points[i] - points[j]
        # With range s along e, that along d is u + w s, and the level offset between them p + q s.
        u, w = gap[2] / d[2], e[2] / d[2]
        px, py, qx, qy = u * d[0], u * d[1], w * d[0] - e[0], w * d[1] - e[1]
        a, b = qx * qx + qy * qy, px * qx + py * qy
        discriminant = b * b - a * (px * px + py * py - gap[0] ** 2 - gap[1] ** 2)
        if not discriminant >= 0.0:
            continue
        for sign in (-1.0, 1.0):
            s = (-b + sign * np.sqrt(discriminant)) / a
            if not (s > MIN_DEPTH_M and u + w * s > MIN_DEPTH_M):
                continue
            yaw = np.arctan2(gap[1], gap[0]) - np.arctan2(py + qy * s, px + qx * s)
            cos, sin = np.cos(yaw), np.sin(yaw)
            centre = points[j] - s * np.array(
                [cos * e[0] - sin * e[1], sin * e[0] + cos * e[1], e[2]]
            )
            count = 0
            for k in range(len(points)):
                x, y, z = (
                    points[k, 0] - centre[0],
                    points[k, 1] - centre[1],
                    points[k, 2] - centre[2],
                )
                along = (
                    (cos * x + sin * y) * rays[k, 0]
                    + (cos * y - sin * x) * rays[k, 1]
                    + z * rays[k, 2]
                )
                count += along > limit * np.sqrt(x * x + y * y + z * z)
            if count > most:
                best_yaw, best_centre, most = yaw, centre, count
    return best_yaw, best_centre, most
