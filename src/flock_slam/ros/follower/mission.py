"""Waypoints in several frames, flown in order by the odometry. It needs no ROS."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from flock_slam.gazebo.steering import Steering, Waypoint, has_arrived, has_passed, lift_off
from flock_slam.geometry.arrays import Array
from flock_slam.ros.follower.frames import ODOM, Frames

Leg = tuple[str, Waypoint]  # a frame, and a waypoint in it
_DISPLACED_M = 0.1  # a goal that a map's correction moves this far must be reached again


@dataclass(frozen=True)
class Progress:
    """`state` is waiting, flying, holding or arrived; `reason` says why it waits or holds."""

    state: str
    reason: str = ""
    waypoints_left: int = 0


class Mission:
    """Control is in the odometry frame, which no merge moves. A correction moves the goal."""

    def __init__(
        self, frames: Frames, legs: Sequence[Leg], speed_m_s: float, climb_m_s: float
    ) -> None:
        self._frames, self._legs = frames, list(legs)
        self._speed_m_s, self._climb_m_s = speed_m_s, climb_m_s
        self._steering, self._arrived = Steering(), False
        self.airborne = False
        self.progress = Progress("waiting", "for odometry", len(legs))

    def replace(self, legs: Sequence[Leg]) -> None:
        """Fly these in place of what is left. With none, stop where it is."""
        self._legs, self._arrived = list(legs), False

    def interrupt(self, reason: str) -> None:
        """The vehicle has been stopped, and will have to gather speed again."""
        self._steering = Steering()
        self.progress = Progress("holding" if self.airborne else "waiting", reason, len(self._legs))

    def command(self, stamp_ns: int, T_odom_base: Array) -> Array | None:
        """A twist in the body frame; None while the motors should stay off."""
        position, route = T_odom_base[:3, 3], self._route()
        if not self.airborne:
            if not route:
                self.interrupt(self._unplaced(0) if self._legs else "for a goal")
                return None
            self.airborne = True
            self._legs.insert(0, (ODOM, lift_off(position, route[0], self._climb_m_s)))
        elif not route:
            self._legs.insert(0, (ODOM, Waypoint(position.copy(), self._speed_m_s)))
        while has_passed(position, route := self._route()):
            del self._legs[0]
        displaced = np.linalg.norm(route[0].position - position) > _DISPLACED_M
        there = len(route) == 1 and has_arrived(T_odom_base, route[0])
        self._arrived = there or (self._arrived and len(route) == 1 and not displaced)
        if not self._arrived:
            self.progress = Progress("flying", "", len(self._legs))
        elif len(self._legs) > 1:
            self.progress = Progress("holding", self._unplaced(1), len(self._legs) - 1)
        else:
            self.progress = Progress("arrived")
        return self._steering.command(stamp_ns, T_odom_base, route)

    def _route(self) -> list[Waypoint]:
        """The next two waypoints in the odometry frame, as far as their frames are known."""
        route = []
        for frame, waypoint in self._legs[:2]:
            if (T_odom_frame := self._frames.T_odom(frame)) is None:
                break
            route.append(waypoint.moved(T_odom_frame))
        return route

    def _unplaced(self, leg: int) -> str:
        return f"for its map to join the frame {self._legs[leg][0]}"
