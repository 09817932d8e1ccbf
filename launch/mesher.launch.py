"""One robot's mesher, to run beside its agent."""

from flock_slam.ros.launching import describe, switches
from flock_slam.ros.names import DEFAULT_AGENT
from flock_slam.ros.team import Team

# An empty one leaves the parameter to the `params` file, or to its default.
PARAMETERS = {
    "calibration": ("", "The depth camera's files, joined by commas."),
    "depth_topic": ("", "The depth camera's Image or CompressedImage topic."),
    "colour_topic": ("", "Images that are registered to the depth."),
    "pose_topic": ("", "Odometry or PoseStamped, if not the agent's odometry."),
}
SETTINGS = {
    "voxel_m": ("", "Side of the finest voxels."),
    "horizon_s": ("", "Forget what is unseen this long."),
}
ARGUMENTS = {"namespace": (DEFAULT_AGENT, "The agent's namespace."), **PARAMETERS, **SETTINGS}
ARGUMENTS["share"] = ("", "true sends sub-volumes to the server, for the team's mesh.")


def plan(given):
    values = {key: given[key] for key in PARAMETERS if given[key]}
    values |= {f"dense.{key}": given[key] for key in SETTINGS if given[key]}
    return Team(meshers={given["namespace"]: values | switches(given, "share")})


def generate_launch_description():
    return describe(ARGUMENTS, plan)
