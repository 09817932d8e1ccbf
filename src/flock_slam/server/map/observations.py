"""Kernels on the graph of which keyframe sees which point.

A feature that shows a point is one of its observations. A point's observations form a linked list
through the features, with at most one from each keyframe; a point with none no longer exists.
"""

from typing import NamedTuple

import numpy as np

from flock_slam.geometry.arrays import Array, kernel
from flock_slam.geometry.matching import hammings
from flock_slam.geometry.pnp import MIN_DEPTH_M

NONE = -1
_MAX_VIEW_COSINE = 0.7  # a descriptor does not survive more than 45 degrees of change in view
_MAX_RANGE_RATIO = 2.5
_MOST_LOOKS = 32  # of a point's newest observations, among which the most similar is sought


class Graph(NamedTuple):
    """The atlas's arrays, as kernels take them. It is stale once any row has been added."""

    T_map_cam: Array  # by keyframe
    keyframe: Array  # by feature
    xy: Array
    sigma: Array
    depth: Array
    descriptors: Array
    point: Array
    next: Array
    position: Array  # by point
    first: Array
    observations: Array
    successor: Array


@kernel
def link(g: Graph, feature: int, point: int) -> None:
    g.point[feature], g.next[feature] = point, g.first[point]
    g.first[point] = feature
    g.observations[point] += 1


@kernel
def unlink(g: Graph, feature: int) -> None:
    point = g.point[feature]
    if g.first[point] == feature:
        g.first[point] = g.next[feature]
    else:
        before = g.first[point]
        while g.next[before] != feature:
            before = g.next[before]
        g.next[before] = g.next[feature]
    g.point[feature] = g.next[feature] = NONE
    g.observations[point] -= 1


@kernel
def unlink_all(g: Graph, features: Array) -> None:
    for feature in features:
        if g.point[feature] != NONE:
            unlink(g, feature)


@kernel
def seen_from(g: Graph, point: int, keyframe: int) -> bool:
    feature = g.first[point]
    while feature != NONE and g.keyframe[feature] != keyframe:
        feature = g.next[feature]
    return bool(feature != NONE)


@kernel
def absorb(g: Graph, survivor: int, other: int) -> None:
    """Make `other`'s observations those of `survivor`."""
    while g.first[other] != NONE:
        feature = g.first[other]
        unlink(g, feature)
        if not seen_from(g, survivor, g.keyframe[feature]):
            link(g, feature, survivor)
    g.successor[other] = survivor


@kernel
def current_ids(g: Graph, points: Array) -> Array:
    """What each point is called now that others may have absorbed it; NONE if it is gone."""
    ids = points.copy()
    for i in range(len(ids)):
        while ids[i] != NONE and g.observations[ids[i]] == 0:
            ids[i] = g.successor[ids[i]]
    return ids


@kernel
def observations_of(g: Graph, points: Array) -> tuple[Array, Array]:
    """All features that show `points`, point by point, and the index in `points` of each."""
    total = g.observations[points].sum()
    features, owners, n = np.empty(total, np.int64), np.empty(total, np.int64), 0
    for i in range(len(points)):
        feature = g.first[points[i]]
        while feature != NONE:
            features[n], owners[n], n, feature = feature, i, n + 1, g.next[feature]
    return features, owners


