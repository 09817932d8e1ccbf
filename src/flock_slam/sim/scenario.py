"""Scenario files: the world, the sensors and the flights of one simulation."""

import re
from difflib import get_close_matches
from itertools import pairwise
from math import dist
from pathlib import Path
from typing import Annotated, Any, Literal, TypeAlias

from pydantic import BaseModel, ConfigDict, Field, ValidationError, field_validator, model_validator

from flock_slam.model.errors import SettingsError
from flock_slam.model.samples import GRAVITY_M_S2
from flock_slam.recordings.text import read_yaml
from flock_slam.shipped import shipped_folder

Format: TypeAlias = Literal["euroc", "ros1", "sqlite3", "mcap"]
RigName: TypeAlias = Literal["euroc", "rotors", "fisheye", "front_rear", "kitti"]
_Waypoint: TypeAlias = Annotated[tuple[float, ...], Field(min_length=3, max_length=4)]
_SHORTEST_LEG_M = 0.05


class _Plan(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)


class WorldPlan(_Plan):
    """The hall, whose distances are from the box around all flights; or a `street` along them."""

    walls_m: float = Field(default=4.0, ge=0.5, le=50.0)
    floor_m: float = Field(default=1.0, ge=0.1, le=50.0)
    ceiling_m: float = Field(default=4.0, ge=0.3, le=50.0)
    clutter: float = Field(default=1.0, ge=0.0, le=5.0)
    clearance_m: float = Field(default=0.7, ge=0.2, le=10.0)
    photographs: Path | None = None
    twins: tuple[tuple[float, float, float], ...] = ()
    aisles: tuple[tuple[float, float, float], ...] = ()
    aisle_m: float = Field(default=30.0, ge=3.0, le=200.0)
    street: bool = False


class CameraPlan(_Plan):
    """How images are taken."""

    rate_hz: float = Field(default=20.0, ge=1.0, le=200.0)
    tilt_deg: float = Field(default=15.0, ge=-90.0, le=90.0)
    exposure_s: float = Field(default=0.004, ge=0.0, le=0.05)
    exposure_stops: float = Field(default=0.35, ge=0.0, le=3.0)
    noise: float = Field(default=1.5, ge=0.0, le=50.0)


class DepthPlan(_Plan):
    """A time-of-flight camera. `correction` is the a0 to a5 that would undo its error."""

    rate_hz: float = Field(default=10.0, ge=1.0, le=100.0)
    noise_m: float = Field(default=0.003, ge=0.0, le=0.05)
    range_m: float = Field(default=4.0, ge=0.5, le=60.0)
    correction: Annotated[tuple[float, ...], Field(min_length=6, max_length=6)] | None = None


class RangesPlan(_Plan):
    """A UWB tag on each UAV, at `lever` in its IMU frame. `pattern` scales the antennas' bias."""

    anchors: dict[str, tuple[float, float, float]] = {}
    lever: tuple[float, float, float] = (0.0, 0.0, 0.0)
    rate_hz: float = Field(default=10.0, ge=0.1, le=200.0)
    noise_m: float = Field(default=0.025, ge=0.0, le=10.0)
    walk_m: float = Field(default=0.006, ge=0.0, le=1.0)
    pattern: float = Field(default=1.0, ge=0.0, le=10.0)
    max_range_m: float = Field(default=100.0, gt=0.0)


class ImuPlan(_Plan):
    """How a synthetic IMU errs, beyond the noise that its rig states."""

    rate_hz: float = Field(default=200.0, ge=50.0, le=2000.0)
    gravity_m_s2: float = Field(default=GRAVITY_M_S2, gt=0.0, le=30.0)
    gyro_bias_rad_s: float = Field(default=0.01, ge=0.0, le=0.5)
    accel_bias_m_s2: float = Field(default=0.05, ge=0.0, le=2.0)
    vibration_m_s2: float = Field(default=0.5, ge=0.0, le=20.0)


class TopicPlan(_Plan):
    """Topics in bags. `{name}` stands for the flight's name."""

    image: str = "/cam0/image_raw"
    imu: str = "/imu0"
    truth: str = "/ground_truth"

    @field_validator("image", "imu", "truth")
    @classmethod
    def _is_a_topic(cls, topic: str) -> str:
        if not re.fullmatch(r"(/[A-Za-z_]\w*)+", topic.replace("{name}", "name"), re.ASCII):
            raise ValueError("a topic looks like /{name}/cam0/image_raw")
        return topic


