"""The team's server."""

from flock_slam.ros.launching import WEB, describe
from flock_slam.ros.team import Team

ARGUMENTS = {"anchors": ("", "The anchors file, if agents send ranges.")}


def plan(given):
    return Team(server={key: given[key] for key in ARGUMENTS if given[key]})


def generate_launch_description():
    return describe({**ARGUMENTS, **WEB}, plan)
