"""Gazebo's scenario files: the hall, the sensor, and each vehicle's mission."""

from difflib import get_close_matches
from itertools import combinations
from math import ceil, cos, degrees, dist, radians, sin, tau
from pathlib import Path
from typing import Annotated, Any, Literal, TypeAlias

import numpy as np
from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    ValidationError,
    model_validator,
)

from flock_slam.gazebo.firefly import REST_HEIGHT_M, vi_sensor
from flock_slam.gazebo.steering import Waypoint, lift_off, waypoint_of
from flock_slam.geometry.arrays import Array
from flock_slam.geometry.lie import transform, yaw_rotation
from flock_slam.model.errors import SettingsError
from flock_slam.model.rig import Rig
from flock_slam.recordings.text import read_yaml
from flock_slam.shipped import shipped_folder
from flock_slam.sim.scenario import WorldPlan

_LOWEST_M = 0.4
_APART_M = 1.0  # between vehicles on the floor
_RING_SPACING_M, _RING_LEG_M = 4.0, 1.3
_RING_HEIGHTS_M = (1.4, 1.9)  # neighbours take turns, so that a late one is flown over or under


def _above_the_floor(point: tuple[float, ...]) -> tuple[float, ...]:
    if point[2] < _LOWEST_M:
        raise ValueError(f"z must be {_LOWEST_M} m or more, since the floor is at 0")
    return point


def _whole(value: Any) -> Any:
    return int(value) if isinstance(value, str) and value.isdecimal() else value


_Coordinate: TypeAlias = Annotated[float, Field(ge=-360.0, le=360.0)]  # metres, or degrees
_Point: TypeAlias = Annotated[
    tuple[_Coordinate, ...],
    Field(min_length=3, max_length=4),
    AfterValidator(_above_the_floor),
]
_Name: TypeAlias = Annotated[str, Field(pattern=r"^[A-Za-z](_?[A-Za-z0-9])*$", max_length=64)]


class _Section(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)


class ViSensorPlan(_Section):
    """RotorS's VI sensor. An IMU's period must be whole physics steps."""

    stereo: bool = False
    width: int = Field(default=752, ge=188, le=1880)
    camera_hz: float = Field(default=30.0, ge=5.0, le=60.0)
    imu_hz: Annotated[Literal[100, 250, 500], BeforeValidator(_whole)] = 100


class VehiclePlan(_Section):
    """`start` is x, y and yaw in degrees; other points are x, y, z and perhaps a yaw."""

    start: tuple[_Coordinate, _Coordinate, _Coordinate]
    waypoints: tuple[_Point, ...] = Field(min_length=1)
    goals: tuple[_Point, ...] = ()
    goals_from: str | None = None

    @property
    def T_world_start(self) -> Array:
        x, y, yaw_deg = self.start
        return transform(yaw_rotation(radians(yaw_deg)), np.array([x, y, REST_HEIGHT_M]))


class RingPlan(_Section):
    """Vehicles around a ring, each flying `overlap_m` into the route of the one ahead."""

    vehicles: int = Field(default=2, ge=1, le=100)
    radius_m: float = Field(default=2.5, ge=1.0, le=50.0)
    overlap_m: float = Field(default=4.0, ge=0.0, le=200.0)


class GazeboScenario(_Section):
    """One simulation, with either `vehicles` or a `ring` of them."""

    seed: int = Field(default=0, ge=0, lt=2**31 - 1)
    speed_m_s: float = Field(default=1.0, ge=0.05, le=3.0)
    climb_m_s: float = Field(default=0.5, ge=0.05, le=3.0)
    real_time_factor: float = Field(default=1.0, ge=0.01, le=10.0)
    sensor: ViSensorPlan = ViSensorPlan()
    world: WorldPlan = WorldPlan()
    vehicles: dict[_Name, VehiclePlan] = {}
    ring: RingPlan | None = None

    @model_validator(mode="after")
    def _can_be_flown(self) -> "GazeboScenario":
        if bool(self.vehicles) == (self.ring is not None):
            raise ValueError("give either vehicles or ring")
        if "floor_m" in self.world.model_fields_set:
            raise ValueError("world.floor_m cannot be set: vehicles start on the floor, at z = 0")
        for name, plan in self.vehicles.items():
            if plan.goals_from not in (None, *self.vehicles):
                raise ValueError(
                    f"vehicles.{name}.goals_from must be one of {', '.join(self.vehicles)}"
                )
        for (first, a), (second, b) in combinations(self.vehicles.items(), 2):
            if dist(a.start[:2], b.start[:2]) < _APART_M:
                raise ValueError(f"{first} and {second} must start {_APART_M:g} m or more apart")
        return self

    @property
    def rig(self) -> Rig:
        return vi_sensor(self.sensor.width, self.sensor.stereo)

    @property
    def missions(self) -> dict[str, VehiclePlan]:
        """Each vehicle's plan. By default, its goals are from the next one's start."""
        plans = _around(self.ring) if self.ring else self.vehicles
        names = list(plans)
        return {
            name: plans[name].model_copy(update={"goals_from": plans[name].goals_from or after})
            for name, after in zip(names, names[1:] + names[:1], strict=True)
        }

    def route(self, plan: VehiclePlan) -> list[Waypoint]:
        """The whole of a mission, in the world's frame."""
        points = [waypoint_of(each, self.speed_m_s) for each in (*plan.waypoints, *plan.goals)]
        return [lift_off(plan.T_world_start[:3, 3], points[0], self.climb_m_s), *points]


