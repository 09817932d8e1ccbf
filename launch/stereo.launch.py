"""One UAV of a variable-baseline stereo pair. Launch it on each, with the names exchanged."""

from pathlib import Path

from launch import LaunchDescription
from launch.actions import DeclareLaunchArgument, OpaqueFunction
from launch_ros.actions import Node

from flock_slam.model.errors import SettingsError

# An empty one leaves the parameter to the `params` file, or to its default.
PARAMETERS = {
    "peer": (None, "The other UAV's namespace and name."),
    "calibration": ("", "Kalibr's camera chain and IMU files, joined by a comma."),
    "image_topic": ("", "The camera's Image or CompressedImage topic."),
    "imu_topic": ("", "The IMU's topic."),
    "range_topic": ("", "The topic of the ranges between the two UAVs."),
    "autopilot_topic": ("", "The autopilot's Odometry, in whose frame setpoints are then given."),
    "out": ("", "Folder for the poses and setpoints, written when the node stops."),
}
ARGUMENTS = {
    "namespace": (None, "This UAV's namespace and name."),
    **PARAMETERS,
    "pose_setpoints": ("setpoint/pose", "Where to publish setpoints as PoseStamped."),
    "trajectory_setpoints": ("setpoint/trajectory", "And where as MultiDOFJointTrajectory."),
    "params": ("", "A ROS parameter file."),
}


def start(context):
    given = context.launch_configurations
    files = [Path(given["params"]).expanduser()] if given["params"] else []
    if not all(map(Path.is_file, files)):
        raise SettingsError(f"params: {given['params']} is not a file")
    node = Node(
        package="flock_slam",
        executable="stereo",
        namespace=given["namespace"],
        output="screen",
        parameters=[*files, {key: given[key] for key in PARAMETERS if given[key]}],
        remappings=[
            (f"setpoint/{kind}", given[f"{kind}_setpoints"]) for kind in ("pose", "trajectory")
        ],
    )
    return [node]


def generate_launch_description():
    declarations = [
        DeclareLaunchArgument(key, default_value=default, description=description)
        for key, (default, description) in ARGUMENTS.items()
    ]
    return LaunchDescription([*declarations, OpaqueFunction(function=start)])
