"""Rotations and rigid transforms.

A rotation is a (3, 3) matrix and a transform a (4, 4) one, both float64. `T_a_b` takes
coordinates in b to coordinates in a. Quaternions are (x, y, z, w), as in ROS and TUM files.
"""

import numpy as np

from flock_slam.geometry.arrays import Array, kernel

_SMALL_ANGLE_RAD = 1e-5  # below this, the series is more exact than the closed form


@kernel
def hat(v: Array) -> Array:
    """The matrix for which `hat(a) @ b` is the cross product of a and b."""
    m = np.zeros((3, 3))
    m[0, 1], m[0, 2], m[1, 2] = -v[2], v[1], -v[0]
    m[1, 0], m[2, 0], m[2, 1] = v[2], -v[1], v[0]
    return m


@kernel
def mat_mat(a: Array, b: Array) -> Array:
    """`a @ b` inside kernels, for matrices too small to repay a call to BLAS."""
    out = np.zeros((a.shape[0], b.shape[1]))
    for i in range(a.shape[0]):
        for k in range(a.shape[1]):
            for j in range(b.shape[1]):
                out[i, j] += a[i, k] * b[k, j]
    return out


@kernel
def mat_vec(a: Array, v: Array) -> Array:
    """`a @ v` inside kernels, for matrices too small to repay a call to BLAS."""
    out = np.zeros(a.shape[0])
    for i in range(a.shape[0]):
        for k in range(a.shape[1]):
            out[i] += a[i, k] * v[k]
    return out


@kernel
def _write_series(x: float, y: float, z: float, first: float, second: float, m: Array) -> None:
    """m = I + first * hat(v) + second * hat(v)^2, where v is (x, y, z)."""
    rest = 1.0 - second * (x * x + y * y + z * z)
    m[0, 0], m[1, 1], m[2, 2] = second * x * x + rest, second * y * y + rest, second * z * z + rest
    m[0, 1], m[1, 0] = second * x * y - first * z, second * y * x + first * z
    m[0, 2], m[2, 0] = second * x * z + first * y, second * z * x - first * y
    m[1, 2], m[2, 1] = second * y * z - first * x, second * z * y + first * x


@kernel
def exp_so3(v: Array) -> Array:
    """The rotation about `v` by its length, in radians."""
    R = np.empty((3, 3))
    write_exp_so3(v[0], v[1], v[2], R)
    return R


@kernel
def write_exp_so3(x: float, y: float, z: float, R: Array) -> None:
    """`exp_so3` of (x, y, z), into `R`."""
    angle, first, second = np.sqrt(x * x + y * y + z * z), 1.0, 0.5
    if angle >= _SMALL_ANGLE_RAD:
        first, second = np.sin(angle) / angle, (1.0 - np.cos(angle)) / angle**2
    _write_series(x, y, z, first, second, R)


@kernel
def right_jacobian(v: Array) -> Array:
    """J with exp(v + d) = exp(v) exp(J d) for small d. Its transpose is the left Jacobian."""
    angle = np.sqrt(v[0] ** 2 + v[1] ** 2 + v[2] ** 2)
    J, first, second = np.empty((3, 3)), -0.5, 1.0 / 6.0
    if angle >= _SMALL_ANGLE_RAD:
        first, second = (np.cos(angle) - 1.0) / angle**2, (angle - np.sin(angle)) / angle**3
    _write_series(v[0], v[1], v[2], first, second, J)
    return J


