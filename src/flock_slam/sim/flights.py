"""Generated flights: a multirotor that passes smoothly through waypoints."""

import numpy as np
from scipy.interpolate import CubicSpline, PchipInterpolator
from scipy.ndimage import gaussian_filter1d
from scipy.spatial.transform import Rotation

from flock_slam.geometry.arrays import Array
from flock_slam.model.errors import SettingsError
from flock_slam.model.samples import GRAVITY_M_S2, NS_PER_S
from flock_slam.sim.motion import Motion, wander
from flock_slam.sim.scenario import FlightPlan, TeamPlan

START_NS = 1_000 * NS_PER_S  # ROS reads a stamp of zero as "none"
_STEP_S = 0.01
_RAMP_S = 1.5  # from rest to full speed
_SMOOTHING_S = 0.2  # keeps jerk, and so the angular velocity, continuous
_SWAY_M, _SWAY_HZ = 0.06, (0.15, 0.6)
_GLANCE_RAD, _GLANCE_HZ = 0.15, (0.05, 0.3)
_SHORTEST_RING_M = 36.0
_LEAST_LIFT_M_S2 = 1.0


def fly(plan: FlightPlan, R_body_imu: Array, rng: np.random.Generator) -> Motion:
    """The IMU's motion. The body's x axis is forward, and its z axis lies along the thrust."""
    waypoints = np.array(plan.waypoints)
    legs_m = np.linalg.norm(np.diff(waypoints[:, :3], axis=0), axis=1)
    marks_m = np.append(0.0, np.cumsum(legs_m))
    route = CubicSpline(marks_m, waypoints[:, :3], bc_type="natural")

    duration_s = marks_m[-1] / plan.speed_m_s + (plan.rest_s + _RAMP_S / 2 if plan.rest_s else 0.0)
    lead_in = round(5 * _SMOOTHING_S / _STEP_S)  # flown only so that smoothing sees no ends
    steps = np.arange(-lead_in, max(round(duration_s / _STEP_S), 50) + lead_in + 1)
    t = steps * _STEP_S
    ramp = np.clip((t - plan.rest_s) / _RAMP_S, 0, 1) if plan.rest_s else np.ones_like(t)
    moving = ramp * ramp * (3 - 2 * ramp)
    along_m = np.cumsum(moving) * _STEP_S * plan.speed_m_s
    along_m -= along_m[lead_in]
    on_route_m = np.clip(along_m, 0.0, marks_m[-1])
    tangents = route(on_route_m, 1)
    positions = route(on_route_m) + tangents * (along_m - on_route_m)[:, None]
    if waypoints.shape[1] == 4:
        yaw = PchipInterpolator(marks_m, np.radians(waypoints[:, 3]))(on_route_m)
    else:
        yaw = np.unwrap(np.arctan2(tangents[:, 1], tangents[:, 0]))
    positions += plan.sway * _SWAY_M * moving[:, None] * wander(rng, t, _SWAY_HZ, 3)
    yaw += plan.sway * _GLANCE_RAD * moving * wander(rng, t, _GLANCE_HZ, 1)[:, 0]
    positions, yaw = (
        gaussian_filter1d(signal, _SMOOTHING_S / _STEP_S, axis=0, mode="nearest", truncate=8.0)
        for signal in (positions, yaw)
    )

    up = CubicSpline(t, positions)(t, 2) + (0.0, 0.0, GRAVITY_M_S2)
    if up[:, 2].min() < _LEAST_LIFT_M_S2:
        raise SettingsError(
            f"the flight from {plan.waypoints[0]} dives faster than a multirotor can; "
            "lower speed_m_s"
        )
    up /= np.linalg.norm(up, axis=1, keepdims=True)
    left = np.cross(up, np.column_stack([np.cos(yaw), np.sin(yaw), np.zeros_like(yaw)]))
    left /= np.linalg.norm(left, axis=1, keepdims=True)
    R_world_imu = np.stack([np.cross(left, up), left, up], axis=2) @ R_body_imu
    kept = slice(lead_in, -lead_in)
    return Motion(
        START_NS + steps[kept].astype(np.int64) * round(_STEP_S * NS_PER_S),
        positions[kept],
        Rotation.from_matrix(R_world_imu[kept]).as_quat(),
    )


def ring_flights(team: TeamPlan, rng: np.random.Generator) -> dict[str, FlightPlan]:
    """Flights at about 1 m/s around a ring that grows with the team, each in a lane of its own."""
    radius_m = max(_SHORTEST_RING_M, team.spacing_m * team.agents) / (2 * np.pi)
    along_m = np.linspace(0.0, team.duration_s, int(team.duration_s / 2) + 2)
    flights = {}
    for index in range(team.agents):
        angles = 2 * np.pi * index / team.agents + along_m / radius_m
        outward, upward = wander(rng, along_m, (0.02, 0.09), 2).T
        radii = radius_m + 0.5 * outward
        path = np.column_stack([radii * np.cos(angles), radii * np.sin(angles), 2 + 0.3 * upward])
        length_m = np.linalg.norm(np.diff(path, axis=0), axis=1).sum()
        flights[f"uav{index}"] = FlightPlan(
            waypoints=tuple(map(tuple, path.tolist())), speed_m_s=float(length_m / team.duration_s)
        )
    return flights
