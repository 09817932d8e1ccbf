"""The team's server."""

from flock_slam.ros.launching import describe
from flock_slam.ros.team import Team


def generate_launch_description():
    return describe({}, lambda given: Team(server={}))
