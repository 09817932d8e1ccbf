"""Sparse storage: bricks of 8 x 8 x 8 voxels at several scales, found through a hash table.

Voxel (i, j, k) of level L samples space at (i, j, k) 2^L finest voxels from the origin, so every
coarse sample coincides with a fine one. A brick's key packs its level and its three indices.
"""

from typing import Any, TypeAlias

import numpy as np

from flock_slam.geometry.arrays import Array, kernel
from flock_slam.model.errors import SettingsError

SIDE, VOXELS = 8, 512
LEVELS = 4  # so a brick of the finest level is one cell of the coarsest
TRUNCATION = 4.0  # voxels; distances are kept this far from a surface
NONE = -1
_BITS = 18
_MIDDLE, _MASK = 1 << (_BITS - 1), (1 << _BITS) - 1
REACH = _MIDDLE // 2  # bricks from the origin within which a key, and a vertex's id, is unique
_MOST_BRICKS = 1 << 20  # 6.4 GB
_FIRST_CAPACITY = 256

# For kernels: the table's keys and slots, then distances, weights and colours (slots, VOXELS).
Store: TypeAlias = tuple[Array, Array, Array, Array, Array]


@kernel
def key_of(level: Any, x: Any, y: Any, z: Any) -> Any:
    return ((level << _BITS | z + _MIDDLE) << _BITS | y + _MIDDLE) << _BITS | x + _MIDDLE


def keys_of(levels: Array | int, indices: Array) -> Array:
    """As `key_of`, for int64 indices (..., 3)."""
    x, y, z = np.moveaxis(indices + _MIDDLE, -1, 0)
    return ((levels << _BITS | z) << _BITS | y) << _BITS | x


def places_of(keys: Array) -> tuple[Array, Array]:
    """The levels (N,) and indices (N, 3) of bricks."""
    return keys >> 3 * _BITS, (keys[:, None] >> _BITS * np.arange(3) & _MASK) - _MIDDLE


@kernel
def row_of(table_keys: Array, key: int) -> int:
    """The row of the table that holds `key`, or the empty one in which it belongs."""
    mask = len(table_keys) - 1
    row = int(np.int64((np.uint64(key) * np.uint64(0x9E3779B97F4A7C15)) >> np.uint64(36))) & mask
    while table_keys[row] != key and table_keys[row] != NONE:
        row = (row + 1) & mask
    return row


@kernel
def _slots_of(table_keys: Array, table_slots: Array, keys: Array, slots: Array) -> None:
    for i in range(len(keys)):
        slots[i] = table_slots[row_of(table_keys, keys[i])]


@kernel
def _enter(table_keys: Array, table_slots: Array, keys: Array, slots: Array) -> None:
    for i in range(len(keys)):
        row = row_of(table_keys, keys[i])
        table_keys[row], table_slots[row] = keys[i], slots[i]


@kernel
def gather(store: Store, level: int, first: Array, block: Array, colours: Array) -> bool:
    """Copy the cube of voxels from index `first` (3,) on; say whether any brick holds some.

    `block` (2, n, n, n) gets distances and weights, and `colours` (n, n, n) colours, by z, y, x.
    """
    table_keys, table_slots, distances, weights, stored_colours = store
    size, x0, y0, z0, found = len(colours), first[0], first[1], first[2], False
    block.fill(0.0)
    colours.fill(0)
    for bz in range(z0 >> 3, (z0 + size + 7) >> 3):
        for by in range(y0 >> 3, (y0 + size + 7) >> 3):
            for bx in range(x0 >> 3, (x0 + size + 7) >> 3):
                slot = table_slots[row_of(table_keys, key_of(level, bx, by, bz))]
                if slot == NONE:
                    continue
                found = True
                for z in range(max(z0, SIDE * bz), min(z0 + size, SIDE * bz + SIDE)):
                    for y in range(max(y0, SIDE * by), min(y0 + size, SIDE * by + SIDE)):
                        for x in range(max(x0, SIDE * bx), min(x0 + size, SIDE * bx + SIDE)):
                            at = (z & 7) << 6 | (y & 7) << 3 | x & 7
                            block[0, z - z0, y - y0, x - x0] = distances[slot, at]
                            block[1, z - z0, y - y0, x - x0] = weights[slot, at]
                            colours[z - z0, y - y0, x - x0] = stored_colours[slot, at]
    return found


