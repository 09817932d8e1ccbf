"""`pair simulate` and `pair stereo`, on rendered images."""

import json

import numpy as np
import pytest
from typer.testing import CliRunner

from flock_slam.cli.main import app
from flock_slam.model.errors import FlockError
from flock_slam.recordings.tum import read_tum
from flock_slam.replay.stereo_recorded import read_pair_ranges


def pair(*arguments):
    result = CliRunner().invoke(app, ["pair", *map(str, arguments)], catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return result.output


@pytest.fixture(scope="module")
def flown(tmp_path_factory):
    out = tmp_path_factory.mktemp("pair")
    pair("simulate", "climb", "--duration", 3, "--record", "--out", out)
    return out


def recordings(folder, ranges=None):
    named = [f"{name}={folder / name}" for name in ("uav1", "uav2")]
    return "stereo", *named, "--ranges", ranges or folder / "ranges.csv"


def test_the_simulated_pair_starts_and_knows_its_baseline(flown):
    ends = {
        kind: [read_tum(flown / name / f"{kind}.tum").poses[-1] for name in ("uav1", "uav2")]
        for kind in ("live", "truth")
    }
    assert np.allclose(*(np.linalg.solve(*each) for each in ends.values()), atol=0.05)
    summary = json.loads((flown / "stereo.json").read_text())
    assert summary["warnings"] == [] and all(u["paired"] > 20 for u in summary["uavs"].values())
    assert sum(u["bytes_sent"] / u["duration_s"] for u in summary["uavs"].values()) < 246e3
    assert "Triangulation angle" in (flown / "report.html").read_text()


def test_its_recordings_give_the_same_poses_again(flown, tmp_path):
    pair(*recordings(flown), "--anchors", flown / "anchors.yaml", "--out", tmp_path)
    for name in ("uav1", "uav2"):
        live, again = (read_tum(folder / name / "live.tum") for folder in (flown, tmp_path))
        assert np.array_equal(live.stamps_ns, again.stamps_ns)
        assert np.allclose(live.poses, again.poses, atol=0.03)


def test_the_anchors_file_names_the_radios_and_gives_levers_and_bias(tmp_path):
    rows = "1.0,T1,T2,10.5\n1.1,T1,post,3.0\n1.2,T2,T1,20.6\n"
    (tmp_path / "r.csv").write_text("stamp,tag,other,range\n" + rows)
    tags = "tags: {T1: {agent: b, lever: [0, 0, 0.2]}, T2: a}\n"
    (tmp_path / "a.yaml").write_text(tags + "bias: {offset_m: 0.4, per_metre: 0.01}\n")
    warnings = []
    ranges, levers = read_pair_ranges(tmp_path / "r.csv", tmp_path / "a.yaml", "ab", warnings)
    assert np.allclose(ranges.metres, [10, 20]) and np.allclose(levers, [[0, 0, 0], [0, 0, 0.2]])
    assert "only the 2 ranges" in warnings[0]


@pytest.mark.parametrize(
    ("row", "words"),
    [
        ("1001.0,left,right,2.0", "its radios are left, right"),
        ("5.0,uav1,uav2,2.0", "images' clock"),
    ],
)
def test_ranges_that_cannot_serve_are_refused_with_the_cause(flown, tmp_path, row, words):
    (tmp_path / "r.csv").write_text(f"stamp,tag,other,range\n{row}\n")
    with pytest.raises(FlockError, match=words):
        pair(*recordings(flown, tmp_path / "r.csv"), "--out", tmp_path / "out")
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize("name", ["report.html", "ranges.csv"])
def test_a_file_of_the_users_is_not_written_over(tmp_path, name):
    (tmp_path / name).write_text("mine")
    with pytest.raises(FlockError, match="another --out"):
        pair("simulate", "climb", "--record", "--out", tmp_path)
    assert (tmp_path / name).read_text() == "mine"


@pytest.mark.parametrize(("text", "words"), [("angle: 5", "angle_deg"), ("angle_deg: 90", "to 30")])
def test_a_wrong_setting_is_named(tmp_path, text, words):
    (tmp_path / "pair.yaml").write_text(text)
    with pytest.raises(FlockError, match=words):
        pair("simulate", "climb", "--config", tmp_path / "pair.yaml", "--out", tmp_path / "out")
