"""The flights of a team from what a script has at hand: paths, recordings or flights."""

import os
from collections.abc import Iterable, Mapping

from flock_slam.model.errors import SettingsError
from flock_slam.model.log import log_warnings
from flock_slam.model.paths import PathLike
from flock_slam.recordings.depth.flights import depth_of
from flock_slam.recordings.depth.stereo import stereo_depth_of
from flock_slam.recordings.opening import open_recording
from flock_slam.recordings.recording import Recording
from flock_slam.replay.agent_driver import Flight

Source = PathLike | Recording
Team = Source | Flight | Iterable[Source | Flight] | Mapping[str, Source]


def flights_of(team: Team) -> list[Flight]:
    """Those with no name are called agent0, agent1, ... by position, as in `flock-slam run`."""
    if isinstance(team, Mapping):
        return [_flight(name, source) for name, source in team.items()]
    members = [team] if isinstance(team, str) or not isinstance(team, Iterable) else team
    return [
        each if isinstance(each, Flight) else _flight(f"agent{index}", each)
        for index, each in enumerate(members)
    ]


def _flight(name: str, source: object) -> Flight:
    if isinstance(source, str | os.PathLike):
        source = open_recording(source)
    if not isinstance(source, Recording):
        raise SettingsError(
            f"{name} is given as a {type(source).__name__}; give a recording or its path"
        )
    on_opening = len(source.warnings)
    depth = depth_of(source) or stereo_depth_of(source)
    log_warnings(source.warnings[on_opening:], f"{source.path}: ")
    return Flight(name, source, depth=depth)
