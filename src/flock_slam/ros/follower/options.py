"""The follower's parameters."""

from math import isfinite
from typing import Annotated, Any

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field

from flock_slam.ros import names
from flock_slam.ros.options import Files, Pose


def numbers_of(point: str) -> list[float]:
    try:
        numbers = [float(each) for each in point.split(",")]
    except ValueError:
        numbers = []
    if len(numbers) not in (3, 4) or not all(map(isfinite, numbers)):
        raise ValueError("a point is x,y,z in metres, and perhaps a yaw in degrees, as in 2,0,1.5")
    return numbers


def _several(value: Any) -> Any:
    return [value] if isinstance(value, str) else value


def _check_points(points: list[str]) -> list[str]:
    for point in points:
        numbers_of(point)
    return points


def _check_names(agents: list[str]) -> list[str]:
    return [names.check_agent_name(each) for each in agents]


Points = Annotated[list[str], BeforeValidator(_several), AfterValidator(_check_points)]


class FollowerOptions(BaseModel):
    """Where to fly, and how fast."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)

    waypoints: Points = Field(
        default=[], description="Texts x,y,z[,yaw] from its own start, flown by the odometry alone."
    )
    goals: Points = Field(default=[], description="Texts x,y,z[,yaw] in goal_frame, flown next.")
    goal_frame: str = Field(
        default="", description="A map's frame, or NAME/start; empty means map_frame."
    )
    map_frame: str = Field(default="map", min_length=1, description="As the agent's.")
    speed_m_s: float = Field(default=1.0, gt=0.0, le=10.0, description="Between waypoints.")
    climb_m_s: float = Field(default=0.5, gt=0.0, le=10.0, description="Of the lift-off.")
    wait_for: Annotated[Files, AfterValidator(_check_names)] = Field(
        default=[], description="Agents that must have begun tracking before it lifts off."
    )
    base_from_imu: Pose = Field(default=[], description="As the agent's.")
