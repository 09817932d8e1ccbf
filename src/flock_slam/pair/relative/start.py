"""A first relative pose, from the matches of one pair of images."""

from dataclasses import dataclass

import numpy as np

from flock_slam.geometry.arrays import Array
from flock_slam.geometry.lie import nearest_rotation
from flock_slam.geometry.two_view import bearings, relative_poses
from flock_slam.pair.relative.models import triangulate
from flock_slam.pair.relative.state import Observations

FEWEST_INLIERS = 20
_LEAST_INLIER_SHARE = 0.4
_TURN_SAMPLES = 15
_MAX_TILT_RAD = 0.09  # between the two odometries' verticals, once turned into one frame
_USUAL_TILT_RAD = 0.02  # this much costs what one mismatch does
_TURN_ONLY_SHARE = 0.8  # of the five-point inliers fit a turn alone: they show no bearing


@dataclass(frozen=True)
class Start:
    """`bearing` is zero if the views have no parallax. `inliers` is a mask of the matches."""

    R_a_b: Array
    bearing: Array
    inliers: Array


def find_start(
    seen: Observations, up_a: Array, up_b: Array, tolerance_px: float, rng: np.random.Generator
) -> Start | None:
    """None unless enough of the matches agree on a pose that gravity allows.

    Gravity often tells apart the two poses that fit a flat scene equally well.
    """
    count = len(seen.xy)
    if count < FEWEST_INLIERS:
        return None
    best, least_cost = Start(np.eye(3), np.zeros(3), np.zeros(count, bool)), np.inf
    tolerance = tolerance_px * float(np.median(seen.pixel_sizes))
    for T_a_b in relative_poses(seen.xy[:, :2], seen.xy[:, 2:], tolerance, 2.0 * tolerance):
        R_a_b, bearing = T_a_b[:3, :3].copy(), T_a_b[:3, 3].copy()
        if (tilt := _tilt(R_a_b, up_a, up_b)) <= _MAX_TILT_RAD:
            misses = triangulate(R_a_b, bearing, seen)[1] / tolerance_px
            cost = (np.minimum(misses, 1.0) ** 2).sum() + (tilt / _USUAL_TILT_RAD) ** 2
            if cost < least_cost:
                best, least_cost = Start(R_a_b, bearing, misses < 1.0), cost
    turn = _turn_only(seen, tolerance_px, rng)
    if turn.inliers.sum() >= _TURN_ONLY_SHARE * best.inliers.sum():
        best = turn
    enough = best.inliers.sum() >= max(FEWEST_INLIERS, _LEAST_INLIER_SHARE * count)
    return best if enough and _tilt(best.R_a_b, up_a, up_b) <= _MAX_TILT_RAD else None


def _tilt(R_a_b: Array, up_a: Array, up_b: Array) -> float:
    return float(np.linalg.norm(R_a_b @ up_b - up_a))


def _turn_only(seen: Observations, tolerance_px: float, rng: np.random.Generator) -> Start:
    """The best pose with no baseline, where the five-point problem is singular."""
    a, b = bearings(seen.xy[:, :2]), bearings(seen.xy[:, 2:])

    def fitted(rows: Array) -> Start:
        R_a_b = nearest_rotation(a[rows].T @ b[rows])
        return Start(R_a_b, np.zeros(3), triangulate(R_a_b, np.zeros(3), seen)[1] < tolerance_px)

    tries = (fitted(rng.choice(len(a), 2, replace=False)) for _ in range(_TURN_SAMPLES))
    best = max(tries, key=lambda start: start.inliers.sum())
    return fitted(best.inliers) if best.inliers.sum() > 2 else best
