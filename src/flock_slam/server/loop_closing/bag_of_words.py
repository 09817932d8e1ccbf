"""Retrieval by bags of binary words (Galvez-Lopez and Tardos, 2012), for a given vocabulary."""

import numpy as np
from scipy.special import gammainc

from flock_slam.geometry.arrays import Array, kernel
from flock_slam.model.vocabulary import Vocabulary
from flock_slam.server.map.atlas import Atlas
from flock_slam.server.map.observations import NONE
from flock_slam.server.map.table import Table

_SAME_WORD = 0.5  # seen again, a feature falls on its word at best about this often


class _Postings(Table):
    """One row for each word of each keyframe. The rows of a word are linked, newest first."""

    keyframe: Array
    share: Array
    next: Array

    def __init__(self) -> None:
        super().__init__(keyframe=np.int32(0), share=np.float32(0), next=np.int32(NONE))


class BagOfWordsIndex:
    """An inverted file of each keyframe's tf-idf vector, scaled to sum to 1."""

    def __init__(self, vocabulary: Vocabulary) -> None:
        self._vocabulary = vocabulary
        self._words = int(np.count_nonzero(vocabulary.weights[vocabulary.is_leaf]))
        self._newest = np.full(len(vocabulary.weights), NONE, np.int32)  # posting, by word
        self._postings = _Postings()
        self._added: set[int] = set()
        self._similarities(*self._bag(np.empty((0, 4), np.uint64)), 0)  # compiles, before flight

    def add(self, atlas: Atlas, keyframe: int) -> None:
        """Index the keyframe, unless it is in already."""
        if keyframe not in self._added and atlas.keyframes.alive[keyframe]:
            self._added.add(keyframe)
            words, shares = self._bag(atlas.features.descriptors[atlas.features_of(keyframe)])
            self._newest[words] = self._postings.add(
                len(words), keyframe=keyframe, share=shares, next=self._newest[words]
            )

    def votes(self, atlas: Atlas, keyframe: int) -> Array:
        """For every keyframe, about how many of this one's features it shares.

        That follows from the L1 score of the two vectors, less that of unrelated images. So one
        threshold serves every size of vocabulary, and the other index too.
        """
        descriptors = atlas.features.descriptors[atlas.features_of(keyframe)]
        scores = self._similarities(*self._bag(descriptors), len(atlas.keyframes))
        scores[~atlas.keyframes.alive] = scores[keyframe] = 0.0
        shared = len(descriptors) * scores - self._by_chance(len(descriptors))
        return np.maximum(shared, 0.0) / _SAME_WORD

    def _bag(self, descriptors: Array) -> tuple[Array, Array]:
        """The words that occur, and each one's share of the vector."""
        words, counts = np.unique(self._vocabulary.leaves_of(descriptors), return_counts=True)
        weights = counts * self._vocabulary.weights[words]
        return words[weights > 0], weights[weights > 0] / weights.sum()

    def _similarities(self, words: Array, shares: Array, keyframes: int) -> Array:
        rows = self._postings
        return _overlaps(
            self._newest[words], shares, rows.keyframe, rows.share, rows.next, keyframes
        )

    def _by_chance(self, features: int) -> float:
        """What two images share if their features fall on all words alike, as Poisson counts."""
        rate = features / self._words
        at_least = gammainc(np.arange(1, 2 * rate + 10), rate)  # P(count >= 1), P(count >= 2), ...
        return self._words * float(at_least @ at_least)


@kernel
def _overlaps(
    newest: Array, shares: Array, keyframes: Array, their_shares: Array, nexts: Array, count: int
) -> Array:
    """For unit vectors with no negative entry, 1 - |a - b| / 2 is the sum of min(a, b)."""
    scores = np.zeros(count)
    for word in range(len(newest)):
        row = newest[word]
        while row != NONE:
            scores[keyframes[row]] += min(shares[word], their_shares[row])
            row = nexts[row]
    return scores
