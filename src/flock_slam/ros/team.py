"""Which nodes a launch file starts, and with what.

`ros2 launch` runs in the system's Python, which may lack our libraries: import nothing here that
needs more than PyYAML. The nodes check the parameters' values.
"""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from flock_slam.model.errors import SettingsError
from flock_slam.recordings.text import read_yaml
from flock_slam.ros import names

Parameters = dict[str, Any]

SERVER = "server"
_SECTIONS = (SERVER, "defaults", "agents")
_REPLAY_QUEUE = 1000  # a replay would rather lag than drop an image


@dataclass(frozen=True)
class Team:
    """Parameters of the server, if there is one, and of each agent; arguments of each player."""

    server: Parameters | None = None
    agents: dict[str, Parameters] = field(default_factory=dict)
    players: dict[str, list[str]] = field(default_factory=dict)
    meshers: dict[str, Parameters] = field(default_factory=dict)
    executable: str = "agent"  # of the agents' nodes

    def only(self, wanted: Sequence[str]) -> "Team":
        """One machine's share: the agents of these names, and the server if it is among them."""
        known = [SERVER] * (self.server is not None) + list(self.agents)
        for name in wanted:
            if name not in known:
                raise SettingsError(f"only: the team has no {name}; it has {', '.join(known)}")
        agents = {name: self.agents[name] for name in wanted if name != SERVER}
        return Team(self.server if SERVER in wanted else None, agents)

    def for_px4(self) -> dict[str, Parameters]:
        """The parameters of a PX4 node for each agent that has `px4: true`."""
        nodes = {}
        for name, own in self.agents.items():
            if own.get("px4", False) not in (True, False):
                raise SettingsError(f"px4 of {name} is {own['px4']!r}; give true or false")
            if own.get("px4") and own.get("no_imu") and _has_rig(own):
                raise SettingsError(f"{name}'s odometry is not level with no_imu; leave out px4")
            if own.get("px4") and own.get("no_imu"):
                raise SettingsError(f"{name}'s odometry has no scale with no_imu; leave out px4")
            if own.get("px4"):
                nodes[name] = {k: v for k, v in own.items() if k.startswith(("px4_", "use_sim"))}
        return nodes

    def for_mesh(self) -> dict[str, Parameters]:
        """The parameters of a mesher that shares, for each agent that has `mesh: true`."""
        for name, own in self.agents.items():
            if own.get("mesh", False) not in (True, False):
                raise SettingsError(f"mesh of {name} is {own['mesh']!r}; give true or false")
        sharing = {"use_rig": True, "share": True}
        return {name: own | sharing for name, own in self.agents.items() if own.get("mesh")}


def _has_rig(agent: Parameters) -> bool:
    return bool(agent.get("depth")) or str(agent.get("cameras", 1)) != "1"


def read_team(path: Path) -> Team:
    """The team in a YAML file. `{name}` stands for an agent's name; paths are relative to it."""
    values = read_yaml(path, SettingsError)
    for key in values:
        if key not in _SECTIONS:
            raise SettingsError(f"{path}: unknown section {key}; use {', '.join(_SECTIONS)}")
    server, defaults, listed = (_section(values, key, path) for key in _SECTIONS)
    if not listed:
        raise SettingsError(f"{path} has no agents; list them by name under `agents:`")
    check_names([str(name) for name in listed])
    agents = {}
    for name in listed:
        own = _flat(defaults) | _flat(_section(listed, name, path))
        agents[name] = _beside(path, _for_agent(own, name))
    meshing = {"mesh": True} if any(own.get("mesh") for own in agents.values()) else {}
    return Team(meshing | _beside(path, _flat(server)), agents)


def _for_agent(parameters: Mapping[str, Any], name: str) -> Parameters:
    """`parameters`, with `name` wherever one says `{name}`."""

    def filled(value: Any) -> Any:
        if isinstance(value, list):
            return [filled(each) for each in value]
        return value.replace("{name}", name) if isinstance(value, str) else value

    return {key: filled(value) for key, value in parameters.items()}


@dataclass(frozen=True)
class Replayed:
    """A recording for one agent, with perhaps another system's odometry as its front end."""

    recording: Path
    calibration: Sequence[Path] = ()
    odometry: Path | None = None
    parameters: Mapping[str, Any] = field(default_factory=dict)
    no_imu: bool = False
    cameras: int = 1
    depth: bool | None = None  # None is as for `run`: only a TUM RGB-D folder uses its depth
    mesh: bool = False  # if it has stereo or depth


