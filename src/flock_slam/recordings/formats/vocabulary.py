"""ORB vocabularies of DBoW2 and DBoW3: ORB-SLAM's text file, or OpenCV's YAML.

The text has a header of four integers, then for each of nodes 1, 2, ... a line with its parent,
whether it is a leaf, the 32 bytes of its descriptor, and its weight. The YAML lists `nodes` by id
in any order, then the leaves as `words`. Neither goes through a general parser, which would take
minutes over a million words.
"""

import codecs
import gzip
import io
import re
import tarfile
import zlib
from collections.abc import Iterable
from pathlib import Path

import numpy as np
from numpy.typing import DTypeLike

from flock_slam.geometry.arrays import Array
from flock_slam.model.errors import SettingsError
from flock_slam.model.messages import DESCRIPTOR_BYTES
from flock_slam.model.vocabulary import Vocabulary

LARGEST_BYTES = 1_000_000_000  # unpacked; a million words in YAML take a quarter of that
_GZIP_MARK, _TAR_MARK, _TAR_MARK_AT = b"\x1f\x8b", b"ustar", 257
_DBOW3_BINARY_MARK = (88877711233).to_bytes(8, "little")
_HEAD_BYTES = 4096
_TEXT_HEADER = re.compile(rb"\s*(?:\d+[ \t]+){3}\d+[ \t\r]*\n")
_YAML_NODE = re.compile(
    rb"nodeId:\s*(\d+)[,\s]+parentId:\s*(\d+)[,\s]+weight:\s*([^,\s]+)[,\s]+"
    rb'descriptor:\s*"?(?:dbw3 )?([^"}]+)["}]'  # OpenCV leaves DBoW3's without quotes
)
_DBOW3_TYPE = [b"0", b"%d" % DESCRIPTOR_BYTES]  # OpenCV's code for bytes, and their count
_COPY_AGAIN = "the file is cut short or damaged; copy it again"


def read_vocabulary(path: Path) -> Vocabulary:
    """The file may be gzipped, or be the one file in a tar archive, as ORB-SLAM ships it."""
    data = _unpacked(Path(path)).removeprefix(codecs.BOM_UTF8)
    if header := _TEXT_HEADER.match(data[:_HEAD_BYTES]):
        return _from_text(path, data, header.end())
    if re.search(rb"\bnodes:", data[:_HEAD_BYTES]):
        return _from_yaml(path, data)
    if data.startswith(_DBOW3_BINARY_MARK):
        raise SettingsError(
            f"{path} is in DBoW3's binary format; have DBoW3 save it under a name ending in .yml.gz"
        )
    if data.startswith(b"version https://git-lfs"):
        raise SettingsError(f"{path} is only a Git LFS pointer; fetch the file with git lfs pull")
    raise SettingsError(
        f"{path} is not a vocabulary; give ORBvoc.txt, or a YAML file saved by DBoW2 or DBoW3"
    )


def _unpacked(path: Path) -> bytes:
    try:
        with open(path, "rb") as file:
            source = gzip.GzipFile(fileobj=file) if file.peek(2).startswith(_GZIP_MARK) else file
            whole = io.BytesIO()
            while whole.tell() <= LARGEST_BYTES and (piece := source.read(1 << 20)):
                whole.write(piece)
        data = whole.getvalue()
        if len(data) > LARGEST_BYTES:
            raise SettingsError(f"{path} is past {LARGEST_BYTES:,} bytes; is it a vocabulary?")
        if not data.startswith(_TAR_MARK, _TAR_MARK_AT):
            return data
        with tarfile.open(fileobj=io.BytesIO(data), mode="r:") as archive:
            files = [m for m in archive if m.isfile() and not Path(m.name).name.startswith("._")]
    except FileNotFoundError:
        raise SettingsError(f"{path}: no such vocabulary file") from None
    except (EOFError, zlib.error, gzip.BadGzipFile, tarfile.TarError):
        raise SettingsError(f"{path} cannot be unpacked: {_COPY_AGAIN}") from None
    except OSError as error:
        raise SettingsError(f"{path} cannot be read: {error.strerror}") from None
    if len(files) != 1:
        raise SettingsError(f"{path} holds {len(files)} files; unpack it, and name the vocabulary")
    return data[files[0].offset_data : files[0].offset_data + files[0].size]


