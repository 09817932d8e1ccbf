"""One robot's agent with UWB ranges, and perhaps the team's server."""

from pathlib import Path

from flock_slam.model.errors import SettingsError
from flock_slam.ros.launching import PX4, RIG, WEB, describe, is_true, px4_of, rig_of, switches
from flock_slam.ros.names import DEFAULT_AGENT, RANGE_TOPIC
from flock_slam.ros.team import Team

LINKS = {"full": {}, "thin": {"thin": True}, "none": {"on_board": True}}
SENSORS = {
    "calibration": ("", "As for agent.launch.py."),
    "image_topic": ("", "As for agent.launch.py."),
    "imu_topic": ("", "As for agent.launch.py."),
    "range_topic": (RANGE_TOPIC, "The radio's flock_slam_msgs/Range topic."),
}
ARGUMENTS = {
    "namespace": (DEFAULT_AGENT, "The agent's namespace and name."),
    **SENSORS,
    "no_imu": ("", "true goes by the camera alone; ranges give the scale."),
    "anchors": ("", "The anchors file, for the machine that fuses."),
    "link": ("full", "full; thin, for poses and ranges only; or none, to fuse on board."),
    "server": ("false", "Start the team's server here too."),
    **WEB,
    **PX4,
    **RIG,
}


def plan(given):
    if given["link"] not in LINKS:
        raise SettingsError(f"link is {given['link']!r}; give {', '.join(LINKS)}")
    agent = {key: given[key] for key in SENSORS if given[key]} | LINKS[given["link"]]
    agent |= switches(given, "no_imu") | px4_of(given) | rig_of(given)
    file = given["anchors"]
    anchors = {"anchors": str(Path(file).expanduser().absolute())} if file else {}
    server = anchors | switches(given, "mesh") if is_true(given, "server") else None
    return Team(server, {given["namespace"]: agent | anchors})


def generate_launch_description():
    return describe(ARGUMENTS, plan)
