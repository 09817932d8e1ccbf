"""Which of A's corners are which of B's."""

from dataclasses import dataclass

import numpy as np

from flock_slam.geometry.arrays import Array, kernel, rows_in
from flock_slam.geometry.matching import MAX_DISTANCE, hamming, packed
from flock_slam.pair.relative.state import Observations
from flock_slam.pair.relative.views import PairView

_RATIO = 0.8  # a match must beat each corner's best at any other spot by this factor
_RIVAL_DISTANCE = int(MAX_DISTANCE / _RATIO)
_SAME_SPOT_PX = 3.0  # one corner, found at two scales
_MOST_CANDIDATES = 20_000  # a floor of identical tiles has no end of them


@dataclass(frozen=True)
class Candidates:
    """Corners of the views `a` and `b` that look alike: `rows` (N, 2), the most alike first."""

    a: PairView
    b: PairView
    rows: Array
    distances: Array

    @staticmethod
    def between(a: PairView, b: PairView) -> "Candidates":
        """By brute force, between two views that have descriptors."""
        found = _alike(packed(a.descriptors), packed(b.descriptors))
        found = found[np.argsort(found[:, 2], kind="stable")]
        return Candidates(a, b, found[:, :2], found[:, 2].copy())

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, which: Array) -> "Candidates":
        return Candidates(self.a, self.b, self.rows[which], self.distances[which])

    @property
    def seen(self) -> Observations:
        return _observations(self.a, self.b, self.rows[:, 0], self.rows[:, 1])

    def unrivalled(self) -> "Candidates":
        """Those with no near equal at another spot of either image."""
        chosen = self.distances <= MAX_DISTANCE
        for own, other, view in ((0, 1, self.b), (1, 0, self.a)):
            there = self.rows[:, other]
            spots = view.xy[there], view.pixel_sizes[there]
            chosen &= _unrivalled(self.rows[:, own].copy(), self.distances, *spots)
        return self[chosen]

    def one_each(self) -> "Candidates":
        """Only the best of those that share a corner."""
        chosen = self
        for side in (0, 1):
            chosen = chosen[np.sort(np.unique(chosen.rows[:, side], return_index=True)[1])]
        return chosen

    def track_ids(self) -> Array:
        """The ids (N, 2) of the pairs that both UAVs track."""
        a, b = self.a.track_ids, self.b.track_ids
        rows = self[np.asarray((self.rows < (len(a), len(b))).all(axis=1))].one_each().rows
        return np.column_stack([a[rows[:, 0]], b[rows[:, 1]]]).astype(np.int64)


def tracked(a: PairView, b: PairView, ids: Array) -> tuple[Array, Observations]:
    """The mask of the pairs `ids` (N, 2) whose tracks both still run, and where those are."""
    rows_a, rows_b = rows_in(a.track_ids, ids[:, 0]), rows_in(b.track_ids, ids[:, 1])
    alive = (rows_a >= 0) & (rows_b >= 0)
    return alive, _observations(a, b, rows_a[alive], rows_b[alive])


def _observations(a: PairView, b: PairView, rows_a: Array, rows_b: Array) -> Observations:
    xy, sizes = np.empty((2, len(rows_a), 4))
    xy[:, :2], xy[:, 2:] = a.xy[rows_a], b.xy[rows_b]
    sizes[:, :2], sizes[:, 2:] = a.pixel_sizes[rows_a, None], b.pixel_sizes[rows_b, None]
    return Observations(xy, sizes)


@kernel
def _alike(a: Array, b: Array) -> Array:
    """Rows of (index in a, index in b, distance)."""
    found, count = np.empty((_MOST_CANDIDATES + len(b), 3), np.int64), 0
    for i in range(len(a)):
        for j in range(len(b)):
            distance = hamming(a, i, b, j)
            if distance <= _RIVAL_DISTANCE:
                found[count, 0], found[count, 1], found[count, 2] = i, j, distance
                count += 1
        if count >= _MOST_CANDIDATES:
            break
    return found[:count]


@kernel
def _unrivalled(corners: Array, distances: Array, xy: Array, pixel_sizes: Array) -> Array:
    """For pairs in order of distance: each has one of `corners`, and `xy` in the other image."""
    size = corners.max() + 1 if len(corners) else 0
    best, rival = np.full(size, -1), np.full(size, 256)
    at_best = np.ones(len(corners), np.bool_)
    for k in range(len(corners)):
        first = best[corners[k]]
        if first < 0:
            best[corners[k]] = k
        elif np.hypot(xy[k, 0] - xy[first, 0], xy[k, 1] - xy[first, 1]) > _SAME_SPOT_PX * max(
            pixel_sizes[k], pixel_sizes[first]
        ):
            at_best[k], rival[corners[k]] = False, min(rival[corners[k]], distances[k])
    for k in range(len(corners)):
        at_best[k] &= distances[k] < _RATIO * rival[corners[k]]
    return at_best
