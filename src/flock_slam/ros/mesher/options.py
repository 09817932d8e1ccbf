"""The mesher's parameters, beside the settings of fusion."""

from pydantic import BaseModel, ConfigDict, Field

from flock_slam.ros.options import Files, Pose, Topic


class MesherOptions(BaseModel):
    """Where depth and poses come from."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)

    out: str = Field(default="", description="Folder for the mesh; empty writes none.")
    calibration: Files = Field(
        default=[], description="The depth camera's files: a list, or joined by commas."
    )
    depth_topic: Topic = Field(
        default="depth/image_raw", min_length=1, description="Image or CompressedImage of depth."
    )
    depth_info_topic: Topic = Field(
        default="", description="Its CameraInfo; empty means camera_info beside the depth topic."
    )
    colour_topic: Topic = Field(
        default="", description="Images registered to the depth; empty leaves the mesh grey."
    )
    noise_topic: Topic = Field(
        default="", description="The sensor's noise for each pixel; empty estimates it."
    )
    pose_topic: Topic = Field(
        default="odometry", min_length=1, description="Odometry or PoseStamped of the body."
    )
    base_from_depth: Pose = Field(
        default=[],
        description="Pose of the depth camera's optical frame in the body frame, [x, y, z, qx, "
        "qy, qz, qw], in place of the calibration's.",
    )
    base_from_imu: Pose = Field(
        default=[], description="The agent's own, if the file's extrinsics are to the IMU."
    )
