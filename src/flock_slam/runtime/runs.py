"""An agent's runs: each is a trajectory in a frame of its own, until their maps merge."""

from array import array
from collections.abc import Sequence

import numpy as np

from flock_slam.geometry.arrays import Array
from flock_slam.geometry.similarity import inverse_similarity, rigid
from flock_slam.model.results import AgentOutput
from flock_slam.model.samples import Trajectory


class PoseLog:
    """What an agent said at each frame of one run: its `odometry.tum` and `live.tum`.

    Past `most` poses it thins itself, so that it can serve for display in flat memory.
    """

    def __init__(self, most: int | None = None) -> None:
        self._most = most
        self._stamps_ns = array("q")
        self._odom_poses, self._origin_poses = array("d"), array("d")
        self._T_map_origin = np.eye(4)

    def __len__(self) -> int:
        return len(self._stamps_ns)

    def add(self, frame_stamp_ns: int, output: AgentOutput) -> None:
        if len(self) == self._most:
            self._stamps_ns = self._stamps_ns[::2]
            self._odom_poses, self._origin_poses = (
                array("d", np.reshape(poses, (-1, 16))[::2].tobytes())
                for poses in (self._odom_poses, self._origin_poses)
            )
        self._stamps_ns.append(frame_stamp_ns)
        self._odom_poses.frombytes(_bytes_of(output.odometry.T_odom_imu))
        self._origin_poses.frombytes(
            _bytes_of(inverse_similarity(output.T_map_origin) @ output.T_map_imu)
        )
        self._T_map_origin = output.T_map_origin

    def odometry(self) -> Trajectory:
        return Trajectory(np.array(self._stamps_ns), np.array(self._odom_poses).reshape(-1, 4, 4))

    def live(self, T_map_origin: Array | None = None) -> Trajectory:
        """Map poses moved by all merges: those of `T_map_origin`, or those the agent heard of."""
        merges = self._T_map_origin if T_map_origin is None else T_map_origin
        poses = rigid(merges @ np.array(self._origin_poses).reshape(-1, 4, 4))
        return Trajectory(np.array(self._stamps_ns), poses)


def in_one_frame(paths: Sequence[Trajectory], map_ids: Sequence[int | None]) -> list[int]:
    """Which of an agent's runs make up its trajectory; a map id of None is a frame of its own.

    They are those of the map that holds most of its poses, but for any that overlaps a longer one
    in time: that is a recording played again, or another robot of the same name.
    """
    groups: dict[object, list[int]] = {}
    for index in sorted(range(len(paths)), key=lambda each: -len(paths[each])):
        group = groups.setdefault((index,) if map_ids[index] is None else map_ids[index], [])
        if not any(_overlap(paths[index], paths[other]) for other in group):
            group.append(index)
    most = max(groups.values(), key=lambda each: sum(len(paths[i]) for i in each), default=[])
    return sorted(most)


def joined(paths: Sequence[Trajectory]) -> Trajectory:
    """One trajectory of `paths`, which do not overlap in time."""
    stamps_ns = np.concatenate([np.empty(0, np.int64), *(path.stamps_ns for path in paths)])
    poses = np.concatenate([np.empty((0, 4, 4)), *(path.poses for path in paths)])
    order = np.argsort(stamps_ns)
    return Trajectory(stamps_ns[order], poses[order])


def _overlap(a: Trajectory, b: Trajectory) -> bool:
    if not (len(a) and len(b)):
        return False
    return bool(a.stamps_ns[0] <= b.stamps_ns[-1] and b.stamps_ns[0] <= a.stamps_ns[-1])


def _bytes_of(T: Array) -> bytes:
    return np.asarray(T, np.float64).tobytes()
