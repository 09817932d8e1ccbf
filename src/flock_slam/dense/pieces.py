"""A sub-volume as link messages and back.

A voxel's distance travels to an eighth of a voxel, its weight to half an octave, and its colour
with five bits a channel. Each is a plane of bytes, which deflate well.
"""

import zlib
from collections.abc import Sequence

import numpy as np

from flock_slam.dense.bricks import LEVELS, REACH, VOXELS, places_of
from flock_slam.dense.subvolumes import SubVolume
from flock_slam.geometry.arrays import Array
from flock_slam.model.errors import MessageError
from flock_slam.model.mesh_messages import MAX_BRICKS, SubVolumePiece
from flock_slam.model.plausibility import are_poses
from flock_slam.model.samples import Trajectory

_PLANES = 5
_STEPS_A_VOXEL, _STEPS_AN_OCTAVE = 8.0, 2.0
_UNIT_WEIGHT = 128  # the code of a weight of 1; 0 is that of none
_COLOUR_SHIFT = 3
_VOXELS_M = (0.001, 1.0)
_FARTHEST_M, _LATEST_NS = 1e8, 2**62


def pieces_of(
    part: SubVolume, voxel_m: float, agent: str, run_id: int, first: int
) -> list[SubVolumePiece]:
    """They are numbered from `first`, which also is the sub-volume's number."""
    order, pieces = np.argsort(part.keys), list[SubVolumePiece]()
    for start in range(0, len(order), MAX_BRICKS):
        rows, poses = order[start : start + MAX_BRICKS], slice(0 if start else None)
        voxels = np.frombuffer(zlib.compress(_planes(part, rows, voxel_m).tobytes()), np.uint8)
        header = agent, run_id, first + len(pieces), first, voxel_m, part.origin
        path = part.keyframes.stamps_ns[poses], part.keyframes.poses[poses]
        pieces.append(SubVolumePiece(*header, *path, part.keys[rows], voxels))
    return pieces


def sub_volume_of(pieces: Sequence[SubVolumePiece], path: Trajectory) -> SubVolume:
    """Of those pieces of one that there are. `path` becomes its `keyframes`."""
    keys = np.concatenate([each.keys for each in pieces])
    keys, rows = np.unique(keys, return_index=True)
    planes = np.concatenate([_inflated(each) for each in pieces], axis=1)[:, rows]
    steps, codes, green, red, blue = planes
    distances = steps.view(np.int8) * _steps_m(keys, pieces[0].voxel_m)
    octaves = (codes.astype(np.float32) - _UNIT_WEIGHT) / _STEPS_AN_OCTAVE
    colours = np.full(green.shape, 1 << 24, np.int32)
    for shift, channel in ((0, red + green), (8, green), (16, blue + green)):
        value = (channel - np.uint8(1)).astype(np.int32) << _COLOUR_SHIFT | 1 << _COLOUR_SHIFT - 1
        colours |= (value & 255) << shift
    weights = np.exp2(octaves) * (codes > 0)
    return SubVolume(path, pieces[0].origin, keys, distances, weights, colours * (green > 0))


def check_piece(piece: SubVolumePiece) -> None:
    """Raise `MessageError` if no mesher could have meant it."""
    (levels, indices), stamps_ns = places_of(piece.keys), piece.stamps_ns
    sound = {
        "voxel": _VOXELS_M[0] <= piece.voxel_m <= _VOXELS_M[1],
        "origin": (np.abs(piece.origin) < _FARTHEST_M).all(),
        "brick": ((levels >= 0) & (levels < LEVELS)).all() and (np.abs(indices) < REACH).all(),
        "odometry": are_poses(piece.odom_from_imu)
        and ((stamps_ns >= 0) & (stamps_ns < _LATEST_NS)).all()
        and (np.diff(stamps_ns) > 0).all(),
    }
    if flaw := next((part for part, holds in sound.items() if not holds), ""):
        raise MessageError(f"piece {piece.sequence} of {piece.agent} has an impossible {flaw}")
    _inflated(piece)


def _steps_m(keys: Array, voxel_m: float) -> Array:
    return (voxel_m / _STEPS_A_VOXEL * 2.0 ** places_of(keys)[0][:, None]).astype(np.float32)


def _planes(part: SubVolume, rows: Array, voxel_m: float) -> Array:
    """(5, bricks, voxels). A colour's channels count from 1, so that 0 is none."""
    weights, colours = part.weights[rows].astype(np.float32), part.colours[rows]
    known = weights > 0
    steps = np.round(part.distances[rows] / _steps_m(part.keys[rows], voxel_m)).clip(-127, 127)
    codes = np.round(_STEPS_AN_OCTAVE * np.log2(np.where(known, weights, 1))) + _UNIT_WEIGHT
    red, green, blue = (
        (((colours >> shift & 255) >> _COLOUR_SHIFT) + 1) * (colours != 0) for shift in (0, 8, 16)
    )
    planes = np.stack([steps, codes.clip(1, 255), green, red - green, blue - green])
    return (planes.astype(np.int16) * known).astype(np.uint8)


def _inflated(piece: SubVolumePiece) -> Array:
    size = _PLANES * len(piece.keys) * VOXELS
    try:
        data = zlib.decompressobj().decompress(piece.voxels.tobytes(), size + 1)
    except zlib.error:
        data = b"?"
    if len(data) != size:
        raise MessageError(f"piece {piece.sequence} of {piece.agent} has damaged voxels")
    return np.frombuffer(data, np.uint8).reshape(_PLANES, len(piece.keys), VOXELS)
