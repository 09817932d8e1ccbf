"""The team's sub-volumes on the server's disk, and the meshes that a worker makes of them."""

import os
import struct
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import IO

import numpy as np

from flock_slam.dense.pieces import check_piece, sub_volume_of
from flock_slam.dense.poses import poses_at
from flock_slam.dense.subvolumes import SubVolume, merge
from flock_slam.dense.surface import Surface, finished_mesh
from flock_slam.dense.volume import Volume
from flock_slam.model.depth import DenseSettings
from flock_slam.model.errors import FlockError, MessageError, StoreError
from flock_slam.model.mesh import Mesh
from flock_slam.model.mesh_messages import SubVolumePiece
from flock_slam.model.results import MapResult
from flock_slam.model.samples import Trajectory
from flock_slam.model.wire import MAX_MESSAGE_BYTES, decode, encode

_LENGTH = struct.Struct("<I")
_MOST_BYTES = 2**30
_SHOWN_TRIANGLES = 100_000  # of each map; as markers they take 12 MB
_NOWHERE = Trajectory(np.empty(0, np.int64), np.empty((0, 4, 4)))


@dataclass
class Stored:
    """One sub-volume: where each of its pieces is in the file, by sequence, and its odometry."""

    agent: str
    voxel_m: float
    offsets: dict[int, int] = field(default_factory=dict)
    odometry: Trajectory = _NOWHERE


@dataclass(frozen=True)
class MeshJob:
    """`paths` holds for each run its agent, its map, and the poses of all its keyframes."""

    file: Path
    stored: Sequence[Stored]
    paths: Sequence[tuple[str, int, Trajectory]]


@dataclass(frozen=True)
class Meshed:
    """By map id, the largest first: each mesh, and a coarse copy to show."""

    meshes: dict[int, Mesh] = field(default_factory=dict)
    shown: dict[int, Mesh] = field(default_factory=dict)
    unplaced: int = 0
    problems: tuple[str, ...] = ()


class PieceStore:
    """A file that pieces are appended to, and that is continued if it is there."""

    def __init__(self, path: Path, most_bytes: int = _MOST_BYTES) -> None:
        self.path, self.bytes, self._most_bytes = path, 0, most_bytes
        self._stored: dict[tuple[str, int, int], Stored] = {}
        try:
            # Unbuffered, so that a full disk shows at the write, and the worker sees every piece.
            self._file = open(path, "a+b", buffering=0)  # noqa: SIM115
            while (piece := _read(self._file, self.bytes)) is not None:
                self._note(piece, self._file.tell())
            self._file.truncate(self.bytes)  # a server that was killed may have left half of one
        except OSError as error:
            raise StoreError(f"cannot use {path}: {error.strerror}; give another folder") from None

    def __len__(self) -> int:
        return len(self._stored)

    def add(self, piece: SubVolumePiece) -> None:
        """A resend is stored once."""
        check_piece(piece)
        known = self._stored.get((piece.agent, piece.run_id, piece.sub_volume))
        if known is not None and piece.sequence in known.offsets:
            return
        data = encode(piece)
        data = _LENGTH.pack(len(data)) + data
        if self.bytes + len(data) > self._most_bytes:
            raise StoreError(
                f"{self.path} is full, at {self.bytes / 1e6:.0f} MB, and takes no more "
                "sub-volumes; raise the meshers' team_voxel_m"
            )
        try:
            self._file.truncate(self.bytes)
            if self._file.write(data) < len(data):
                raise OSError(0, "the disk is full")
        except OSError as error:
            raise StoreError(f"cannot write to {self.path}: {error.strerror}") from None
        self._note(piece, self.bytes + len(data))

    def job(self, result: MapResult) -> MeshJob:
        paths = []
        for run in (each for each in result.trajectories if each.metric):
            stamps_ns = np.concatenate([run.keyframes.stamps_ns, run.culled.stamps_ns])
            stamps_ns, rows = np.unique(stamps_ns, return_index=True)
            poses = np.concatenate([run.keyframes.poses, run.culled.poses])[rows]
            paths.append((run.agent, run.map_id, Trajectory(stamps_ns, poses)))
        stored = [replace(each, offsets=dict(each.offsets)) for each in self._stored.values()]
        return MeshJob(self.path, stored, paths)

    def close(self) -> None:
        self._file.close()

    def _note(self, piece: SubVolumePiece, end: int) -> None:
        key = piece.agent, piece.run_id, piece.sub_volume
        stored = self._stored.setdefault(key, Stored(piece.agent, piece.voxel_m))
        stored.offsets[piece.sequence], self.bytes = self.bytes, end
        if len(piece.stamps_ns):
            stored.odometry = Trajectory(piece.stamps_ns, piece.odom_from_imu)


