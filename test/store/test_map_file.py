"""A map file gives back what was put in it, or a refusal."""

import sqlite3
import subprocess
import sys
from contextlib import closing

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays

from flock_slam.model.errors import StoreError
from flock_slam.store import map_file
from flock_slam.store.map_file import Contents, append_to_journal, read_map_file, write_map_file

quick = settings(max_examples=60, deadline=None, derandomize=True, database=None)
ANY_ARRAY = arrays(
    st.sampled_from(["<f8", "<f4", "<i4", "<u8", "u1", "?", "<U5"]), array_shapes(min_side=0)
)
SAMPLE = Contents({"a": np.arange(3000.0), "b": np.eye(4)}, [b"one" * 900, b"two"], 2, 99)


def plain(contents):
    described = {n: (a.dtype, a.shape, a.tobytes()) for n, a in contents.arrays.items()}
    return described, contents.journal, contents.inherited_runs, contents.origin


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("caf\u00e9 ?#%20") / "map.flock"


@pytest.fixture(scope="module")
def whole(path):
    write_map_file(path, SAMPLE)
    return path.read_bytes()


@quick
@given(st.dictionaries(st.text("abc._", min_size=1), ANY_ARRAY), st.lists(st.binary(), max_size=3))
def test_what_is_written_is_read(path, named, journal):
    write_map_file(path, Contents(named))
    for message in journal:
        append_to_journal(path, message)
    assert plain(read_map_file(path)) == plain(Contents(named, journal))
    assert list(path.parent.iterdir()) == [path]


def test_an_array_may_be_larger_than_a_blob(path, monkeypatch):
    monkeypatch.setattr(map_file, "_PART_BYTES", 1001)
    write_map_file(path, SAMPLE)
    assert plain(read_map_file(path)) == plain(SAMPLE)


@quick
@given(st.floats(0.0, 1.0, exclude_max=True))
def test_a_file_cut_anywhere_is_refused(path, whole, share):
    path.write_bytes(whole[: int(share * len(whole))])
    with pytest.raises(StoreError, match="cut short"):
        read_map_file(path)


@settings(quick, max_examples=400)
@given(st.integers(0, 2**32))
def test_a_changed_byte_is_refused_unless_it_held_nothing(path, whole, seed):
    random, altered = np.random.default_rng(seed), bytearray(whole)
    altered[random.choice(np.flatnonzero(altered))] ^= int(random.integers(1, 256))
    path.write_bytes(altered)
    try:
        contents = read_map_file(path)
    except StoreError:
        return
    assert plain(contents) == plain(SAMPLE)


def test_a_newer_file_asks_for_an_upgrade(path, whole):
    path.write_bytes(whole)
    with closing(sqlite3.connect(path)) as database:
        database.execute("PRAGMA user_version = 3")
    with pytest.raises(StoreError, match="format version 3.*upgrade"):
        read_map_file(path)


def test_other_things_are_named_for_what_they_are(tmp_path):
    (tmp_path / "text").write_text("no map\n" * 50)
    with closing(sqlite3.connect(tmp_path / "bag.db3")) as database:
        database.execute("CREATE TABLE topics (id)")
    for name, why in [
        ("text", "not a flock"),
        ("bag.db3", "not a flock"),
        (".", "folder"),
        ("x", "No such"),
    ]:
        with pytest.raises(StoreError, match=why):
            read_map_file(tmp_path / name)


DIES_IN_A_TRANSACTION = """
import os, sqlite3, sys
database = sqlite3.connect(sys.argv[1])
database.execute("PRAGMA cache_size = 1")
database.execute("UPDATE arrays SET data = zeroblob(500000)")
os.kill(os.getpid(), 9)
"""


def test_a_half_made_transaction_is_neither_read_nor_carried_into_the_next_file(tmp_path, whole):
    path = tmp_path / "map.flock"
    path.write_bytes(whole)
    subprocess.run([sys.executable, "-c", DIES_IN_A_TRANSACTION, path])
    torn = path.read_bytes()
    assert torn != whole and (tmp_path / "map.flock-journal").exists()
    assert plain(read_map_file(path)) == plain(SAMPLE) and path.read_bytes() == torn
    write_map_file(path, other := Contents({"c": np.ones(5)}))
    assert plain(read_map_file(path)) == plain(other) and list(tmp_path.iterdir()) == [path]
