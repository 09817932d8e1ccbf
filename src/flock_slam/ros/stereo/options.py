"""The parameters of a stereo pair's node, beside `StereoSettings`. This needs no ROS."""

from pydantic import Field

from flock_slam.ros import names
from flock_slam.ros.options import Files, Options, Pose, Topic


def link_topic(sender: str, kind: str) -> str:
    """`kind` is keyframes or consensus."""
    return f"{names.TEAM}/stereo/{sender}/{kind}"


class StereoOptions(Options):
    """Who the peer is, where the data comes from, and the frames of the setpoints."""

    map_frame: str = Field(default="stereo_map", min_length=1, description="The pair's frame.")
    peer: str = Field(default="", description="The other UAV's name.")
    calibration: Files = Field(
        default=[], description="Calibration files: a list, or joined by commas."
    )
    image_topic: Topic = Field(
        default=names.IMAGE_TOPIC, min_length=1, description="Image or CompressedImage topic."
    )
    imu_topic: Topic = Field(default=names.IMU_TOPIC, min_length=1, description="Imu topic.")
    range_topic: Topic = Field(default="ranges", min_length=1, description="Range topic.")
    radios: Files = Field(
        default=[], description="The two radios' names in ranges; empty means the UAVs' names."
    )
    antenna: list[float] = Field(
        default=[0.0, 0.0, 0.0],
        min_length=3,
        max_length=3,
        description="The UWB antenna in the IMU frame, [x, y, z].",
    )
    goal_topic: Topic = Field(
        default=f"{names.TEAM}/stereo/goal",
        min_length=1,
        description="PoseStamped goals for the pair's centre, in the pair's frame.",
    )
    autopilot_topic: Topic = Field(
        default="",
        description="The autopilot's Odometry of the body. If given, setpoints are in its frame.",
    )
    pose_topic: Topic = Field(
        default="setpoint/pose", min_length=1, description="Setpoints as PoseStamped."
    )
    trajectory_topic: Topic = Field(
        default="setpoint/trajectory",
        min_length=1,
        description="Setpoints as MultiDOFJointTrajectory.",
    )
    base_from_imu: Pose = Field(
        default=[],
        description="Pose of the IMU in the body frame, [x, y, z, qx, qy, qz, qw], if they differ.",
    )
    image_queue: int = Field(
        default=5,
        ge=1,
        le=4000,
        description="Images that may wait; past that the oldest is dropped.",
    )
