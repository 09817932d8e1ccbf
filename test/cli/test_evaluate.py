import json

import made_up
import numpy as np
import pytest

from flock_slam.model.samples import Trajectory
from flock_slam.recordings.euroc import write_euroc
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
