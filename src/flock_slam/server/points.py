"""Places points, and admits only the sightings that agree on where a point is."""

import numpy as np

from flock_slam.geometry.arrays import Array, kernel
from flock_slam.geometry.resection import MIN_DEPTH_M
from flock_slam.geometry.triangulation import solve_symmetric
from flock_slam.server.graph import NONE, Graph, absorb, link, seen_from, unlink

MAX_DEPTH_SPREAD = 0.1  # of a point that counts as placed: deviation in depth over depth
_FAR_M = 1e4


@kernel
def _fit(g: Graph, features: Array, X: Array, errors: Array) -> float:
    """Move `X` to where `features` see it, and write their `errors` in standard deviations.

    Returns the depth's spread as seen from the first feature.
    """
    H, pull, J, ray = np.empty((3, 3)), np.empty(3), np.empty(3), np.empty(3)
    for iteration in range(6):
        H[:], pull[:] = 0.0, 0.0
        for i in range(len(features) - 1, -1, -1):
            feature = features[i]
            T = g.T_map_cam[g.keyframe[feature]]
            for j in range(3):
                ray[j] = X[j] - T[j, 3]
            depth = ray[0] * T[0, 2] + ray[1] * T[1, 2] + ray[2] * T[2, 2]
            if not MIN_DEPTH_M < depth < _FAR_M:
                errors[i] = np.inf
                continue
            x = (ray[0] * T[0, 0] + ray[1] * T[1, 0] + ray[2] * T[2, 0]) / depth
            y = (ray[0] * T[0, 1] + ray[1] * T[1, 1] + ray[2] * T[2, 1]) / depth
            dx, dy = g.xy[feature, 0] - x, g.xy[feature, 1] - y
            errors[i] = np.sqrt(dx * dx + dy * dy) / g.sigma[feature]
            weight = min(1.0, 2.0 / errors[i]) / g.sigma[feature] ** 2  # Huber
            for k in range(2):
                for j in range(3):
                    J[j] = (T[j, k] - (y if k else x) * T[j, 2]) / depth
                for a in range(3):
                    pull[a] += weight * J[a] * (dy if k else dx)
                    for b in range(3):
                        H[a, b] += weight * J[a] * J[b]
        square = ray[0] ** 2 + ray[1] ** 2 + ray[2] ** 2
        for a in range(3):
            H[a, a] += 4.0 / square  # no step of more than about half the range
        u, v, w = solve_symmetric(H, pull[0], pull[1], pull[2])
        if iteration == 5 or not u * pull[0] + v * pull[1] + w * pull[2] > 0.01:
            break
        X[0], X[1], X[2] = X[0] + u, X[1] + v, X[2] + w
    u, v, w = solve_symmetric(H, ray[0], ray[1], ray[2])
    return float(np.sqrt(u * ray[0] + v * ray[1] + w * ray[2]) / square)


@kernel
def _gather(g: Graph, point: int, out: Array, count: int) -> int:
    """Write the point's sightings to `out` from index `count` on; return the new count."""
    feature = g.first[point]
    while feature != NONE:
        out[count], count, feature = feature, count + 1, g.next[feature]
    return count


@kernel
def _place(g: Graph, point: int, X: Array) -> None:
    g.position[point, 0], g.position[point, 1], g.position[point, 2] = X[0], X[1], X[2]


@kernel
def attach(g: Graph, features: Array, points: Array, spreads: Array, max_error: float) -> int:
    """Make each feature a sighting of its point, if one position then fits every sighting.

    A feature that already shows another point joins the two. Returns how many were attached.
    """
    group, errors = np.empty(2 * len(g.T_map_cam) + 1, np.int64), np.empty(2 * len(g.T_map_cam) + 1)
    attached = 0
    for i in range(len(features)):
        feature, point, twin = features[i], points[i], g.point[features[i]]
        if point in (NONE, twin) or g.sightings[point] == 0:
            continue
        if twin == NONE:
            if seen_from(g, point, g.keyframe[feature]):
                continue
            group[0], added = feature, 1
        else:
            if g.sightings[twin] > g.sightings[point]:
                point, twin = twin, point
            added = _gather(g, twin, group, 0)
        count, X = _gather(g, point, group, added), g.position[point].copy()
        spread = _fit(g, group[:count], X, errors)
        # One bad sighting among many old ones is for pruning to deal with, and is no veto.
        misfits = (errors[added:count] > max_error).sum()
        if errors[:added].max() < max_error and 8 * misfits <= count - added:
            if twin == NONE:
                link(g, feature, point)
            else:
                absorb(g, point, twin)
            _place(g, point, X)
            spreads[point] = spread
            attached += 1
    return attached


@kernel
def triangulate(g: Graph, groups: Array, max_error: float) -> tuple[Array, Array]:
    """Positions and depth spreads of rows of features, each padded with NONE.

    The spread is infinite where no point fits.
    """
    positions, spreads = np.zeros((len(groups), 3)), np.full(len(groups), np.inf)
    errors, H, side, ray = np.empty(groups.shape[1]), np.empty((3, 3)), np.empty(3), np.empty(3)
    for i in range(len(groups)):
        features = groups[i][groups[i] != NONE]
        if len(features) < 2:
            continue
        H[:], side[:] = 0.0, 0.0
        for feature in features:  # begin at the point nearest to all rays
            T, x, y = g.T_map_cam[g.keyframe[feature]], g.xy[feature, 0], g.xy[feature, 1]
            for a in range(3):
                ray[a] = (T[a, 0] * x + T[a, 1] * y + T[a, 2]) / np.sqrt(x * x + y * y + 1.0)
            for a in range(3):
                for b in range(3):
                    across = (a == b) - ray[a] * ray[b]
                    H[a, b] += across
                    side[a] += across * T[b, 3]
        X = positions[i]
        X[0], X[1], X[2] = solve_symmetric(H, side[0], side[1], side[2])
        spread = _fit(g, features, X, errors)
        if errors[: len(features)].max() < max_error:
            spreads[i] = spread
    return positions, spreads


@kernel
def link_groups(g: Graph, groups: Array, points: Array) -> None:
    for i in range(len(groups)):
        for feature in groups[i]:
            if feature != NONE:
                link(g, feature, points[i])


@kernel
def refit(g: Graph, points: Array, spreads: Array, max_error: float) -> None:
    """Place `points` from the present poses, shedding sightings that misfit, worst first."""
    group, errors = np.empty(len(g.T_map_cam), np.int64), np.empty(len(g.T_map_cam))
    for point in points:
        while g.sightings[point] > 1:
            count, X = _gather(g, point, group, 0), g.position[point].copy()
            spreads[point] = _fit(g, group[:count], X, errors)
            worst = np.argmax(errors[:count])
            if errors[worst] < max_error:
                _place(g, point, X)
                break
            unlink(g, group[worst])
            if count == 2:
                unlink(g, group[1 - worst])
