"""Transforms that may also scale: (4, 4) matrices with s R in the place of the rotation.

`S_a_b` takes coordinates in b to a. They compose by `@`, and `lie.apply` moves points by them.
A rigid transform is one with s = 1.
"""

import numpy as np

from flock_slam.geometry.arrays import Array
from flock_slam.geometry.lie import nearest_rotation, transform


def scale_of(S: Array) -> Array:
    """The scales (...) of similarities (..., 4, 4)."""
    return np.sqrt((S[..., :3, :3] ** 2).sum(axis=(-1, -2)) / 3.0)


def scaled(T: Array, scale: Array | float) -> Array:
    """The similarities that scale first, and then do as `T`."""
    return transform(T[..., :3, :3] * np.asarray(scale)[..., None, None], T[..., :3, 3])


def stretched(T: Array, scale: Array | float) -> Array:
    """The same poses in a unit of length that is `scale` times smaller."""
    return transform(T[..., :3, :3], T[..., :3, 3] * np.asarray(scale)[..., None])


def rigid(S: Array) -> Array:
    """Without the scale: `rigid(S_a_b @ T_b_c)` is c's pose in a."""
    return scaled(S, 1.0 / scale_of(S))


def inverse_similarity(S: Array) -> Array:
    M = np.swapaxes(S[..., :3, :3], -1, -2) / scale_of(S)[..., None, None] ** 2
    return transform(M, -(M @ S[..., :3, 3:])[..., 0])


def align_frames(frames_a: Array, frames_b: Array, with_scale: bool = True) -> Array:
    """The `S_a_b` that best takes frames (N, 4, 4) in b to a, going by their axes and scales."""
    R = nearest_rotation(
        np.einsum("nij,nkj->ik", rigid(frames_a)[:, :3, :3], rigid(frames_b)[:, :3, :3])
    )
    if with_scale:
        R = R * np.exp(np.log(scale_of(frames_a) / scale_of(frames_b)).mean())
    return transform(R, frames_a[:, :3, 3].mean(axis=0) - R @ frames_b[:, :3, 3].mean(axis=0))
