"""The formation controller: side by side, a baseline apart that suits the scene's depth.

Each UAV runs its own. They reach the same answer since they share poses, depths and the goal.
"""

from dataclasses import dataclass
from math import remainder, tau

import numpy as np

from flock_slam.geometry.arrays import Array
from flock_slam.geometry.lie import transform, yaw_rotation
from flock_slam.model.samples import NS_PER_S
from flock_slam.pair.stereo.settings import StereoSettings

_MAX_TURN_RAD = 0.5  # in one setpoint, so that the UAVs circle each other and never cross
_MAX_SPREAD = 0.3  # the change of baseline in one setpoint, as a share of the reach
_LEAD_GROWTH_M_S = 2.5
_LONGEST_STEP_S = 0.25


@dataclass(frozen=True)
class Waypoint:
    """A position (3,) and a heading, in the map frame."""

    position: Array
    yaw_rad: float

    @staticmethod
    def of(T_map_body: Array) -> "Waypoint":
        return Waypoint(
            T_map_body[:3, 3].copy(), float(np.arctan2(T_map_body[1, 0], T_map_body[0, 0]))
        )

    @property
    def pose(self) -> Array:
        return transform(yaw_rotation(self.yaw_rad), self.position)

    def restated(self, here: "Waypoint", there: "Waypoint") -> "Waypoint":
        """This waypoint in another level frame, in which the body that is `here` is `there`."""
        turn = there.yaw_rad - here.yaw_rad
        position = there.position + yaw_rotation(turn) @ (self.position - here.position)
        return Waypoint(position, remainder(self.yaw_rad + turn, tau))


@dataclass(frozen=True)
class Peer:
    """Where the other UAV is now, and the scene's depth as the two see it."""

    position: Array
    depth_m: float


def baseline_for(depth_m: float, settings: StereoSettings) -> float:
    """The paper's equation 8.67, unless the baseline is fixed; never under the least separation."""
    wanted = settings.baseline_m or 2.0 * np.tan(np.radians(settings.angle_deg) / 2) * depth_m
    return max(float(wanted), settings.min_separation_m)


class Formation:
    """`goal` is where the point midway between the UAVs should be. The leader flies on the right.

    Until there is a goal, the pair stays where it formed.
    """

    def __init__(self, leads: bool, settings: StereoSettings) -> None:
        self.goal: Waypoint | None = None
        self._side, self._settings = -1.0 if leads else 1.0, settings
        self._formed_at: Waypoint | None = None
        self._last: Waypoint | None = None
        self._lead, self._last_ns = np.zeros(3), 0  # from the UAV to its last setpoint

    def setpoint(self, now_ns: int, own: Waypoint, peer: Peer | None) -> Waypoint:
        """Where this UAV should fly. With no peer, its last setpoint is held."""
        seconds, self._last_ns = min((now_ns - self._last_ns) / NS_PER_S, _LONGEST_STEP_S), now_ns
        if peer is None:
            self._last, self._formed_at = self._last or own, None
        else:
            wanted = self._place_beside(own, peer)
            position = own.position + self._eased(wanted.position - own.position, seconds)
            # The peer may not follow its own setpoint, so keep clear of where it is, too.
            gap, least_m = position - peer.position, self._settings.min_separation_m
            if gap @ gap < least_m**2:
                outwards = self._side * yaw_rotation(wanted.yaw_rad)[:, 1]
                along = gap @ outwards
                position += outwards * (np.sqrt(least_m**2 - gap @ gap + along**2) - along)
            self._last = Waypoint(position, wanted.yaw_rad)
        self._lead = self._last.position - own.position
        return self._last

    def forget_places(self) -> None:
        """Call when this UAV's pose has jumped: what it held is then somewhere else."""
        self._last = self._formed_at = None

    def _place_beside(self, own: Waypoint, peer: Peer) -> Waypoint:
        """The paper's equation 8.68, for a goal that is first brought within reach."""
        settings, away = self._settings, own.position - peer.position
        centre, (x, y, _) = own.position - away / 2, self._side * away
        heading, apart_m = float(np.arctan2(-x, y)), float(np.hypot(x, y))
        self._formed_at = self._formed_at or Waypoint(centre, heading)
        goal = self.goal or self._formed_at
        centre = centre + _at_most(goal.position - centre, settings.reach_m)
        most_rad = min(_MAX_TURN_RAD, 2.0 * settings.reach_m / max(apart_m, 1e-6))
        heading += float(np.clip(remainder(goal.yaw_rad - heading, tau), -most_rad, most_rad))
        spread_m = _MAX_SPREAD * settings.reach_m
        wider_m = np.clip(baseline_for(peer.depth_m, settings) - apart_m, -spread_m, spread_m)
        half_m = max(apart_m + wider_m, settings.min_separation_m) / 2
        position = centre + self._side * half_m * yaw_rotation(heading)[:, 1]
        return Waypoint(position, remainder(heading, tau))

    def _eased(self, lead: Array, seconds: float) -> Array:
        """A lead may shrink at once, but grows slowly: a lunge would tip the ground out of view."""
        kept = self._lead * np.clip(lead @ self._lead / (self._lead @ self._lead + 1e-12), 0.0, 1.0)
        return kept + _at_most(lead - kept, _LEAD_GROWTH_M_S * seconds)


def _at_most(vector: Array, length: float) -> Array:
    return vector * length / max(float(np.linalg.norm(vector)), length, 1e-12)
