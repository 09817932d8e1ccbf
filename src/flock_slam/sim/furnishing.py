"""What stands in a hall: crates, machines, tanks, pillars, pipes and ducts, clear of every path."""

from collections.abc import Callable
from dataclasses import replace
from itertools import pairwise

import numpy as np

from flock_slam.geometry.arrays import Array
from flock_slam.geometry.lie import exp_so3, yaw_rotation
from flock_slam.sim.solids import Solid

_TRIES = 12  # places tried for each object before it is left out
_FULL_SIZE_HEIGHT_M = 7.0  # under a lower ceiling, things are smaller
BOOTH_RADIUS_M = 2.8

_Maker = Callable[[np.random.Generator, Array, Array, float], list[Solid]]


def furnish(
    rng: np.random.Generator,
    low: Array,
    high: Array,
    clutter: float,
    is_clear: Callable[[Solid], bool],
) -> list[list[Solid]]:
    """Objects, each of a few solids, for the hall between corners `low` and `high`."""
    extent = high - low
    scale = float(np.clip(extent[2] / _FULL_SIZE_HEIGHT_M, 0.5, 1.0))
    floor, walls = extent[0] * extent[1] / scale**2, 2 * (extent[0] + extent[1]) / scale
    wanted: list[tuple[_Maker, float]] = [
        (_crates, floor / 11),
        (_machine, floor / 45),
        (_tank, floor / 70),
        (_pillar, floor / 90),
        (_pipe, walls / 9),
        (_cabinet, walls / 2.5),
    ]
    objects = []
    for make, count in wanted:
        for _ in range(round(clutter * count)):
            for _ in range(_TRIES):
                solids = make(rng, low, high, scale)
                if all(is_clear(solid) for solid in solids):
                    objects.append(solids)
                    break
    return objects


def booth(rng: np.random.Generator) -> list[Solid]:
    """A stand 4 m wide with a floor, three walls and crates. At the origin, it opens towards -x."""
    solids = [
        _standing(np.array([0.0, 0.0, 0.0]), np.array([2.6, 4.0, 0.08])),
        _standing(np.array([1.35, 0.0, 0.0]), np.array([0.1, 4.2, 3.0])),
        _standing(np.array([0.5, 2.05, 0.0]), np.array([1.6, 0.1, 3.0])),
        _standing(np.array([0.5, -2.05, 0.0]), np.array([1.6, 0.1, 3.0])),
    ]
    for y in np.linspace(-1.4, 1.4, 4):
        foot = np.array([rng.uniform(-0.3, 0.8), y, 0.0])
        solids.append(_standing(foot, rng.uniform([0.4, 0.4, 0.5], [0.8, 0.8, 1.8]), rng.random()))
    return solids


def aisle(rng: np.random.Generator, length_m: float) -> list[Solid]:
    """Two rows of racks 3.6 m apart, with boxes before them. It runs along x from the origin."""
    solids, edges = [], np.linspace(0.0, length_m, round(length_m / 3.0) + 1)
    for start, end in pairwise(edges.tolist()):
        for side in (-1.0, 1.0):
            middle, rack = (start + end) / 2, np.array([end - start - 0.05, 1.0, 3.0])
            solids.append(_standing(np.array([middle, 2.3 * side, 0.0]), rack))
            place = np.array([middle + rng.uniform(-1, 1), 1.65 * side, rng.uniform(0.0, 2.0)])
            solids.append(_standing(place, rng.uniform([0.4, 0.3, 0.4], [1.0, 0.5, 0.9])))
    return solids


def _standing(foot: Array, size: Array, yaw_rad: float = 0.0) -> Solid:
    return Solid(foot + (0.0, 0.0, size[2] / 2), size, yaw_rotation(yaw_rad))


def _on_floor(rng: np.random.Generator, low: Array, high: Array) -> Array:
    return np.append(rng.uniform(low[:2], high[:2]), low[2])


def _crates(rng: np.random.Generator, low: Array, high: Array, scale: float) -> list[Solid]:
    foot, size = _on_floor(rng, low, high), scale * rng.uniform(0.5, [1.8, 1.4, 1.3])
    stack = []
    for _ in range(rng.integers(1, 4)):
        stack.append(_standing(foot, size, rng.uniform(0, np.pi)))
        foot, size = foot + (0.0, 0.0, size[2]), size * rng.uniform(0.6, 0.95, 3)
    return stack


def _machine(rng: np.random.Generator, low: Array, high: Array, scale: float) -> list[Solid]:
    foot, yaw = _on_floor(rng, low, high), rng.normal(0.0, 0.2) + rng.integers(2) * np.pi / 2
    size = scale * rng.uniform([2.0, 1.2, 1.2], [4.5, 2.5, 3.5])
    parts = [_standing(foot, size, yaw)]
    for _ in range(3):
        offset = yaw_rotation(yaw) @ (size * rng.uniform([-0.5, -0.5, 0.5], [0.5, 0.5, 1.0]))
        parts.append(_standing(foot + offset, scale * rng.uniform(0.3, 1.0, 3), yaw))
    return parts


def _tank(rng: np.random.Generator, low: Array, high: Array, scale: float) -> list[Solid]:
    foot, width = _on_floor(rng, low, high), scale * rng.uniform(0.7, 1.8)
    height = (high[2] - low[2]) * rng.uniform(0.25, 0.7)
    body = replace(_standing(foot, np.array([width, width, height])), round=True)
    return [body, _standing(foot + (0, 0, height), np.array([width, width, 0.12]), rng.random())]


def _pillar(rng: np.random.Generator, low: Array, high: Array, scale: float) -> list[Solid]:
    size = np.append(scale * rng.uniform(0.25, 0.6, 2), high[2] - low[2])
    return [_standing(_on_floor(rng, low, high), size)]


def _pipe(rng: np.random.Generator, low: Array, high: Array, scale: float) -> list[Solid]:
    """A pipe or a square duct from wall to wall."""
    along = rng.integers(2)
    centre = rng.uniform(low + (0.0, 0.0, 0.3 * (high[2] - low[2])), high)
    centre[along] = (low[along] + high[along]) / 2
    width = scale * rng.uniform(0.2, 0.7)
    size = np.array([width, width, high[along] - low[along]])
    return [Solid(centre, size, exp_so3(np.eye(3)[1 - along] * np.pi / 2), rng.random() < 0.5)]


def _cabinet(rng: np.random.Generator, low: Array, high: Array, scale: float) -> list[Solid]:
    """A box on a wall."""
    across, size = rng.integers(2), scale * rng.uniform(0.6, 2.4, 3)
    centre = rng.uniform(low, high - (0.0, 0.0, 0.3 * (high[2] - low[2])))
    centre[across], size[across] = (low, high)[rng.integers(2)][across], size[across] * 0.7
    return [Solid(centre, size)]
