"""The files of a result folder. Replay and the ROS nodes write them alike, each file atomically."""

import json
import os
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from flock_slam.model.calibration import CalibrationEstimate
from flock_slam.model.errors import SettingsError
from flock_slam.model.results import MappedTrajectory, MapResult
from flock_slam.model.samples import Trajectory
from flock_slam.model.settings import Settings
from flock_slam.recordings.calibration.estimates import write_estimate
from flock_slam.recordings.config import write_settings
from flock_slam.recordings.tum import write_tum
from flock_slam.report.layout import (
    CALIBRATION,
    POINTS,
    SETTINGS,
    SUMMARY,
    TOP_FILES,
    numbered_files,
    runs_apart,
    trajectory_file,
    without_scale,
)
from flock_slam.report.ranges import range_summary
from flock_slam.runtime.runs import PoseLog, in_one_frame, joined

_NAME = re.compile(r"\w[\w.-]{0,63}")
_RESERVED = (*TOP_FILES, "recordings")  # the demo keeps its flights in the last


def check_name(name: str) -> None:
    """Refuse an agent's name that cannot be a folder of a result."""
    if not _NAME.fullmatch(name):
        raise SettingsError(
            f"{name!r} cannot name an agent; use up to 64 letters, digits and _ . -, "
            "not starting with . or -"
        )
    if name.casefold() in _RESERVED:
        raise SettingsError(f"{name!r} cannot name an agent: the result folder uses that name")


def check_names(names: Sequence[str]) -> None:
    """As `check_name`, and no two may be alike, even in a file system that ignores case."""
    for index, name in enumerate(names):
        check_name(name)
        if name.casefold() in (other.casefold() for other in names[:index]):
            raise SettingsError(f"two agents are named {name}; give each a name of its own")


def write_trajectory(folder: Path, name: str, kind: str, trajectory: Trajectory) -> None:
    """`folder/name/kind.tum`, where `kind` is odometry, live, final or truth."""
    check_name(name)
    write_atomically(trajectory_file(folder, name, kind), lambda path: write_tum(path, trajectory))


def write_runs(
    folder: Path, name: str, kind: str, paths: Sequence[Trajectory], together: Sequence[int]
) -> None:
    """The runs `together` as one `kind.tum`, and each of the others as `kind_N.tum`, from 1."""
    write_trajectory(folder, name, kind, joined([paths[index] for index in together]))
    apart = {f"{kind}_{i + 1}": path for i, path in enumerate(paths) if i not in together}
    for numbered, path in apart.items():
        write_trajectory(folder, name, numbered, path)
    for stale in numbered_files(folder, name, kind):  # of a run that has merged since
        if stale.stem not in apart:
            stale.unlink()


def write_odometry(folder: Path, name: str, logs: Sequence[PoseLog]) -> None:
    """Each run has an odometry frame of its own, so `odometry.tum` is the longest alone."""
    paths = [log.odometry() for log in logs]
    write_runs(folder, name, "odometry", paths, in_one_frame(paths, [None] * len(paths)))


def write_calibration(folder: Path, name: str, estimate: CalibrationEstimate, source: str) -> None:
    """`folder/name/calibration.yaml`; `source` is "filter" or "map"."""
    check_name(name)
    by = {"filter": "the agent's filter", "map": "the server, over the whole map"}[source]
    write_atomically(folder / name / CALIBRATION, lambda path: write_estimate(path, estimate, by))


