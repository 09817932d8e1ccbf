"""What the server has acknowledged survives a kill, a full disk and a restart."""

import pickle
import resource
import signal
import subprocess
import sys
import threading
import time
from contextlib import closing, contextmanager, suppress

import numpy as np
import pytest
from keyframes import recorded, renamed

from flock_slam.model.errors import SettingsError, StoreError
from flock_slam.model.settings import ServerSettings
from flock_slam.server.server import Server
from flock_slam.store import journal
from flock_slam.store.map_file import Contents, append_to_journal, read_map_file, write_map_file
from flock_slam.store.map_store import MapStore

SETTINGS = ServerSettings()


@pytest.fixture(scope="module")
def red(data):
    return recorded(data)


@pytest.fixture(scope="module")
def blue(data):
    return recorded(data, "MH_03_flight", "blue")


def stamps_in(store):
    return store.server.save()["keyframes.stamp_ns"].tolist()


def feed(store, keyframes):
    for keyframe in keyframes:
        store.server.receive(keyframe)
    return store


@pytest.fixture(scope="module")
def saved(red, tmp_path_factory):
    path = tmp_path_factory.mktemp("saved") / "map.flock"
    feed(MapStore(SETTINGS), red).write(path)
    return path


SERVE = """
import pickle, sys
from pathlib import Path
from flock_slam.model.settings import ServerSettings
from flock_slam.store.map_store import MapStore
store = MapStore(ServerSettings(), file=Path(sys.argv[1]))
for second, keyframe in enumerate(pickle.loads(Path(sys.argv[2]).read_bytes())):
    if second >= len(store.server.save()["keyframes.run"]):
        store.server.receive(keyframe)
        print(store.server.feedback(second * 10**9)[0].acknowledged, flush=True)
        if second % 2:
            store.checkpoint()
"""


def test_killed_at_any_moment_it_restarts_with_all_that_it_acknowledged(red, tmp_path):
    file, sent = tmp_path / "map.flock", tmp_path / "keyframes"
    sent.write_bytes(pickle.dumps(red))
    for delay_s in (0.0, 0.002, 0.011, 0.03):
        command = [sys.executable, "-c", SERVE, file, sent]
        with subprocess.Popen(command, stdout=subprocess.PIPE) as server:
            lines = [server.stdout.readline(), server.stdout.readline()]
            time.sleep(delay_s)
            server.kill()
            acknowledged = int([*lines, *server.stdout][-1])
        kept = stamps_in(MapStore(SETTINGS, start=file))
        assert len(kept) >= acknowledged and kept == [each.stamp_ns for each in red[: len(kept)]]
    with closing(feed(MapStore(SETTINGS, file=file), red)) as store:
        (run,) = store.result().trajectories
    (unbroken,) = feed(MapStore(SETTINGS), red).result().trajectories
    assert np.array_equal(run.frames.stamps_ns, unbroken.frames.stamps_ns)
    np.testing.assert_allclose(run.frames.poses, unbroken.frames.poses, atol=0.01)


@contextmanager
def files_of_at_most(size):
    """As a full disk does, this makes writes fail part of the way through."""
    limits, handler = resource.getrlimit(resource.RLIMIT_FSIZE), signal.getsignal(signal.SIGXFSZ)
    signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, limits[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
        signal.signal(signal.SIGXFSZ, handler)


def test_a_full_disk_is_reported_and_what_was_stored_stays_whole(red, saved, tmp_path):
    file = tmp_path / "map.flock"
    with closing(feed(MapStore(SETTINGS, file=file), red[:5])) as store:
        with files_of_at_most(file.stat().st_size + 1000):
            with pytest.raises(StoreError, match="disk is full"):
                feed(store, red[5:])
            with pytest.raises(StoreError, match="disk is full"):
                store.checkpoint()
        assert store.server.feedback(0)[0].acknowledged == 5
        assert len(stamps_in(MapStore(SETTINGS, start=file))) == 5
        assert list(tmp_path.iterdir()) == [file]
        feed(store, red)
    after, unbroken = (MapStore(SETTINGS, start=each).server.save() for each in (file, saved))
    assert np.array_equal(after["features.point"], unbroken["features.point"])
    np.testing.assert_allclose(after["points.position"], unbroken["points.position"])


def test_a_restored_map_is_the_map_that_was_saved(red):
    first = feed(MapStore(SETTINGS), [*red, *renamed(red[:8], agent="green")]).server
    second = Server(SETTINGS)
    second.restore(first.save())
    for name, column in first.save().items():
        if column.dtype.kind == "f":
            np.testing.assert_allclose(second.save()[name], column, atol=1e-12)
        else:
            assert np.array_equal(second.save()[name], column), name
    before, after = first.result(), second.result()
    assert len(before.points) > 0 and np.array_equal(before.points, after.points)
    assert len(before.merges) == len(after.merges) == 1
    for a, b in zip(before.trajectories, after.trajectories, strict=True):
        np.testing.assert_allclose(a.frames.poses, b.frames.poses, atol=1e-9)


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("features.point", 10**6),
        ("features.point", 0),
        ("features.earlier", -2),
        ("features.keyframe", 3),
        ("keyframes.run", 1),
        ("keyframes.stamp_ns", 0),
        ("keyframes.map_from_imu", 0.0),
        ("points.position", np.nan),
        ("runs.intrinsics", 0.0),
        ("runs.camera_model", "pinhead"),
    ],
)
def test_a_map_that_contradicts_itself_is_refused(saved, tmp_path, name, value):
    arrays = read_map_file(saved).arrays
    arrays[name][-2:] = value
    write_map_file(tmp_path / "map.flock", Contents(arrays))
    with pytest.raises(StoreError, match="damaged"):
        MapStore(SETTINGS, start=tmp_path / "map.flock")


