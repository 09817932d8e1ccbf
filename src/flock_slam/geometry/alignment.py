"""The transform that lays one set of points over another."""

import numpy as np

from flock_slam.geometry.arrays import Array
from flock_slam.geometry.lie import nearest_rotation, nearest_yaw, transform, yaw_rotation


def align_points(points_a: Array, points_b: Array, with_scale: bool = False) -> tuple[Array, float]:
    """`T_a_b` and s that minimise |a - (s R b + t)| over pairs (N, 3) (Umeyama, 1991)."""
    mean_a, mean_b = points_a.mean(axis=0), points_b.mean(axis=0)
    centred_b = points_b - mean_b
    correlation = (points_a - mean_a).T @ centred_b
    R = nearest_rotation(correlation)
    spread = float((centred_b**2).sum())
    scale = float(np.trace(correlation.T @ R)) / spread if with_scale and spread > 0 else 1.0
    return transform(R, mean_a - scale * R @ mean_b), scale


def align_upright(poses_a: Array, poses_b: Array) -> Array:
    """The `T_a_b` of yaw and translation alone that best takes poses (N, 4, 4) in b to a.

    Axes count as points one metre from each pose, so a single pose is enough.
    """
    mean_a, mean_b = poses_a[:, :3, 3].mean(axis=0), poses_b[:, :3, 3].mean(axis=0)
    correlation = (poses_a[:, :3, 3] - mean_a).T @ (poses_b[:, :3, 3] - mean_b)
    correlation += np.einsum("nij,nkj->ik", poses_a[:, :3, :3], poses_b[:, :3, :3])
    R = yaw_rotation(nearest_yaw(correlation))
    return transform(R, mean_a - R @ mean_b)
