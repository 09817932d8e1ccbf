"""Each program in examples/, run as a user would run it, against the simulator's truth."""

import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from interface.results import SCENARIO

from flock_slam import Trajectory, open_map
from flock_slam.geometry.lie import transform
from flock_slam.recordings.opening import read_truth
from flock_slam.recordings.tum import read_tum
from flock_slam.report.scores import ate

EXAMPLES = Path(__file__).parents[1] / "examples"


def run(example, *arguments):
    command = [sys.executable, EXAMPLES / f"{example}.py", *arguments]
    done = subprocess.run(command, capture_output=True, text=True, timeout=600)
    assert done.returncode == 0, done.stderr
    return done


@pytest.fixture(scope="module")
def flights(flock_slam, tmp_path_factory):
    folder = tmp_path_factory.mktemp("flights")
    flock_slam("simulate", SCENARIO, "--jpeg", "--out", folder)
    return folder / "alpha", folder / "bravo"


def test_each_is_short_and_has_a_test_and_a_place_in_the_manual():
    manual = (EXAMPLES.parent / "docs/python.md").read_text()
    for path in EXAMPLES.glob("*.py"):
        assert len(path.read_text().splitlines()) < 40
        assert f'run("{path.stem}"' in Path(__file__).read_text() and path.name in manual


def test_odometry_follows_the_truth(flights):
    rows = [line.split() for line in run("odometry", flights[0]).stdout.splitlines()]
    stamps_ns, positions = np.array([int(row[0]) for row in rows]), np.array(rows, float)[:, 1:]
    poses = transform(np.tile(np.eye(3), (len(rows), 1, 1)), positions)
    error = ate([(Trajectory(stamps_ns, poses), read_truth(flights[0], []))])
    assert len(rows) > 20 and error.ate_m < 0.05


def test_the_team_ends_in_one_map_as_far_apart_as_it_truly_is(flights):
    rows = [line.split() for line in run("team", *flights).stdout.splitlines()]
    assert sorted(row[0] for row in rows) == ["uav0", "uav1"] and rows[0][4] == rows[1][4]
    ends = np.array([row[-3:] for row in rows], float)
    true = [read_truth(flight, []).positions[-1] for flight in flights]
    assert np.linalg.norm(ends[0] - ends[1]) == pytest.approx(
        np.linalg.norm(true[0] - true[1]), abs=0.1
    )


def test_a_replay_logs_and_leaves_a_map_that_reads_as_its_result(flights, tmp_path):
    done = run("replay", tmp_path, *flights)
    errors_m = [float(each) for each in re.findall(r"ATE of (\S+) m", done.stdout)]
    assert len(errors_m) == 2 and max(errors_m) < 0.05
    assert f"INFO flock_slam: the result is in {tmp_path}" in done.stderr
    final, saved = read_tum(tmp_path / "agent1/final.tum"), open_map(tmp_path)
    assert np.allclose(saved.trajectories["agent1"].poses, final.poses, atol=1e-4)


def test_read_map_measures_the_flights_of_a_saved_map():
    folder = Path(__file__).parent / "store/version_1"
    printed = run("read_map", folder / "map.flock").stdout
    flown_m = float(re.search(r"alpha flew (\S+) m", printed)[1])
    truth, stamps_ns = (
        read_tum(folder / "alpha_truth.tum"),
        open_map(folder).trajectories["alpha"].stamps_ns,
    )
    flown = truth.positions[(truth.stamps_ns >= stamps_ns[0]) & (truth.stamps_ns <= stamps_ns[-1])]
    assert flown_m == pytest.approx(np.linalg.norm(np.diff(flown, axis=0), axis=1).sum(), abs=0.1)
    assert "1 merge(s)" in printed
