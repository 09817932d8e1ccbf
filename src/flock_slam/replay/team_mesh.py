"""The team's depth during a run: sub-volumes while it flies, then one mesh for each map."""

import os
import tempfile
from collections import defaultdict
from collections.abc import Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import IO

import numpy as np

from flock_slam.dense.measurement import Measurer
from flock_slam.dense.poses import poses_at
from flock_slam.dense.subvolumes import SubVolume, SubVolumes, merge
from flock_slam.dense.surface import Surface, finished_mesh
from flock_slam.dense.volume import Volume
from flock_slam.geometry.arrays import Array
from flock_slam.model.depth import DenseSettings, DepthFrame
from flock_slam.model.errors import FlockError
from flock_slam.model.mesh import Mesh
from flock_slam.model.results import AgentOutput, MapResult
from flock_slam.model.samples import NS_PER_S, Trajectory
from flock_slam.recordings.depth.recording import DepthRecording
from flock_slam.report.layout import MESH
from flock_slam.runtime.meshing import save_mesh

_SHORTEST_GAP_NS = NS_PER_S // 16  # depth that comes faster is thinned
_STEREO_GAP_NS = NS_PER_S // 2  # matching a pair costs several times as much as fusing it
_BULKY = "distances", "weights", "colours"


@dataclass(frozen=True)
class _Shelved:
    """A sub-volume whose voxels wait in a temporary file, from `offset` on."""

    run_id: int
    rest: SubVolume
    offset: int