@kernel
def quaternion_of(R: Array) -> Array:
    """The unit quaternion (x, y, z, w) of a rotation, with w >= 0."""
    q = np.empty(4)
    i = 0
    for axis in range(1, 3):
        if R[axis, axis] > R[i, i]:
            i = axis
    trace = R[0, 0] + R[1, 1] + R[2, 2]
    if trace > R[i, i]:
        q[0], q[1], q[2] = R[2, 1] - R[1, 2], R[0, 2] - R[2, 0], R[1, 0] - R[0, 1]
        q[3] = 1.0 + trace
    else:
        j, k = (i + 1) % 3, (i + 2) % 3
        q[i], q[j], q[k] = 1.0 - trace + 2.0 * R[i, i], R[j, i] + R[i, j], R[k, i] + R[i, k]
        q[3] = R[k, j] - R[j, k]
    norm = np.sqrt(q[0] ** 2 + q[1] ** 2 + q[2] ** 2 + q[3] ** 2)
    return q / (norm if q[3] >= 0 else -norm)


@kernel
def log_so3(R: Array) -> Array:
    """The rotation vector of `R`, at most pi long."""
    q = quaternion_of(R)
    sine = np.sqrt(q[0] ** 2 + q[1] ** 2 + q[2] ** 2)
    return q[:3] * (2.0 if sine < _SMALL_ANGLE_RAD else 2.0 * np.arctan2(sine, q[3]) / sine)


def rotation_of(quaternions: Array) -> Array:
    """Rotations (..., 3, 3) from quaternions (..., 4) as (x, y, z, w), of any non-zero length."""
    unit = quaternions / np.linalg.norm(quaternions, axis=-1, keepdims=True)
    x, y, z, w = np.moveaxis(unit, -1, 0)
    entries = [
        *(1 - 2 * (y * y + z * z), 2 * (x * y - z * w), 2 * (x * z + y * w)),
        *(2 * (x * y + z * w), 1 - 2 * (x * x + z * z), 2 * (y * z - x * w)),
        *(2 * (x * z - y * w), 2 * (y * z + x * w), 1 - 2 * (x * x + y * y)),
    ]
    return np.stack(entries, axis=-1).reshape(*unit.shape[:-1], 3, 3)


def transform(R: Array, t: Array) -> Array:
    """Transforms (..., 4, 4) from rotations (..., 3, 3) and translations (..., 3)."""
    T = np.zeros((*R.shape[:-2], 4, 4))
    T[..., :3, :3], T[..., :3, 3], T[..., 3, 3] = R, t, 1.0
    return T


def inverse(T: Array) -> Array:
    """The inverse of rigid transforms (..., 4, 4)."""
    R = np.swapaxes(T[..., :3, :3], -1, -2)
    return transform(R, -(R @ T[..., :3, 3:])[..., 0])


def apply(T_a_b: Array, points_b: Array) -> Array:
    """Points (N, 3) or (3,) in b, expressed in a."""
    return points_b @ T_a_b[:3, :3].T + T_a_b[:3, 3]


def angle_of(R: Array) -> float:
    """How far a rotation, or the rotation of a transform, turns, in radians."""
    return float(np.arccos(min(1.0, max(-1.0, (R[0, 0] + R[1, 1] + R[2, 2] - 1.0) / 2.0))))


def yaw_rotation(yaw_rad: float) -> Array:
    """The rotation about +z."""
    return exp_so3(np.array([0.0, 0.0, yaw_rad]))


def nearest_yaw(R: Array) -> float:
    """The angle of the rotation about +z that is closest to `R`."""
    return float(np.arctan2(R[1, 0] - R[0, 1], R[0, 0] + R[1, 1]))


def nearest_rotation(matrix: Array) -> Array:
    """The rotation closest to a (3, 3) matrix."""
    u, _, vt = np.linalg.svd(matrix)
    return u @ np.diag([1.0, 1.0, np.linalg.det(u @ vt)]) @ vt


def tidied(T: Array) -> Array:
    """Transforms (..., 4, 4) with rounding taken out of their rotations.

    `inverse` transposes, so a chain that feeds a pose back into itself would otherwise blow up.
    """
    R = T[..., :3, :3]
    return transform(1.5 * R - 0.5 * R @ np.swapaxes(R, -1, -2) @ R, T[..., :3, 3])
