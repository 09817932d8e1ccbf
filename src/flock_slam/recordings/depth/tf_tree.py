"""A bag's tf tree: the pose of any frame in any frame above it, at any time."""

from collections import defaultdict
from typing import Any

import numpy as np

from flock_slam.dense.poses import poses_at
from flock_slam.geometry.arrays import Array
from flock_slam.geometry.lie import inverse
from flock_slam.model.samples import NS_PER_S, Trajectory
from flock_slam.recordings.formats.bag_files import pose_row
from flock_slam.recordings.tum import trajectory_of

_UP_TO = 64  # frames above one another; a tree with a cycle ends there


def frame_name(name: str) -> str:
    return name.strip("/")


class TfTree:
    """A frame has one parent, the first that it was given."""

    def __init__(self, source: str) -> None:
        self._source = source
        self._parents: dict[str, str] = {}
        self._rows: dict[str, dict[int, tuple[float, ...]]] = defaultdict(dict)

    def add(self, message: Any, static: bool) -> None:
        for each in message.transforms:
            parent, child = frame_name(each.header.frame_id), frame_name(each.child_frame_id)
            if self._parents.setdefault(child, parent) == parent:
                stamp = each.header.stamp
                stamp_ns = 0 if static else stamp.sec * NS_PER_S + stamp.nanosec
                self._rows[child][stamp_ns] = pose_row(each)

    def fixed(self, a: str, b: str) -> Array | None:
        """`T_a_b`, if the two are rigidly joined."""
        (top_a, T_top_a), (top_b, T_top_b) = self._rigid_top(a), self._rigid_top(b)
        return inverse(T_top_a) @ T_top_b if top_a == top_b else None

    def path(self, frame: str, stamps_ns: Array) -> Trajectory | None:
        """The poses of `frame` in the tree's root, where known; None if it never moves."""
        poses, known = np.eye(4), np.ones(len(stamps_ns), bool)
        for _ in range(_UP_TO):
            frame, T = self._rigid_top(frame)
            poses = T @ poses
            if frame not in self._parents:
                break
            moving, covered = poses_at(self._edge(frame), stamps_ns)
            poses, known, frame = moving @ poses, known & covered, self._parents[frame]
        return Trajectory(stamps_ns[known], poses[known]) if poses.ndim == 3 else None

    def _rigid_top(self, frame: str) -> tuple[str, Array]:
        """The highest frame to which `frame` is fixed, and its pose there."""
        T = np.eye(4)
        for _ in range(_UP_TO):
            # ROS 1 repeats fixed transforms on /tf.
            if frame not in self._parents or len(set(self._rows[frame].values())) > 1:
                break
            T, frame = self._edge(frame).poses[0] @ T, self._parents[frame]
        return frame, T

    def _edge(self, child: str) -> Trajectory:
        stamps_ns, rows = np.array(list(self._rows[child])), np.array([*self._rows[child].values()])
        source = f"{self._source}, the transform of {child}"
        return trajectory_of(stamps_ns, rows[:, :3], rows[:, 3:], source, [])
