import shutil
import signal

import made_up
import pytest

from flock_slam.model.errors import SettingsError
from flock_slam.runtime.destination import check_destination, replacing


def write(folder, *names, truth=True):
    poses = made_up.spiral()
    with replacing(folder) as staging:
        made_up.write_result(staging, dict.fromkeys(names, (0, poses, poses if truth else None)))


def test_a_new_result_removes_the_old_ones_files_and_no_others(tmp_path):
    write(tmp_path / "out", "gone", "annotated", "stays")
    write(tmp_path / "fresh", "stays", truth=False)
    theirs = ["notes.txt", "annotated/plot.png", "recordings/gone/final.tum", "other/final.tum"]
    for folder in (tmp_path / "out", tmp_path / "fresh"):
        for name in theirs:
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            (folder / name).write_text("mine")
    write(tmp_path / "out", "stays", truth=False)
    assert made_up.contents(tmp_path / "out") == made_up.contents(tmp_path / "fresh")


@pytest.mark.parametrize("failure", [OSError(28, "No space left on device"), KeyboardInterrupt()])
def test_a_failure_while_writing_leaves_the_earlier_result(tmp_path, failure):
    write(tmp_path, "a")
    before = made_up.contents(tmp_path)
    with pytest.raises(type(failure)), replacing(tmp_path) as staging:
        made_up.write_result(staging, {"b": (0, made_up.spiral(), None)})
        raise failure
    assert made_up.contents(tmp_path) == before


def test_ctrl_c_while_files_move_waits_until_all_have(tmp_path, monkeypatch):
    write(tmp_path / "out", "a")
    write(tmp_path / "fresh", "b")
    move = shutil.move
    monkeypatch.setattr(shutil, "move", lambda *a: (signal.raise_signal(signal.SIGINT), move(*a)))
    before = signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job has none
    try:
        with pytest.raises(KeyboardInterrupt):
            write(tmp_path / "out", "b")
    finally:
        signal.signal(signal.SIGINT, before)
    assert made_up.contents(tmp_path / "out") == made_up.contents(tmp_path / "fresh")


@pytest.mark.parametrize("name", ["settings.yaml", "summary.json", "a", "a/odometry.tum"])
def test_a_users_file_is_never_overwritten(tmp_path, name):
    (tmp_path / name).parent.mkdir(exist_ok=True)
    (tmp_path / name).write_text("{}")
    with pytest.raises(SettingsError, match=f"{name} is in the way"):
        check_destination(tmp_path, {"a": True})


def test_a_file_cannot_be_the_folder(tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(SettingsError, match="file is not a folder"):
        check_destination(tmp_path / "file/out", {"a": True})
