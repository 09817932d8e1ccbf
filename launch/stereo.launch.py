"""One UAV of a variable-baseline stereo pair. Launch it on each, with the names exchanged."""

from flock_slam.ros.launching import describe
from flock_slam.ros.team import Team

# An empty one leaves the parameter to the `params` file, or to its default.
PARAMETERS = {
    "peer": (None, "The other UAV's namespace and name."),
    "calibration": ("", "Kalibr's camera chain and IMU files, joined by a comma."),
    "image_topic": ("", "The camera's Image or CompressedImage topic."),
    "imu_topic": ("", "The IMU's topic."),
    "range_topic": ("", "The topic of the ranges between the two UAVs."),
    "autopilot_topic": ("", "The autopilot's Odometry, in whose frame setpoints are then given."),
    "pose_topic": ("", "Where to publish setpoints as PoseStamped."),
    "trajectory_topic": ("", "Where to publish setpoints as MultiDOFJointTrajectory."),
}
ARGUMENTS = {"namespace": (None, "This UAV's namespace and name."), **PARAMETERS}


def plan(given):
    own = {key: given[key] for key in PARAMETERS if given[key]}
    return Team(agents={given["namespace"]: own}, executable="stereo")


def generate_launch_description():
    return describe(ARGUMENTS, plan)
