"""The hot loop of meshing: marching cubes over one brick at a time, across scales.

Every point of space belongs to the finest brick that covers it, so there is one surface. Coarser
levels hold the views from further away, and are averaged into that brick by their weights.
"""

import numpy as np

from flock_slam.dense.bricks import (
    LEVELS,
    NONE,
    SIDE,
    TRUNCATION,
    VOXELS,
    Store,
    gather,
    key_of,
    row_of,
    sample,
)
from flock_slam.dense.cube_cases import MOST_TRIANGLES
from flock_slam.geometry.arrays import Array, kernel

_SPAN = SIDE + 3  # the far corners of a brick's cubes, and one more all round for gradients
_STEPS = (1, _SPAN, _SPAN * _SPAN)
MOST_VERTICES, MOST_BRICK_TRIANGLES = 3 * SIDE * (SIDE + 1) ** 2, MOST_TRIANGLES * VOXELS
_STEEPEST = 1.6 * TRUNCATION  # voxels of distance in one step; more is a shadow's edge
_PLAIN_GREY = 190.0
_ID_MASK = (1 << 20) - 1


@kernel
def _read_field(store: Store, level: int, index: Array, block: Array, colours: Array) -> None:
    """Gather a brick and its rim, with what the coarser levels know of the same places."""
    first = np.empty(3, np.int64)
    for axis in range(3):
        first[axis] = SIDE * index[axis] - 1
    x0, y0, z0 = first[0], first[1], first[2]
    gather(store, level, first, block, colours)
    coarse, coarse_colours = np.empty((2, 7, 7, 7), np.float32), np.empty((7, 7, 7), np.int32)
    for up in range(1, LEVELS - level):
        first[0], first[1], first[2] = x0 >> up, y0 >> up, z0 >> up
        if not gather(store, level + up, first, coarse, coarse_colours):
            continue
        scale = 1.0 / (1 << up)
        for z in range(_SPAN):
            for y in range(_SPAN):
                for x in range(_SPAN):
                    u, v = (x0 + x) * scale - first[0], (y0 + y) * scale - first[1]
                    w = (z0 + z) * scale - first[2]
                    distance, weight, colour = sample(coarse, coarse_colours, u, v, w)
                    if weight > 0:
                        block[1, z, y, x] += weight
                        share = weight / block[1, z, y, x]
                        block[0, z, y, x] += share * (distance - block[0, z, y, x])
                        colours[z, y, x] = colours[z, y, x] or colour


@kernel
def _finer_brick_owns(table_keys: Array, level: int, x: int, y: int, z: int) -> bool:
    for down in range(1, level + 1):
        key = key_of(level - down, x >> 3 - down, y >> 3 - down, z >> 3 - down)
        if table_keys[row_of(table_keys, key)] != NONE:
            return True
    return False


@kernel
def _slope(field: Array, weights: Array, at: int, step: int) -> float:
    low, high = at - step * (weights[at - step] > 0), at + step * (weights[at + step] > 0)
    return float(field[high] - field[low]) * step / max(high - low, step)


@kernel
def _shade(field: Array, weights: Array, colours: Array, a: int, axis: int, vertex: Array) -> float:
    """Set the normal and colour of the vertex on an edge; return how far along it lies."""
    b = a + _STEPS[axis]
    t, square = field[a] / (field[a] - field[b]), 0.0
    mix = t if colours[a] != 0 and colours[b] != 0 else 0.0 if colours[a] != 0 else 1.0
    for i in range(3):
        here, there = _slope(field, weights, a, _STEPS[i]), _slope(field, weights, b, _STEPS[i])
        vertex[3 + i] = here + t * (there - here)
        square += vertex[3 + i] ** 2
        value = (1.0 - mix) * (colours[a] >> 8 * i & 255) + mix * (colours[b] >> 8 * i & 255)
        vertex[6 + i] = value if colours[a] != 0 or colours[b] != 0 else _PLAIN_GREY
    if square < 1e-20:
        vertex[3 + axis], square = np.sign(field[b] - field[a]), 1.0
    for i in range(3):
        vertex[3 + i] /= np.sqrt(square)
    return float(t)


@kernel
def march(
    store: Store,
    cases: Array,
    level: int,
    index: Array,
    voxel_m: float,
    vertices: Array,
    ids: Array,
    triangles: Array,
) -> tuple[int, int]:
    """Mesh one brick, and return the counts of its vertices and triangles.

    A row of `vertices` is position, normal and colour. Bricks that share a vertex give it one id.
    """
    block = np.empty((2, _SPAN, _SPAN, _SPAN), np.float32)
    colour_block = np.empty((_SPAN, _SPAN, _SPAN), np.int32)
    _read_field(store, level, index, block, colour_block)
    field, weights, colours = block[0].reshape(-1), block[1].reshape(-1), colour_block.reshape(-1)
    size_m, rows = voxel_m * (1 << level), np.full(3 * _SPAN**3, NONE, np.int16)
    corners = np.empty(8, np.int64)
    for c in range(8):
        corners[c] = (c & 1) + (c >> 1 & 1) * _SPAN + (c >> 2) * _SPAN * _SPAN
    vertex_count = filled = 0
    for cube in range(VOXELS):
        x, y, z = cube & 7, cube >> 3 & 7, cube >> 6
        base, solid, known = ((z + 1) * _SPAN + y + 1) * _SPAN + x + 1, 0, True
        for c in range(8):
            known &= weights[base + corners[c]] > 0
            solid |= int(field[base + corners[c]] < 0) << c
        if not known or solid == 0 or solid == 255:
            continue
        x, y, z = x + SIDE * index[0], y + SIDE * index[1], z + SIDE * index[2]
        count, steepest = 0, 0.0
        while cases[solid, count] != NONE:
            at, axis = base + corners[cases[solid, count] // 3], cases[solid, count] % 3
            steepest = max(steepest, abs(field[at + _STEPS[axis]] - field[at]))
            count += 1
        if steepest > _STEEPEST * size_m or _finer_brick_owns(store[0], level, x, y, z):
            continue
        for n in range(count):
            c, axis = cases[solid, n] // 3, cases[solid, n] % 3
            at = base + corners[c]
            if rows[3 * at + axis] == NONE:
                vertex = vertices[vertex_count]
                t = _shade(field, weights, colours, at, axis, vertex)
                node, name = (x + (c & 1), y + (c >> 1 & 1), z + (c >> 2)), level << 2 | axis
                for i in range(3):
                    vertex[i] = (node[i] + t * (i == axis)) * size_m
                    name = name << 20 | node[i] & _ID_MASK
                ids[vertex_count], rows[3 * at + axis] = name, vertex_count
                vertex_count += 1
            triangles[filled // 3, filled % 3] = rows[3 * at + axis]
            filled += 1
    return vertex_count, filled // 3
