"""A server and its agents from one YAML file; config/ros/team.yaml is an example."""

from pathlib import Path

from flock_slam.ros.launching import WEB, describe, listed
from flock_slam.ros.team import read_team

ARGUMENTS = {
    "team": (None, "The team's YAML file."),
    "only": ("", "This machine's share, such as uav1 or server,uav2; empty starts everything."),
    **WEB,
}


def plan(given):
    team = read_team(Path(given["team"]).expanduser())
    return team.only(listed(given["only"])) if given["only"] else team


def generate_launch_description():
    return describe(ARGUMENTS, plan)