def write_map(
    folder: Path,
    result: MapResult,
    settings: Settings,
    agents: Mapping[str, Mapping[str, Any]] | None = None,
    warnings: Sequence[str] = (),
    inherited_runs: int = 0,
    meshes: Mapping[str, int] | None = None,
) -> dict[str, Any]:
    """Write each `final.tum`, the points, the settings and the summary, which is returned.

    `agents` gives further keys for each agent's entry in the summary. The first `inherited_runs`
    trajectories are those of a saved map: they count, but are no agent's result. `meshes` gives
    the map of each mesh file.
    """
    entries: dict[str, dict[str, Any]] = {name: {"map": None} for name in agents or {}}
    warnings = list(warnings)
    for name, (runs, together) in runs_by_agent(result.trajectories[inherited_runs:]).items():
        write_runs(folder, name, "final", [run.frames for run in runs], together)
        entries[name] = {
            "map": runs[together[0]].map_id,
            "metric": runs[together[0]].metric,
            "imu": runs[together[0]].has_imu,
            "frames": sum(len(runs[index].frames) for index in together),
            "runs": [
                {"map": run.map_id, "poses": len(run.frames), "in_final": index in together}
                for index, run in enumerate(runs)
            ],
        }
        longest = longest_of(runs, together)
        if longest.calibration is not None:
            write_calibration(folder, name, longest.calibration, "map")
            entries[name]["calibration"] = "map"
        if longest.T_imu_cam is not None:
            entries[name]["T_imu_cam"] = longest.T_imu_cam.round(9).tolist()
        warnings += runs_apart(name, entries[name]) + without_scale(name, entries[name])
    warnings += map(str, result.near_misses)
    summary = {
        "maps": len(result.map_ids),
        "keyframes": sum(len(run.keyframes) for run in result.trajectories),
        "culled": sum(len(run.culled) for run in result.trajectories),
        "loops": len(result.loops),
        "merges": len(result.merges),
        "points": len(result.points),
        "agents": {name: {**own, **(agents or {}).get(name, {})} for name, own in entries.items()},
        **({"meshes": dict(meshes)} if meshes else {}),
        **({"ranges": range_summary(result.ranges)} if result.ranges else {}),
        **({"near_misses": list(map(asdict, result.near_misses))} if result.near_misses else {}),
        "warnings": [*warnings, *(result.ranges.doubts if result.ranges else ())],
    }
    text = json.dumps(summary, indent=2, allow_nan=False) + "\n"
    write_atomically(folder / POINTS, lambda path: path.write_bytes(ply_of(result)))
    write_atomically(folder / SETTINGS, lambda path: write_settings(path, settings))
    write_atomically(folder / SUMMARY, lambda path: path.write_text(text, encoding="ascii"))
    return summary


def runs_by_agent(
    trajectories: Sequence[MappedTrajectory],
) -> dict[str, tuple[list[MappedTrajectory], list[int]]]:
    """Each agent's runs in order of time, and which of them make up its `final.tum`."""
    agents = {}
    for name in dict.fromkeys(run.agent for run in trajectories):
        runs = [run for run in trajectories if run.agent == name]
        runs.sort(key=lambda run: run.frames.stamps_ns[:1].tolist())
        paths, map_ids = [run.frames for run in runs], [run.map_id for run in runs]
        agents[name] = runs, in_one_frame(paths, map_ids)
    return agents


def longest_of(runs: Sequence[MappedTrajectory], together: Sequence[int]) -> MappedTrajectory:
    """Of the runs in an agent's `final.tum`, the one whose calibration is reported."""
    return max((runs[index] for index in together), key=lambda run: len(run.frames))


def ply_of(result: MapResult) -> bytes:
    vertices = np.empty(len(result.points), [("position", "<f4", 3), ("map", "<u4")])
    vertices["position"], vertices["map"] = result.points, result.point_map_ids
    unit = (
        "in metres" if all(run.metric for run in result.trajectories) else "perhaps not in metres"
    )
    header = (
        "ply\nformat binary_little_endian 1.0\n"
        f"comment each point is {unit}, in the frame of its map\n"
        f"element vertex {len(vertices)}\n"
        "property float x\nproperty float y\nproperty float z\nproperty uint map\nend_header\n"
    )
    return header.encode() + vertices.tobytes()


def write_atomically(path: Path, write: Callable[[Path], object]) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f".{path.name}.{os.getpid()}")
    try:
        write(partial)
        os.replace(partial, path)
    finally:
        partial.unlink(missing_ok=True)
