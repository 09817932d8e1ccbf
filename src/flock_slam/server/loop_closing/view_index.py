"""Retrieval of images by their SIFT features, in graph indexes that need no vocabulary."""

from collections.abc import Iterable

import faiss
import numpy as np

from flock_slam.geometry.arrays import Array

_QUANTILES = (51, 89)  # of a descriptor's 128 values: each gives one bit for every value
_NEIGHBOURS = 8
_RUNS_AT_FULL_COST = 4  # with more to search, each gets fewer of the query's features


class ViewIndex:
    """One index for each run, so that a run's own images never crowd out a teammate's."""

    def __init__(self) -> None:
        faiss.omp_set_num_threads(1)  # threads would build a different graph each time
        self._indexes: dict[int, tuple[faiss.IndexBinaryHNSW, list[int], list[int]]] = {}

    def add(self, run: int, keyframe: int, descriptors: Array) -> None:
        if run not in self._indexes:
            index = faiss.IndexBinaryHNSW(256, 12)
            index.hnsw.efConstruction, index.hnsw.efSearch = 24, 24
            self._indexes[run] = index, [], []
        index, keyframes, ends = self._indexes[run]
        if len(descriptors):
            index.add(_codes(descriptors))
            keyframes.append(keyframe)
            ends.append(index.ntotal)

    def votes(self, descriptors: Array, runs: Iterable[int], keyframes: int) -> Array:
        """A score for each of so many `keyframes`; only those of `runs` have any.

        A feature votes for its nearest neighbours, by how much nearer each is than the last.
        """
        searched = [self._indexes[run] for run in runs if run in self._indexes]
        stride = max(1, round(len(searched) / _RUNS_AT_FULL_COST))
        codes, votes = _codes(descriptors[::stride]), np.zeros(keyframes)
        for index, owners, ends in searched if len(codes) else ():
            if index.ntotal >= _NEIGHBOURS:
                distances, rows = index.search(codes, _NEIGHBOURS)
                voting = (rows[:, -1:] >= 0) & (rows >= 0)
                weights = (distances[:, -1:] - distances).astype(np.float64)[voting] ** 2
                voted = np.array(owners)[np.searchsorted(ends, rows[voting], "right")]
                votes += np.bincount(voted, weights, keyframes)
        return votes


def _codes(descriptors: Array) -> Array:
    thresholds = np.sort(descriptors, axis=1)[:, _QUANTILES]
    return np.packbits(descriptors[:, None] > thresholds[:, :, None], axis=2).reshape(-1, 32)
