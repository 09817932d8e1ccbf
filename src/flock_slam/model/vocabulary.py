"""A vocabulary tree of ORB descriptors, whose leaves are visual words."""

from dataclasses import dataclass

import numpy as np

from flock_slam.geometry.arrays import Array, kernel
from flock_slam.geometry.matching import hamming, packed


@dataclass(frozen=True)
class Vocabulary:
    """N nodes, of which 0 is the root. Those under i are `children[starts[i] : starts[i + 1]]`.

    `centres` (N, 4) are descriptors as `geometry.matching` holds them. A leaf's entry in `weights`
    (N,) is its inverse document frequency; a word of weight 0 is not to be used.
    """

    starts: Array
    children: Array
    centres: Array
    weights: Array

    @staticmethod
    def of(parents: Array, descriptors: Array, weights: Array) -> "Vocabulary":
        """From one row for each of nodes 1, 2, ...; `descriptors` are (N - 1, 32) uint8."""
        counts = np.bincount(parents, minlength=len(parents) + 1)
        return Vocabulary(
            np.append(0, np.cumsum(counts)),
            np.argsort(parents, kind="stable") + 1,
            np.concatenate([np.zeros((1, 4), np.uint64), packed(descriptors)]),
            np.append(0.0, weights),
        )

    @property
    def is_leaf(self) -> Array:
        return np.diff(self.starts) == 0

    def leaves_of(self, descriptors: Array) -> Array:
        """The leaf that each of (M, 4) descriptors reaches, by the nearest child at each level."""
        return _descend(self.starts, self.children, self.centres, descriptors)


@kernel
def _descend(starts: Array, children: Array, centres: Array, descriptors: Array) -> Array:
    leaves = np.empty(len(descriptors), np.int64)
    for i in range(len(descriptors)):
        node = 0
        while starts[node] < starts[node + 1]:
            least = 257
            for child in children[starts[node] : starts[node + 1]]:
                distance = hamming(descriptors, i, centres, child)
                if distance < least:  # of equals the first, as in DBoW
                    least, node = distance, child
        leaves[i] = node
    return leaves
