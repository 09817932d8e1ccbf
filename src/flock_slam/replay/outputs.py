"""The files of a result folder. Replay and the ROS nodes write them alike, each file atomically."""

import json
import os
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from flock_slam.geometry.arrays import Array
from flock_slam.geometry.lie import inverse
from flock_slam.model.errors import SettingsError
from flock_slam.model.results import AgentOutput, MappedTrajectory, MapResult
from flock_slam.model.samples import Trajectory
from flock_slam.model.settings import Settings
from flock_slam.recordings.config import write_settings
from flock_slam.recordings.tum import write_tum
from flock_slam.report.layout import POINTS, SETTINGS, SUMMARY, TOP_FILES, trajectory_file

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


class PoseLog:
    """What an agent said at each frame: its `odometry.tum` and `live.tum`."""

    def __init__(self) -> None:
        self._stamps_ns: list[int] = []
        self._odom_poses: list[Array] = []
        self._origin_poses: list[Array] = []
        self._T_map_origin = np.eye(4)

    def __len__(self) -> int:
        return len(self._stamps_ns)

    def add(self, frame_stamp_ns: int, output: AgentOutput) -> None:
        self._stamps_ns.append(frame_stamp_ns)
        self._odom_poses.append(output.odometry.T_odom_imu.copy())
        self._origin_poses.append(inverse(output.T_map_origin) @ output.T_map_imu)
        self._T_map_origin = output.T_map_origin

    def odometry(self) -> Trajectory:
        return self._trajectory(np.array(self._odom_poses))

    def live(self, T_map_origin: Array | None = None) -> Trajectory:
        """Map poses moved by all merges: those of `T_map_origin`, or those the agent heard of."""
        merges = self._T_map_origin if T_map_origin is None else T_map_origin
        return self._trajectory(merges @ np.array(self._origin_poses).reshape(-1, 4, 4))

    def _trajectory(self, poses: Array) -> Trajectory:
        return Trajectory(np.array(self._stamps_ns, np.int64), poses.reshape(-1, 4, 4))


def write_trajectory(folder: Path, name: str, kind: str, trajectory: Trajectory) -> None:
    """`folder/name/kind.tum`, where `kind` is odometry, live, final or truth."""
    check_name(name)
    _write(trajectory_file(folder, name, kind), lambda path: write_tum(path, trajectory))


def write_map(
    folder: Path,
    result: MapResult,
    settings: Settings,
    agents: Mapping[str, Mapping[str, Any]] | None = None,
    **more: Any,
) -> dict[str, Any]:
    """Write each `final.tum`, the points, the settings and the summary, which is returned.

    `agents` gives further keys for each agent's entry in the summary, and `more` for its top.
    """
    entries: dict[str, dict[str, Any]] = {name: {"map": None} for name in agents or {}}
    for name, run in main_runs(result).items():
        write_trajectory(folder, name, "final", run.frames)
        entries[name] = {"map": run.map_id, "frames": len(run.frames)}
    summary = {
        "maps": len(result.map_ids),
        "keyframes": sum(len(run.keyframes) for run in result.trajectories),
        "culled": sum(len(run.culled) for run in result.trajectories),
        "loops": len(result.loops),
        "merges": len(result.merges),
        "points": len(result.points),
        "agents": {name: {**own, **(agents or {}).get(name, {})} for name, own in entries.items()},
        **more,
    }
    text = json.dumps(summary, indent=2, allow_nan=False) + "\n"
    _write(folder / POINTS, lambda path: path.write_bytes(_ply(result)))
    _write(folder / SETTINGS, lambda path: write_settings(path, settings))
    _write(folder / SUMMARY, lambda path: path.write_text(text, encoding="ascii"))
    return summary


def main_runs(result: MapResult) -> dict[str, MappedTrajectory]:
    """Each agent's longest run, with the frames of its other runs that ended in the same map."""
    runs = {}
    for name in dict.fromkeys(run.agent for run in result.trajectories):
        own = [run for run in result.trajectories if run.agent == name]
        longest = max(own, key=lambda run: len(run.frames))
        parts = [run.frames for run in own if run.map_id == longest.map_id]
        stamps_ns, first = np.unique(np.concatenate([p.stamps_ns for p in parts]), True)
        frames = Trajectory(stamps_ns, np.concatenate([part.poses for part in parts])[first])
        runs[name] = replace(longest, frames=frames)
    return runs


def _ply(result: MapResult) -> bytes:
    vertices = np.empty(len(result.points), [("position", "<f4", 3), ("map", "<u4")])
    vertices["position"], vertices["map"] = result.points, result.point_map_ids
    header = (
        "ply\nformat binary_little_endian 1.0\n"
        "comment each point is in metres, in the frame of its map\n"
        f"element vertex {len(vertices)}\n"
        "property float x\nproperty float y\nproperty float z\nproperty uint map\nend_header\n"
    )
    return header.encode() + vertices.tobytes()


def _write(path: Path, write: Callable[[Path], object]) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f".{path.name}.{os.getpid()}")
    try:
        write(partial)
        os.replace(partial, path)
    finally:
        partial.unlink(missing_ok=True)
