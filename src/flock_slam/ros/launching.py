"""What the launch files share: their common arguments, and a `Team` as launch actions."""

import signal
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

from launch import LaunchDescription
from launch.actions import DeclareLaunchArgument, EmitEvent, OpaqueFunction, RegisterEventHandler
from launch.event_handlers import OnProcessExit
from launch.events import matches_action
from launch.events.process import SignalProcess
from launch_ros.actions import Node

from flock_slam.model.errors import FlockError, SettingsError
from flock_slam.ros.team import Parameters, Team
from flock_slam.shipped import shipped_folder

# Each argument's default, None if it is required, and its description.
Arguments = Mapping[str, tuple[str | None, str]]

COMMON: Arguments = {
    "out": ("", "Folder for the results, written when the nodes stop."),
    "params": ("", "A ROS parameter file for the agents and the server."),
    "use_sim_time": ("false", "Follow /clock."),
    "rviz": ("false", "Open RViz on the team's map."),
}
PLAYING: Arguments = {
    "rate": ("1", "Speed of the recordings; 1 is real time."),
    "start": ("", "Seconds to skip of each recording."),
    "duration": ("", "Seconds to play of each recording."),
}

# launch would otherwise kill a node ten seconds after Ctrl-C, in its final optimisation.
_STOP_PATIENCE_S = "3600"


def describe(
    arguments: Arguments, plan: Callable[[dict[str, str]], Team], *more: Any
) -> LaunchDescription:
    """Declare `arguments` and the common ones, and start the team that `plan` makes of them."""
    declared = {**arguments, **{key: own for key, own in COMMON.items() if key not in arguments}}

    def start(context: Any) -> list[Any]:
        given = {key: context.launch_configurations[key] for key in declared}
        return _actions(plan(given), given)

    declarations = [
        DeclareLaunchArgument(key, default_value=default, description=description)
        for key, (default, description) in declared.items()
    ]
    return LaunchDescription([*declarations, OpaqueFunction(function=start), *more])


def listed(argument: str) -> list[str]:
    return [part.strip() for part in argument.split(",") if part.strip()]


def playing(given: Mapping[str, str]) -> list[str]:
    """The players' flags among the launch arguments."""
    return [f"--{key}={given[key]}" for key in (*PLAYING, "out") if given[key]]


def _actions(team: Team, given: Mapping[str, str]) -> list[Any]:
    simulated = is_true(given, "use_sim_time")
    shared: Parameters = {"use_sim_time": simulated}
    if given["out"]:
        shared["out"] = str(Path(given["out"]).expanduser().absolute())
    files = [Path(given["params"]).expanduser()] if given["params"] else []
    if not all(map(Path.is_file, files)):
        raise SettingsError(f"params: {given['params']} is not a file")

    def node(executable: str, own: Parameters, **more: Any) -> Any:
        values = {key: value for key, value in (own | shared).items() if value != []}
        return _node(executable, parameters=[*files, values], **more)

    servers = [] if team.server is None else [node("server", team.server)]
    agents = [node(team.executable, own, namespace=name) for name, own in team.agents.items()]
    # Recordings seldom share an epoch, so the first alone tells the time.
    players = [
        _node("play", arguments=flags + ["--clock"] * (simulated and not index), namespace=name)
        for index, (name, flags) in enumerate(team.players.items())
    ]
    actions = [*servers, *agents, *players]
    actions += [node("mesher", own, namespace=name) for name, own in team.meshers.items()]
    if players:
        actions += _then_stop(players, agents) + _then_stop(agents, servers)
        actions += _then_stop(servers, [])
    if is_true(given, "rviz"):
        view = ["-d", str(shipped_folder("config") / "ros" / "team.rviz")]
        clock = [{"use_sim_time": simulated}]
        actions.append(Node(package="rviz2", executable="rviz2", arguments=view, parameters=clock))
    return actions


def _node(executable: str, **options: Any) -> Any:
    return Node(
        package="flock_slam",
        executable=executable,
        output="screen",
        sigterm_timeout=_STOP_PATIENCE_S,
        **options,
    )


def _then_stop(first: Sequence[Any], later: Sequence[Any]) -> list[Any]:
    """When all of `first` have ended, stop `later`. One that fails ends the whole launch."""
    running = set(first)

    def on_exit(event: Any, context: Any) -> list[Any]:
        running.discard(event.action)
        if event.returncode and not context.is_shutdown:
            raise FlockError(f"{event.process_name} failed; its own message is above")
        if running or context.is_shutdown:
            return []
        return [
            EmitEvent(
                event=SignalProcess(
                    signal_number=signal.SIGINT, process_matcher=matches_action(each)
                )
            )
            for each in later
        ]

    return [RegisterEventHandler(OnProcessExit(target_action=a, on_exit=on_exit)) for a in first]


def is_true(given: Mapping[str, str], key: str) -> bool:
    if given[key].lower() not in ("true", "false", "1", "0"):
        raise SettingsError(f"{key} is {given[key]!r}; give true or false")
    return given[key].lower() in ("true", "1")
