"""Matching of 256-bit descriptors, packed into (N, 4) 64-bit machine words."""

import numpy as np

from flock_slam.geometry.arrays import Array, kernel

MAX_DISTANCE = 60  # bits; unrelated descriptors differ in about 128
_RATIO = 0.85  # the best must beat the best at any other spot by this factor
_SAME_SPOT = 0.008  # in undistorted coordinates: one corner, found at two scales


def packed(descriptors: Array) -> Array:
    """Descriptors (N, 32) uint8 as (N, 4) uint64."""
    return np.ascontiguousarray(descriptors).view(np.uint64)


@kernel
def _bits_in(x: np.uint64) -> np.uint64:
    x = x - ((x >> np.uint64(1)) & np.uint64(0x5555555555555555))  # LLVM makes one instruction
    x = (x & np.uint64(0x3333333333333333)) + ((x >> np.uint64(2)) & np.uint64(0x3333333333333333))
    x = (x + (x >> np.uint64(4))) & np.uint64(0x0F0F0F0F0F0F0F0F)
    return (x * np.uint64(0x0101010101010101)) >> np.uint64(56)


@kernel
def hamming(a: Array, i: int, b: Array, j: int) -> int:
    """The distance between `a[i]` and `b[j]`."""
    total = np.uint64(0)
    for word in range(4):
        total += _bits_in(a[i, word] ^ b[j, word])
    return int(np.int64(total))


@kernel
def hammings(one: Array, columns: Array, out: Array) -> None:
    """Write the distances (N,) from `one` (4,) to descriptors that are laid out as (4, N)."""
    a, b, c, d = one[0], one[1], one[2], one[3]
    for j in range(len(out)):
        low = _bits_in(a ^ columns[0, j]) + _bits_in(b ^ columns[1, j])
        out[j] = low + _bits_in(c ^ columns[2, j]) + _bits_in(d ^ columns[3, j])


@kernel
def match_nearby(
    expected_xy: Array, words: Array, feature_xy: Array, feature_words: Array, radii: Array
) -> Array:
    """For each feature, the index of the point that matches it, or -1.

    A point looks among the features whose `radii` reach its `expected_xy`, and takes the most
    alike if that stands out. A feature that several points take goes to the most alike.
    """
    order = np.argsort(feature_xy[:, 0])
    sorted_x, reach = feature_xy[order, 0], radii.max() if len(radii) else 0.0
    owners, owner_distances = np.full(len(order), -1), np.full(len(order), MAX_DISTANCE + 1)
    near, distances = np.empty(len(order), np.int64), np.empty(len(order), np.int64)
    for point in range(len(words)):
        x, y = expected_xy[point, 0], expected_xy[point, 1]
        count, best = 0, 0
        for k in range(np.searchsorted(sorted_x, x - reach), len(order)):
            if sorted_x[k] > x + reach:
                break
            f = order[k]
            if (feature_xy[f, 0] - x) ** 2 + (feature_xy[f, 1] - y) ** 2 <= radii[f] ** 2:
                near[count], distances[count] = f, hamming(words, point, feature_words, f)
                if distances[count] < distances[best]:
                    best = count
                count += 1
        if count == 0 or distances[best] >= owner_distances[near[best]]:
            continue
        f, stands_out = near[best], True
        for k in range(count):
            if _RATIO * distances[k] <= distances[best]:
                dx, dy = (
                    feature_xy[near[k], 0] - feature_xy[f, 0],
                    feature_xy[near[k], 1] - feature_xy[f, 1],
                )
                stands_out &= dx * dx + dy * dy < _SAME_SPOT**2
        if stands_out:
            owners[f], owner_distances[f] = point, distances[best]
    return owners


@kernel
def match_along_lines(
    lines: Array, words: Array, feature_xy: Array, feature_words: Array, widths: Array
) -> Array:
    """As `match_nearby`, for features within their `widths` of unit-normal `lines` (N, 3)."""
    owners, owner_distances = np.full(len(widths), -1), np.full(len(widths), MAX_DISTANCE - 9)
    for i in range(len(lines)):
        best, least, runner_up = -1, 256, 256
        for f in range(len(widths)):
            if (
                abs(lines[i, 0] * feature_xy[f, 0] + lines[i, 1] * feature_xy[f, 1] + lines[i, 2])
                < widths[f]
            ):
                distance = hamming(words, i, feature_words, f)
                if distance < least:
                    best, least, runner_up = f, distance, least
                elif distance < runner_up:
                    runner_up = distance
        if best >= 0 and least < owner_distances[best] and least < _RATIO**2 * runner_up:
            owners[best], owner_distances[best] = i, least
    return owners
