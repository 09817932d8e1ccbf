import shutil
from dataclasses import replace

import made_up
import numpy as np
import pytest
import yaml

from flock_slam.model.errors import CalibrationError, FlockError, RecordingError
from flock_slam.model.samples import Frame
from flock_slam.recordings.calibration import write_kalibr
from flock_slam.recordings.formats.bag_writer import write_bag
from flock_slam.recordings.formats.euroc import write_euroc
from flock_slam.recordings.opening import open_recording, read_truth

RIG, IMU, FRAMES, TRUTH = made_up.rig(), made_up.imu(), made_up.frames(), made_up.spiral()


@pytest.fixture
def folder(tmp_path):
    write_euroc(tmp_path / "vol d'été", RIG, IMU, FRAMES, TRUTH)
    return tmp_path / "vol d'été"


def assert_is_the_flight(recording, frames=FRAMES):
    found = list(recording.frames())
    assert [frame.stamp_ns for frame in found] == [frame.stamp_ns for frame in frames]
    assert np.array_equal([frame.image for frame in found], [frame.image for frame in frames])
    assert np.array_equal(recording.imu.stamps_ns, IMU.stamps_ns)
    assert np.array_equal([recording.imu.gyro, recording.imu.accel], [IMU.gyro, IMU.accel])
    assert np.array_equal(recording.truth.stamps_ns, TRUTH.stamps_ns)
    np.testing.assert_allclose(recording.truth.poses, TRUTH.poses, atol=1e-12)
    assert recording.rig.cameras[0].time_offset_s == RIG.cameras[0].time_offset_s


def test_a_real_flight_is_read_as_its_files_say(data):
    recording = open_recording(data / "euroc/MH_01_flight")
    assert recording.frame_stamps_ns[1] == 1403636623913555456
    assert recording.imu.stamps_ns[1] == 1403636622868555520
    assert recording.imu.gyro[1, 0] == 0.013962634 and recording.imu.accel[1, 0] == 9.9455775417
    # The IMU's x axis is nearly upright, which holds only if the quaternion is read w first.
    up = recording.truth.poses[0, 2, :3]
    assert up @ recording.imu.accel[:100].mean(axis=0) > 9.6
    assert next(recording.frames()).image.shape == (480, 752) and not recording.warnings


@pytest.mark.parametrize("inner", ["", "mav0"])
def test_a_folder_opens_with_or_without_mav0(folder, inner):
    assert_is_the_flight(open_recording(folder / inner))


@pytest.mark.parametrize(
    ("storage", "name", "inner", "image_format"),
    [
        ("ros1", "a.bag", "", None),
        ("ros1", "a.bag", "", "png"),
        ("sqlite3", "a", "", None),
        ("sqlite3", "a", "a.db3", "png"),
        ("mcap", "a", "", None),
        ("mcap", "a", "a.mcap", None),
        ("mcap", "a", "metadata.yaml", "png"),
    ],
)
def test_a_bag_gives_back_the_flight(tmp_path, storage, name, inner, image_format):
    write_bag(tmp_path / name, IMU, FRAMES, TRUTH, storage, image_format=image_format)
    assert_is_the_flight(open_recording(tmp_path / name / inner, write_kalibr(RIG, tmp_path)))
    np.testing.assert_allclose(read_truth(tmp_path / name, []).poses, TRUTH.poses, atol=1e-12)


@pytest.mark.parametrize(("storage", "name"), [("ros1", "a.bag"), ("mcap", "a")])
def test_camera_info_gives_the_intrinsics_that_no_file_does(tmp_path, storage, name):
    camera = RIG.cameras[0].camera
    write_bag(tmp_path / name, IMU, FRAMES, storage=storage, camera=camera)
    (tmp_path / "mount.yaml").write_text(yaml.safe_dump({"T_imu_cam": np.eye(4).tolist()}))
    found = open_recording(tmp_path / name, [tmp_path / "mount.yaml"]).rig.cameras[0].camera
    assert found == replace(camera, distortion=(*camera.distortion, 0.0))


def test_swapped_and_repeated_images_in_a_bag_come_out_in_order(tmp_path):
    jumbled = [*FRAMES[:5], FRAMES[6], FRAMES[5], FRAMES[6], *FRAMES[7:]]
    write_bag(tmp_path / "a", IMU, jumbled, TRUTH)
    recording = open_recording(tmp_path / "a", write_kalibr(RIG, tmp_path))
    assert_is_the_flight(recording)
    assert "repeated stamp" in recording.warnings[0]


