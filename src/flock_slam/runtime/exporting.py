"""A map file as other tools read it. Maps share no frame, so each gets a folder."""

import re
from collections.abc import Collection
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from flock_slam.geometry.arrays import Array
from flock_slam.model.errors import StoreError
from flock_slam.model.results import MapResult
from flock_slam.model.settings import ServerSettings
from flock_slam.recordings.stamps import seconds_text
from flock_slam.recordings.tum import write_tum
from flock_slam.runtime.colmap import colmap_files
from flock_slam.runtime.outputs import ply_of, write_atomically
from flock_slam.server.map.saving import trajectory_runs
from flock_slam.store.map_store import MapStore


def export_map(file: Path, out: Path, formats: Collection[str]) -> list[Path]:
    """Write `formats`, of tum, kitti, ply and colmap, under `out`; return the files."""
    store = MapStore(ServerSettings(), start=file)
    result, saved = store.result(), store.server.save()
    if not result.trajectories:
        raise StoreError(f"the map {file} is empty: no keyframe ever reached its server")
    labels, runs, written = _labels(result), trajectory_runs(saved), []
    folders = dict(zip(runs, labels, strict=False))  # of each run's images
    for index, (lead, camera) in enumerate(
        zip(saved["runs.lead"], saved["runs.camera"], strict=True)
    ):
        folders[index] = f"{folders[lead]}/cam{camera}" if camera else folders[index]

    def write(path: Path, data: bytes) -> None:
        write_atomically(path, partial(Path.write_bytes, data=data))
        written.append(path)

    for map_id in result.map_ids:
        folder = out / f"map_{map_id}"
        for index, run in enumerate(result.trajectories):
            label, frames = labels[index], run.frames
            if run.map_id == map_id and "tum" in formats:
                written.append(folder / f"{label}.tum")
                write_atomically(written[-1], partial(write_tum, trajectory=frames))
            if run.map_id == map_id and "kitti" in formats:
                T_map_cam = frames.poses @ saved["runs.imu_from_camera"][runs[index]]
                times = "".join(f"{seconds_text(each)}\n" for each in frames.stamps_ns.tolist())
                write(folder / "kitti" / label / "poses.txt", _kitti_rows(T_map_cam).encode())
                write(folder / "kitti" / label / "times.txt", times.encode())
        if "ply" in formats:
            own = result.point_map_ids == map_id
            points = replace(
                result, points=result.points[own], point_map_ids=result.point_map_ids[own]
            )
            write(folder / "points.ply", ply_of(points))
        if "colmap" in formats:
            for name, data in colmap_files(saved, map_id, [folders[k] for k in sorted(folders)]):
                write(folder / "colmap" / name, data)
    return written


def _labels(result: MapResult) -> list[str]:
    """A file name for each run: its agent's, then that with _2, _3 and so on."""
    labels: list[str] = []
    for run in result.trajectories:
        label = name = re.sub(r"^\W|[^\w.-]", "_", run.agent) or "_"
        number, taken = 1, {each.casefold() for each in labels}
        while label.casefold() in taken:
            number += 1
            label = f"{name}_{number}"
        labels.append(label)
    return labels


def _kitti_rows(poses: Array) -> str:
    rows = np.reshape(poses[:, :3], (-1, 12)).tolist()
    return "".join(" ".join(f"{value:.9e}" for value in row) + "\n" for row in rows)