class FlightPlan(_Plan):
    """Either `waypoints` (x, y, z and optionally yaw in degrees), or a `recorded` flight's name."""

    waypoints: tuple[_Waypoint, ...] = ()
    recorded: str | None = None
    speed_m_s: float = Field(default=1.0, ge=0.05, le=20.0)
    rest_s: float = Field(default=0.0, ge=0.0, le=3600.0)
    sway: float = Field(default=1.0, ge=0.0, le=5.0)

    @model_validator(mode="after")
    def _can_be_flown(self) -> "FlightPlan":
        if self.recorded is not None:
            if self.model_fields_set != {"recorded"}:
                raise ValueError("a recorded flight takes no other key")
        elif len(self.waypoints) < 2:
            raise ValueError("give two or more waypoints, or the name of a recorded flight")
        elif len({len(waypoint) for waypoint in self.waypoints}) > 1:
            raise ValueError("give a yaw for every waypoint or for none")
        elif min(dist(a[:3], b[:3]) for a, b in pairwise(self.waypoints)) < _SHORTEST_LEG_M:
            raise ValueError(f"each waypoint must be {_SHORTEST_LEG_M} m or more from the last")
        return self


class TeamPlan(_Plan):
    """UAVs spread around a ring, each flying into what those ahead have seen."""

    agents: int = Field(default=4, ge=1, le=100)
    duration_s: float = Field(default=60.0, ge=5.0, le=3600.0)
    spacing_m: float = Field(default=12.0, ge=1.0, le=100.0)  # along the ring


class Scenario(_Plan):
    """One simulation. `rig` is a built-in name, or calibration files; so many of its
    `cameras` are rendered."""

    seed: int = Field(default=0, ge=0)
    format: Format = "euroc"
    rig: RigName | Annotated[tuple[Path, ...], Field(min_length=1)] = "euroc"
    camera: CameraPlan = CameraPlan()
    depth: DepthPlan | None = None
    ranges: RangesPlan | None = None
    imu: ImuPlan = ImuPlan()
    topics: TopicPlan = TopicPlan()
    world: WorldPlan = WorldPlan()
    flights: dict[str, FlightPlan] = {}
    team: TeamPlan | None = None
    cameras: int = Field(default=1, ge=1, le=16)

    @model_validator(mode="after")
    def _has_flights(self) -> "Scenario":
        if bool(self.flights) == (self.team is not None):
            raise ValueError("give either flights or team")
        for name in self.flights:
            if not re.fullmatch(r"[A-Za-z]\w*", name, re.ASCII):
                raise ValueError(
                    f"flight name {name!r} must be a letter, then letters, digits or _"
                )
        return self


def shipped_scenarios() -> dict[str, Path]:
    """The scenarios that come with the package, by name."""
    folder = shipped_folder("config") / "scenarios"
    return {path.stem: path for path in sorted(folder.glob("*.yaml"))}


def read_scenario(name: str | Path, **overrides: Any) -> Scenario:
    """A shipped scenario or a YAML file, whose paths are relative to itself.

    `overrides` that are not None replace top-level keys; `agents` sets the size of the team.
    """
    shipped = shipped_scenarios()
    path = shipped.get(str(name), Path(name))
    if not path.is_file():
        raise SettingsError(f"{name}: no such scenario; give a file or one of {', '.join(shipped)}")
    values = read_yaml(path, SettingsError)
    if not values:
        raise SettingsError(f"{name}: a scenario holds keys and values, such as flights:")
    values |= {key: value for key, value in overrides.items() if value is not None}
    if "agents" in overrides and overrides["agents"] is not None:
        if not isinstance(values.get("team"), dict):
            raise SettingsError(f"{name}: its flights are fixed; --agents needs the team scenario")
        values["team"]["agents"] = values.pop("agents")
    if isinstance(values.get("rig"), list):
        values["rig"] = [path.parent / str(file) for file in values["rig"]]
    if isinstance(values.get("world"), dict) and values["world"].get("photographs"):
        values["world"]["photographs"] = path.parent / str(values["world"]["photographs"])
    try:
        return Scenario.model_validate(values)
    except ValidationError as error:
        raise SettingsError(f"{name}: {_explain(error)}") from None


def _explain(error: ValidationError) -> str:
    problem = error.errors()[0]
    where = [str(part) for part in problem["loc"]]
    if problem["type"] == "extra_forbidden":
        plans = {
            plan.__name__.removesuffix("Plan").lower(): plan for plan in _Plan.__subclasses__()
        }
        key = where[0] if where[0] in plans else where[0].removesuffix("s")
        plan = plans[key] if len(where) > 1 else Scenario
        nearest = get_close_matches(where[-1], list(plan.model_fields), n=1, cutoff=0.0)[0]
        return f"unknown key {'.'.join(where)}; did you mean {nearest}?"
    if where[:1] == ["rig"]:
        return (
            "rig should be fisheye, front_rear, kitti, euroc, rotors or a list of calibration files"
        )
    if problem["type"] == "value_error":
        return ": ".join(filter(None, [".".join(where), str(problem["ctx"]["error"])]))
    return f"{'.'.join(where)} is {problem['input']!r}: {problem['msg']}"
