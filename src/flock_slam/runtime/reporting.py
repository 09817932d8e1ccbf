"""The report of a flight that no replay has watched, from its map and its result folder."""

import shutil
from collections.abc import Mapping
from dataclasses import dataclass
from itertools import product
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from flock_slam.frontend.jpeg import decode_jpeg
from flock_slam.geometry.arrays import Array
from flock_slam.model.errors import RecordingError, StoreError
from flock_slam.model.results import MapResult
from flock_slam.model.samples import NS_PER_S, Trajectory
from flock_slam.model.settings import ServerSettings, Settings
from flock_slam.recordings.config import read_settings
from flock_slam.recordings.tum import read_tum
from flock_slam.report.layout import MAP, SETTINGS, SUMMARY, read_summary, trajectory_file
from flock_slam.report.page import report_of
from flock_slam.report.records import CameraView, FlightRecord, RunRecord
from flock_slam.report.scores import score_folder
from flock_slam.runtime.outputs import write_atomically, write_map
from flock_slam.server.map.saving import images_of, trajectory_runs
from flock_slam.store.map_file import read_map_file
from flock_slam.store.map_store import MapStore

_UNFINISHED = (
    "the server has not ended in order, so this is its map file as it stands, with no final "
    "optimisation; to get that, start the server on this folder and stop it"
)


@dataclass(frozen=True)
class FlownMap:
    """A server's `result`, whose first `inherited_runs` are a saved map's, and its arrays."""

    result: MapResult
    inherited_runs: int
    saved: dict[str, Array]

    @staticmethod
    def of_folder(folder: Path) -> "FlownMap":
        """The map of a result folder, whose server may be running, or have died."""
        if not (file := folder / MAP).is_file():
            raise RecordingError(f"{folder} holds no {MAP}; give the --out folder of a server")
        store = MapStore(ServerSettings(), start=file)
        if not (result := store.result()).trajectories:
            raise StoreError(f"the map {file} is empty: no keyframe ever reached its server")
        return FlownMap(result, read_map_file(file).inherited_runs, store.server.save())

    @property
    def agents(self) -> list[str]:
        flown = self.result.trajectories[self.inherited_runs :]
        return list(dict.fromkeys(run.agent for run in flown))

    def report(
        self, folder: Path, file: Path, truths: Mapping[str, Trajectory] | None = None
    ) -> None:
        """Write the report to `file`, with what `folder` has of the agents and the truth."""
        settings = read_settings(folder / SETTINGS if (folder / SETTINGS).is_file() else None)
        summary = read_summary(folder) if (folder / SUMMARY).exists() else {}
        made = sum(len(run.keyframes) + len(run.culled) for run in self.result.trajectories)
        if summary and summary.get("keyframes", 0) + summary.get("culled", 0) == made:
            page = self._page(folder, settings, truths or {})
        else:
            with TemporaryDirectory() as temporary:
                staging = Path(temporary)
                write_map(staging, self.result, settings, None, [_UNFINISHED], self.inherited_runs)
                for name, kind in product(self.agents, ("odometry", "live", "truth")):
                    if (own := trajectory_file(folder, name, kind)).is_file():
                        shutil.copy(own, staging / name)
                page = self._page(staging, settings, truths or {})
        write_atomically(file, lambda path: path.write_text(page, "utf-8", errors="replace"))

    def _page(self, folder: Path, settings: Settings, truths: Mapping[str, Trajectory]) -> str:
        summary, images, runs = (
            read_summary(folder),
            images_of(self.saved),
            self.result.trajectories,
        )
        flights = []
        for name, entry in summary["agents"].items():
            own = [i for i in range(self.inherited_runs, len(runs)) if runs[i].agent == name]
            firsts = trajectory_runs(self.saved)  # the runs of first cameras
            shown = [firsts[index] for index in own if index < len(firsts)]
            seen = {
                int(self.saved["keyframes.stamp_ns"][keyframe]): jpeg
                for keyframe, jpeg in images.items()
                if self.saved["keyframes.run"][keyframe] in shown
            }
            paths = [runs[index].frames for index in own]
            if not paths and entry["map"] is not None:  # it only localised, so no map file has it
                paths = [read_tum(trajectory_file(folder, name, "final"))]
            flights.append(_flight(name, entry, paths, seen))
        scores = score_folder(folder, truths)
        record = summary, flights, self.result, scores
        return report_of(folder, RunRecord(*record, {}, settings, self.inherited_runs, {}, truths))


def _flight(
    name: str, entry: dict[str, Any], paths: list[Trajectory], jpegs: dict[int, bytes]
) -> FlightRecord:
    """It also gives `entry` what a replay would have, as far as the map tells."""
    ends_ns = [int(stamp) for path in paths if len(path) for stamp in path.stamps_ns[[0, -1]]]
    first_ns, poses = min(ends_ns, default=0), sum(map(len, paths))
    duration_s = (max(ends_ns, default=0) - first_ns) / NS_PER_S
    entry.setdefault("duration_s", duration_s)
    view = None
    if jpegs:
        stamp_ns = sorted(jpegs)[len(jpegs) // 2]
        if (image := decode_jpeg(jpegs[stamp_ns])) is not None:
            view = CameraView((stamp_ns - first_ns) / NS_PER_S, image, image[0, :0], [])
    source = entry.get("recording", "")
    return FlightRecord(name, source, first_ns, duration_s, poses, {}, [], [], view)
