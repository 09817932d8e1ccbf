"""The relative pose of two UAVs, with no server: one UAV's node, or both on two recordings."""

from pathlib import Path

from flock_slam.cli.named import by_agent
from flock_slam.model.errors import SettingsError
from flock_slam.ros.launching import PLAYING, describe, listed, playing
from flock_slam.ros.team import Replayed, Team, check_names, replay_team

# An empty one leaves the parameter to the `params` file, or to its default.
PARAMETERS = {
    "peer": ("", "The UAV to place. With none, this one only sends its views."),
    "calibration": ("", "Kalibr's files, joined by commas; with recordings, [NAME=]FILE."),
    "image_topic": ("", "The camera's Image or CompressedImage topic."),
    "imu_topic": ("", "The IMU's topic."),
}
ARGUMENTS = {
    "namespace": ("uav1", "This UAV's namespace and name."),
    **PARAMETERS,
    "distance": ("", "A rough first guess of how far apart the cameras are, in metres."),
    "recordings": ("", "A,B: play these as this UAV and its peer, uav2 unless named, then stop."),
    "offset": ("0", "With recordings: play B this many seconds ahead of A."),
    **PLAYING,
}


def number(given, key):
    try:
        return float(given[key] or 0)
    except ValueError:
        raise SettingsError(f"{key} is {given[key]!r}; give a number") from None


def replayed(given):
    names = [given["namespace"], given["peer"] or "uav2"]
    paths = [Path(each).expanduser() for each in listed(given["recordings"])]
    if len(paths) != 2:
        raise SettingsError(f"recordings is {given['recordings']!r}; give two, as A,B")
    check_names(names)
    own, shared = by_agent("calibration", listed(given["calibration"]), names)
    offset, start = number(given, "offset"), number(given, "start")
    roles = {"peer": names[1]}, {"offset_s": offset}
    starts = start + max(-offset, 0.0), start + max(offset, 0.0)
    team = Team(executable="relative")
    for name, path, role, start_s in zip(names, paths, roles, starts, strict=True):
        flight = Replayed(path, own[name] + shared, parameters=role)
        one = replay_team({name: flight}, playing({**given, "start": str(start_s), "out": ""}))
        if one.agents[name].get("no_imu"):
            raise SettingsError(f"{path} needs an IMU and a calibration; give calibration:=FILES")
        team.agents.update(one.agents)
        team.players.update(one.players)
    return team


def plan(given):
    if given["recordings"]:
        team = replayed(given)
    else:
        own = {key: given[key] for key in PARAMETERS if given[key]}
        team = Team(agents={given["namespace"]: own}, executable="relative")
    if given["distance"]:
        team.agents[given["namespace"]]["distance_m"] = number(given, "distance")
    return team


def generate_launch_description():
    return describe(ARGUMENTS, plan)
