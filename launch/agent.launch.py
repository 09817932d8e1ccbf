"""One robot's agent."""

from flock_slam.ros.launching import describe
from flock_slam.ros.names import DEFAULT_AGENT
from flock_slam.ros.options import AgentOptions
from flock_slam.ros.team import Team

# An empty one leaves the parameter to the `params` file, or to its default.
PARAMETERS = ("calibration", "image_topic", "imu_topic", "camera_info_topic", "odometry_topic")
ARGUMENTS = {
    "namespace": (DEFAULT_AGENT, "The agent's namespace, which is also its name."),
    **{key: ("", AgentOptions.model_fields[key].description) for key in PARAMETERS},
}


def plan(given):
    return Team(agents={given["namespace"]: {key: given[key] for key in PARAMETERS if given[key]}})


def generate_launch_description():
    return describe(ARGUMENTS, plan)