def make_meshes(job: MeshJob) -> Meshed:
    """Each sub-volume goes where the keyframes of its time now are."""
    volumes: dict[tuple[int, float], Volume] = {}
    unplaced, problems = 0, list[str]()
    with open(job.file, "rb") as file:
        for stored in job.stored:
            if (found := _run_of(stored, job.paths)) is None:
                unplaced += 1
                continue
            map_id, in_odom, in_map = found
            pieces = [x for at in stored.offsets.values() if (x := _read(file, at)) is not None]
            if (key := (map_id, stored.voxel_m)) not in volumes:
                volumes[key] = Volume(DenseSettings(voxel_m=stored.voxel_m))
            try:
                _place(volumes[key], sub_volume_of(pieces, in_odom), in_map)
            except FlockError as error:
                problems.append(f"the mesh of map {map_id} lacks sub-volumes: {error}")
    parts = defaultdict(list)
    for (map_id, _), volume in volumes.items():
        parts[map_id].append(finished_mesh(Surface(volume)))
    problems += [
        f"map {map_id} has sub-volumes of several voxel sizes, whose surfaces are not averaged; "
        "give every mesher the same team_voxel_m"
        for map_id, own in parts.items()
        if len(own) > 1
    ]
    meshes = [(map_id, _joined(own)) for map_id, own in parts.items()]
    meshes.sort(key=lambda each: -len(each[1].triangles))
    kept = {map_id: mesh for map_id, mesh in meshes if len(mesh.triangles)}
    shown = {map_id: simplified(mesh, _SHOWN_TRIANGLES) for map_id, mesh in kept.items()}
    return Meshed(kept, shown, unplaced, tuple(dict.fromkeys(problems)))


def simplified(mesh: Mesh, most_triangles: int) -> Mesh:
    """By vertex clustering, on a grid that is about as fine as that allows."""
    small, cell_m = mesh, float(np.sqrt(mesh.areas_m2.sum() / most_triangles))
    while len(small.triangles) > most_triangles:
        cell_m *= 1.25
        cells = np.floor((mesh.vertices - mesh.vertices.min(axis=0)) / cell_m).astype(np.int64)
        keys = np.ravel_multi_index(tuple(cells.T), cells.max(axis=0) + 1)
        _, first, rows = np.unique(keys, return_index=True, return_inverse=True)
        corners = first[rows][mesh.triangles].astype(np.int32)
        whole = (corners != np.roll(corners, 1, axis=1)).all(axis=1)
        small = replace(mesh, triangles=corners).part(whole)
    return small


def _run_of(
    stored: Stored, paths: Sequence[tuple[str, int, Trajectory]]
) -> tuple[int, Trajectory, Trajectory] | None:
    """Of its agent's run with the most keyframes in its time, the newest if several have as many:
    the map, those keyframes by the odometry, and the run's path."""
    best, odometry = None, stored.odometry
    for agent, map_id, path in paths if len(odometry) else ():
        first, end = np.searchsorted(path.stamps_ns, odometry.stamps_ns[[0, -1]] + (0, 1))
        if agent == stored.agent and end > first:
            poses, known = poses_at(odometry, stamps_ns := path.stamps_ns[first:end])
            if known.sum() >= (len(best[1]) if best else 1):
                best = map_id, Trajectory(stamps_ns[known], poses[known]), path
    return best


def _place(volume: Volume, part: SubVolume, path: Trajectory) -> None:
    if (T_map_odom := part.place(path)) is not None:
        merge(volume, part, T_map_odom)


def _joined(meshes: list[Mesh]) -> Mesh:
    starts = np.cumsum([0, *(len(each.vertices) for each in meshes[:-1])], dtype=np.int32)
    rows = [
        (x.vertices, x.normals, x.colours, x.triangles + start)
        for x, start in zip(meshes, starts, strict=True)
    ]
    return Mesh(*map(np.concatenate, zip(*rows, strict=True)))


def _read(file: IO[bytes], offset: int) -> SubVolumePiece | None:
    """None at the end of the file, or of what is whole in it."""
    file.seek(offset, os.SEEK_SET)
    try:
        (size,) = _LENGTH.unpack(file.read(_LENGTH.size))
        return decode(file.read(min(size, MAX_MESSAGE_BYTES)), SubVolumePiece)
    except (struct.error, MessageError):
        return None
