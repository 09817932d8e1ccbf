"""Short stretches of fusion that hang on keyframes, and one volume made of many of them.

Odometry hardly drifts within a stretch, so a sub-volume stays rigid and only its place changes
when the server moves its keyframes. Distances, not meshes, are then averaged: two observations of a
wall that are within the truncation of each other become one wall.
"""

from dataclasses import dataclass
from itertools import product

import numpy as np

from flock_slam.dense.bricks import NONE, SIDE, VOXELS, Store, gather, keys_of, places_of, sample
from flock_slam.dense.measurement import Measurement
from flock_slam.dense.poses import poses_at
from flock_slam.dense.volume import Volume, tasks
from flock_slam.geometry.arrays import Array, kernel
from flock_slam.geometry.lie import apply, inverse, nearest_rotation, transform
from flock_slam.model.depth import DenseSettings
from flock_slam.model.samples import NS_PER_S, Trajectory

_SHORTEST_NS, _LONGEST_NS = NS_PER_S, 10 * NS_PER_S
_TRAVEL_M = 0.5  # odometry drifts by a few millimetres over this
_PROBES = np.array(list(product((0.0, 3.5, 7.0), repeat=3)))  # voxels, spread over a brick
_SPAN = 15  # holds a brick at any angle: 7 sqrt(3) voxels, and one either side


@dataclass(frozen=True)
class SubVolume:
    """The measured bricks of a finished volume, in the odometry frame.

    `keyframes` are the odometry's poses of the keyframes made meanwhile.
    """

    keyframes: Trajectory
    origin: Array
    keys: Array
    distances: Array
    weights: Array
    colours: Array

    def place(self, optimised: Trajectory) -> Array | None:
        """The `T_map_odom` that best takes its keyframes to their poses on `optimised`.

        None if that path, which should have the poses of culled keyframes too, has none of them.
        """
        poses, known = poses_at(optimised, self.keyframes.stamps_ns)
        if not known.any():
            return None
        in_map, in_odom = poses[known], self.keyframes.poses[known]
        R = nearest_rotation(np.einsum("nij,nkj->ik", in_map[:, :3, :3], in_odom[:, :3, :3]))
        return transform(R, (in_map[:, :3, 3] - in_odom[:, :3, 3] @ R.T).mean(axis=0))


class SubVolumes:
    """One run of one agent: depth goes into the current sub-volume, and a keyframe may end it."""

    def __init__(self, settings: DenseSettings) -> None:
        self._settings = settings
        self._volume = Volume(settings)
        self._keyframes: list[tuple[int, Array]] = []

    def integrate(self, measurement: Measurement, T_odom_cam: Array) -> None:
        self._volume.integrate(measurement, T_odom_cam)

    def add_keyframe(self, stamp_ns: int, T_odom_imu: Array) -> SubVolume | None:
        """The sub-volume that this keyframe ends, if any. It also begins the next."""
        self._keyframes.append((stamp_ns, T_odom_imu))
        first_ns, T_first = self._keyframes[0]
        far = np.linalg.norm(T_odom_imu[:3, 3] - T_first[:3, 3]) > _TRAVEL_M
        if stamp_ns - first_ns < (_SHORTEST_NS if far else _LONGEST_NS):
            return None
        return self.finish()

    def finish(self) -> SubVolume | None:
        """The current sub-volume, unless it is empty or has no keyframe."""
        volume, keyframes = self._volume, self._keyframes
        self._volume, self._keyframes, bricks = (
            Volume(self._settings),
            keyframes[-1:],
            volume.bricks,
        )
        slots = np.flatnonzero(bricks.keys != NONE)
        slots = slots[bricks.weights[slots].any(axis=1)]
        if not len(slots) or not keyframes:
            return None
        return SubVolume(
            Trajectory(*map(np.array, zip(*keyframes, strict=True))),
            volume.origin,
            bricks.keys[slots],
            bricks.distances[slots].astype(np.float16),
            np.minimum(bricks.weights[slots], np.finfo(np.float16).max).astype(np.float16),
            bricks.colours[slots],
        )


def merge(volume: Volume, part: SubVolume, T_map_odom: Array) -> None:
    """Average `part` into `volume`, which has voxels of the same size, level by level."""
    source = Volume(volume.settings).bricks
    held = source.claim(part.keys)
    source.distances[held], source.weights[held] = part.distances, part.weights
    source.colours[held] = part.colours
    T = volume.local(T_map_odom @ transform(np.eye(3), part.origin))
    levels, indices = places_of(part.keys)
    sizes_m = volume.settings.voxel_m * 2.0 ** levels[:, None, None]
    probes = apply(T, (SIDE * indices[:, None] + _PROBES) * sizes_m) / sizes_m
    keys = np.unique(keys_of(levels[:, None], np.round(probes).astype(np.int64) // SIDE))
    fresh = volume.bricks.find(keys) == NONE
    slots, (levels, indices), T_back = volume.bricks.claim(keys), places_of(keys), inverse(T)
    sizes_m = volume.settings.voxel_m * 2.0 ** levels[:, None]
    corners, R = apply(T_back, SIDE * indices * sizes_m) / sizes_m, T_back[:3, :3].copy()

    def resample(some: slice) -> None:
        _resample(volume.bricks.store, slots[some], source.store, levels[some], corners[some], R)

    list(volume.spread(resample, tasks(len(keys))))
    volume.bricks.remove(slots[fresh][~volume.bricks.weights[slots[fresh]].any(axis=1)])
    volume.note_changes(keys)


@kernel
def _resample(
    target: Store, slots: Array, source: Store, levels: Array, corners: Array, R: Array
) -> None:
    """`corners` are the target's first voxels, and `R` its axes, in the source's voxels."""
    distances, weights, colours = target[2:]
    block = np.empty((2, _SPAN, _SPAN, _SPAN), np.float32)
    tints, first = np.empty((_SPAN, _SPAN, _SPAN), np.int32), np.empty(3, np.int64)
    at = np.empty(3)
    for n in range(len(slots)):
        for a in range(3):
            least = min(R[a, 0], 0.0) + min(R[a, 1], 0.0) + min(R[a, 2], 0.0)
            first[a] = np.floor(corners[n, a] + (SIDE - 1) * least - 1e-6)
        gather(source, levels[n], first, block, tints)
        slot = slots[n]
        for i in range(VOXELS):
            for a in range(3):
                offset = R[a, 0] * (i & 7) + R[a, 1] * (i >> 3 & 7) + R[a, 2] * (i >> 6)
                at[a] = corners[n, a] - first[a] + offset
            distance, weight, colour = sample(block, tints, at[0], at[1], at[2])
            if weight == 0:
                continue
            weights[slot, i] += weight
            share = weight / weights[slot, i]
            distances[slot, i] += share * (distance - distances[slot, i])
            if colour != 0:
                old, mixed = int(colours[slot, i]), 1 << 24
                share = share if old != 0 else 1.0
                for shift in (0, 8, 16):
                    was = old >> shift & 255
                    mixed |= int(was + share * ((colour >> shift & 255) - was) + 0.5) << shift
                colours[slot, i] = mixed
