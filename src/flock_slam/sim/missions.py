"""The routes that a simulated pair is told to fly."""

from dataclasses import dataclass

import numpy as np

from flock_slam.geometry.arrays import Array
from flock_slam.model.errors import SettingsError
from flock_slam.pair.stereo.formation import Waypoint
from flock_slam.sim.motion import wander

_STEP_S = 0.05
_SPEED_M_S = 5.0
_HOVER_S, _SPEEDING_UP_S = 3.0, 4.0
_RADIUS_M, _RISE_A_TURN_M, _CLIMB_M = 25.0, 25.0, (10.0, 160.0)
_EXPLORED_M, _EXPLORING_HEIGHTS_M = 600.0, (50.0, 120.0)


@dataclass(frozen=True)
class Mission:
    """`route` (N, 4) is x, y, z and yaw over the terrain. It starts over the origin, facing x."""

    times_s: Array
    route: Array

    def goal(self, time_s: float) -> Waypoint:
        """The goal in the pair's map, whose origin is where the route starts."""
        at = np.array([np.interp(time_s, self.times_s, column) for column in self.route.T])
        return Waypoint(at[:3] - self.route[0, :3], float(at[3]))


def plan_mission(name: str, seed: int) -> Mission:
    """`climb` is the paper's spiral. `explore` meanders over new ground, as `seed` has it."""
    if name == "climb":
        turns = (_CLIMB_M[1] - _CLIMB_M[0]) / _RISE_A_TURN_M
        times_s, along = _progress(2 * np.pi * _RADIUS_M * turns)
        yaws, heights = along / _RADIUS_M, np.interp(along, along[[0, -1]], _CLIMB_M)
    elif name == "explore":
        times_s, along = _progress(_EXPLORED_M)
        yaws = 0.9 * wander(np.random.default_rng([seed, 3]), along, (1 / 900, 1 / 250), 1)[:, 0]
        low, high = _EXPLORING_HEIGHTS_M
        heights = low + (high - low) * np.sin(0.7 * np.pi * along / _EXPLORED_M)
    else:
        raise SettingsError(f"there is no mission {name!r}; give climb or explore")
    yaws = yaws - yaws[0]
    steps = np.diff(along, prepend=0.0) * np.array([np.cos(yaws), np.sin(yaws)])
    return Mission(times_s, np.column_stack([*steps.cumsum(axis=1), heights, yaws]))


def _progress(length_m: float) -> tuple[Array, Array]:
    """Times, and the distances over the ground by then."""
    times_s = np.arange(0.0, _HOVER_S + _SPEEDING_UP_S / 2 + length_m / _SPEED_M_S, _STEP_S)
    speeds = _SPEED_M_S * np.clip((times_s - _HOVER_S) / _SPEEDING_UP_S, 0.0, 1.0)
    return times_s, speeds.cumsum() * _STEP_S
