"""Place recognition by the ORB features of keyframes: retrieval, then geometric verification."""

from collections.abc import Iterator
from typing import Protocol

import faiss
import numpy as np

from flock_slam.geometry.arrays import Array
from flock_slam.model.messages import DESCRIPTOR_BYTES
from flock_slam.server.loop_closing.match import Match, Miss
from flock_slam.server.loop_closing.orb_verification import verify_keyframes
from flock_slam.server.map.atlas import Atlas, strongest
from flock_slam.server.map.observations import NONE, current_ids
from flock_slam.server.map.points import MAX_DEPTH_SPREAD
from flock_slam.server.map.table import Table

_NEIGHBOURS = 4  # nearest descriptors that each feature votes for
_VOTE_DISTANCE = 50  # bits
_MIN_VOTES = 8
_GROUPS = 3  # covisibility groups that are verified, if they have
_GROUP_SHARE = 0.5  # this share of the best one's votes
_SAME_GROUP = 0.4  # of a keyframe's points are another's too
_NEW_LOOK = 40  # bits from the descriptor last indexed, at which a point gets another
_MOST_LOOKS = 3
_PROMISING = 8  # inliers of a miss, with which the other direction is tried


class Index(Protocol):
    """Finds the keyframes that look like a given one."""

    def add(self, atlas: Atlas, keyframe: int) -> None: ...

    def votes(self, atlas: Atlas, keyframe: int) -> Array:
        """A score for every keyframe; the highest are verified."""


class _Indexed(Table):
    looks: Array  # by point: how many of its descriptors are in
    last: Array


class PlaceIndex:
    """The descriptors of well-observed points, in a graph index that needs no vocabulary."""

    def __init__(self) -> None:
        faiss.omp_set_num_threads(1)  # threads would build a different graph each time
        self._index = faiss.IndexBinaryHNSW(8 * DESCRIPTOR_BYTES, 12)
        self._index.hnsw.efConstruction, self._index.hnsw.efSearch = 20, 24
        self._points = np.empty(0, np.int64)
        self._indexed = _Indexed(looks=np.uint8(0), last=np.zeros(4, np.uint64))

    def add(self, atlas: Atlas, keyframe: int) -> None:
        """Index the keyframe's points that are ready, unless they look as they did before."""
        features, indexed = atlas.features_of(keyframe), self._indexed
        points = atlas.features.point[features]
        features, points = features[points != NONE], points[points != NONE]
        ready = (atlas.points.observations[points] > 2) & (
            atlas.points.spread[points] < MAX_DEPTH_SPREAD
        )
        points, descriptors = points[ready], atlas.features.descriptors[features[ready]]
        indexed.add(len(atlas.points) - len(indexed))
        changes = np.unpackbits((descriptors ^ indexed.last[points]).view(np.uint8), 1).sum(axis=1)
        looks = indexed.looks[points]
        new = (looks == 0) | ((looks < _MOST_LOOKS) & (changes > _NEW_LOOK))
        # A place that has been mapped before is found by the points that are in already.
        known = atlas.keyframes.revisits[keyframe] and 3 * np.count_nonzero(looks) > len(looks)
        if new.any() and not known:
            self._index.add(descriptors[new].view(np.uint8))
            self._points = np.concatenate([self._points, points[new]])
            indexed.looks[points[new]] += 1
            indexed.last[points[new]] = descriptors[new]

    def votes(self, atlas: Atlas, keyframe: int) -> Array:
        """For every keyframe, how many of its points look like this one's features."""
        descriptors = atlas.features.descriptors[atlas.features_of(keyframe)]
        points = np.empty(0, np.int64)
        if len(descriptors) and len(self._points):
            distances, rows = self._index.search(descriptors.view(np.uint8), _NEIGHBOURS)
            points = current_ids(
                atlas.graph, self._points[rows[(rows >= 0) & (distances <= _VOTE_DISTANCE)]]
            )
        return atlas.observers(np.setdiff1d(points[points != NONE], atlas.points_of([keyframe])))


def candidates(atlas: Atlas, votes: Array, groups: int = _GROUPS) -> Iterator[int]:
    """The keyframe with most `votes` in each of the best few covisibility groups."""
    least = max(_MIN_VOTES, round(_GROUP_SHARE * votes.max(initial=0)))
    for _ in range(groups):
        for candidate in strongest(votes, 1, least).tolist():
            yield candidate
            shared = atlas.covisibility(candidate)
            votes = votes * (shared < _SAME_GROUP * shared[candidate])


def outcomes(
    atlas: Atlas, query: int, votes: Array, groups: int = _GROUPS
) -> Iterator[Match | Miss]:
    """Verify the `candidates`, with the points of either side, until one matches."""
    for candidate in candidates(atlas, votes, groups):
        outcome = verify_keyframes(atlas, query, candidate)
        if isinstance(outcome, Miss) and outcome.inliers >= _PROMISING:
            yield outcome
            outcome = verify_keyframes(atlas, candidate, query)
        yield outcome
        if isinstance(outcome, Match):
            return


def best_match(atlas: Atlas, query: int, votes: Array) -> Match | None:
    """The first verified match among the keyframes with most `votes`, if there is one."""
    return next((each for each in outcomes(atlas, query, votes) if isinstance(each, Match)), None)


def verify(atlas: Atlas, query: int, candidate: int) -> Match | None:
    outcome = verify_keyframes(atlas, query, candidate)
    return outcome if isinstance(outcome, Match) else None
