"""A furnished, textured hall built around the paths that will be flown in it."""

from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial import cKDTree

from flock_slam.geometry.arrays import Array
from flock_slam.geometry.lie import yaw_rotation
from flock_slam.model.errors import SettingsError
from flock_slam.sim.furnishing import BOOTH_RADIUS_M, aisle, booth, furnish
from flock_slam.sim.scenario import WorldPlan
from flock_slam.sim.solids import Solid
from flock_slam.sim.street import street
from flock_slam.sim.textures import Finish, mip_levels, paint, read_photographs

_TEXEL_RAD = 1 / 380  # a texel, from the nearest path: about a pixel of the usual cameras
_TEXEL_RANGE_M = (0.002, 0.04)
_MOST_TEXELS = 160e6  # bounds memory; larger worlds get coarser textures
_PATH_STEP_M = 0.05
_BLAND_SHARE = 0.2
_TO_LIGHT = np.array([0.42, 0.25, 0.87])


@dataclass(frozen=True)
class World:
    """Textured `faces` (N, 3, 3), as `solids` defines them.

    `to_face` (N, 3, 3) takes an offset from a face's corner to (u, v, metres in front of it).
    `levels` (N, levels, 3) gives each mip level's start in `texels`, its width and its height.
    """

    faces: Array
    to_face: Array
    levels: Array
    texels: Array


def textured_world(faces: Array, textures: Sequence[Array]) -> World:
    """A world of `faces`, each with a uint8 texture whose columns run along its first side."""
    normals = np.cross(faces[:, 1], faces[:, 2])
    normals /= np.linalg.norm(normals, axis=1, keepdims=True)
    to_face = np.linalg.inv(np.stack([faces[:, 1], faces[:, 2], normals], axis=2))
    images = [level for texture in textures for level in mip_levels(texture)]
    shapes = np.array([image.shape[::-1] for image in images])
    sizes = shapes.prod(axis=1)
    levels = np.column_stack([np.cumsum(sizes) - sizes, shapes]).reshape(len(faces), -1, 3)
    return World(faces, to_face, levels, np.concatenate([image.ravel() for image in images]))


def build_world(plan: WorldPlan, paths: Sequence[Array], seed: int, threads: int = 1) -> World:
    """The hall or street that `plan` describes, around `paths` of positions (N, 3)."""
    photographs = read_photographs(plan.photographs) if plan.photographs else []
    rng = np.random.default_rng([seed, 0])
    points = np.concatenate(paths)
    points = points[np.unique(np.round(points / _PATH_STEP_M), axis=0, return_index=True)[1]]
    if plan.street:
        things = street(rng, list(paths), plan.floor_m)
        parts = [(face[None], _finishes(rng, face[None])) for face in things[0]]
        parts += [(faces, _finishes(rng, faces)) for faces in things[1:]]
        return _painted(parts, points, photographs, threads)
    low = points.min(axis=0) - (plan.walls_m, plan.walls_m, plan.floor_m)
    high = points.max(axis=0) + (plan.walls_m, plan.walls_m, plan.ceiling_m)
    twins = _copies(booth(rng), plan.twins, plan, rng, low[2], points)
    spots = [(x, y) for x, y, _ in plan.twins]
    if plan.aisles:
        twins += _copies(aisle(rng, plan.aisle_m), plan.aisles, plan, rng, low[2], points)
        along = np.arange(0.0, plan.aisle_m + 1.0)
        for x, y, yaw_deg in plan.aisles:
            yaw = np.radians(yaw_deg)
            spots += zip(x + along * np.cos(yaw), y + along * np.sin(yaw), strict=True)
    for spot in spots:
        low[:2] = np.minimum(low[:2], np.array(spot) - BOOTH_RADIUS_M)
        high[:2] = np.maximum(high[:2], np.array(spot) + BOOTH_RADIUS_M)
    booths = np.array([(x, y, low[2] + 1.0) for x, y in spots]).reshape(-1, 3)

    def is_clear(solid: Solid) -> bool:
        return bool(
            solid.distances(points).min() > plan.clearance_m + _PATH_STEP_M
            and (solid.distances(booths) > BOOTH_RADIUS_M).all()
        )

    shell = Solid((low + high) / 2, high - low).faces(inward=True)
    parts = [(face[None], _finishes(rng, face[None])) for face in shell]
    for solids in furnish(rng, low, high, plan.clutter, is_clear):
        faces = np.concatenate([solid.faces() for solid in solids])
        parts.append((faces, _finishes(rng, faces)))
    return _painted(parts + twins, points, photographs, threads)


def _painted(
    parts: list[tuple[Array, list[Finish]]], points: Array, photographs: list[Array], threads: int
) -> World:
    """Each face gets the detail that its distance from `points` needs."""
    faces = np.concatenate([faces for faces, _ in parts])
    finishes = [finish for _, finishes in parts for finish in finishes]
    sizes_m = np.linalg.norm(faces[:, 1:], axis=2)
    texels_m = np.clip(_viewing_distances(faces, points) * _TEXEL_RAD, *_TEXEL_RANGE_M)
    texels_m *= max(1.0, np.sqrt((sizes_m.prod(axis=1) / texels_m**2).sum() / _MOST_TEXELS))
    with ThreadPoolExecutor(threads) as pool:
        textures = list(pool.map(paint, finishes, sizes_m, texels_m, [photographs] * len(faces)))
    return textured_world(faces, textures)


def _finishes(rng: np.random.Generator, faces: Array) -> list[Finish]:
    """One object's material, lit from a fixed direction, with different marks on every face."""
    grey = rng.uniform(70, 180)
    busyness = rng.uniform(0.0, 0.12) if rng.random() < _BLAND_SHARE else rng.uniform(0.35, 1.0)
    normals = np.cross(faces[:, 1], faces[:, 2])
    light = 0.9 + 0.35 * normals @ _TO_LIGHT / np.linalg.norm(normals, axis=1)
    return [Finish(int(rng.integers(2**62)), float(grey * share), busyness) for share in light]


def _copies(
    solids: list[Solid],
    places: Sequence[tuple[float, float, float]],
    plan: WorldPlan,
    rng: np.random.Generator,
    floor_z: float,
    points: Array,
) -> list[tuple[Array, list[Finish]]]:
    """One booth or aisle at each of `places`, alike to the last mark."""
    finishes = [
        replace(finish, busyness=0.9)
        for solid in solids
        for finish in _finishes(rng, solid.faces())
    ]
    copies = []
    for x, y, yaw_deg in places:
        R, t = yaw_rotation(np.radians(yaw_deg)), np.array([x, y, floor_z])
        placed = [solid.moved(R, t) for solid in solids]
        if min(solid.distances(points).min() for solid in placed) < plan.clearance_m:
            raise SettingsError(
                f"a flight passes within {plan.clearance_m} m of the twin at ({x}, {y}); "
                "move one of them"
            )
        copies.append((np.concatenate([solid.faces() for solid in placed]), finishes))
    return copies


def _viewing_distances(faces: Array, points: Array) -> Array:
    """About how near each face comes to any of `points`; infinite if all are behind it."""
    grid = np.array([(1.0, u, v) for u in (0.1, 0.5, 0.9) for v in (0.1, 0.5, 0.9)])
    nearest = cKDTree(points).query(grid @ faces)[0].min(axis=1)
    normals = np.cross(faces[:, 1], faces[:, 2])
    ahead = [((points - face[0]) @ n).max() > 0 for face, n in zip(faces, normals, strict=True)]
    return np.where(ahead, nearest, np.inf)
