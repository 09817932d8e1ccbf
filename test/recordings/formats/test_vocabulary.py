import gzip
import tarfile
from dataclasses import replace

import cv2
import numpy as np
import pytest
from vocabularies import text_of, train, write_yaml

from flock_slam.geometry.matching import packed
from flock_slam.model.errors import SettingsError
from flock_slam.recordings.formats import vocabulary as reader
from flock_slam.recordings.formats.vocabulary import read_vocabulary

RANDOM = np.random.default_rng(1).integers(0, 256, (21, 12, 32), np.uint8)
TREE = train(RANDOM[1:], 4, 4)
TEXT = text_of(TREE)


def leaf_by_hand(descriptor, node=0):
    rows = np.flatnonzero(TREE.parents == node)
    if not len(rows):
        return node
    row = min(rows, key=lambda each: cv2.norm(descriptor, TREE.descriptors[each], cv2.NORM_HAMMING))
    return leaf_by_hand(descriptor, row + 1)


def write_archive(path):
    path.with_name("ORBvoc.txt").write_text(TEXT)
    with tarfile.open(path, "w:gz") as archive:
        archive.add(path.with_name("ORBvoc.txt"), "ORBvoc.txt")


WRITERS = {
    "ORBvoc.txt": lambda path: path.write_text(TEXT),
    "windows.txt": lambda path: path.write_text(TEXT + "\n", "utf-8-sig", newline="\r\n"),
    "ORBvoc.txt.gz": lambda path: path.write_bytes(gzip.compress(TEXT.encode())),
    "ORBvoc.txt.tar.gz": write_archive,
    "dbow2.yml": lambda path: write_yaml(path, TREE),
    "dbow2.yml.gz": lambda path: write_yaml(path, TREE),
    "dbow3.yml.gz": lambda path: write_yaml(path, TREE, "dbw3 0 32 "),
    "early_dbow3.yml": lambda path: write_yaml(path, TREE, "0 32 "),
}


@pytest.mark.parametrize("name", WRITERS)
def test_every_format_gives_the_words_and_weights_of_the_tree(name, tmp_path):
    WRITERS[name](tmp_path / name)
    vocabulary = read_vocabulary(tmp_path / name)
    descriptors = RANDOM[:4].reshape(-1, 32)
    leaves = vocabulary.leaves_of(packed(descriptors))
    assert leaves.tolist() == list(map(leaf_by_hand, descriptors))
    assert vocabulary.weights[leaves] == pytest.approx(TREE.weights[leaves - 1], rel=1e-5)


def with_line(index, change):
    lines = TEXT.splitlines()
    lines[index] = " ".join(change(lines[index].split()))
    return "\n".join(lines).encode()


@pytest.mark.parametrize(
    ("contents", "complaint"),
    [
        (b"", "is not a vocabulary"),
        (b"%YAML:1.0\nfx: 458.6\n", "is not a vocabulary"),
        (b"10 6  0 0\n", "has no nodes"),
        (b"version https://git-lfs.github.com/spec/v1\n", "git lfs pull"),
        ((88877711233).to_bytes(8, "little") + bytes(50), "binary format"),
        (gzip.compress(TEXT.encode())[:-99], "cannot be unpacked"),
        (TEXT.encode()[:-30], "is not 32 whole bytes"),
        ("".join(TEXT.splitlines(True)[:40]).encode(), "lacks some of its nodes"),
        (text_of(replace(TREE, descriptors=np.tile(TREE.descriptors, 2))).encode(), "64 value"),
        (text_of(replace(TREE, weights=0 * TREE.weights)).encode(), "no word has any weight"),
        (with_line(3, lambda words: ["3", *words[1:]]), "node 3 has a parent"),
        (with_line(5, lambda words: [*words[:9], "256", *words[10:]]), "node 5 has a byte"),
        (with_line(7, lambda words: [*words[:-1], "nan"]), "node 7 has a weight"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_file_that_will_not_do_is_refused_with_the_reason(contents, complaint, tmp_path):
    (tmp_path / "file").write_bytes(contents)
    with pytest.raises(SettingsError, match=complaint):
        read_vocabulary(tmp_path / "file")


@pytest.mark.parametrize("share", [0.002, 0.3, 0.6, 0.99])
def test_yaml_cut_short_is_refused(share, tmp_path):
    write_yaml(path := tmp_path / "cut.yml", TREE)
    path.write_bytes(path.read_bytes()[: int(share * path.stat().st_size)])
    with pytest.raises(SettingsError, match="cut short"):
        read_vocabulary(path)


def test_a_missing_file_a_folder_and_an_endless_file_are_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(reader, "LARGEST_BYTES", 1000)
    (tmp_path / "large").write_bytes(gzip.compress(bytes(2000)))
    for name, complaint in (("absent", "no such"), ("", "cannot be read"), ("large", "past 1,000")):
        with pytest.raises(SettingsError, match=complaint):
            read_vocabulary(tmp_path / name)
