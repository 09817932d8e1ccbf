"""A volume's mesh, kept as one patch for each brick so that only what changed is meshed again."""

from collections.abc import Iterable
from dataclasses import dataclass
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy.sparse import coo_matrix
from scipy.sparse.csgraph import connected_components

from flock_slam.dense.bricks import LEVELS, NONE, SIDE, keys_of, places_of
from flock_slam.dense.cube_cases import cube_cases
from flock_slam.dense.marching import MOST_BRICK_TRIANGLES, MOST_VERTICES, march
from flock_slam.dense.volume import Volume, tasks
from flock_slam.geometry.arrays import Array
from flock_slam.model.mesh import Mesh

_AROUND = np.array(list(product((-1, 0, 1), repeat=3)))
_NEIGHBOURS = keys_of(0, _AROUND) - keys_of(0, np.zeros(3, np.int64))  # to add to a key
_NORMAL_VOXELS = 3.0  # a query's normal is the mean within this radius
_SPECK_TRIANGLES = 50  # a loose piece of fewer, some five voxels across, is noise


class Patch(NamedTuple):
    """One brick's part of the mesh, as `march` writes it."""

    vertices: Array
    ids: Array
    triangles: Array


@dataclass(frozen=True)
class Contact:
    """The nearest `point` (3,) of the surface, and there the unit `normal` into free space."""

    distance_m: float
    point: Array
    normal: Array


class Surface:
    """`patches` holds, by key, each brick that has triangles as of the last `update`."""

    def __init__(self, volume: Volume) -> None:
        self.volume = volume
        self.patches: dict[int, Patch] = {}

    def update(self) -> Array:
        """Mesh again what the volume's changes reach, and return the keys of those bricks."""
        changed = self.volume.take_changes()
        stale = self._reached_by(changed)
        for key in np.union1d(changed, stale).tolist():
            self.patches.pop(key, None)
        for patches in self.volume.spread(self._march, [stale[t] for t in tasks(len(stale))]):
            self.patches |= patches
        return np.union1d(changed, stale)

    def mesh(self, keys: Iterable[int] | None = None) -> Mesh:
        """The patches joined into one mesh in the world frame: all, or those of `keys`."""
        patches = [self.patches[key] for key in sorted(self.patches if keys is None else keys)]
        patches.append(_empty_patch(0, 0))
        starts = np.cumsum([0, *(len(patch.ids) for patch in patches[:-1])])
        vertices, ids, triangles = map(np.concatenate, zip(*patches, strict=True))
        triangles += np.repeat(starts, [len(patch.triangles) for patch in patches])[:, None]
        _, first, rows = np.unique(ids, return_index=True, return_inverse=True)
        return Mesh(
            vertices[first, :3] + self.volume.origin,
            vertices[first, 3:6],
            np.round(vertices[first, 6:]).astype(np.uint8),
            rows.astype(np.int32)[triangles],
        )

    def nearest(self, point: Array) -> Contact | None:
        """Where the mesh comes nearest to `point` (3,); None while there is no mesh."""
        if not self.patches:
            return None
        keys = np.fromiter(self.patches, np.int64, len(self.patches))
        levels, indices = places_of(keys)
        sides_m = SIDE * self.volume.settings.voxel_m * 2.0 ** levels[:, None]
        local = point - self.volume.origin

        def gaps_m(to: Array) -> Array:
            outside = np.abs(to - (indices + 0.5) * sides_m) - sides_m / 2
            return np.linalg.norm(np.maximum(outside, 0.0), axis=1)

        bounds_m, best_m, best, voxel_m = gaps_m(local), np.inf, local, 0.0
        for row in np.argsort(bounds_m):
            if bounds_m[row] >= best_m:
                break
            patch, size_m = self.patches[keys[row]], sides_m[row, 0] / SIDE
            # No point of a triangle is further than a cube's diagonal from its corners.
            reach_m = np.linalg.norm(patch.vertices[:, :3] - local, axis=1).min()
            if reach_m**2 - 3 * size_m**2 < best_m**2:
                on = _nearest_on(patch.vertices[patch.triangles, :3].astype(np.float64), local)
                if (distance_m := float(np.linalg.norm(on - local))) < best_m:
                    best_m, best, voxel_m = distance_m, on, size_m
        radius_m = _NORMAL_VOXELS * voxel_m
        around = np.concatenate([self.patches[k].vertices for k in keys[gaps_m(best) < radius_m]])
        away_m = np.linalg.norm(around[:, :3] - best, axis=1)
        # The far side of something thin has its own normal.
        alike = around[:, 3:6] @ around[away_m.argmin(), 3:6] > 0
        normal = around[alike & (away_m < radius_m), 3:6].sum(axis=0, dtype=np.float64)
        return Contact(best_m, best + self.volume.origin, normal / np.linalg.norm(normal))

    def _reached_by(self, changed: Array) -> Array:
        """The bricks that read any of `changed`, or yield space to it."""
        keys = self.volume.bricks.keys
        keys = keys[keys != NONE]
        if len(changed) >= len(keys) and np.isin(keys, changed).all():
            return keys
        near = np.unique(changed[:, None] + _NEIGHBOURS)
        stale, own, theirs = np.isin(keys, near), places_of(keys), places_of(changed)
        for up in range(1, LEVELS):
            stale |= np.isin(keys_of(own[0] + up, own[1] >> up), near)
            stale |= np.isin(keys, keys_of(theirs[0] + up, theirs[1] >> up))
        return keys[stale]

    def _march(self, keys: Array) -> dict[int, Patch]:
        work, patches = _empty_patch(MOST_VERTICES, MOST_BRICK_TRIANGLES), {}
        store, cases, voxel_m = self.volume.bricks.store, cube_cases(), self.volume.settings.voxel_m
        for key, level, index in zip(keys.tolist(), *places_of(keys), strict=True):
            count, triangles = march(store, cases, level, index, voxel_m, *work)
            if triangles:
                parts = work.vertices[:count], work.ids[:count], work.triangles[:triangles]
                patches[key] = Patch(*(part.copy() for part in parts))
        return patches


