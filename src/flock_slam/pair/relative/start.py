"""A first relative pose, from the matches of one pair of images."""

from dataclasses import dataclass

import cv2
import numpy as np

from flock_slam.geometry.arrays import Array
from flock_slam.geometry.lie import nearest_rotation
from flock_slam.pair.relative.models import triangulate
from flock_slam.pair.relative.state import Sightings, rays_of

FEWEST_INLIERS = 20
_LEAST_INLIER_SHARE = 0.4
_SAMPLES = 15, 60  # the fewest and the most
_MISS_CHANCE = 0.001  # of drawing no sample free of mismatches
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
    seen: Sightings, up_a: Array, up_b: Array, tolerance_px: float, rng: np.random.Generator
) -> Start | None:
    """Five-point RANSAC; None unless enough of the matches agree on a pose that gravity allows.

    Gravity often tells apart the two poses that fit a flat scene equally well.
    """
    count = len(seen.xy)
    if count < FEWEST_INLIERS:
        return None
    best, least_cost = Start(np.eye(3), np.zeros(3), np.zeros(count, bool)), np.inf
    for drawn in range(_SAMPLES[1]):
        if drawn >= _SAMPLES[0] and (1.0 - best.inliers.mean() ** 5) ** drawn < _MISS_CHANCE:
            break
        for R_a_b, bearing in _five_point(seen.xy[rng.choice(count, 5, replace=False)]):
            if (tilt := _tilt(R_a_b, up_a, up_b)) > _MAX_TILT_RAD:
                continue
            for signed in (bearing, -bearing):
                misses = triangulate(R_a_b, signed, seen)[1] / tolerance_px
                cost = (np.minimum(misses, 1.0) ** 2).sum() + (tilt / _USUAL_TILT_RAD) ** 2
                if cost < least_cost:
                    best, least_cost = Start(R_a_b, signed, misses < 1.0), cost
    turn = _turn_only(seen, tolerance_px, rng)
    if turn.inliers.sum() >= _TURN_ONLY_SHARE * best.inliers.sum():
        best = turn
    enough = best.inliers.sum() >= max(FEWEST_INLIERS, _LEAST_INLIER_SHARE * count)
    return best if enough and _tilt(best.R_a_b, up_a, up_b) <= _MAX_TILT_RAD else None


def _tilt(R_a_b: Array, up_a: Array, up_b: Array) -> float:
    return float(np.linalg.norm(R_a_b @ up_b - up_a))


def _five_point(xy: Array) -> list[tuple[Array, Array]]:
    """Every `R_a_b` and bearing, up to its sign, that five matches (5, 4) allow."""
    try:
        essentials = cv2.findEssentialMat(xy[:, 2:].copy(), xy[:, :2].copy(), np.eye(3))[0]
    except cv2.error:  # its polynomial vanishes if the two images are the same
        return []
    poses = []
    for essential in () if essentials is None else essentials.reshape(-1, 3, 3):
        if np.isfinite(essential).all():
            one, other, bearing = cv2.decomposeEssentialMat(essential)
            poses += [(one, bearing[:, 0]), (other, bearing[:, 0])]
    return poses


def _turn_only(seen: Sightings, tolerance_px: float, rng: np.random.Generator) -> Start:
    """The best pose with no baseline, where the five-point problem is singular."""
    a, b = rays_of(seen.xy[:, :2]), rays_of(seen.xy[:, 2:])
    a, b = a / np.linalg.norm(a, axis=1)[:, None], b / np.linalg.norm(b, axis=1)[:, None]

    def fitted(rows: Array) -> Start:
        R_a_b = nearest_rotation(a[rows].T @ b[rows])
        return Start(R_a_b, np.zeros(3), triangulate(R_a_b, np.zeros(3), seen)[1] < tolerance_px)

    tries = (fitted(rng.choice(len(a), 2, replace=False)) for _ in range(_SAMPLES[0]))
    best = max(tries, key=lambda start: start.inliers.sum())
    return fitted(best.inliers) if best.inliers.sum() > 2 else best
