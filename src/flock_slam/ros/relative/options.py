"""The parameters of the relative-pose node."""

from pydantic import BaseModel, ConfigDict, Field

from flock_slam.pair.relative.estimator import DISTANCE_M, DISTANCES_M
from flock_slam.ros import names
from flock_slam.ros.options import Files, Topic


def view_topic(sender: str) -> str:
    return f"{names.TEAM}/relative/{sender}/views"


class RelativeOptions(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)

    peer: str = Field(default="", description="The UAV to place; empty only sends views.")
    calibration: Files = Field(default=[], description="Kalibr's files: a list, or comma-joined.")
    image_topic: Topic = Field(names.IMAGE_TOPIC, min_length=1, description="The camera's topic.")
    imu_topic: Topic = Field(names.IMU_TOPIC, min_length=1, description="The IMU's topic.")
    image_queue: int = Field(5, ge=1, le=4000, description="Images that may wait.")
    distance_m: float = Field(
        DISTANCE_M,
        ge=DISTANCES_M[0],
        le=DISTANCES_M[1],
        description="A rough first guess of how far apart the cameras are.",
    )
    offset_s: float = Field(
        0.0, ge=-4e9, le=4e9, description="How far this UAV's stamps are ahead of the pair's clock."
    )
    out: str = Field(default="", description="Folder for the poses; empty writes none.")
