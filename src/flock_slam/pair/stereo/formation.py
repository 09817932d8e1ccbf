"""The formation controller: side by side, a baseline apart that suits the scene's depth.

Each UAV runs its own. They reach the same answer since they share poses, depths and the goal.
"""

from dataclasses import dataclass
from math import remainder, tau

import numpy as np

from flock_slam.geometry.arrays import Array
from flock_slam.geometry.lie import transform, yaw_rotation
from flock_slam.pair.stereo.settings import StereoSettings

_MAX_TURN_RAD = 0.5  # in one setpoint, so that the UAVs circle each other and never cross
_MAX_SPREAD = 0.3  # the change of baseline in one setpoint, as a share of the reach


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
        self._held: Waypoint | None = None

    def setpoint(self, own: Waypoint, peer: Peer | None) -> Waypoint:
        """Where this UAV should fly. With no peer, it holds the place at which it lost it."""
        if peer is None:
            self._held, self._formed_at = self._held or own, None
            return self._held
        settings, away = self._settings, own.position - peer.position
        centre, (x, y, _) = own.position - away / 2, self._side * away
        heading, apart_m = float(np.arctan2(-x, y)), float(np.hypot(x, y))
        self._held, self._formed_at = None, self._formed_at or Waypoint(centre, heading)
        goal = self.goal or self._formed_at
        ahead = goal.position - centre
        centre = centre + ahead * settings.reach_m / max(
            float(np.linalg.norm(ahead)), settings.reach_m
        )
        most_rad = min(_MAX_TURN_RAD, 2.0 * settings.reach_m / max(apart_m, 1e-6))
        heading += float(np.clip(remainder(goal.yaw_rad - heading, tau), -most_rad, most_rad))
        spread_m = _MAX_SPREAD * settings.reach_m
        baseline_m = np.clip(
            baseline_for(peer.depth_m, settings), apart_m - spread_m, apart_m + spread_m
        )
        outwards = self._side * yaw_rotation(heading)[:, 1]
        position = centre + outwards * max(baseline_m, settings.min_separation_m) / 2
        # The peer may not follow its own setpoint, so keep clear of where it is, too.
        gap = position - peer.position
        if gap @ gap < settings.min_separation_m**2:
            along = gap @ outwards
            position += outwards * (
                np.sqrt(settings.min_separation_m**2 - gap @ gap + along**2) - along
            )
        return Waypoint(position, remainder(heading, tau))

    def forget_places(self) -> None:
        """Call when this UAV's pose has jumped: what it held is then somewhere else."""
        self._held = self._formed_at = None
