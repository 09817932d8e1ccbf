"""The parameters of the PX4 node. This needs no ROS."""

from pydantic import BaseModel, ConfigDict, Field

from flock_slam.ros import names
from flock_slam.ros.options import Topic


class Px4Options(BaseModel):
    """Named so that they can stand among the agent's, in one file."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)

    px4_topic: Topic = Field(
        default=names.PX4_TOPIC,
        min_length=1,
        description="Where PX4 takes VehicleOdometry. With no leading slash, it is in the agent's "
        "namespace.",
    )
    px4_rate_hz: float = Field(default=50.0, ge=10.0, le=400.0, description="Samples a second.")