def _from_text(path: Path, data: bytes, start: int) -> Vocabulary:
    lines = io.BytesIO(data)
    lines.seek(start)
    first = data[start : start + 16 * _HEAD_BYTES].lstrip().partition(b"\n")[0]
    _check_width(path, len(first.split()) - 3)
    layout = [("parent", "i8"), ("leaf", "i8"), ("bytes", "i4", DESCRIPTOR_BYTES), ("weight", "f8")]
    nodes = _rows(path, lines, layout)
    vocabulary = _tree(path, nodes)
    if not np.array_equal(vocabulary.is_leaf[1:], nodes["leaf"] > 0):
        raise SettingsError(f"{path} lacks some of its nodes: {_COPY_AGAIN}")
    return vocabulary


def _from_yaml(path: Path, data: bytes) -> Vocabulary:
    first = _YAML_NODE.search(data)
    values = first[4].split() if first else []
    typed = len(values) == DESCRIPTOR_BYTES + 2 and values[:2] == _DBOW3_TYPE
    _check_width(path, len(values) - 2 * typed)
    layout = [("id", "i8"), ("parent", "i8"), ("weight", "f8"), ("bytes", "i4", len(values))]
    lines = (b" ".join(node.groups()) for node in _YAML_NODE.finditer(data))
    nodes = _rows(path, (line.replace(b"\n", b" ").replace(b"\r", b"") for line in lines), layout)
    nodes = nodes[np.argsort(nodes["id"])]
    if not np.array_equal(nodes["id"], np.arange(1, data.count(b"parentId:") + 1)):
        raise SettingsError(f"{path} lacks some of its nodes: {_COPY_AGAIN}")
    vocabulary = _tree(path, nodes)
    if np.count_nonzero(vocabulary.is_leaf) != data.count(b"wordId:"):
        raise SettingsError(f"{path} lacks some of its words: {_COPY_AGAIN}")
    return vocabulary


def _check_width(path: Path, count: int) -> None:
    if count <= 0:
        raise SettingsError(f"{path} has no nodes: {_COPY_AGAIN}")
    if count != DESCRIPTOR_BYTES:
        raise SettingsError(
            f"{path}: its descriptors have {count} value(s), where ORB's have {DESCRIPTOR_BYTES}; "
            "give a vocabulary of ORB"
        )


def _rows(path: Path, lines: Iterable[bytes], layout: DTypeLike) -> Array:
    try:
        return np.loadtxt(lines, layout, comments=None, ndmin=1, encoding="latin-1")
    except ValueError as error:
        where = re.search(r"at row (\d+)", str(error))
        node = f"the node near number {where[1]}" if where else "a node"
        raise SettingsError(
            f"{path}: {node} is not {DESCRIPTOR_BYTES} whole bytes with a parent and a weight; "
            "give an undamaged vocabulary of ORB"
        ) from None


def _tree(path: Path, nodes: Array) -> Vocabulary:
    parents, weights = nodes["parent"], nodes["weight"]
    descriptors = nodes["bytes"][:, -DESCRIPTOR_BYTES:]
    faults = {
        # DBoW numbers a node after its parent, and so the nodes cannot form a cycle.
        "a parent that does not come before it": (parents < 0) | (parents > np.arange(len(nodes))),
        "a byte outside 0 to 255": (descriptors.min(axis=1) < 0) | (descriptors.max(axis=1) > 255),
        "a weight that is negative or not finite": ~(np.isfinite(weights) & (weights >= 0)),
    }
    for fault, faulty in faults.items():
        if faulty.any():
            raise SettingsError(
                f"{path}: node {faulty.argmax() + 1} has {fault}; give an undamaged vocabulary"
            )
    vocabulary = Vocabulary.of(parents, descriptors.astype(np.uint8), weights)
    if not vocabulary.weights[vocabulary.is_leaf].any():
        raise SettingsError(f"{path}: no word has any weight; train it on more than one image")
    return vocabulary