@pytest.mark.parametrize(
    ("storage", "name", "file"),
    [("ros1", "a.bag", "a.bag"), ("sqlite3", "a", "a/a.db3"), ("mcap", "a", "a/a.mcap")],
)
def test_a_cut_off_bag_is_refused_with_the_repair(tmp_path, storage, name, file):
    write_bag(tmp_path / name, IMU, FRAMES, storage=storage)
    (tmp_path / file).write_bytes((tmp_path / file).read_bytes()[:100_000])
    with pytest.raises(RecordingError, match="cut off, repair it with .*reindex"):
        open_recording(tmp_path / name, write_kalibr(RIG, tmp_path))


def test_a_bag_without_calibration_asks_for_it(tmp_path):
    write_bag(tmp_path / "a", IMU, FRAMES)
    with pytest.raises(CalibrationError, match="--calibration"):
        open_recording(tmp_path / "a")


def test_other_peoples_bags_are_refused_for_the_sensor_that_they_lack(data):
    bags = list((data / "bags").iterdir())
    assert bags
    for bag in bags:
        lacking = "camera" if any(x in bag.name for x in ("imu", "razor", "Depth")) else "IMU"
        with pytest.raises(RecordingError, match=f"no {lacking} topic"):
            open_recording(bag)


def test_start_and_duration_count_from_the_first_image(folder):
    recording = open_recording(folder, start_s=0.25, duration_s=0.5)
    assert [each.stamp_ns for each in recording.frames()] == [f.stamp_ns for f in FRAMES[5:15]]


@pytest.mark.parametrize(
    ("start_s", "duration_s", "cause"),
    [(-1, None, "--start is -1"), (0, 0, "--duration is 0"), (5, None, "lasts 0.9 s|lasts 1.0 s")],
)
def test_an_empty_part_is_refused(folder, start_s, duration_s, cause):
    with pytest.raises(FlockError, match=cause):
        open_recording(folder, start_s=start_s, duration_s=duration_s)


def test_a_few_unreadable_images_are_dropped_with_a_warning_but_many_are_refused(folder):
    files = sorted((folder / "mav0/cam0/data").iterdir())
    files[0].unlink()
    files[7].write_bytes(files[7].read_bytes()[:900])
    files[9].write_bytes(b"")
    recording = open_recording(folder)
    assert_is_the_flight(recording, [f for i, f in enumerate(FRAMES) if i not in (0, 7, 9)])
    assert len(recording.warnings) == 1 and "3 of 20 images dropped" in recording.warnings[0]
    for file in files[10:]:
        file.unlink()
    with pytest.raises(RecordingError, match="images are unreadable"):
        list(recording.frames())


def test_damaged_truth_does_not_stop_a_run(folder):
    (folder / "mav0/state_groundtruth_estimate0/data.csv").write_text("#timestamp\n")
    recording = open_recording(folder)
    assert recording.truth is None and "truth is left out" in recording.warnings[0]


def test_given_calibration_replaces_the_folders_own(folder, tmp_path):
    mounted = replace(RIG.cameras[0], time_offset_s=-0.01)
    files = write_kalibr(replace(RIG, cameras=(mounted,)), tmp_path)
    assert open_recording(folder, files[:1]).rig.cameras[0].time_offset_s == -0.01


@pytest.mark.parametrize(
    ("imu", "frames", "cause"),
    [
        (
            replace(IMU, accel=IMU.accel / 0.00981),
            FRAMES,
            r"typically (99|100)\d\..*convert it to m/s",
        ),
        (replace(IMU, accel=IMU.accel - (0, 0, 9.81)), FRAMES, "include gravity"),
        (replace(IMU, stamps_ns=IMU.stamps_ns + 10**11), FRAMES, "do not overlap"),
        (IMU, [Frame(f.stamp_ns, f.image[:32, :48]) for f in FRAMES], "48x32.*is for 96x64"),
    ],
)
def test_data_that_would_give_a_wrong_result_is_refused(tmp_path, imu, frames, cause):
    write_euroc(tmp_path, RIG, imu, frames)
    with pytest.raises(FlockError, match=cause):
        open_recording(tmp_path)


@pytest.mark.parametrize(
    ("removed", "cause"),
    [("mav0/imu0", "has no IMU"), ("mav0", "not a recording"), ("", "no such")],
)
def test_a_missing_part_is_named(folder, removed, cause):
    shutil.rmtree(folder / removed)
    with pytest.raises(RecordingError, match=cause):
        open_recording(folder)
