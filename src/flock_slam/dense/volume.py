"""A truncated signed distance field, after Karrer et al. (2016) and Steinbrücker et al. (2014)."""

from collections.abc import Callable, Iterable
from typing import Any, TypeAlias

import numpy as np

from flock_slam.dense.bricks import LEVELS, NONE, REACH, SIDE, Bricks, places_of
from flock_slam.dense.integration import touched_bricks, update_bricks
from flock_slam.dense.measurement import Measurement
from flock_slam.geometry.arrays import Array
from flock_slam.geometry.lie import apply, inverse
from flock_slam.model.depth import DenseSettings
from flock_slam.model.errors import RecordingError
from flock_slam.model.samples import NS_PER_S

# `map`, or a thread pool's: the kernels release the GIL, and the result is the same either way.
Spread: TypeAlias = Callable[[Callable[[Any], Any], Iterable[Any]], Iterable[Any]]

_FINE_VOXELS = 400.0  # of depth; beyond, a sensor's noise is several voxels
_BRICKS_A_TASK = 512


def tasks(count: int, size: int = _BRICKS_A_TASK) -> list[slice]:
    return [slice(first, first + size) for first in range(0, count, size)]


class Volume:
    """Voxels are laid out from `origin`, near the first camera, along the world's axes."""

    def __init__(self, settings: DenseSettings, spread: Spread = map) -> None:
        self.settings, self.spread, self.bricks = settings, spread, Bricks()
        self.origin = np.zeros(3)
        self._changed = np.empty(0, np.int64)
        self._placed = False
        self._set_rows = 1 << 12

    def integrate(self, measurement: Measurement, T_world_cam: Array) -> None:
        """Fuse one image, then forget the bricks that no image has touched within the horizon."""
        T_volume_cam = self.local(T_world_cam)
        keys, bricks = self._touched(measurement, T_volume_cam), self.bricks
        slots, (levels, indices) = bricks.claim(keys), places_of(keys)
        T_cam_volume, sizes_m = inverse(T_volume_cam), self.settings.voxel_m * 2.0**levels
        corners = apply(T_cam_volume, indices * (SIDE * sizes_m[:, None]))
        view = T_cam_volume[:3, :3].copy(), measurement.pinhole, measurement.pixels

        def update(part: slice) -> None:
            update_bricks(*bricks.store[2:], slots[part], corners[part], sizes_m[part], *view)

        list(self.spread(update, tasks(len(slots))))
        bricks.seen_ns[slots] = measurement.stamp_ns
        self.note_changes(keys)
        if self.settings.horizon_s:
            self._forget(measurement.stamp_ns)

    def local(self, T_world_cam: Array) -> Array:
        """The pose relative to `origin`, which the first call sets."""
        brick_m = SIDE * self.settings.voxel_m
        if not self._placed:
            coarsest_m = brick_m * 2 ** (LEVELS - 1)
            self.origin, self._placed = np.round(T_world_cam[:3, 3] / coarsest_m) * coarsest_m, True
        T_volume_cam = np.array(T_world_cam, np.float64, order="C")
        T_volume_cam[:3, 3] -= self.origin
        if not (away_m := np.abs(T_volume_cam[:3, 3]).max()) < 0.9 * REACH * brick_m:
            raise RecordingError(
                f"a pose is {away_m:.0f} m from the first, too far for voxels of "
                f"{self.settings.voxel_m:g} m; give poses in metres, or choose larger voxels"
            )
        return T_volume_cam

    def note_changes(self, keys: Array) -> None:
        self._changed = np.union1d(self._changed, keys)

    def take_changes(self) -> Array:
        """The keys of the bricks that were made, updated or removed since the last call."""
        changed, self._changed = self._changed, np.empty(0, np.int64)
        return changed

    def _touched(self, measurement: Measurement, T_volume_cam: Array) -> Array:
        voxel_m, pinhole = self.settings.voxel_m, measurement.pinhole
        fine_m = voxel_m * min(_FINE_VOXELS, *pinhole[:2])  # no voxel is smaller than a pixel
        while True:
            table = np.full(self._set_rows, NONE, np.int64)
            found = touched_bricks(
                measurement.depth_m, pinhole, T_volume_cam, voxel_m, float(fine_m), table
            )
            if found != NONE:
                return np.sort(table[table != NONE])
            self._set_rows *= 4

    def _forget(self, now_ns: int) -> None:
        bricks, horizon_ns = self.bricks, self.settings.horizon_s * NS_PER_S
        # A clock that was set back leaves bricks in the future, which are as stale.
        old = np.flatnonzero((bricks.keys != NONE) & (np.abs(now_ns - bricks.seen_ns) > horizon_ns))
        if len(old):
            self.note_changes(bricks.keys[old])
            bricks.remove(old)
