"""Where the frames that goals are given in lie in the agent's odometry frame. It needs no ROS."""

from bisect import bisect_left
from collections import deque
from operator import itemgetter

import numpy as np

from flock_slam.gazebo.steering import levelled
from flock_slam.geometry.arrays import Array
from flock_slam.geometry.lie import inverse, nearest_yaw, transform, yaw_rotation
from flock_slam.model.samples import NS_PER_S

ODOM, OWN_START = "odom", "start"
_HELD_SAMPLES = 500
_WIDEST_GAP_NS = NS_PER_S // 10  # to interpolate over


def starter_of(frame: str) -> str | None:
    """The agent whose start `frame` is, if it is of the form NAME/start."""
    name, _, last = frame.rpartition("/")
    return name if name and last == OWN_START else None


class Frames:
    """All have z up. A start is where a body first was, with x along its heading.

    A map is placed by the agent's `pose` against its odometry of the same instant, which needs no
    tf. A map that the agent has left stays where it last was.
    """

    def __init__(self) -> None:
        self._odom_frame, self._T_odom_frame = ODOM, {ODOM: np.eye(4)}
        self._odometry: deque[tuple[int, Array]] = deque(maxlen=_HELD_SAMPLES)
        self._starts: dict[str, tuple[int, str, Array]] = {}
        self._pose: tuple[int, str, Array] | None = None

    def add_odometry(self, stamp_ns: int, frame: str, T_odom_base: Array) -> None:
        if not self._odometry:
            self._odom_frame = frame
            self._T_odom_frame |= {frame: np.eye(4), OWN_START: levelled(T_odom_base)}
        elif stamp_ns <= self._odometry[-1][0]:
            self._odometry.clear()  # the clock was set back
        self._odometry.append((stamp_ns, T_odom_base))
        self._place_map()

    def add_pose(self, stamp_ns: int, frame: str, T_map_base: Array) -> None:
        self._pose = stamp_ns, frame, T_map_base
        self._place_map()

    def add_start(self, name: str, stamp_ns: int, frame: str, T_map_base: Array) -> None:
        """The first pose of an agent's path. A thinned or restarted path begins later."""
        if name not in self._starts or stamp_ns <= self._starts[name][0]:
            self._starts[name] = stamp_ns, frame, levelled(T_map_base)

    def T_odom(self, frame: str) -> Array | None:
        """None while nothing ties `frame` to this vehicle."""
        if (start := self._starts.get(starter_of(frame) or "")) is None:
            return self._T_odom_frame.get(frame)
        T_odom_map = self._T_odom_frame.get(start[1])
        return None if T_odom_map is None else T_odom_map @ start[2]

    def _place_map(self) -> None:
        if self._pose is None:
            return
        stamp_ns, frame, T_map_base = self._pose
        after = bisect_left(self._odometry, stamp_ns, key=itemgetter(0))
        if after == len(self._odometry):
            return  # the odometry has yet to come
        self._pose = None
        (t0, T0), (t1, T1) = self._odometry[max(after - 1, 0)], self._odometry[after]
        if t0 < stamp_ns and t1 - t0 <= _WIDEST_GAP_NS and frame != self._odom_frame:
            share = (stamp_ns - t0) / (t1 - t0)
            turn = yaw_rotation(share * nearest_yaw(T1[:3, :3] @ T0[:3, :3].T))
            T_odom_base = transform(turn @ T0[:3, :3], T0[:3, 3] + share * (T1 - T0)[:3, 3])
            self._T_odom_frame[frame] = levelled(T_odom_base) @ inverse(levelled(T_map_base))
