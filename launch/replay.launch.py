"""Recordings through a player and an agent each, and a server. It ends when they do."""

from flock_slam.cli.named import by_agent, count_for_each, one_each, split_name, switch_for_each
from flock_slam.ros.launching import PLAYING, WEB, describe, is_true, listed, playing
from flock_slam.ros.team import Replayed, check_names, replay_team

ARGUMENTS = {
    "recordings": (None, "[NAME=]RECORDING,...: what `flock-slam play` reads, one for each agent."),
    "calibration": ("", "[NAME=]FILE,...: Kalibr files, for one agent or for all."),
    "odometry": ("", "[NAME=]FILE.tum,...: another system's poses, as that agent's front end."),
    "no_imu": ("false", "Go by the cameras alone. KITTI's recordings do so anyway."),
    **PLAYING,
    **WEB,
    "cameras": ("", "[NAME=]N,...: use the first N cameras, such as 2 for stereo."),
    "depth": ("", "[NAME=]true|false,...: measure with depth. TUM RGB-D folders do so anyway."),
    "mesh": ("false", "Make the team's mesh, of the agents that have stereo or depth."),
}


def plan(given):
    recordings = [split_name(each) for each in listed(given["recordings"])]
    names = [name or f"agent{index}" for index, (name, _) in enumerate(recordings)]
    check_names(names)
    own, shared = by_agent("calibration", listed(given["calibration"]), names)
    odometry = one_each("odometry", listed(given["odometry"]), names)
    cameras = count_for_each("cameras", listed(given["cameras"]), names)
    depth = switch_for_each("depth", listed(given["depth"]), names)
    flights = {
        name: Replayed(
            path.expanduser(),
            own[name] + shared,
            odometry.get(name),
            no_imu=is_true(given, "no_imu"),
            cameras=cameras.get(name, 1),
            depth=depth.get(name),
            mesh=is_true(given, "mesh"),
        )
        for name, (_, path) in zip(names, recordings, strict=True)
    }
    return replay_team(flights, playing(given))


def generate_launch_description():
    return describe(ARGUMENTS, plan)
