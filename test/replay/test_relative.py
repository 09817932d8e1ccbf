"""Which images are played together, and what is written."""

import json
from dataclasses import replace
from pathlib import Path

import made_up
import numpy as np
import pytest
from two_views import beside, estimate, swinging, views

from flock_slam.model.errors import FlockError
from flock_slam.model.rig import Rig
from flock_slam.model.samples import Trajectory
from flock_slam.model.settings import AgentSettings
from flock_slam.recordings.recording import Recording
from flock_slam.replay.relative import fly_pair, side_by_side
from flock_slam.report.relative_log import RelativeLog, trajectory_of
from flock_slam.runtime.relative_outputs import check_folder, write_result


def recording(first_s, seconds):
    stamps_ns = made_up.FIRST_NS + round(first_s * 1e9) + 50_000_000 * np.arange(20 * seconds)

    def blank(stamps_ns):
        yield from np.zeros((len(stamps_ns), 64, 96), np.uint8)

    return Recording(Path("flight"), made_up.rig(), made_up.imu(), stamps_ns, None, blank)


@pytest.mark.parametrize(
    "b_first_s, offset_s, start_s, b_plays_from_s, ahead_s",
    [
        (0, 1, 0, 1, 1),
        (0, 1, 3, 4, 1),
        (0, -2, 0, 0, -2),
        (5, 1, 0, 5, 1),  # a camera that was switched on later
        (30, 31, 0, 31, 31),  # another part of the same flight
        (9000, 1, 0, 9001, 9001),  # another day's
    ],
)
def test_b_starts_the_offset_ahead_of_a(b_first_s, offset_s, start_s, b_plays_from_s, ahead_s):
    _, b, offset_ns = side_by_side(recording(0, 10), recording(b_first_s, 10), offset_s, start_s)
    assert b.frame_stamps_ns[0] - made_up.FIRST_NS == b_plays_from_s * 10**9
    assert offset_ns == ahead_s * 10**9 and bool(b.warnings) == (b_first_s == 9000)


@pytest.mark.parametrize("offset_s", [10.5, -10.5, np.nan, 1e30])
def test_an_offset_that_leaves_nothing_is_refused(offset_s):
    with pytest.raises(FlockError, match="--offset"):
        side_by_side(recording(0, 10), recording(0, 10), offset_s)


def test_a_camera_alone_is_refused():
    alone = replace(recording(0, 1), rig=Rig.camera_only(made_up.rig().cameras[0].camera))
    with pytest.raises(FlockError, match="has no IMU"):
        side_by_side(recording(0, 1), alone, 0.0)


def test_blank_images_end_in_an_error_that_names_the_uav():
    with pytest.raises(FlockError, match="A's odometry never started in 20 images"):
        fly_pair(recording(0, 1), recording(0, 1), 0, AgentSettings())


def test_a_result_is_scored_from_convergence_and_replaces_only_its_own_kind(tmp_path):
    poses = estimate(views(swinging, 3, 0), views(beside, 3, 1))[0]
    path = trajectory_of(poses)
    true = made_up.pose((0, 0, 0), (0.03, 0, 0.04)) @ path.poses @ made_up.pose((0, 0.01, 0), 0)
    true[:20, 0, 3] += 1.0
    log = RelativeLog(("a", "b"), 0.0, poses[0].stamp_ns, 3.0, poses, pairs=60, cpu_ms={"link": 1})
    log.starts, log.truth = [(log.first_ns, "the views overlap")], Trajectory(path.stamps_ns, true)
    score = write_result(tmp_path, log)["score"]
    expected = {"converged_s": 1.0, "position_rmse_m": 0.05, "rotation_rmse_deg": np.degrees(0.01)}
    assert {key: score[key] for key in expected} == pytest.approx(expected)

    check_folder(tmp_path)
    write_result(tmp_path, replace(log, truth=None))
    assert json.loads((tmp_path / "relative.json").read_text())["score"] is None
    assert not (tmp_path / "relative_truth.tum").exists()
    (tmp_path / "relative.json").unlink()
    with pytest.raises(FlockError, match="is in the way"):
        check_folder(tmp_path)