def _around(ring: RingPlan) -> dict[str, VehiclePlan]:
    """The routes weave and bob, since a monocular odometry learns scale from acceleration."""
    radius_m = max(ring.radius_m, ring.vehicles * _RING_SPACING_M / tau)
    sweep = tau / ring.vehicles + ring.overlap_m / radius_m
    legs = ceil(sweep * radius_m / _RING_LEG_M)

    def at(angle: float, outward_m: float) -> tuple[float, float]:
        reach_m = radius_m + outward_m
        return round(reach_m * cos(angle), 3), round(reach_m * sin(angle), 3)

    plans = {}
    for index in range(ring.vehicles):
        first, height_m = tau * index / ring.vehicles, _RING_HEIGHTS_M[index % 2]
        waypoints = [
            (*at(first + sweep * leg / legs, 0.2 * sin(2 * leg)), height_m + 0.1 * (leg % 3 - 1))
            for leg in range(1, legs + 1)
        ]
        plans[f"firefly{index + 1}"] = VehiclePlan(
            start=(*at(first, 0.0), (degrees(first) + 90.0) % 360),
            waypoints=tuple(waypoints),
            goals=((*at(first + sweep + _RING_LEG_M / radius_m, -0.4), height_m - 0.3),),
        )
    return plans


def read_gazebo_scenario(
    name: str | Path, vehicles: int | None = None, stereo: bool = False, **overrides: Any
) -> GazeboScenario:
    """A shipped scenario or a YAML file. `overrides` that are not None replace top-level keys."""
    shipped = {path.stem: path for path in (shipped_folder("config") / "gazebo").glob("*.yaml")}
    path = shipped.get(str(name), Path(name).expanduser())
    if not path.is_file():
        known = ", ".join(sorted(shipped))
        raise SettingsError(f"{name}: no such scenario; give a file or one of {known}")
    values = read_yaml(path, SettingsError)
    values |= {key: value for key, value in overrides.items() if value is not None}
    if vehicles is not None:
        if not isinstance(values.get("ring"), dict):
            raise SettingsError(f"{name}: its vehicles are fixed; their number needs a ring")
        values["ring"]["vehicles"] = vehicles
    if stereo and isinstance(values.setdefault("sensor", {}), dict):
        values["sensor"]["stereo"] = True
    if isinstance(values.get("world"), dict) and values["world"].get("photographs"):
        values["world"]["photographs"] = path.parent / str(values["world"]["photographs"])
    try:
        return GazeboScenario.model_validate(values)
    except ValidationError as error:
        raise SettingsError(f"{name}: {_explain(error.errors()[0])}") from None


def _explain(problem: Any) -> str:
    where = [str(part) for part in problem["loc"]]
    key = ".".join(where)
    if problem["type"] == "extra_forbidden":
        sections: dict[str, type[BaseModel]] = {"sensor": ViSensorPlan, "world": WorldPlan}
        sections |= {"vehicles": VehiclePlan, "ring": RingPlan}
        known = list(sections.get(where[0], GazeboScenario).model_fields)
        return f"unknown key {key}; did you mean {get_close_matches(where[-1], known, 1, 0.0)[0]}?"
    if problem["type"] == "missing":
        return f"{key} is missing"
    if where[-1:] == ["[key]"]:
        return f"{problem['input']!r} cannot name a vehicle; use letters, digits and single _"
    if problem["type"] == "value_error":
        return ": ".join(filter(None, [key, str(problem["ctx"]["error"])]))
    return f"{key} is {problem['input']!r}: {problem['msg']}"
