"""The mesher's parameters, beside the settings of fusion."""

from pydantic import Field

from flock_slam.ros.options import Files, Pose, RigOptions, Topic


class MesherOptions(RigOptions):
    """Where depth and poses come from. Most of `RigOptions` count only with `use_rig`."""

    out: str = Field(default="", description="Folder for the mesh; empty writes none.")
    calibration: Files = Field(
        default=[], description="The depth camera's files, or with use_rig the agent's."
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
    use_rig: bool = Field(
        default=False,
        description="Take the sensors by the agent's parameters: its depth, or else its stereo.",
    )
    share: bool = Field(default=False, description="Send sub-volumes, for the team's mesh.")
    team_voxel_m: float = Field(
        default=0.05, ge=0.001, le=1.0, description="Their voxels; the same for the whole team."
    )
    team_kB_s: float = Field(default=200.0, ge=1.0, le=1e6, description="The most that they take.")
