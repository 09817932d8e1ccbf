"""From a depth recording to a mesh: what `flock-slam dense` calls."""

import os
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import closing
from functools import partial
from pathlib import Path
from typing import TypeVar

from flock_slam.dense.measurement import Measurer
from flock_slam.dense.surface import Surface, finished_mesh
from flock_slam.dense.volume import Volume
from flock_slam.model.depth import DenseSettings
from flock_slam.model.errors import RecordingError, SettingsError
from flock_slam.model.mesh import Mesh
from flock_slam.recordings.depth.opening import PosedDepth
from flock_slam.recordings.depth.recording import DepthRecording
from flock_slam.recordings.formats.ply import write_mesh
from flock_slam.runtime.outputs import write_atomically

_Item = TypeVar("_Item")
_READ_AHEAD = 3
_STEREO_VOXEL_PX = 100.0  # so a voxel is the noise of depth at 20 baselines
_STEREO_REACH = 40.0  # baselines


def fuse(
    depth: PosedDepth,
    settings: DenseSettings,
    threads: int = 1,
    progress: Callable[[str, int], None] = lambda phase, frames: None,
) -> tuple[Mesh, int]:
    """The mesh in the poses' frame, and how many images went into it."""
    recording, path, count = depth.recording, depth.path, 0
    measurer = Measurer(recording.sensor, settings)
    poses = dict(
        zip(path.stamps_ns.tolist(), path.poses @ recording.sensor.T_body_depth, strict=True)
    )
    with (
        closing(recording.frames(path.stamps_ns)) as frames,
        ThreadPoolExecutor(1) as reader,
        ThreadPoolExecutor(threads) as pool,
    ):
        volume = Volume(settings, pool.map if threads > 1 else map)
        for count, frame in enumerate(_ahead(frames, reader), 1):
            volume.integrate(measurer.measure(frame), poses[frame.stamp_ns])
            progress("fusing", count)
        progress("meshing", count)
        mesh = finished_mesh(Surface(volume))
    if not len(mesh.triangles):
        raise RecordingError(
            f"{recording.path} shows no surface within {settings.max_depth_m:g} m, at voxels of "
            f"{settings.voxel_m:g} m; check --max-depth, --voxel and the depth unit"
        )
    return mesh, count


def usual_settings(sources: Sequence[DepthRecording], voxel_m: float) -> DenseSettings:
    """`voxel_m` suits a depth camera. Stereo is coarser and reaches further, by its baseline."""
    voxels_m = [
        float(f"{_STEREO_VOXEL_PX * each.baseline_m / each.sensor.camera.fx:.2g}") or voxel_m
        for each in sources
    ]
    reaches_m = [_STEREO_REACH * each.baseline_m for each in sources]
    return DenseSettings(
        voxel_m=min(max(min(voxels_m, default=0.0), voxel_m), 1.0),
        max_depth_m=max([DenseSettings().max_depth_m, *reaches_m]),
    )


def check_writable(file: Path) -> None:
    """Refuse, before any work, a file that could not be written."""
    if file.is_dir():
        raise SettingsError(f"{file} is a folder, where a file is to go; choose another --out")
    nearest = next(each for each in file.absolute().parents if os.path.lexists(each))
    if not nearest.is_dir() or not os.access(nearest, os.W_OK | os.X_OK):
        raise SettingsError(f"{nearest} is not a folder that can be written; choose another --out")


def save_mesh(path: Path, mesh: Mesh) -> None:
    write_atomically(path, partial(write_mesh, mesh=mesh))


def _ahead(items: Iterator[_Item], reader: ThreadPoolExecutor) -> Iterator[_Item]:
    """Decoding takes as long as fusing, so another thread does it meanwhile."""
    coming: deque[Future[_Item | None]] = deque()
    while True:
        while len(coming) < _READ_AHEAD:
            coming.append(reader.submit(next, items, None))
        if (item := coming.popleft().result()) is None:
            return
        yield item
