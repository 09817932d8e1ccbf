"""What comes of verifying two keyframes against each other: a match, or a miss."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from flock_slam.geometry.arrays import Array
from flock_slam.server.map.atlas import Atlas


def _no_points() -> Array:
    return np.empty((0, 3))


@dataclass(frozen=True, eq=False)
class Match:
    """Keyframe `query` sees `points` from around `candidate`, from that pose.

    `rows` are the features that show them, counted from the query's first. A match of images has
    neither until it is `tied`, which adds its features and points to the map.

    Of what either keyframe should see of the other's points, the `contradicted` lie in patches of
    the image where nothing matches, and the `confirmed` do not. Both are (N, 3), in the query's
    frame. `mismatch` is the share contradicted. Places that look alike in part leave such patches.
    """

    query: int
    candidate: int
    T_candidate_query: Array  # between their frames as `Atlas.frames` has them, so it may scale
    rows: Array
    points: Array
    mismatch: float = 0.0
    confirmed: Array = field(default_factory=_no_points)
    contradicted: Array = field(default_factory=_no_points)
    image_inliers: int = 0
    sigmas: tuple[float, float, float] = (0.0, 0.0, 0.0)  # of its turn, shift and log scale
    tie: Callable[[], tuple[Array, Array]] | None = None  # gives `rows` and `points`

    @staticmethod
    def audited(
        query: int,
        candidate: int,
        T_candidate_query: Array,
        rows: Array,
        points: Array,
        audits: list[tuple[Array, Array]],
        **more: Any,
    ) -> "Match":
        """Each of `audits` is one side's expected points, and which of them are contradicted."""
        expected, wrong = (np.concatenate(each) for each in zip(*audits, strict=True))
        mismatch = max(float(each.sum() / max(len(each), 1)) for _, each in audits)
        ends = query, candidate, T_candidate_query
        return Match(*ends, rows, points, mismatch, expected[~wrong], expected[wrong], **more)

    @property
    def inliers(self) -> int:
        return self.image_inliers or len(self.points)

    def features(self, atlas: Atlas) -> Array:
        return atlas.keyframes.first_feature[self.query] + self.rows

    def tied(self) -> "Match":
        if self.tie is None:
            return self
        rows, points = self.tie()
        return replace(self, rows=rows, points=points, tie=None)


@dataclass(frozen=True)
class Miss:
    """Two keyframes that gave no match: how many features fitted one pose, and what it lacked."""

    query: int
    candidate: int
    inliers: int
    lack: str

    @staticmethod
    def too_few(query: int, candidate: int, inliers: int, needed: int) -> "Miss":
        lack = f"only {inliers} features fit one pose, and {needed} are needed"
        return Miss(query, candidate, inliers, lack)
