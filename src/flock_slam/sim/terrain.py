"""Rolling country with fields and houses, for cameras that look down from a height."""

import numpy as np

from flock_slam.geometry.arrays import Array
from flock_slam.geometry.lie import yaw_rotation
from flock_slam.sim.motion import wander
from flock_slam.sim.solids import PANEL_M, Solid
from flock_slam.sim.textures import Finish, paint
from flock_slam.sim.world import World, textured_world

_FIELD_M = 30.0
_ENLARGEMENT = 10.0  # of the hall's textures: marks of up to 10 m
_TEXEL_RAD = 1 / 380  # from the nearest point of the path
_FINEST_TEXEL_M = 0.03
_HILLS_M = 6.0  # standard deviation of the height, along each axis
_HILLS_PER_M = (1 / 400, 1 / 120)
_LEVEL_M = 90.0  # around the origin, the hills fade to level ground at z = 0
_HOUSES_A_FIELD = 0.5
_CLEARANCE_M = 7.0
_BLAND_SHARE = 0.1
_VIEW_TANGENT = 1.3  # a corner of the image, with the UAV's lean and half a baseline


def build_terrain(path: Array, seed: int) -> World:
    """All the ground that can be seen from a `path` of positions (N, 3).

    Height is a function of x plus one of y, so every field is a parallelogram.
    """
    rng = np.random.default_rng([seed, 1])
    reach = _VIEW_TANGENT * (path[:, 2:] + 2 * _HILLS_M) + _FIELD_M
    low, high = (path[:, :2] - reach).min(axis=0), (path[:, :2] + reach).max(axis=0)
    xs, ys = (
        np.arange(a // _FIELD_M, b // _FIELD_M + 2) * _FIELD_M
        for a, b in zip(low, high, strict=True)
    )
    by_x, by_y = (
        _HILLS_M * wander(rng, at, _HILLS_PER_M, 1)[:, 0] * np.minimum((at / _LEVEL_M) ** 2, 1.0)
        for at in (xs, ys)
    )
    faces, textures = [], []
    for i, j in np.ndindex(len(xs) - 1, len(ys) - 1):
        rng = np.random.default_rng([seed, 2, int(xs[i]) % 2**32, int(ys[j]) % 2**32])
        corner = (xs[i], ys[j], by_x[i] + by_y[j])
        sides = (_FIELD_M, 0.0, by_x[i + 1] - by_x[i]), (0.0, _FIELD_M, by_y[j + 1] - by_y[j])
        field = np.array([corner, *sides])
        away = path - (1.0, 0.5, 0.5) @ field
        in_view = np.hypot(away[:, 0], away[:, 1]) < reach[:, 0]
        if not in_view.any():
            continue
        texel_m = max(float(away[in_view, 2].min()) * _TEXEL_RAD, _FINEST_TEXEL_M)
        for face in (field, *_house(rng, field, path)):
            bland = rng.random() < _BLAND_SHARE and face is field
            busyness = rng.uniform(0.05, 0.15) if bland else rng.uniform(0.35, 1.0)
            finish = Finish(int(rng.integers(2**62)), rng.uniform(70, 170), busyness)
            size = np.linalg.norm(face[1:], axis=1) / _ENLARGEMENT
            faces.append(face)
            textures.append(paint(finish, size, texel_m / _ENLARGEMENT, []))
    return textured_world(np.array(faces), textures)


def _house(rng: np.random.Generator, field: Array, path: Array) -> Array:
    """The faces (N, 3, 3) of the field's house, if it has one."""
    size = rng.uniform((7.0, 6.0, 6.0), (16.0, 11.0, 18.0))  # half of the height is underground
    house = Solid(
        (1.0, *rng.uniform(0.3, 0.7, 2)) @ field, size, yaw_rotation(rng.uniform(0, np.pi))
    )
    if rng.random() > _HOUSES_A_FIELD or house.distances(path).min() < _CLEARANCE_M:
        return np.empty((0, 3, 3))
    shrunk = size.max() / PANEL_M  # so that no wall is cut into panels
    return Solid(house.centre / shrunk, size / shrunk, house.R_world_solid).faces() * shrunk