@kernel
def sample(block: Array, colours: Array, x: float, y: float, z: float) -> tuple[float, float, int]:
    """Distance, weight and colour between the voxels of a gathered cube; weight 0 if unknown."""
    i, j, k = int(x), int(y), int(z)
    known = distance = weight = nearest = 0.0
    colour = 0
    for corner in range(8):
        a, b, c = i + (corner & 1), j + (corner >> 1 & 1), k + (corner >> 2)
        if block[1, c, b, a] > 0:
            share = (1.0 - abs(x - a)) * (1.0 - abs(y - b)) * (1.0 - abs(z - c))
            known += share
            distance += share * block[0, c, b, a]
            weight += share * block[1, c, b, a]
            if share > nearest and colours[c, b, a] != 0:
                nearest, colour = share, int(colours[c, b, a])
    if known < 0.8:  # with more missing, the rest would put the surface elsewhere
        return 0.0, 0.0, 0
    return distance / known, weight, colour


class Bricks:
    """Each brick has a slot, a row in every array; slots of removed bricks are used again.

    `distances` are in metres and positive in free space; a weight of 0 means never measured.
    A colour packs red, green, blue and a count of observations, from the low byte up.
    """

    def __init__(self) -> None:
        self.keys = np.empty(0, np.int64)
        self.seen_ns = np.empty(0, np.int64)
        self.distances = np.empty((0, VOXELS), np.float32)
        self.weights = np.empty((0, VOXELS), np.float32)
        self.colours = np.empty((0, VOXELS), np.int32)
        self._grow(_FIRST_CAPACITY)

    def __len__(self) -> int:
        return int(np.count_nonzero(self.keys != NONE))

    @property
    def store(self) -> Store:
        return self._table_keys, self._table_slots, self.distances, self.weights, self.colours

    @property
    def nbytes(self) -> int:
        return sum(each.nbytes for each in (*self.store, self.keys, self.seen_ns))

    def find(self, keys: Array) -> Array:
        """The slot of each key, or NONE."""
        slots = np.empty(len(keys), np.int64)
        _slots_of(self._table_keys, self._table_slots, keys, slots)
        return slots

    def claim(self, keys: Array) -> Array:
        """The slot of each of the distinct `keys`, with an empty brick for any that had none."""
        slots = self.find(keys)
        new = np.flatnonzero(slots == NONE)
        if (needed := len(self) + len(new)) > len(self.keys):
            if needed > _MOST_BRICKS:
                raise SettingsError(
                    f"the surface needs over {_MOST_BRICKS:,} bricks (6 GB); choose larger "
                    "voxels, a shorter greatest depth or a time horizon"
                )
            self._grow(min(needed * 3 // 2, _MOST_BRICKS))
        free = slots[new] = np.flatnonzero(self.keys == NONE)[: len(new)]
        self.keys[free] = keys[new]
        self.distances[free] = self.weights[free] = self.colours[free] = 0
        _enter(self._table_keys, self._table_slots, keys[new], free)
        return slots

    def remove(self, slots: Array) -> None:
        self.keys[slots] = NONE
        self._index()

    def _grow(self, capacity: int) -> None:
        held = len(self.keys)
        for name in ("keys", "seen_ns", "distances", "weights", "colours"):
            old = getattr(self, name)
            new = np.zeros((capacity, *old.shape[1:]), old.dtype)  # costs no memory until written
            new[:held] = old
            setattr(self, name, new)
        self.keys[held:] = NONE
        self._index()

    def _index(self) -> None:
        rows, slots = 2 << len(self.keys).bit_length(), np.flatnonzero(self.keys != NONE)
        self._table_keys, self._table_slots = np.full((2, rows), NONE, np.int64)
        _enter(self._table_keys, self._table_slots, self.keys[slots], slots)