def test_the_journal_of_another_release_is_not_misread(saved, tmp_path):
    write_map_file(file := tmp_path / "map.flock", read_map_file(saved))
    append_to_journal(file, b"\xc8\x01")
    with pytest.raises(StoreError, match="not closed.*protocol version 200"):
        MapStore(SETTINGS, start=file)


def test_the_same_command_restarts_a_server_that_began_from_a_saved_map(saved, blue, red, tmp_path):
    before, file = saved.read_bytes(), tmp_path / "map.flock"
    feed(MapStore(SETTINGS, saved, file=file), blue[:6]).close()
    with closing(MapStore(SETTINGS, saved, file=file)) as again:
        assert again.inherited_runs == 1 and len(stamps_in(again)) == len(red) + 6
    assert saved.read_bytes() == before
    with pytest.raises(SettingsError, match="another map"):  # it would lose the six
        MapStore(SETTINGS, saved, localize_only=True, file=file)


def test_a_map_in_the_way_is_never_overwritten(saved, blue, tmp_path):
    first = feed(MapStore(SETTINGS, file=tmp_path / "map.flock"), blue[:2])
    with closing(first), pytest.raises(StoreError, match="another server"):
        MapStore(SETTINGS, file=tmp_path / "map.flock")
    with pytest.raises(SettingsError, match="another map"):
        MapStore(SETTINGS, saved, file=tmp_path / "map.flock")
    with pytest.raises(SettingsError, match="never altered"):
        MapStore(SETTINGS, saved, file=saved)


def test_in_the_background_only_what_is_on_disk_is_acknowledged(red, tmp_path, monkeypatch):
    file, disk_is_free = tmp_path / "map.flock", threading.Event()
    with closing(feed(MapStore(SETTINGS, file=file, background=True), red[:3])) as store:
        store.checkpoint()
        append = journal.append_all_to_journal
        monkeypatch.setattr(
            journal, "append_all_to_journal", lambda *given: disk_is_free.wait() and append(*given)
        )
        try:
            assert len(stamps_in(feed(store, red[3:6]))) == 6
            assert store.feedback(0)[0].acknowledged == 3
            assert len(stamps_in(MapStore(SETTINGS, start=file))) == 3
        finally:
            disk_is_free.set()
    assert len(stamps_in(MapStore(SETTINGS, start=file))) == 6


def test_in_the_background_a_full_disk_refuses_keyframes_until_there_is_room(red, tmp_path):
    file = tmp_path / "map.flock"
    with closing(feed(MapStore(SETTINGS, file=file, background=True), red[:3])) as store:
        store.checkpoint()
        with files_of_at_most(20_000):
            with pytest.raises(StoreError, match="disk is full"):
                feed(store, red[3:4]).checkpoint()
            with pytest.raises(StoreError, match="disk is full"):
                feed(store, red[4:5])
            assert store.feedback(0)[0].acknowledged == 3
        with suppress(StoreError):  # what is left to say of the failure
            store.checkpoint()
        feed(store, red[4:6]).checkpoint()
        assert store.feedback(10**9)[0].acknowledged == 6
    assert len(stamps_in(MapStore(SETTINGS, start=file))) == 6
