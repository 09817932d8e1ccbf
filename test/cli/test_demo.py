import json
from itertools import combinations

import numpy as np

from flock_slam.recordings.opening import read_truth
from flock_slam.report.scores import score_folder


def test_three_uavs_start_apart_merge_and_close_a_loop(flock_slam, tmp_path):
    printed = flock_slam("demo", "--out", tmp_path).stdout
    summary = json.loads((tmp_path / "summary.json").read_text())
    starts = [read_truth(tmp_path / "recordings" / n, []).positions[0] for n in summary["agents"]]
    assert min(np.linalg.norm(a - b) for a, b in combinations(starts, 2)) > 5
    assert summary["maps"] == 1 and summary["merges"] == 2 and summary["loops"] >= 1

    (team,) = score_folder(tmp_path).teams
    assert len(team.agents) == 3
    assert team.estimates["final"].ate_m <= 0.03
    assert f"{team.estimates['final'].ate_m:.3f}" in printed
    assert printed.splitlines()[-1].endswith(str(tmp_path / "report.html"))
    assert "The images are rendered" in (tmp_path / "report.html").read_text()


def test_a_folder_that_cannot_take_the_result_is_refused_before_rendering(flock_slam, tmp_path):
    (tmp_path / "report.html").write_text("mine")
    refused = flock_slam("demo", "--out", tmp_path, check=False)
    assert refused.returncode == 1 and "report.html is in the way" in refused.stderr
    assert [path.name for path in tmp_path.iterdir()] == ["report.html"]
