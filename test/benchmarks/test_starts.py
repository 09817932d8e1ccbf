from argparse import Namespace
from pathlib import Path

import numpy as np
import pytest

from flock_slam.recordings.opening import open_recording
from flock_slam.replay.run import Flight, run_team


@pytest.fixture(autouse=True)
def _benchmarks(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).resolve().parents[2] / "benchmarks")


def test_a_start_scores_as_a_run_from_there_does(data, tmp_path):
    import starts

    path = data / "euroc/MH_03_flight"
    options = Namespace(calibration=[], no_imu=False, config=None, starts=[2], duration=4)
    (start,) = starts.starts_of(path, options)
    flight = Flight("uav", open_recording(path, start_s=2, duration_s=4))
    run = run_team([flight], tmp_path, use_server=False).scores.agents["uav"]
    assert start.ate_m == pytest.approx(run.estimates["odometry"].ate_m, abs=1e-6)
    assert starts.row("a", [start, starts.Start(None, 0.0, 0), start])[1] == f"{start.ate_m:.3f}"


def test_a_clip_has_the_images_between_its_stamps_and_the_imu_around_them(data, tmp_path):
    import clips

    source = data / "euroc/V1_01_short"
    stamps_ns = open_recording(source).frame_stamps_ns[20:31]
    clips.cut_clip(clips.Clip("V1_01", tuple(stamps_ns[[0, -1]])), source, tmp_path / "clip")
    clip = open_recording(tmp_path / "clip")
    assert np.array_equal([frame.stamp_ns for frame in clip.frames()], stamps_ns)
    assert 490 < len(clip.imu) < 510 and clip.truth is not None
    with pytest.raises(clips.RecordingError, match="does not cover"):
        clips.cut_clip(clips.CLIPS["V1_01_still"], source, tmp_path / "other")
    assert [path.name for path in tmp_path.iterdir()] == ["clip"]


def test_the_clips_stamps_are_those_of_the_test_data(data):
    import clips

    for name, clip in clips.CLIPS.items():
        rows = np.loadtxt(
            data / "euroc" / name / "mav0/cam0/data.csv", int, delimiter=",", usecols=0
        )
        assert tuple(rows[[0, -1]]) == clip.cam0_ns


def test_the_yardstick_follows_a_shifted_image(data):
    import yardstick

    image = next(open_recording(data / "euroc/V1_01_still").frames()).image
    tracker = yardstick.PlainTracker()
    tracker.step(image[:, 10:-10].copy())
    first = tracker.corners[0]
    tracker.step(image[:, 7:-13].copy())
    assert np.allclose(tracker.corners[0], first + (3, 0), atol=0.1)
