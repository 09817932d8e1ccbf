"""What a run measured about itself, for the report."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from flock_slam.geometry.arrays import Array
from flock_slam.model.mesh import Mesh
from flock_slam.model.results import MappedTrajectory, MapResult
from flock_slam.model.samples import Trajectory
from flock_slam.model.settings import Settings
from flock_slam.report.scores import Scores


@dataclass(frozen=True)
class CameraView:
    """An image with its tracks' ages. `trail` has the ids and pixels of each frame up to it."""

    time_s: float
    image: Array
    ages: Array
    trail: list[tuple[Array, Array]]


@dataclass(frozen=True)
class FlightRecord:
    """One agent's CPU by stage, and its bytes in each second, if a replay has measured them."""

    name: str
    source: str
    first_stamp_ns: int
    duration_s: float
    frames: int
    stage_s: dict[str, float]
    bytes_up: list[int]
    bytes_down: list[int]
    view: CameraView | None


@dataclass(frozen=True)
class RunRecord:
    """A whole run. `server_stage_s` is None if there was no server."""

    summary: dict[str, Any]
    flights: list[FlightRecord]
    result: MapResult
    scores: Scores
    server_stage_s: dict[str, float] | None
    settings: Settings
    inherited_runs: int = 0  # the result's first so many trajectories are a saved map's
    meshes: dict[int, Mesh] = field(default_factory=dict)  # by map
    truths: Mapping[str, Trajectory] = field(default_factory=dict)  # in place of truth.tum

    def runs_of(self, name: str) -> list[MappedTrajectory]:
        flown = self.result.trajectories[self.inherited_runs :]
        return [each for each in flown if each.agent == name]
