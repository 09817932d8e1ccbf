"""A street along a car's route: its ground, and the houses, parked cars and poles beside it."""

from collections.abc import Iterator

import numpy as np
from scipy.spatial import cKDTree

from flock_slam.geometry.arrays import Array
from flock_slam.geometry.lie import yaw_rotation
from flock_slam.sim.solids import Solid

_TILE_M = 4.0
_GROUND_REACH_M = 22.0  # from the route; houses hide what lies beyond
_STIFFNESS = 2.0  # of the ground against bending, where the route leaves its height open
_LOWEST_SHARE = 0.6  # of the usual height, which the route keeps above the ground everywhere
_BURIED_M = 0.6  # so that nothing floats where the ground slopes
# Metres between two along the route, from the route, and then length, depth and height.
_HOUSES = (9.0, 15.0), (10.0, 15.0), ((7.0, 6.0, 5.0), (12.0, 8.0, 11.0))
_CARS = (6.0, 22.0), (3.4, 4.4), ((3.6, 1.6, 1.3), (4.8, 1.9, 1.9))
_POLES = (12.0, 35.0), (4.8, 6.0), ((0.2, 0.2, 3.0), (0.6, 0.6, 7.0))
_CLEAR_SHARE = 0.55  # of its least distance from the route, which no part of a thing may undercut


def street(rng: np.random.Generator, paths: list[Array], height_m: float) -> list[Array]:
    """The faces (N, 3, 3) of each thing. The `paths` (N, 3) run `height_m` above the ground."""
    points = np.concatenate([_evenly(path, 0.5) for path in paths])
    ground = _Ground(points, height_m)
    things = [ground.tiles(points)]
    for kind in (_HOUSES, _CARS, _POLES):
        placed: list[Solid] = []
        for solid in (each for path in paths for each in _beside(rng, path, ground, *kind)):
            is_clear = solid.distances(points).min() > _CLEAR_SHARE * kind[1][0]
            centres = np.array([each.centre for each in placed]).reshape(-1, 3)
            if is_clear and (solid.distances(centres) > solid.size[0] / 3).all():
                placed.append(solid)
        for faces in (solid.faces() for solid in placed):
            things.append(faces[np.cross(faces[:, 1], faces[:, 2])[:, 2] > -1e-9])
    return things


class _Ground:
    """Its height is a function of x plus one of y, so every tile is a parallelogram."""

    def __init__(self, points: Array, height_m: float) -> None:
        low, high = points.min(axis=0) - _GROUND_REACH_M, points.max(axis=0) + _GROUND_REACH_M
        self._nodes = [np.arange(low[i], high[i] + _TILE_M, _TILE_M) for i in range(2)]
        weights = self._weights(points)
        bends = np.diff(np.eye(weights.shape[1]), 2, axis=0)
        bends = np.delete(bends, len(self._nodes[0]) + np.array([-2, -1]), axis=0)
        wanted = np.append(points[:, 2] - height_m, np.zeros(len(bends)))
        system = np.vstack([weights, _STIFFNESS * bends])
        self._heights = np.linalg.lstsq(system, wanted, rcond=1e-6)[0]
        lowest_m = (points[:, 2] - weights @ self._heights).min()
        self._heights -= max(0.0, _LOWEST_SHARE * height_m - lowest_m) / 2

    def under(self, points: Array) -> Array:
        """The ground (N, 3) below or above points (N, 2 or 3)."""
        return np.column_stack([points[:, :2], self._weights(points) @ self._heights])

    def tiles(self, points: Array) -> Array:
        corners = np.stack(np.meshgrid(*(each[:-1] for each in self._nodes)), 2).reshape(-1, 2)
        corners = corners[cKDTree(points[:, :2]).query(corners + _TILE_M / 2)[0] < _GROUND_REACH_M]
        at, east, north = (self.under(corners + step) for step in _TILE_M * np.eye(3)[:, 1:])
        return np.stack([at, east - at, north - at], axis=1)

    def _weights(self, points: Array) -> Array:
        away = [np.abs(points[:, i, None] - nodes) for i, nodes in enumerate(self._nodes)]
        return np.maximum(1 - np.hstack(away) / _TILE_M, 0.0)


def _beside(
    rng: np.random.Generator,
    path: Array,
    ground: _Ground,
    apart_m: tuple[float, float],
    aside_m: tuple[float, float],
    sizes_m: tuple[tuple[float, ...], ...],
) -> Iterator[Solid]:
    route = _evenly(path, 1.0)
    for side in (-1.0, 1.0):
        along_m = 0.0
        while (along_m := along_m + rng.uniform(*apart_m)) < len(route) - 1:
            here, ahead = route[int(along_m) : int(along_m) + 2]
            yaw = np.arctan2(*(ahead - here)[1::-1])
            spot = here + yaw_rotation(yaw) @ (0.0, side * rng.uniform(*aside_m), 0.0)
            size = rng.uniform(sizes_m[0], sizes_m[1]) + (0.0, 0.0, _BURIED_M)
            centre = ground.under(spot[None])[0] + (0.0, 0.0, size[2] / 2 - _BURIED_M)
            yield Solid(centre, size, yaw_rotation(yaw + rng.normal(0.0, 0.08)))


def _evenly(path: Array, step_m: float) -> Array:
    along_m = np.append(0.0, np.cumsum(np.linalg.norm(np.diff(path, axis=0), axis=1)))
    marks_m = np.arange(0.0, along_m[-1] + step_m / 2, step_m)
    return np.column_stack([np.interp(marks_m, along_m, column) for column in path.T])
