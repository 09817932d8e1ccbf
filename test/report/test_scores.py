import gzip

import made_up
import numpy as np
import pytest
from evo.core import metrics, sync
from evo.core.trajectory import merge
from evo.tools.file_interface import read_tum_trajectory_file

from flock_slam.model.samples import Trajectory
from flock_slam.recordings.tum import read_tum
from flock_slam.report.scores import ate, score_folder, true_positions

T_SOME = made_up.pose((0.4, -0.2, 2.0), (5.0, -3.0, 1.0))


def evo_ate(estimate, truth, with_scale):
    truth, estimate = sync.associate_trajectories(truth, estimate)
    estimate.align(truth, correct_scale=with_scale)
    error = metrics.APE(metrics.PoseRelation.translation_part)
    error.process_data((truth, estimate))
    return error.get_statistic(metrics.StatisticsType.rmse)


def test_ate_of_a_real_estimate_agrees_with_evo(data, tmp_path):
    estimate, truth = data / "odometry/MH03_vio_mono.tum", tmp_path / "truth.tum"
    truth.write_bytes(
        gzip.decompress((data / "euroc_motion/MH_03/groundtruth.tum.gz").read_bytes())
    )
    ours = ate([(read_tum(estimate), read_tum(truth))])
    theirs = read_tum_trajectory_file(estimate), read_tum_trajectory_file(truth)
    # evo takes the nearest true pose where we interpolate.
    assert ours.ate_m == pytest.approx(evo_ate(*theirs, False), abs=2e-4)
    assert ours.ate_scaled_m == pytest.approx(evo_ate(*theirs, True), abs=2e-4)


def test_a_teams_ate_is_evos_for_the_trajectories_joined(tmp_path):
    first, second = made_up.spiral(100), made_up.spiral(60, phase=9.0)
    second = Trajectory(second.stamps_ns + 10**11, second.poses)
    T_askew = T_SOME @ made_up.pose((0, 0, 0.02), (0.3, 0, 0))
    flights = {
        "a": (0, made_up.moved(first, T_SOME, 0.01, scale=1.1), first),
        "b": (0, made_up.moved(second, T_askew, 0.02, scale=1.1), second),
    }
    made_up.write_result(tmp_path, flights)
    scores = score_folder(tmp_path)
    joined = [
        merge([read_tum_trajectory_file(tmp_path / name / f"{kind}.tum") for name in "ab"])
        for kind in ("final", "truth")
    ]
    team = scores.teams[0].estimates["final"]
    assert team.ate_m == pytest.approx(evo_ate(*joined, False), abs=1e-8)
    assert team.ate_scaled_m == pytest.approx(evo_ate(*joined, True), abs=1e-8)
    assert team.ate_scaled_m > 2 * scores.agents["b"].estimates["final"].ate_scaled_m
    assert "odometry" not in scores.teams[0].estimates


def test_agents_in_different_maps_are_never_one_team(tmp_path):
    truth = made_up.spiral(100)
    near, far = made_up.moved(truth, np.eye(4), 0.001), made_up.moved(truth, T_SOME, 0.001)
    flights = {"a": (0, near, truth), "b": (4, far, truth), "c": (0, near, truth)}
    made_up.write_result(tmp_path, flights)
    scores = score_folder(tmp_path)
    assert [label for label, _ in scores.rows()] == ["a", "b", "c", "a + c"]
    assert scores.teams[0].estimates["final"].ate_m < 0.003


def test_truth_is_interpolated_but_not_across_a_drop_out_or_past_its_ends():
    truth_ms = np.array([0, 100, 200, 1200, 1300])
    poses = np.array([made_up.pose((0, 0, 0), (ms, 0, 0)) for ms in truth_ms])
    truth = Trajectory(made_up.FIRST_NS + truth_ms * 10**6, poses)
    asked_ms = np.array([-50, -5, 0, 25, 200, 205, 700, 1195, 1300, 1305, 1400])
    known, positions = true_positions(truth, made_up.FIRST_NS + asked_ms * 10**6)
    assert asked_ms[~known].tolist() == [-50, 700, 1400]
    assert positions[:, 0].tolist() == [0, 0, 25, 200, 200, 1200, 1300, 1300]
