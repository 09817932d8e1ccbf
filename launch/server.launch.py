"""The team's server."""

from flock_slam.ros.launching import WEB, describe, switches
from flock_slam.ros.team import Team

ARGUMENTS = {
    "anchors": ("", "The anchors file, if agents send ranges."),
    "workers": ("", "Threads and processes; by default all cores but one, up to 8."),
    "cluster": ("", "A Dask scheduler's address, to send optimisations to."),
}
MESH = {"mesh": ("", "true joins the meshers' sub-volumes into the team's mesh.")}


def plan(given):
    return Team(
        server={key: given[key] for key in ARGUMENTS if given[key]} | switches(given, "mesh")
    )


def generate_launch_description():
    return describe({**ARGUMENTS, **WEB, **MESH}, plan)
