"""Which nodes a launch file starts, and with what. It needs neither ROS nor `launch`."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from flock_slam.model.errors import SettingsError
from flock_slam.model.settings import AgentSettings, ServerSettings
from flock_slam.recordings.euroc import euroc_root
from flock_slam.recordings.text import read_yaml
from flock_slam.replay.outputs import check_names
from flock_slam.ros import names
from flock_slam.ros.options import AgentOptions, Options, check_agent_name, validate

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

    def only(self, wanted: Sequence[str]) -> "Team":
        """One machine's share: the agents of these names, and the server if it is among them."""
        known = [SERVER] * (self.server is not None) + list(self.agents)
        for name in wanted:
            if name not in known:
                raise SettingsError(f"only: the team has no {name}; it has {', '.join(known)}")
        agents = {name: self.agents[name] for name in wanted if name != SERVER}
        return Team(self.server if SERVER in wanted else None, agents)


def read_team(path: Path) -> Team:
    """The team in a YAML file. `{name}` stands for an agent's name; paths are relative to it."""
    values = read_yaml(path, SettingsError)
    for key in values:
        if key not in _SECTIONS:
            raise SettingsError(f"{path}: unknown section {key}; use {', '.join(_SECTIONS)}")
    server, defaults, listed = (_section(values, key, path) for key in _SECTIONS)
    if not listed:
        raise SettingsError(f"{path} has no agents; list them by name under `agents:`")
    _check_names([str(name) for name in listed])
    agents = {}
    for name in listed:
        own = _flat(defaults) | _flat(_section(listed, name, path))
        agents[name] = _checked(for_agent(own, name), "agent", path, f"{path}: {name}: ")
    return Team(_checked(_flat(server), SERVER, path, f"{path}: server: "), agents)


def for_agent(parameters: Mapping[str, Any], name: str) -> Parameters:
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


def replay_team(flights: Mapping[str, Replayed], playing: Sequence[str]) -> Team:
    """A server, and a player and an agent for each flight. Every player gets `playing`."""
    if not flights:
        raise SettingsError("there is nothing to replay; give recordings:=FIRST,SECOND")
    _check_names(list(flights))
    team = Team(server={})
    for name, flight in flights.items():
        if not flight.recording.exists():
            raise SettingsError(f"{flight.recording}: no such file or folder")
        root = euroc_root(flight.recording)
        own = [root / sensor / "sensor.yaml" for sensor in ("cam0", "imu0") if root]
        files = [*flight.calibration, *filter(Path.is_file, own)]
        agent = {"image_queue": _REPLAY_QUEUE, **flight.parameters}
        agent["calibration"] = [str(each.absolute()) for each in files]
        player = [str(flight.recording.absolute()), *playing]
        player += [f"--calibration={each.absolute()}" for each in flight.calibration]
        player += [f"--{k.replace('_', '-')}={v}" for k, v in agent.items() if k.endswith("_topic")]
        if flight.odometry is not None:
            agent["odometry_topic"] = names.FRONT_END_TOPIC
            player.append(f"--odometry={flight.odometry.absolute()}")
        team.agents[name], team.players[name] = agent, player
    return team


def _check_names(agents: Sequence[str]) -> None:
    for name in agents:
        if check_agent_name(name) == SERVER:
            raise SettingsError(f"an agent cannot be named {SERVER}; give it another name")
    check_names(agents)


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


def _checked(given: Parameters, node: str, path: Path, where: str) -> Parameters:
    """The parameters in the types that the node declares, so that a mistake stops the launch."""
    prefix = f"{node}."
    own = {key.removeprefix(prefix): v for key, v in given.items() if key.startswith(prefix)}
    rest = {key: value for key, value in given.items() if not key.startswith(prefix)}
    settings = validate(ServerSettings if node == SERVER else AgentSettings, own, where + prefix)
    options = validate(Options if node == SERVER else AgentOptions, rest, where)
    checked = options.model_dump(exclude_unset=True)
    checked |= {prefix + key: v for key, v in settings.model_dump(exclude_unset=True).items()}

    def beside(file: str) -> str:
        return str((path.parent / Path(file).expanduser()).absolute())

    if "calibration" in checked:
        checked["calibration"] = [beside(file) for file in checked["calibration"]]
    if checked.get("out"):
        checked["out"] = beside(checked["out"])
    return checked
