"""Kernels that find a map's points in a keyframe, at a cost that does not grow with the map."""

import numpy as np

from flock_slam.geometry.arrays import Array, kernel
from flock_slam.geometry.matching import match_nearby
from flock_slam.geometry.pnp import MIN_DEPTH_M
from flock_slam.server.map.observations import NONE, Graph, change_of_view

_NEAREST_KEYFRAMES = 96
_MARGIN = 1.1  # on the field of view, as the pose is yet to be fitted


@kernel
def points_around(
    g: Graph, firsts: Array, counts: Array, in_map: Array, keyframe: int, reach: Array
) -> tuple[Array, Array]:
    """The points in a keyframe's view that the nearest keyframes `in_map` see, and for each the
    descriptor from the nearest. `firsts` and `counts` are the keyframes' features."""
    T, others, squares = (
        g.T_map_cam[keyframe],
        np.empty(len(in_map), np.int64),
        np.empty(len(in_map)),
    )
    n = 0
    for k in range(len(in_map)):
        if in_map[k] and k != keyframe:
            V, facing, square = g.T_map_cam[k], 0.0, 0.0
            for j in range(3):
                facing, square = facing + V[j, 2] * T[j, 2], square + (V[j, 3] - T[j, 3]) ** 2
            if facing > -0.2:
                others[n], squares[n], n = k, square, n + 1
    if n > _NEAREST_KEYFRAMES:  # a bisection narrows them down, and leaves little to sort
        low, high = 0.0, squares[:n].max()
        for _ in range(16):
            middle, within = (0.7 * np.sqrt(low) + 0.3 * np.sqrt(high)) ** 2, 0
            for i in range(n):
                within += squares[i] <= middle
            low, high = (low, middle) if within >= _NEAREST_KEYFRAMES else (middle, high)
        within = 0
        for i in range(n):
            if squares[i] <= high:
                others[within], squares[within], within = others[i], squares[i], within + 1
        n = within
    order = np.argsort(squares[:n])[:_NEAREST_KEYFRAMES]
    most = 0
    for i in order:
        most += counts[others[i]]
    points, looks, n = np.empty(most, np.int64), np.empty(most, np.int64), 0
    done = np.zeros(len(g.first), np.bool_)
    for i in order:
        k = others[i]
        for feature in range(firsts[k], firsts[k] + counts[k]):
            point = g.point[feature]
            if point == NONE or done[point] or g.observations[point] < 2:
                continue
            x, y = _projected(T, g.position, point)
            if not (abs(x) < _MARGIN * reach[0] and abs(y) < _MARGIN * reach[1]):
                done[point] = True
            elif change_of_view(g.position, point, g.T_map_cam, k, T) < np.inf:
                points[n], looks[n], done[point], n = point, feature, True, n + 1
    descriptors = np.empty((n, 4), np.uint64)
    for i in range(n):
        for word in range(4):
            descriptors[i, word] = g.descriptors[looks[i], word]
    return points[:n].copy(), descriptors


@kernel
def match_projected(
    g: Graph,
    first: int,
    count: int,
    points: Array,
    descriptors: Array,
    wanted: Array,
    known: Array,
    radius: float,
) -> tuple[Array, Array]:
    """Which of a keyframe's features match which of the `wanted` `points`, within `radius` of
    where these project. The `known` points are left out."""
    if not count:
        return points[:0].copy(), points[:0].copy()
    T, skipped = g.T_map_cam[g.keyframe[first]], np.zeros(len(g.first), np.bool_)
    for point in known:
        if point != NONE:
            skipped[point] = True
    xy, ids, n = np.empty((len(points), 2)), np.empty(len(points), np.int64), 0
    words = np.empty((len(points), 4), np.uint64)
    for i in range(len(points)):
        if wanted[i] and not skipped[points[i]] and g.observations[points[i]] > 1:
            xy[n, 0], xy[n, 1] = _projected(T, g.position, points[i])
            for word in range(4):
                words[n, word] = descriptors[i, word]
            ids[n] = points[i]
            n += xy[n, 0] < np.inf
    radii, end = np.empty(count), first + count
    for i in range(count):
        radii[i] = radius + 2.0 * g.sigma[first + i]
    owners = match_nearby(xy[:n], words[:n], g.xy[first:end], g.descriptors[first:end], radii)
    features, found, n = np.empty(count, np.int64), np.empty(count, np.int64), 0
    for i in range(count):
        if owners[i] >= 0:
            features[n], found[n], n = first + i, ids[owners[i]], n + 1
    return features[:n], found[:n]


@kernel
def _projected(T: Array, positions: Array, point: int) -> tuple[float, float]:
    """Infinite if the point is not in front of the camera."""
    a, b, c = (
        positions[point, 0] - T[0, 3],
        positions[point, 1] - T[1, 3],
        positions[point, 2] - T[2, 3],
    )
    depth = a * T[0, 2] + b * T[1, 2] + c * T[2, 2]
    if not depth > MIN_DEPTH_M:
        return np.inf, np.inf
    x, y = a * T[0, 0] + b * T[1, 0] + c * T[2, 0], a * T[0, 1] + b * T[1, 1] + c * T[2, 1]
    return x / depth, y / depth
