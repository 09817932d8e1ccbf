"""Places points, and admits only the observations that agree on where a point is."""

import numpy as np

from flock_slam.geometry.arrays import Array, kernel
from flock_slam.geometry.pnp import MIN_DEPTH_M
from flock_slam.geometry.triangulation import intersect_rays, refine_point
from flock_slam.server.map.observations import NONE, Graph, absorb, link, seen_from, unlink

MAX_DEPTH_SPREAD = 0.1  # of a point that counts as placed: deviation in depth over depth
# With so many observations and so little spread, a point moves only with a global adjustment.
_SETTLED = (24, 0.02)
# An observation within so many standard deviations of a point with so little spread needs no fit.
_PLAINLY_FITS = (2.0, 0.05)
_OUTWEIGHED = 3  # a twin with so many times fewer observations would hardly move a settled point
_MARKS = 1 << 14


@kernel
def is_settled(g: Graph, spreads: Array, point: int) -> bool:
    return bool(g.observations[point] >= _SETTLED[0] and spreads[point] < _SETTLED[1])


@kernel
def _error(g: Graph, feature: int, point: int) -> float:
    """Of a feature from where the point is, in standard deviations."""
    k, x, y, z = g.keyframe[feature], 0.0, 0.0, 0.0
    for j in range(3):
        ray = g.position[point, j] - g.T_map_cam[k, j, 3]
        x, y = x + ray * g.T_map_cam[k, j, 0], y + ray * g.T_map_cam[k, j, 1]
        z += ray * g.T_map_cam[k, j, 2]
    across = np.sqrt((x / z - g.xy[feature, 0]) ** 2 + (y / z - g.xy[feature, 1]) ** 2)
    return float(across / g.sigma[feature]) if z > MIN_DEPTH_M else np.inf


@kernel
def _all_fit(g: Graph, features: Array, point: int, max_error: float) -> bool:
    worst = 0.0
    for feature in features:
        worst = max(worst, _error(g, feature, point))
    return worst < max_error


@kernel
def _fit(g: Graph, features: Array, X: Array, errors: Array) -> float:
    """Move `X` to where `features` see it, and write their `errors` in standard deviations.

    Returns the depth's spread as seen from the first feature.
    """
    return refine_point(g.T_map_cam, g.keyframe, g.xy, g.sigma, features, X, errors, g.depth)


@kernel
def _gather(g: Graph, point: int, out: Array, count: int) -> int:
    """Write the point's observations to `out` from index `count` on; return the new count."""
    feature = g.first[point]
    while feature != NONE:
        out[count], count, feature = feature, count + 1, g.next[feature]
    return count


@kernel
def _place(g: Graph, point: int, X: Array) -> None:
    g.position[point, 0], g.position[point, 1], g.position[point, 2] = X[0], X[1], X[2]


@kernel
def _mark_seen(g: Graph, feature: int, marks: Array) -> int:
    """Mark the points that a feature's keyframe sees, and return that keyframe.

    Few others share their marks, so few lists need be walked to know what it does not see.
    """
    keyframe, marks[:] = g.keyframe[feature], False
    while feature > 0 and g.keyframe[feature - 1] == keyframe:
        feature -= 1
    while feature < len(g.point) and g.keyframe[feature] == keyframe:
        marks[g.point[feature] % _MARKS], feature = True, feature + 1
    return int(keyframe)


