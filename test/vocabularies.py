"""Trains a small vocabulary tree, and writes it as DBoW2 and DBoW3 do."""

from dataclasses import dataclass

import cv2
import numpy as np

from flock_slam.model.vocabulary import Vocabulary

_ROUNDS = 4


@dataclass
class Tree:
    """Row i is node i + 1. As in DBoW, a node's children are numbered before any of theirs."""

    branches: int
    levels: int
    parents: np.ndarray
    descriptors: np.ndarray
    weights: np.ndarray

    @property
    def is_leaf(self):
        return ~np.isin(np.arange(1, len(self.parents) + 1), self.parents)

    @property
    def vocabulary(self):
        return Vocabulary.of(self.parents, self.descriptors, self.weights)


def nearest(descriptors, centres):
    a, b = (
        2 * np.unpackbits(each, axis=1).astype(np.float32) - 1 for each in (descriptors, centres)
    )
    return (a @ b.T).argmax(axis=1)


def train(images, branches, levels):
    """Majority clustering of each image's descriptors (N, 32), with idf weights."""
    rng, descriptors = np.random.default_rng(0), np.concatenate(images)
    image_of = np.repeat(np.arange(len(images)), list(map(len, images)))
    parents, centres, weights = [], [], []

    def split(parent, rows, level):
        own = descriptors[rows]
        bits, means = np.unpackbits(own, axis=1), rng.permutation(own)[:branches]
        for _ in range(_ROUNDS * (len(rows) > branches)):
            labels = nearest(own, means)
            means = np.packbits([bits[labels == k].mean(0) > 0.5 for k in np.unique(labels)], 1)
        labels = nearest(own, means)
        groups, first = [rows[labels == k] for k in np.unique(labels)], len(parents)
        parents.extend([parent] * len(groups))
        centres.extend(means[np.unique(labels)])
        weights.extend([0.0] * len(groups))
        for row, group in enumerate(groups, first):
            if level < levels and len(group) > 1:
                split(row + 1, group, level + 1)
            else:
                weights[row] = np.log(len(images) / len(set(image_of[group].tolist())))

    split(0, np.arange(len(descriptors)), 1)
    return Tree(branches, levels, np.array(parents), np.array(centres), np.array(weights))


def text_of(tree):
    rows = zip(tree.parents, tree.is_leaf, tree.descriptors, tree.weights, strict=True)
    lines = [
        f"{parent} {leaf:d} {_spelt(bits)} {weight:g}\n" for parent, leaf, bits, weight in rows
    ]
    return f"{tree.branches} {tree.levels}  0 0\n" + "".join(lines)


def write_yaml(path, tree, prefix=""):
    """Through OpenCV's own writer, which gzips by the name. DBoW3's prefix is "dbw3 0 32 "."""
    file = cv2.FileStorage(str(path), cv2.FILE_STORAGE_WRITE)

    def write_list(name, entries):
        file.startWriteStruct(name, cv2.FILE_NODE_SEQ)
        for entry in entries:
            file.startWriteStruct("", cv2.FILE_NODE_MAP | cv2.FILE_NODE_FLOW)
            for key, value in entry.items():
                file.write(key, value)
            file.endWriteStruct()
        file.endWriteStruct()

    def nodes():
        waiting = [0]
        while waiting:
            parent = waiting.pop()
            for row in np.flatnonzero(tree.parents == parent).tolist():
                waiting.append(row + 1)
                ids = {"nodeId": row + 1, "parentId": parent, "weight": float(tree.weights[row])}
                yield ids | {"descriptor": prefix + _spelt(tree.descriptors[row])}

    file.startWriteStruct("vocabulary", cv2.FILE_NODE_MAP)
    header = {"k": tree.branches, "L": tree.levels, "scoringType": 0, "weightingType": 0}
    for key, value in header.items():
        file.write(key, value)
    write_list("nodes", nodes())
    leaves = (np.flatnonzero(tree.is_leaf) + 1).tolist()
    write_list("words", ({"wordId": word, "nodeId": node} for word, node in enumerate(leaves)))
    file.endWriteStruct()
    file.release()


def _spelt(descriptor):
    return "".join(f"{byte} " for byte in descriptor.tolist())
