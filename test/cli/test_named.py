from pathlib import Path

import pytest

from flock_slam.cli.named import one_each, split_name
from flock_slam.model.errors import SettingsError


def test_a_path_may_hold_an_equals_sign(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("speed=2").mkdir()
    assert split_name("speed=2") == (None, Path("speed=2"))
    assert split_name("red=speed=2") == ("red", Path("speed=2"))
    assert split_name("runs/speed=3") == (None, Path("runs/speed=3"))
    assert split_name("red=~/a.bag") == ("red", Path.home() / "a.bag")


def test_unnamed_paths_go_in_order_to_the_agents_that_have_none():
    found = one_each("--truth", ["1", "b=2", "3"], ["a", "b", "c"])
    assert found == {"a": Path("1"), "b": Path("2"), "c": Path("3")}


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["1"], "say whose"),
        (["z=1"], "agents are a, b"),
        (["a=1", "a=2"], "2 times"),
        (["a="], "no file"),
    ],
)
def test_a_path_that_fits_no_one_agent_is_refused(arguments, cause):
    with pytest.raises(SettingsError, match=cause):
        one_each("--truth", arguments, ["a", "b"])
