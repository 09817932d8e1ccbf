"""The sliding window: which clones the filter keeps, and what each track saw from them."""

import numpy as np

from flock_slam.geometry.arrays import Array, rows_in

MIN_VIEWS = 3  # of a track that constrains the poses


class SlidingWindow:
    """`kept` are the clones' slots, oldest first, and `current` is that of the frame at hand.

    The other arrays have a row for each track. `xy` (N, C, 2) and `seen` (N, C) are the
    observations not yet used, undistorted by the given camera. `landmarks` (N,) is the slot of the
    track's SLAM landmark or -1, and `alive` (N,) says whether it is in the frame at hand.
    If it is `ranged`, `xy` has two more columns: those of `Tracks.depths`.
    """

    def __init__(self, clones: int, ranged: bool = False) -> None:
        self.kept: list[int] = []
        self.current = 0
        self.stamps_ns = np.zeros(clones, np.int64)  # of each slot's image
        self.ids = np.empty(0, np.int64)
        self.xy = np.empty((0, clones, 4 if ranged else 2))
        self.seen = np.empty((0, clones), bool)
        self.landmarks = np.empty(0, np.int64)
        self.alive = np.empty(0, bool)

    @property
    def full(self) -> bool:
        """Whether keeping the frame at hand pushes the oldest clone out."""
        return len(self.kept) == len(self.stamps_ns) - 1

    @property
    def ranged(self) -> bool:
        return bool(self.xy.shape[2] > 2)

    def open(self, stamp_ns: int) -> int:
        """Give a new frame a free slot."""
        self.current = min(set(range(len(self.stamps_ns))) - set(self.kept))
        self.stamps_ns[self.current] = stamp_ns
        return self.current

    def record(self, ids: Array, xy: Array, depths: Array | None = None) -> None:
        """Add where the frame at hand has the tracks with increasing `ids`."""
        if self.ranged:
            xy = np.hstack([xy, np.zeros_like(xy) if depths is None else depths])
        known = rows_in(ids, self.ids)
        fresh = np.ones(len(ids), bool)
        fresh[known[known >= 0]] = False
        rows = np.concatenate([known, np.flatnonzero(fresh)])
        if count := len(rows) - len(known):
            self.ids = np.concatenate([self.ids, ids[fresh]])
            self.xy = np.concatenate([self.xy, np.zeros((count, *self.xy.shape[1:]))])
            self.seen = np.concatenate([self.seen, np.zeros((count, self.seen.shape[1]), bool)])
            self.landmarks = np.concatenate([self.landmarks, np.full(count, -1)])
        self.alive = rows >= 0
        self.xy[self.alive, self.current] = xy[rows[self.alive]]
        self.seen[:, self.current] = self.alive & (self.landmarks < 0)

    def have_depth(self) -> Array:
        """Which tracks have a depth among their observations."""
        if not self.ranged:
            return np.zeros(len(self.ids), bool)
        return np.asarray((self.seen & (self.xy[..., 3] > 0)).any(axis=1))

    def constrains(self) -> Array:
        """Which tracks have enough observations to say something of the poses."""
        return np.asarray(self.seen.sum(axis=1) + self.have_depth() >= MIN_VIEWS)

    def forget(self, which: Array) -> Array:
        """Drop the tracks of mask `which`; return the slots of their landmarks."""
        slots = self.landmarks[which & (self.landmarks >= 0)]
        if which.any():
            rest = ~which
            self.ids, self.landmarks = self.ids[rest], self.landmarks[rest]
            self.xy, self.seen, self.alive = self.xy[rest], self.seen[rest], self.alive[rest]
        return slots

    def close(self, keep: bool) -> int | None:
        """Keep the frame at hand or not; return the slot of the oldest clone if that must go."""
        if not keep:
            self.seen[:, self.current] = False
            return None
        oldest = self.kept.pop(0) if self.full else None
        self.kept.append(self.current)
        if oldest is not None:
            self.seen[:, oldest] = False
        return oldest