@kernel
def attach(g: Graph, features: Array, points: Array, spreads: Array, max_error: float) -> int:
    """Make each feature an observation of its point, if one position then fits every observation.

    A feature that already shows another point joins the two. Returns how many were attached.
    """
    group, errors = np.empty(2 * len(g.T_map_cam) + 1, np.int64), np.empty(2 * len(g.T_map_cam) + 1)
    attached, marked, marks = 0, NONE, np.empty(_MARKS, np.bool_)
    for i in range(len(features)):
        feature, point, twin = features[i], points[i], g.point[features[i]]
        if point in (NONE, twin) or g.observations[point] == 0:
            continue
        if g.keyframe[feature] != marked:
            marked = _mark_seen(g, feature, marks)
        may_be_seen, marks[point % _MARKS] = marks[point % _MARKS], True
        if twin == NONE:
            error, settled = _error(g, feature, point), is_settled(g, spreads, point)
            if (settled and error >= max_error) or (may_be_seen and seen_from(g, point, marked)):
                continue
            if error < (
                max_error if settled else _PLAINLY_FITS[0] * (spreads[point] < _PLAINLY_FITS[1])
            ):
                link(g, feature, point)
                attached += 1
                continue
            group[0], added = feature, 1
        else:
            if g.observations[twin] > g.observations[point]:
                point, twin = twin, point
            added = _gather(g, twin, group, 0)
            if is_settled(g, spreads, point) and _OUTWEIGHED * added <= g.observations[point]:
                if _all_fit(g, group[:added], point, max_error):
                    absorb(g, point, twin)
                    attached += 1
                continue
        count, X = _gather(g, point, group, added), g.position[point].copy()
        spread = _fit(g, group[:count], X, errors)
        # One bad observation among many old ones is for pruning to deal with, and is no veto.
        outliers = (errors[added:count] > max_error).sum()
        if errors[:added].max() < max_error and 8 * outliers <= count - added:
            if twin == NONE:
                link(g, feature, point)
            else:
                absorb(g, point, twin)
            _place(g, point, X)
            spreads[point] = spread
            attached += 1
    return attached


@kernel
def _place_by_depth(g: Graph, features: Array, X: Array) -> bool:
    """Put `X` where the first of `features` to have a telling depth has it, if any does."""
    for feature in features:
        inverse_depth, weight = g.depth[feature, 0], g.depth[feature, 1]
        if inverse_depth * weight * MAX_DEPTH_SPREAD > 1.0:
            T, x, y = g.T_map_cam[g.keyframe[feature]], g.xy[feature, 0], g.xy[feature, 1]
            for a in range(3):
                X[a] = T[a, 3] + (T[a, 0] * x + T[a, 1] * y + T[a, 2]) / inverse_depth
            return True
    return False


@kernel
def triangulate(g: Graph, groups: Array, max_error: float) -> tuple[Array, Array]:
    """Positions and depth spreads of rows of features, each padded with NONE.

    The spread is infinite where no point fits.
    """
    positions, spreads = np.zeros((len(groups), 3)), np.full(len(groups), np.inf)
    errors, H, weights = np.empty(groups.shape[1]), np.empty((3, 3)), np.ones(groups.shape[1])
    for i in range(len(groups)):
        features = groups[i][groups[i] != NONE]
        X = positions[i]
        if not _place_by_depth(g, features, X):
            if len(features) < 2:
                continue
            intersect_rays(g.T_map_cam, g.keyframe[features], g.xy[features], weights, X, H)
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
    """Place `points` from the present poses, shedding outlying observations, worst first."""
    group, errors = np.empty(len(g.T_map_cam), np.int64), np.empty(len(g.T_map_cam))
    for point in points:
        while g.observations[point] > 1:
            count, X = _gather(g, point, group, 0), g.position[point].copy()
            spreads[point] = _fit(g, group[:count], X, errors)
            worst = np.argmax(errors[:count])
            if errors[worst] < max_error:
                _place(g, point, X)
                break
            unlink(g, group[worst])
            if count == 2:
                unlink(g, group[1 - worst])


@kernel
def refitted(g: Graph, points: Array, max_error: float) -> tuple[Array, Array, Array]:
    """The positions and spreads that `refit` gives to those of `points` that have no outlier, and
    which those are. It changes nothing."""
    group, errors = np.empty(len(g.T_map_cam), np.int64), np.empty(len(g.T_map_cam))
    positions, spreads = np.empty((len(points), 3)), np.empty(len(points))
    fit = np.zeros(len(points), np.bool_)
    for i in range(len(points)):
        if g.observations[points[i]] > 1:
            count = _gather(g, points[i], group, 0)
            for j in range(3):
                positions[i, j] = g.position[points[i], j]
            spreads[i] = _fit(g, group[:count], positions[i], errors)
            fit[i] = errors[:count].max() < max_error
    return positions, spreads, fit
