"""Runs in different frames are never written or scored as one."""

from dataclasses import replace

import made_up
import numpy as np

from flock_slam.model.results import MappedTrajectory, MapResult
from flock_slam.model.samples import Trajectory
from flock_slam.model.settings import Settings
from flock_slam.recordings.tum import read_tum
from flock_slam.report.scores import score_folder
from flock_slam.runtime.destination import replacing
from flock_slam.runtime.outputs import write_map, write_trajectory

TRUTH = made_up.spiral(100)


def write(folder, *runs, inherited_runs=0):
    """Each run is a map id and a slice of the truth. Maps lie 10 m apart."""
    made = []
    for run_id, (map_id, part) in enumerate(runs):
        path = Trajectory(TRUTH.stamps_ns[part], TRUTH.poses[part])
        path = made_up.moved(path, made_up.pose((0, 0, 0), (10 * map_id, 0, 0)))
        made.append(MappedTrajectory("a", run_id, map_id, np.eye(4), path, path, path))
    result = MapResult(tuple(made), np.empty((0, 3)), np.empty(0, int), (), ())
    write_trajectory(folder, "a", "truth", TRUTH)
    return write_map(folder, result, Settings(), inherited_runs=inherited_runs)


def lengths(folder):
    return {path.stem: len(read_tum(path)) for path in folder.glob("a/final*.tum")}


def test_a_run_that_did_not_merge_is_written_apart_and_not_scored(tmp_path):
    summary = write(tmp_path, (0, np.s_[:30]), (1, np.s_[30:70]), (0, np.s_[70:]))
    assert lengths(tmp_path) == {"final": 60, "final_2": 40}
    scores = score_folder(tmp_path)
    assert scores.agents["a"].estimates["final"].ate_m < 1e-6
    assert "run 2 (40 poses) did not merge" in summary["warnings"][0] == scores.notes[0]


def test_two_robots_under_one_name_are_not_woven_into_one_trajectory(tmp_path):
    summary = write(tmp_path, (0, np.s_[0:100:2]), (0, np.s_[1:61:2]))
    assert lengths(tmp_path) == {"final": 50, "final_2": 30}
    assert "overlaps another in time" in summary["warnings"][0]


def test_the_runs_of_a_saved_map_are_no_part_of_an_agent_of_the_same_name(tmp_path):
    summary = write(tmp_path, (0, np.s_[:70]), (0, np.s_[70:]), inherited_runs=1)
    assert lengths(tmp_path) == {"final": 30} and summary["keyframes"] == 100


def test_no_file_of_a_run_outlives_its_result(tmp_path):
    write(tmp_path, (0, np.s_[:70]), (1, np.s_[70:]))
    write(tmp_path, (0, np.s_[:70]), (0, np.s_[70:]))
    assert lengths(tmp_path) == {"final": 100}
    write(tmp_path, (0, np.s_[:70]), (1, np.s_[70:]))
    with replacing(tmp_path) as staging:
        write(staging, (0, np.s_[:]))
    assert lengths(tmp_path) == {"final": 100}


def test_a_refined_mounting_is_in_the_summary(tmp_path):
    result, summary = made_up.write_result(tmp_path, {"a": (0, TRUTH, None)})
    assert "T_imu_cam" not in summary["agents"]["a"]
    T_imu_cam = made_up.pose((0.1, 0.2, 0.3), (1, 2, 3))
    refined = replace(result, trajectories=(replace(result.trajectories[0], T_imu_cam=T_imu_cam),))
    written = write_map(tmp_path, refined, Settings())["agents"]["a"]["T_imu_cam"]
    np.testing.assert_allclose(written, T_imu_cam, atol=1e-9)