def replay_team(flights: Mapping[str, Replayed], playing: Sequence[str]) -> Team:
    """A server, and a player and an agent for each flight. Every player gets `playing`."""
    if not flights:
        raise SettingsError("there is nothing to replay; give recordings:=FIRST,SECOND")
    team = Team(server={})
    for name, flight in flights.items():
        if not flight.recording.exists():
            raise SettingsError(f"{flight.recording}: no such file or folder")
        roots = flight.recording / "mav0", flight.recording
        sensors = [*(f"cam{index}" for index in range(flight.cameras)), "imu0"]
        own = [root / sensor / "sensor.yaml" for root in roots for sensor in sensors]
        if (folder := flight.recording).match("cam[0-9]") and (folder / "data.csv").is_file():
            if flight.calibration and folder.name != "cam0":  # an agent takes a chain's first
                raise SettingsError(f"{folder} is played with its own sensor.yaml; give no other")
            sensors[:-1] = (f"cam{int(folder.name[-1]) + index}" for index in range(flight.cameras))
            own = [folder.parent / sensor / "sensor.yaml" for sensor in sensors]
        files = [*flight.calibration, *filter(Path.is_file, own)]
        agent = {"image_queue": _REPLAY_QUEUE, **flight.parameters}
        agent["calibration"] = [str(each.absolute()) for each in files]
        player = [str(flight.recording.absolute()), *playing]
        player += [f"--calibration={each.absolute()}" for each in flight.calibration]
        player += [f"--{k.replace('_', '-')}={v}" for k, v in agent.items() if k.endswith("_topic")]
        # With no file the agent cannot know of an IMU, and KITTI's odometry folders have none.
        if flight.no_imu or not files or any(flight.recording.glob("image_[0-3]")):
            agent["no_imu"] = True
        player += ["--no-imu"] * (flight.no_imu or not files)
        _add_rig(flight, agent, player)
        if flight.odometry is not None:
            agent["odometry_topic"] = names.FRONT_END_TOPIC
            player.append(f"--odometry={flight.odometry.absolute()}")
        team.agents[name], team.players[name] = agent, player
    if not any(flight.mesh for flight in flights.values()):
        return team
    if not team.for_mesh():
        raise SettingsError("a mesh needs stereo or depth; give cameras:=2 or depth:=true")
    return replace(team, server={"mesh": True})


def _add_rig(flight: Replayed, agent: Parameters, player: list[str]) -> None:
    if flight.cameras > 1:
        agent["cameras"] = flight.cameras
        player.append(f"--cameras={flight.cameras}")
    is_tum = (flight.recording / "depth.txt").is_file()
    if is_tum if flight.depth is None else flight.depth:
        agent["depth"] = True
        player.append("--depth")
    elif is_tum:
        player.append("--no-depth")
    if flight.mesh and _has_rig(agent):
        agent["mesh"] = True
        player.append("--subscribers=2")


def check_names(agents: Sequence[str]) -> None:
    for index, name in enumerate(agents):
        if names.check_agent_name(name) == SERVER:
            raise SettingsError(f"an agent cannot be named {SERVER}; give it another name")
        if name in agents[:index]:
            raise SettingsError(f"two agents are named {name}; give each a name of its own")


def _section(values: Mapping[str, Any], key: str, path: Path) -> dict[str, Any]:
    section = values.get(key) or {}
    if not isinstance(section, dict):
        raise SettingsError(f"{path}: {key} is {section!r}; it should hold keys and values")
    return section


def _flat(values: Mapping[str, Any]) -> Parameters:
    """`agent: {corners: 90}` as `agent.corners: 90`, which is how ROS names it."""
    flat: Parameters = {}
    for key, value in values.items():
        inner = value if isinstance(value, dict) else {None: value}
        flat |= {str(key) if part is None else f"{key}.{part}": v for part, v in inner.items()}
    return flat


def _beside(team_file: Path, parameters: Parameters) -> Parameters:
    """The parameters that have a value, with paths made absolute."""

    def absolute(file: object) -> str:
        return str((team_file.parent / Path(str(file)).expanduser()).absolute())

    given = {key: _typed(value) for key, value in parameters.items() if value != ""}
    for key in ("calibration", "depth_calibration"):
        if files := parameters.get(key):
            files = files if isinstance(files, list) else str(files).split(",")
            given[key] = [absolute(file) for file in files]
    for key in given.keys() & {"out", "map", "vocabulary", "anchors", "mask"}:
        given[key] = absolute(parameters[key])
    return given


def _typed(value: Any) -> Any:
    """The number or truth value that a text spells, since ROS parameters have types."""
    if isinstance(value, list):
        return [_typed(each) for each in value]
    for kind in (int, float):
        with suppress(ValueError, TypeError):
            return kind(value)
    return {"true": True, "false": False}.get(str(value).lower(), value)