@kernel
def points_in_ranges(point: Array, firsts: Array, counts: Array, points: int) -> Array:
    """The ids, increasing and each once, of the points that some ranges of features show."""
    bits, total = np.zeros((points + 63) // 64, np.uint64), 0
    for i in range(len(firsts)):
        for feature in range(firsts[i], firsts[i] + counts[i]):
            shown = point[feature]
            if shown != NONE:
                bits[shown >> 6] |= np.uint64(1) << np.uint64(shown & 63)
                total += 1
    ids, n = np.empty(total + 1, np.int64), 0
    for word in range(len(bits)):
        for bit in range(64 if bits[word] else 0):
            ids[n] = 64 * word + bit
            n += bool((bits[word] >> np.uint64(bit)) & np.uint64(1))
    return ids[:n]


@kernel
def count_observers(g: Graph, points: Array) -> Array:
    """For every keyframe, how many of `points` it sees."""
    counts, features, going = np.zeros(len(g.T_map_cam), np.int64), g.first[points], 0
    for feature in features:
        features[going] = feature
        going += feature != NONE
    while going:  # all lists are walked side by side, so that their waits for memory overlap
        walked, going = going, 0
        for i in range(walked):
            counts[g.keyframe[features[i]]] += 1
            features[going] = g.next[features[i]]
            going += features[going] != NONE
    return counts


@kernel
def seen_by_any(g: Graph, points: Array, keyframes: Array) -> Array:
    """Which of `points` a keyframe sees that is true in `keyframes`."""
    seen = np.zeros(len(points), np.bool_)
    for i in range(len(points)):
        feature = g.first[points[i]]
        while feature != NONE and not seen[i]:
            seen[i], feature = keyframes[g.keyframe[feature]], g.next[feature]
    return seen


@kernel
def change_of_view(
    positions: Array, point: int, T_map_cam: Array, keyframe: int, T: Array
) -> float:
    """The squared distance from a keyframe's camera to one at `T`; infinite if a descriptor of the
    point would not survive that."""
    now, then, along, change = 0.0, 0.0, 0.0, 0.0
    for j in range(3):
        a, b = positions[point, j] - T[j, 3], positions[point, j] - T_map_cam[keyframe, j, 3]
        now, then, along, change = now + a * a, then + b * b, along + a * b, change + (a - b) ** 2
    alike = along > _MAX_VIEW_COSINE * np.sqrt(now * then)
    return change if alike and max(now, then) < _MAX_RANGE_RATIO**2 * min(now, then) else np.inf


@kernel
def likely_looks(
    g: Graph, points: Array, T_map_cam: Array, reach: Array
) -> tuple[Array, Array, Array]:
    """Those of `points` that a camera could recognise: their ids, coordinates and descriptors.

    `reach` is the largest |x| and |y| in view. The descriptor is that of the most similar view.
    """
    T, n = T_map_cam, 0
    ids, xy = np.empty(len(points), np.int64), np.empty((len(points), 2))
    descriptors = np.empty((len(points), 4), np.uint64)
    for point in points:
        X = g.position[point]
        a, b, c = X[0] - T[0, 3], X[1] - T[1, 3], X[2] - T[2, 3]
        depth = a * T[0, 2] + b * T[1, 2] + c * T[2, 2]
        x = (a * T[0, 0] + b * T[1, 0] + c * T[2, 0]) / depth
        y = (a * T[0, 1] + b * T[1, 1] + c * T[2, 1]) / depth
        if not (depth > MIN_DEPTH_M and abs(x) < reach[0] and abs(y) < reach[1]):
            continue
        best, least, feature = NONE, np.inf, g.first[point]
        for _ in range(min(g.observations[point], _MOST_LOOKS)):
            change = change_of_view(g.position, point, g.T_map_cam, g.keyframe[feature], T)
            if change < least:
                best, least = feature, change
            feature = g.next[feature]
        if best != NONE:
            ids[n], xy[n, 0], xy[n, 1] = point, x, y
            for word in range(4):
                descriptors[n, word] = g.descriptors[best, word]
            n += 1
    return ids[:n], xy[:n], descriptors[:n]


@kernel
def nearest_points(g: Graph, descriptors: Array, observations: Array) -> tuple[Array, Array, Array]:
    """For each descriptor: the point of the most alike of `observations`, its distance, and the
    least distance to an observation of any other point."""
    points = np.full(len(descriptors), NONE)
    least, runner_up = np.full(len(descriptors), 256), np.full(len(descriptors), 256)
    theirs, owners = g.descriptors[observations].T.copy(), g.point[observations]
    distances, count = np.empty(len(observations), np.int64), len(observations)
    for i in range(len(descriptors) if count else 0):  # each loop over j is one that vectorises
        hammings(descriptors[i], theirs, distances)
        best, other = 256 << 32, 256
        for j in range(count):
            best = min(best, distances[j] << 32 | j)
        least[i], points[i] = best >> 32, owners[best & 0xFFFFFFFF]
        owner = points[i]
        for j in range(count):
            other = min(other, distances[j] + 256 * (owners[j] == owner))
        runner_up[i] = other
    return points, least, runner_up
