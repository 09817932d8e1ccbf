"""Errors of many poses at once.

A pose's error (6,) is a rotation on the left, about the pose's own position, then a shift; both are
in the map frame.
"""

import numpy as np

from flock_slam.geometry.arrays import Array
from flock_slam.geometry.lie import tidied, transform
from flock_slam.ranging.poses import exps, logs


def nudged(poses: Array, errors: Array) -> Array:
    """Poses (N, 4, 4) moved by `errors` (N, 6)."""
    turns = exps(errors[:, :3])
    return tidied(transform(turns @ poses[:, :3, :3], poses[:, :3, 3] + errors[:, 3:]))


def errors_between(poses: Array, origins: Array) -> Array:
    """The errors (N, 6) that take `origins` to `poses`."""
    turns = poses[:, :3, :3] @ origins[:, :3, :3].swapaxes(1, 2)
    return np.hstack([logs(turns), poses[:, :3, 3] - origins[:, :3, 3]])


def entries_of(rows: Array, size: int = 6) -> Array:
    """The indices of the blocks `rows` in a vector of blocks of `size`."""
    return (size * rows[:, None] + np.arange(size)).ravel()
