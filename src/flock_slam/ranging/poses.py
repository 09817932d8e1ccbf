"""Rotations by the batch, and poses between those that a trajectory holds."""

import numpy as np

from flock_slam.geometry.arrays import Array
from flock_slam.geometry.lie import log_so3, quaternion_of, transform
from flock_slam.model.samples import Trajectory


def hats(v: Array) -> Array:
    """`lie.hat` of vectors (..., 3)."""
    m = np.zeros((*v.shape, 3))
    m[..., 0, 1], m[..., 0, 2], m[..., 1, 2] = -v[..., 2], v[..., 1], -v[..., 0]
    return m - transposed(m)


def transposed(matrices: Array) -> Array:
    return np.swapaxes(matrices, -1, -2)


def turned(R: Array, v: Array) -> Array:
    """Each matrix (..., m, n) times its vector (..., n)."""
    return np.einsum("...ij,...j->...i", R, v)


def exps(v: Array) -> Array:
    """`lie.exp_so3` of vectors (..., 3)."""
    angle, m = np.linalg.norm(v, axis=-1)[..., None, None] / np.pi, hats(v)
    return np.eye(3) + np.sinc(angle) * m + 0.5 * np.sinc(angle / 2) ** 2 * (m @ m)


def logs(R: Array) -> Array:
    """`lie.log_so3` of rotations (N, 3, 3)."""
    axis = 0.5 * (R - transposed(R))[:, (2, 0, 1), (1, 2, 0)]
    cosine = 0.5 * (np.trace(R, axis1=1, axis2=2) - 1.0)
    wide = cosine < -0.99  # near half a turn, the skew part no longer holds the axis
    angle = np.arctan2(np.linalg.norm(axis, axis=1), np.where(wide, 1.0, cosine))
    v = axis / np.sinc(angle / np.pi)[:, None]
    for row in np.flatnonzero(wide):
        v[row] = log_so3(R[row].copy())
    return v


def quaternions(poses: Array) -> Array:
    """(x, y, z, w) for each of poses (N, 4, 4)."""
    rotations = np.ascontiguousarray(poses[:, :3, :3], dtype=np.float64)
    return np.array([quaternion_of(R) for R in rotations]).reshape(-1, 4)


def brackets(increasing: Array, wanted: Array) -> tuple[Array, Array, Array]:
    """The rows before and after each of `wanted`, and its share of the way; the ends are held."""
    last = len(increasing) - 1
    before = np.clip(np.searchsorted(increasing, wanted, side="right") - 1, 0, max(last - 1, 0))
    after = np.minimum(before + 1, last)
    span = np.maximum(increasing[after] - increasing[before], 1)
    return before, after, np.clip((wanted - increasing[before]) / span, 0.0, 1.0) * (after > before)


def spaced(stamps_ns: Array, gap_ns: int) -> Array:
    """Rows about `gap_ns` apart, the first and the last among them."""
    firsts = np.unique((stamps_ns - stamps_ns[0]) // gap_ns, return_index=True)[1]
    return np.union1d(firsts, [len(stamps_ns) - 1])


def blend(first: Array, second: Array, shares: Array) -> Array:
    """Poses (N, 4, 4) at `shares` (N,) of the way from `first` to `second`."""
    R, w = first[:, :3, :3], shares[:, None]
    turn = exps(w * logs(transposed(R) @ second[:, :3, :3]))
    return transform(R @ turn, (1 - w) * first[:, :3, 3] + w * second[:, :3, 3])


def poses_between(path: Trajectory, stamps_ns: Array) -> Array:
    """The poses at any stamps, on a curve that keeps the speed at each pose of `path`."""
    before, after, shares = brackets(path.stamps_ns, stamps_ns)
    poses = blend(path.poses[before], path.poses[after], shares)
    if len(path) > 2:
        seconds = (path.stamps_ns - path.stamps_ns[0]) * 1e-9
        velocity, w = np.gradient(path.positions, seconds, axis=0), shares[:, None]
        span = (seconds[after] - seconds[before])[:, None]
        chord = path.positions[after] - path.positions[before]
        leaving, arriving = velocity[before] * span - chord, velocity[after] * span - chord
        poses[:, :3, 3] += w * (1 - w) * ((1 - w) * leaving - w * arriving)  # Hermite's cubic
    return poses
