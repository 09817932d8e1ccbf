import json

import made_up
import numpy as np
import pytest

from flock_slam.cli.evaluate import evaluate
from flock_slam.cli.fuse import fuse
from flock_slam.model.errors import RecordingError
from flock_slam.model.samples import Trajectory
from flock_slam.recordings.formats.euroc import write_euroc
from flock_slam.recordings.tum import write_tum

TRUTH = made_up.spiral(100)


@pytest.fixture
def result(tmp_path):
    """Two agents with no truth of their own, each exact alone but 0.2 m apart."""
    aside = made_up.moved(TRUTH, made_up.pose((0, 0, 0), (0.2, 0, 0)))
    made_up.write_result(tmp_path / "out", {"a": (0, TRUTH, None), "b": (0, aside, None)})
    return tmp_path / "out"


def test_truth_comes_from_a_file_or_a_recording(flock_slam, result, tmp_path):
    write_tum(tmp_path / "a.tum", TRUTH)
    write_euroc(tmp_path / "b", made_up.rig(), made_up.imu(), made_up.frames(), TRUTH)
    truths = "--truth", f"a={tmp_path / 'a.tum'}", "--truth", f"b={tmp_path / 'b'}"
    scores = json.loads(flock_slam("eval", result, *truths, "--json").stdout)
    assert scores["agents"]["b"]["odometry"]["ate_m"] == pytest.approx(0.0, abs=1e-6)
    assert scores["teams"][0]["final"]["ate_m"] == pytest.approx(0.1, abs=1e-6)
    rows = [line.split() for line in flock_slam("eval", result, *truths).stdout.splitlines()]
    assert ["team", "0", "-", "0.100", "(0.100)", "0.100", "(0.100)"] in rows


def test_nothing_to_score_is_an_error_that_says_why(flock_slam, result, tmp_path):
    write_tum(tmp_path / "late.tum", Trajectory(TRUTH.stamps_ns + np.int64(10**12), TRUTH.poses))
    for arguments, cause in [
        ([result, "--truth", f"a={tmp_path / 'late.tum'}"], "its truth covers; b has no truth"),
        ([tmp_path], "holds no summary.json"),
    ]:
        done = flock_slam("eval", *arguments, check=False)
        assert done.returncode == 1 and done.stderr.count("\n") == 1 and cause in done.stderr


def test_a_fused_pose_graph_is_scored_by_its_own_vertices(tmp_path, capsys):
    """Its odometry and ranges say 1 m a step, and its vertices 1.1."""
    lines = ["VERTEX_XY L0 0 5"] + [f"VERTEX_SE2 {10 + i} A{i} {1.1 * i} 0 0" for i in range(5)]
    lines += [f"EDGE_SE2 {11 + i} A{i} A{i + 1} 1 0 0 1e-6 0 0 1e-6 0 1e-6" for i in range(4)]
    lines += [f"EDGE_RANGE {10 + i} A{i} L0 {np.hypot(i, 5)} 0.01" for i in range(5)]
    (tmp_path / "g.pyfg").write_text("\n".join(lines))
    for truth in ([], [str(tmp_path / "g.pyfg")]):  # the second run replaces the first
        fuse([str(tmp_path / "g.pyfg")], tmp_path / "out")
        capsys.readouterr()
        evaluate(tmp_path / "out", truth, as_json=True)
        final = json.loads(capsys.readouterr().out)["agents"]["A"]["final"]
        assert final["ate_m"] == pytest.approx(0.1 * np.sqrt(2), abs=0.005)


def test_a_relative_pose_is_scored_with_no_alignment(tmp_path, capsys):
    off = made_up.pose((0, 0, np.radians(2)), (0, 0, 0.05))
    write_tum(tmp_path / "relative.tum", Trajectory(TRUTH.stamps_ns, TRUTH.poses @ off))
    with pytest.raises(RecordingError, match="B's camera in A's"):
        evaluate(tmp_path)
    write_tum(tmp_path / "relative_truth.tum", TRUTH)
    evaluate(tmp_path, as_json=True)
    score = json.loads(capsys.readouterr().out)["relative"]
    assert (score["position_rmse_m"], score["rotation_rmse_deg"]) == pytest.approx((0.05, 2.0))


def test_a_stereo_pair_is_scored_alone_and_as_a_team(result, capsys):
    (result / "summary.json").unlink()
    (result / "stereo.json").write_text('{"uavs": {"a": {}, "b": {}}}')
    write_tum(result / "a/truth.tum", TRUTH)
    evaluate(result, [f"b={result / 'a/truth.tum'}"], as_json=True)
    scores = json.loads(capsys.readouterr().out)
    assert scores["agents"]["b"]["live"]["ate_m"] == pytest.approx(0.0, abs=1e-6)
    assert scores["teams"][0]["live"]["ate_m"] == pytest.approx(0.1, abs=1e-6)