class _Surveyor:
    """One agent's depth, fused at its odometry as its frames come."""

    def __init__(
        self, depth: DepthRecording, flown_ns: Array, settings: DenseSettings, shelf: IO[bytes]
    ) -> None:
        self.depth, self._settings, self._shelf = depth, settings, shelf
        self.shelved: list[_Shelved] = []
        self._measurer, self._parts = Measurer(depth.sensor, settings), SubVolumes(settings)
        stamps_ns = depth.depth.stamps_ns
        stamps_ns = stamps_ns[(stamps_ns >= flown_ns[0]) & (stamps_ns <= flown_ns[-1])]
        gap_ns = _STEREO_GAP_NS if depth.baseline_m else _SHORTEST_GAP_NS
        firsts = np.unique(stamps_ns // gap_ns, return_index=True)[1]
        self._frames = depth.frames(stamps_ns[firsts])
        self._next: DepthFrame | None = None
        self._run_id, self._before = 0, Trajectory(np.empty(0, np.int64), np.empty((0, 4, 4)))

    def follow(self, stamp_ns: int, output: AgentOutput) -> None:
        T_odom_imu = output.odometry.T_odom_imu
        now = Trajectory(np.array([stamp_ns]), T_odom_imu[None])
        if output.run_id != self._run_id or not len(self._before):
            self.finish()
            self._run_id, self._before, self._parts = output.run_id, now, SubVolumes(self._settings)
        step = Trajectory(
            np.append(self._before.stamps_ns, stamp_ns), np.vstack([self._before.poses, now.poses])
        )
        while (frame := self._next or next(self._frames, None)) and frame.stamp_ns <= stamp_ns:
            self._next, (poses, covered) = None, poses_at(step, np.array([frame.stamp_ns]))
            if covered[0]:
                T_odom_depth = poses[0] @ self.depth.sensor.T_body_depth
                self._parts.integrate(self._measurer.measure(frame), T_odom_depth)
        self._next, self._before = frame, now
        if output.is_keyframe:
            self._shelve(self._parts.add_keyframe(stamp_ns, T_odom_imu))

    def finish(self) -> None:
        self._shelve(self._parts.finish())

    def close(self) -> None:
        self._frames.close()

    def _shelve(self, part: SubVolume | None) -> None:
        if part is not None:
            offset = self._shelf.seek(0, os.SEEK_END)
            for name in _BULKY:
                np.save(self._shelf, getattr(part, name))
            rest = replace(part, **dict.fromkeys(_BULKY, np.empty(0)))  # type: ignore[arg-type]
            self.shelved.append(_Shelved(self._run_id, rest, offset))


class TeamMesh:
    """`depths` holds, by agent, its depth and the stamps of the images that it flies."""

    def __init__(
        self, depths: Mapping[str, tuple[DepthRecording, Array]], settings: DenseSettings
    ) -> None:
        self.warnings: list[str] = []
        self._settings, self._stack = settings, ExitStack()
        # Unbuffered, so that a full disk shows at the write and not when the file closes.
        self._shelf = self._stack.enter_context(tempfile.TemporaryFile(buffering=0))  # noqa: SIM115
        self._surveyors = {
            name: self._stack.enter_context(closing(_Surveyor(*each, settings, self._shelf)))
            for name, each in depths.items()
        }
        self._ended: set[str] = set()

    def follow(self, name: str, stamp_ns: int, output: AgentOutput | None) -> None:
        """Call with each frame of each agent. Trouble with depth ends that, not the flight."""
        if name in self._surveyors and name not in self._ended and output is not None:
            with self._borne(name):
                self._surveyors[name].follow(stamp_ns, output)

    def meshes(self, result: MapResult) -> dict[int, Mesh]:
        """By map id, the largest first; each sub-volume goes where its keyframes now are."""
        runs = {(run.agent, run.run_id): run for run in result.trajectories}
        placed = defaultdict(list)
        for name, surveyor in self._surveyors.items():
            if name not in self._ended:
                with self._borne(name):
                    surveyor.finish()
            self.warnings += [f"{name}: {text}" for text in surveyor.depth.warnings]
            lost = 0
            for each in surveyor.shelved:
                run = runs.get((name, each.run_id))
                if run is None or (T_map_odom := each.rest.place(run.frames)) is None:
                    lost += 1
                else:
                    placed[run.map_id].append((each, T_map_odom))
            if lost:
                self.warnings.append(
                    f"{name}: {lost} of {len(surveyor.shelved)} sub-volumes are not in the mesh, "
                    "as their keyframes are not in a map"
                )
            elif not surveyor.shelved:
                self.warnings.append(
                    f"{name}: no depth within {self._settings.max_depth_m:g} m has a stamp "
                    "between two of its poses, so it adds nothing to the mesh"
                )
        meshes = {}
        for map_id, parts in placed.items():
            try:
                meshes[map_id] = self._mesh(parts)
            except FlockError as error:
                self.warnings.append(f"map {map_id} has no mesh: {error}")
        ranked = sorted(meshes.items(), key=lambda item: -len(item[1].triangles))
        return {map_id: mesh for map_id, mesh in ranked if len(mesh.triangles)}

    def close(self) -> None:
        self._stack.close()

    @contextmanager
    def _borne(self, name: str) -> Iterator[None]:
        try:
            yield
        except (FlockError, OSError) as error:
            advice = "; point TMPDIR at a disk with room" * isinstance(error, OSError)
            self._ended.add(name)
            self.warnings.append(f"{name}: its depth ends early: {error}{advice}")

    def _mesh(self, parts: list[tuple[_Shelved, Array]]) -> Mesh:
        with ThreadPoolExecutor(os.cpu_count()) as pool:
            volume = Volume(self._settings, pool.map)
            for each, T_map_odom in parts:
                self._shelf.seek(each.offset)
                voxels = {name: np.load(self._shelf) for name in _BULKY}
                merge(volume, replace(each.rest, **voxels), T_map_odom)
            return finished_mesh(Surface(volume))


def write_meshes(folder: Path, meshes: Mapping[int, Mesh]) -> dict[str, int]:
    """The first is mesh.ply, and the others go by their map. Returns each file's map."""
    files = {f"mesh_{map_id}.ply" if n else MESH: map_id for n, map_id in enumerate(meshes)}
    for name, map_id in files.items():
        save_mesh(folder / name, meshes[map_id])
    return files
