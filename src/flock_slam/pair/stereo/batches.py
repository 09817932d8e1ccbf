"""Rotation algebra for many poses at once.

A pose's error (6,) is a rotation on the left, about the pose's own position, then a shift; both are
in the map frame.
"""

import numpy as np
from scipy.spatial.transform import Rotation

from flock_slam.geometry.arrays import Array
from flock_slam.geometry.lie import tidied, transform

_GENERATORS = np.cross(np.eye(3)[:, None], np.eye(3)[None]).swapaxes(1, 2).reshape(3, 9)


def hats(vectors: Array) -> Array:
    """`lie.hat` of each of (N, 3)."""
    return (vectors @ _GENERATORS).reshape(-1, 3, 3)


def logs(rotations: Array) -> Array:
    """The rotation vectors (N, 3) of turns (N, 3, 3) well short of half a circle."""
    flat = rotations.reshape(-1, 9)
    sines = 0.5 * flat @ _GENERATORS.T
    angles = np.arctan2(np.linalg.norm(sines, axis=1), 0.5 * (flat[:, ::4].sum(axis=1) - 1.0))
    return sines / np.sinc(angles / np.pi)[:, None]


def nudged(poses: Array, errors: Array) -> Array:
    """Poses (N, 4, 4) moved by `errors` (N, 6)."""
    turns = Rotation.from_rotvec(errors[:, :3]).as_matrix()
    return tidied(transform(turns @ poses[:, :3, :3], poses[:, :3, 3] + errors[:, 3:]))


def errors_between(poses: Array, origins: Array) -> Array:
    """The errors (N, 6) that take `origins` to `poses`."""
    turns = poses[:, :3, :3] @ origins[:, :3, :3].swapaxes(1, 2)
    return np.hstack([logs(turns), poses[:, :3, 3] - origins[:, :3, 3]])


def entries_of(rows: Array, size: int = 6) -> Array:
    """The indices of the blocks `rows` in a vector of blocks of `size`."""
    return (size * rows[:, None] + np.arange(size)).ravel()