def finished_mesh(surface: Surface) -> Mesh:
    """The whole mesh, up to date, without the specks that stray depth leaves in the air."""
    surface.update()
    mesh = surface.mesh()
    if not len(mesh.triangles):
        return mesh
    starts, ends = mesh.triangles[:, :2].ravel(), mesh.triangles[:, 1:].ravel()
    links = coo_matrix((np.ones(len(starts), bool), (starts, ends)), (len(mesh.vertices),) * 2)
    pieces = connected_components(links, directed=False)[1][mesh.triangles[:, 0]]
    sizes = np.bincount(pieces)
    return mesh.part(sizes[pieces] >= min(_SPECK_TRIANGLES, sizes.max() // 10))


def _empty_patch(vertices: int, triangles: int) -> Patch:
    return Patch(
        np.empty((vertices, 9), np.float32),
        np.empty(vertices, np.int64),
        np.empty((triangles, 3), np.int32),
    )


def _nearest_on(triangles: Array, point: Array) -> Array:
    """The point of any of `triangles` (N, 3, 3) that is nearest to `point`."""
    sides, offsets = np.roll(triangles, -1, axis=1) - triangles, point - triangles
    along = (offsets * sides).sum(axis=2) / np.maximum((sides**2).sum(axis=2), 1e-30)
    on_sides = triangles + np.clip(along, 0.0, 1.0)[..., None] * sides
    normals = np.cross(sides[:, 0], sides[:, 1])
    over = ((np.cross(sides, offsets) * normals[:, None]).sum(axis=2) > 0).all(axis=1)
    normals, offsets = normals[over], offsets[over, 0]
    heights = (offsets * normals).sum(axis=1) / (normals**2).sum(axis=1)
    candidates = np.concatenate([on_sides.reshape(-1, 3), point - heights[:, None] * normals])
    return candidates[((candidates - point) ** 2).sum(axis=1).argmin()]
