"""One robot's agent."""

from flock_slam.ros.launching import PX4, RIG, describe, px4_of, rig_of, switches
from flock_slam.ros.names import DEFAULT_AGENT
from flock_slam.ros.team import Team

# An empty one leaves the parameter to the `params` file, or to its default.
PARAMETERS = {
    "calibration": ("", "Kalibr's camera chain and IMU files, joined by a comma."),
    "image_topic": ("", "The camera's Image or CompressedImage topic; or LEFT,RIGHT."),
    "imu_topic": ("", "The IMU's topic."),
    "camera_info_topic": ("", "For intrinsics that no file gives, if it is not beside the images."),
    "odometry_topic": ("", "Another system's Odometry of the IMU, to use as the front end."),
    "mask": ("", "A PNG that is black where the vehicle is in view."),
    "odometry_hz": ("", "Odometry messages a second; by default one for each IMU sample."),
}
ARGUMENTS = {
    "namespace": (DEFAULT_AGENT, "The agent's namespace and name."),
    **PARAMETERS,
    "no_imu": ("", "true goes by the camera alone."),
    **PX4,
    **RIG,
}


def plan(given):
    parameters = {key: given[key] for key in PARAMETERS if given[key]}
    parameters |= switches(given, "no_imu") | px4_of(given) | rig_of(given)
    return Team(agents={given["namespace"]: parameters})


def generate_launch_description():
    return describe(ARGUMENTS, plan)
