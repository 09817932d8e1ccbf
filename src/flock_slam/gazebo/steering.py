"""From a pose and waypoints to a velocity command. It knows neither Gazebo nor ROS."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from math import atan2, hypot, remainder, tau

import numpy as np

from flock_slam.geometry.arrays import Array
from flock_slam.geometry.lie import apply, nearest_yaw, transform, yaw_rotation
from flock_slam.model.samples import NS_PER_S

# Per second, of position and of heading. A velocity controller lags by about 0.3 s, and with that
# this gain overshoots by under 2%.
_GAIN = 1.3
_ACCELERATION_M_S2 = 2.0
_YAW_RATE_RAD_S, _YAW_ACCELERATION_RAD_S2 = 0.7, 1.5
_PASSING_M, _PASSING_S = 0.1, 0.4  # a waypoint is passed from this far, and this much earlier
_FACING_M = 0.6  # nearer than this, the bearing of a waypoint is too unsteady to face
_LONGEST_STEP_S = 0.1
ARRIVAL_M, ARRIVAL_RAD = 0.03, 0.05


@dataclass(frozen=True)
class Waypoint:
    """With no `yaw_rad`, the vehicle faces the way that it flies."""

    position: Array
    speed_m_s: float
    yaw_rad: float | None = None

    def moved(self, T_new_old: Array) -> "Waypoint":
        turn = nearest_yaw(T_new_old[:3, :3])
        yaw = None if self.yaw_rad is None else self.yaw_rad + turn
        return replace(self, position=apply(T_new_old, self.position[None])[0], yaw_rad=yaw)


def waypoint_of(numbers: Sequence[float], speed_m_s: float) -> Waypoint:
    """From x, y, z and perhaps a yaw in degrees."""
    yaw = float(np.radians(numbers[3])) if len(numbers) > 3 else None
    return Waypoint(np.array(numbers[:3], float), speed_m_s, yaw)


def lift_off(position: Array, first: Waypoint, climb_m_s: float) -> Waypoint:
    """Straight up from `position`, to the height of the `first` waypoint."""
    return Waypoint(np.append(position[:2], first.position[2]), climb_m_s)


def levelled(T: Array) -> Array:
    """The frame at the same place with the same heading, and z up."""
    return transform(yaw_rotation(atan2(T[1, 0], T[0, 0])), T[:3, 3])


def has_passed(position: Array, route: Sequence[Waypoint]) -> bool:
    """Whether it is time to make for the route's second waypoint."""
    if len(route) < 2:
        return False
    reach_m = _PASSING_M + _PASSING_S * _passing_speed(position, route)
    return bool(np.linalg.norm(route[0].position - position) < reach_m)


def has_arrived(T_frame_body: Array, goal: Waypoint) -> bool:
    turn = 0.0 if goal.yaw_rad is None else _turn_to(goal.yaw_rad, T_frame_body)
    near = np.linalg.norm(goal.position - T_frame_body[:3, 3]) < ARRIVAL_M
    return bool(near and abs(turn) < ARRIVAL_RAD)


def _passing_speed(position: Array, route: Sequence[Waypoint]) -> float:
    """Full speed where the route goes straight on; none at a right angle, or at its end."""
    if len(route) < 2:
        return 0.0
    before, after = route[0].position - position, route[1].position - route[0].position
    lengths = float(np.linalg.norm(before) * np.linalg.norm(after))
    straight = max(0.0, float(before @ after) / lengths) if lengths else 0.0
    return straight * min(route[0].speed_m_s, route[1].speed_m_s)


def _turn_to(yaw_rad: float, T_frame_body: Array) -> float:
    return remainder(yaw_rad - atan2(T_frame_body[1, 0], T_frame_body[0, 0]), tau)


class Steering:
    """Commands change no faster than a set acceleration, whatever the goal or the pose does."""

    def __init__(self) -> None:
        self._velocity, self._yaw_rate = np.zeros(3), 0.0
        self._stamp_ns: int | None = None
        self._heading_rad: float | None = None

    def command(self, stamp_ns: int, T_frame_body: Array, route: Sequence[Waypoint]) -> Array:
        """A twist (6,) in the body frame, towards the route's first waypoint. z is up in both."""
        step_s = 0.0 if self._stamp_ns is None else (stamp_ns - self._stamp_ns) / NS_PER_S
        step_s, self._stamp_ns = min(max(step_s, 0.0), _LONGEST_STEP_S), stamp_ns
        position, goal = T_frame_body[:3, 3], route[0]
        offset = goal.position - position
        distance = float(np.linalg.norm(offset))
        # The square root is the speed from which half of the acceleration can still stop it.
        approach = min(_GAIN * distance, (_ACCELERATION_M_S2 * distance) ** 0.5)
        speed = min(goal.speed_m_s, _passing_speed(position, route) + approach)
        change = offset * (speed / distance if distance else 0.0) - self._velocity
        most = _ACCELERATION_M_S2 * step_s
        self._velocity += change * most / max(float(np.linalg.norm(change)), most, 1e-12)

        if goal.yaw_rad is not None:
            self._heading_rad = goal.yaw_rad
        elif hypot(offset[0], offset[1]) > _FACING_M:
            self._heading_rad = atan2(offset[1], offset[0])
        elif self._heading_rad is None:
            self._heading_rad = atan2(T_frame_body[1, 0], T_frame_body[0, 0])
        wanted = _within(_GAIN * _turn_to(self._heading_rad, T_frame_body), _YAW_RATE_RAD_S)
        self._yaw_rate += _within(wanted - self._yaw_rate, _YAW_ACCELERATION_RAD_S2 * step_s)
        return np.append(self._velocity @ T_frame_body[:3, :3], (0.0, 0.0, self._yaw_rate))


def _within(value: float, limit: float) -> float:
    return min(max(value, -limit), limit)
