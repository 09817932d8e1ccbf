"""What the launch files share: their common arguments, and a `Team` as launch actions."""

import signal
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from launch import LaunchDescription
from launch.actions import (
    DeclareLaunchArgument,
    EmitEvent,
    LogInfo,
    OpaqueFunction,
    RegisterEventHandler,
)
from launch.event_handlers import OnProcessExit
from launch.events import matches_action
from launch.events.process import SignalProcess
from launch_ros.actions import Node

from flock_slam.model.errors import FlockError, SettingsError
from flock_slam.ros.overrides import without
from flock_slam.ros.restarts import Restarts
from flock_slam.ros.team import Parameters, Team
from flock_slam.shipped import shipped_folder

# Each argument's default, None if it is required, and its description.
Arguments = Mapping[str, tuple[str | None, str]]

COMMON: Arguments = {
    "out": ("", "Folder for the results, written when the nodes stop."),
    "params": ("", "A ROS parameter file for the agents and the server."),
    "use_sim_time": ("", "Follow /clock: true or false. Empty leaves it to the files."),
    "rviz": ("false", "Open RViz on the team's map."),
}
WEB: Arguments = {"web": ("", "Serve the team's live page on this PORT, or HOST:PORT.")}
PX4: Arguments = {
    "px4": ("", "true starts a node that gives the odometry to PX4, over uXRCE-DDS."),
    "px4_topic": ("", "Where PX4 takes VehicleOdometry, if not in the agent's namespace."),
    "px4_rate_hz": ("", "Samples a second for PX4."),
}
RIG: Arguments = {
    "cameras": ("", "How many cameras to use, such as 2 for stereo."),
    "depth": ("", "true measures with a depth camera too."),
    "depth_topic": ("", "The depth camera's Image or CompressedImage topic."),
    "depth_calibration": ("", "The depth camera's files, joined by commas."),
    "mesh": ("", "true starts a mesher that sends sub-volumes, for the team's mesh."),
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


def px4_of(given: Mapping[str, str]) -> Parameters:
    """The agent's parameters that the `PX4` arguments give."""
    return {key: given[key] for key in PX4 if given[key]} | switches(given, "px4")


def rig_of(given: Mapping[str, str]) -> Parameters:
    """The agent's parameters that the `RIG` arguments give."""
    return {key: given[key] for key in RIG if given[key]} | switches(given, "depth", "mesh")


def switches(given: Mapping[str, str], *keys: str) -> Parameters:
    """Those of the true-or-false arguments `keys` that were given."""
    return {key: is_true(given, key) for key in keys if given[key]}


def _actions(team: Team, given: Mapping[str, str]) -> list[Any]:
    shared = switches(given, "use_sim_time")
    if given["out"]:
        shared["out"] = str(Path(given["out"]).expanduser().absolute())
    files = [Path(given["params"]).expanduser()] if given["params"] else []
    if not all(map(Path.is_file, files)):
        raise SettingsError(f"params: {given['params']} is not a file")

    def maker(executable: str, own: Parameters, **more: Any) -> Callable[[], Any]:
        values = {key: value for key, value in (own | shared).items() if value != []}
        values.pop("px4", None)
        parameters = [*(without(file, values) for file in files), *([values] if values else [])]
        return partial(_node, executable, parameters=parameters, **more)

    if team.server is not None and given.get("web"):
        team = replace(team, server=team.server | {"web": given["web"]})
    everyone = [team.server or {}, *team.agents.values()]
    simulated = any((own | shared).get("use_sim_time") for own in everyone)
    servers = [] if team.server is None else [_Process(maker("server", team.server), Restarts())]
    agents = [
        _Process(maker(team.executable, own, namespace=name)) for name, own in team.agents.items()
    ]
    relays = [
        _Process(maker("px4", own, namespace=name), Restarts())
        for name, own in team.for_px4().items()
    ]
    meshers = [
        _Process(maker("mesher", own, namespace=name))
        for name, own in (team.for_mesh() | team.meshers).items()
    ]
    # Recordings seldom share an epoch, so the first alone tells the time.
    clocks = [["--clock"] * (simulated and not index) for index in range(len(team.players))]
    players = [
        _Process(partial(_node, "play", arguments=flags + clock, namespace=name))
        for clock, (name, flags) in zip(clocks, team.players.items(), strict=True)
    ]
    processes = [*servers, *agents, *relays, *players, *meshers]
    order = [(players, agents), (agents, relays + meshers), (agents + meshers, servers)]
    order = order if players else []
    actions = [action for each in processes for action in each.start(_ending(processes, order))]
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


class _Process:
    """A node that `make` makes anew after each death that `restarts` allows.

    launch's own `respawn` would also revive one that has ended well, or that refuses its arguments.
    """

    def __init__(self, make: Callable[[], Any], restarts: Restarts | None = None) -> None:
        self.ended, self.failure = False, ""
        self._make, self._restarts = make, restarts
        self._action: Any = None

    def start(self, on_end: Callable[["_Process"], list[Any]]) -> list[Any]:
        self._action, started_s = self._make(), time.monotonic()

        def on_exit(event: Any, context: Any) -> list[Any]:
            if context.is_shutdown:
                return []
            lived_s = time.monotonic() - started_s
            if self._restarts and self._restarts.allows(event.returncode, lived_s):
                return [LogInfo(msg=f"{event.process_name} died; restarting"), *self.start(on_end)]
            self.ended, self.failure = True, event.process_name if event.returncode else ""
            return on_end(self)

        handler = OnProcessExit(target_action=self._action, on_exit=on_exit)
        return [RegisterEventHandler(handler), self._action]

    def stop(self) -> Any:
        self._restarts = None
        matcher = matches_action(self._action)
        return EmitEvent(event=SignalProcess(signal_number=signal.SIGINT, process_matcher=matcher))


def _ending(
    processes: Sequence[_Process], order: Sequence[tuple[Sequence[_Process], Sequence[_Process]]]
) -> Callable[[_Process], list[Any]]:
    """What follows a node's end. In each pair of `order`, the second stop when the first have.

    A failure ends a replay at once. In flight, the other nodes go on for as long as they run.
    """

    def on_end(process: _Process) -> list[Any]:
        failures = [each.failure for each in processes if each.failure]
        if failures and (order or all(each.ended for each in processes)):
            raise FlockError(f"{failures[0]} failed; its own message is above")
        due = (later for first, later in order if process in first and all(x.ended for x in first))
        return [each.stop() for later in due for each in later if not each.ended]

    return on_end


def is_true(given: Mapping[str, str], key: str) -> bool:
    if given[key].lower() not in ("true", "false", "1", "0", ""):
        raise SettingsError(f"{key} is {given[key]!r}; give true or false")
    return given[key].lower() in ("true", "1")
