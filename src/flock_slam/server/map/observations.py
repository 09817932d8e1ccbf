"""Kernels on the graph of which keyframe sees which point.

A feature that shows a point is one of its observations. A point's observations form a linked list
through the features, with at most one from each keyframe; a point with none no longer exists.
"""

from typing import NamedTuple

import numpy as np

from flock_slam.geometry.arrays import Array, kernel
from flock_slam.geometry.matching import hamming
from flock_slam.geometry.pnp import MIN_DEPTH_M

NONE = -1
_MAX_VIEW_COSINE = 0.7  # a descriptor does not survive more than 45 degrees of change in view
_MAX_RANGE_RATIO = 2.5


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
        distance, best, least, feature = (
            np.sqrt(a * a + b * b + c * c),
            NONE,
            np.inf,
            g.first[point],
        )
        while feature != NONE:
            V = g.T_map_cam[g.keyframe[feature]]
            u, v, w = X[0] - V[0, 3], X[1] - V[1, 3], X[2] - V[2, 3]
            then = np.sqrt(u * u + v * v + w * w)
            cosine, ratio = (
                (a * u + b * v + c * w) / (distance * then),
                max(then / distance, distance / then),
            )
            change = (a - u) ** 2 + (b - v) ** 2 + (c - w) ** 2
            if cosine > _MAX_VIEW_COSINE and ratio < _MAX_RANGE_RATIO and change < least:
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
    theirs, owners = g.descriptors[observations], g.point[observations]
    for i in range(len(descriptors)):
        for j in range(len(observations)):
            distance = hamming(descriptors, i, theirs, j)
            if distance < least[i]:
                if owners[j] != points[i]:
                    runner_up[i] = least[i]
                points[i], least[i] = owners[j], distance
            elif distance < runner_up[i] and owners[j] != points[i]:
                runner_up[i] = distance
    return points, least, runner_up
