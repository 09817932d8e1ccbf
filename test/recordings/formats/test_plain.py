import sys

import cv2
import foreign
import made_up
import numpy as np
import pytest
from foreign import assert_shows

from flock_slam.model.errors import FlockError, RecordingError
from flock_slam.model.samples import Frame
from flock_slam.recordings.calibration import write_kalibr
from flock_slam.recordings.formats.euroc import write_euroc
from flock_slam.recordings.opening import Sources, open_recording, read_recording
from flock_slam.recordings.stamps import seconds_text
from flock_slam.recordings.table import read_stamps

IMU, FRAMES = made_up.imu(), foreign.panning()
STAMPS = [each.stamp_ns for each in FRAMES]


def table(path, header, stamps, *columns):
    rows = np.hstack([np.empty((len(stamps), 0)), *columns]).tolist()
    lines = (",".join(map(str, [stamp, *row])) for stamp, row in zip(stamps, rows, strict=True))
    path.write_text("\n".join([header, *lines]))


def images(folder, name):
    folder.mkdir(parents=True, exist_ok=True)
    for number, frame in enumerate(FRAMES):
        cv2.imwrite(str(folder / name(number, frame.stamp_ns)), frame.image)


@pytest.fixture
def files(tmp_path):
    return write_kalibr(made_up.rig(), tmp_path / "rig")


@pytest.fixture
def walk(tmp_path):
    (folder := tmp_path / "walk").mkdir()
    header = "timestamp,alpha_x,alpha_y,alpha_z,omega_x,omega_y,omega_z"
    table(folder / "imu0.csv", header, IMU.stamps_ns, IMU.accel, IMU.gyro)
    return folder


def assert_is_the_flight(recording, tolerance=0):
    assert_shows(recording, FRAMES, tolerance)
    assert np.array_equal(recording.imu.stamps_ns, IMU.stamps_ns) and not recording.warnings
    assert np.array_equal([recording.imu.gyro, recording.imu.accel], [IMU.gyro, IMU.accel])


@pytest.mark.parametrize(
    ("inner", "given", "name"),
    [
        ("images", "", lambda _, ns: f"{ns}.png"),
        ("cam0", "", lambda _, ns: f"{seconds_text(ns)}.png"),
        ("", "", lambda number, ns: f"cam0_{number}_{ns}.png"),
        ("front", "front", lambda _, ns: f"{seconds_text(ns).replace('.', '_')}.bmp"),
    ],
)
def test_images_named_by_stamp_beside_an_imu_table(walk, files, inner, given, name):
    images(walk / inner, name)
    assert_is_the_flight(open_recording(walk / given, files))


def test_numbered_images_need_stamps_and_other_tables_can_be_named(walk, files):
    images(walk / "images", lambda number, _: f"frame{number}.png")
    with pytest.raises(RecordingError, match="numbered, as in frame0.png.*--stamps"):
        read_recording(walk, files)
    (walk / "imu0.csv").rename(walk / "log.csv")
    with pytest.raises(RecordingError, match="no IMU table.*--imu-file"):
        read_recording(walk, files)
    table(walk / "shutter.txt", "", STAMPS)
    sources = Sources(imu_file=walk / "log.csv", stamps_file=walk / "shutter.txt")
    assert_is_the_flight(open_recording(walk, files, sources=sources))
    table(walk / "shutter.txt", "", STAMPS[:9])
    with pytest.raises(RecordingError, match="has 9 stamps and .* has 20 frames"):
        read_recording(walk, files, sources=sources)


def test_a_phones_two_tables_are_joined(walk, files):
    images(walk / "images", lambda _, ns: f"{ns}.png")
    (walk / "imu0.csv").unlink()
    table(walk / "Gyroscope.csv", "time,z,y,x", IMU.stamps_ns, IMU.gyro[:, ::-1])
    table(walk / "Accelerometer.csv", "time,z,y,x", IMU.stamps_ns, IMU.accel[:, ::-1])
    assert_is_the_flight(open_recording(walk, files))


def test_tum_vi_brings_its_calibration_in_both_of_its_layouts(tmp_path):
    truth, dso = made_up.spiral(), tmp_path / "dso"
    write_euroc(tmp_path, made_up.rig(), IMU, FRAMES, truth)
    for file in tmp_path.glob("mav0/*/sensor.yaml"):
        file.unlink()
    (tmp_path / "mav0/state_groundtruth_estimate0").rename(tmp_path / "mav0/mocap0")
    for file, name in zip(
        write_kalibr(made_up.rig(), dso), ("camchain", "imu_config"), strict=True
    ):
        file.rename(dso / f"{name}.yaml")
    images(dso / "cam0/images", lambda _, ns: f"{ns}.png")
    table(
        dso / "imu.txt",
        "# timestamp[ns],w.x,w.y,w.z,a.x,a.y,a.z",
        IMU.stamps_ns,
        IMU.gyro,
        IMU.accel,
    )
    (dso / "gt_imu.csv").write_text((tmp_path / "mav0/mocap0/data.csv").read_text())
    for recording in map(open_recording, (tmp_path, dso)):
        assert_is_the_flight(recording)
        assert recording.rig.imu_noise == made_up.rig().imu_noise
        np.testing.assert_allclose(recording.truth.poses, truth.poses, atol=1e-12)


@pytest.mark.parametrize(
    ("name", "codec"), [("a.mp4", "h264"), ("a.mkv", "hevc"), ("a.h264", "h264")]
)
def test_a_video_with_stamps_and_an_imu_table(walk, files, name, codec):
    foreign.encoded(FRAMES, codec, walk / name, b_frames=2)
    with pytest.raises(RecordingError, match="when its frames were taken.*--stamps"):
        read_recording(walk / name, files)
    table(walk / "a.csv", "frame,time", range(20), np.array(STAMPS, object)[:, None])
    assert_is_the_flight(open_recording(walk, files), 4)
    assert_shows(open_recording(walk / name, files, 0.55, 0.2), FRAMES[11:15], 4)


def test_a_videos_own_clock_serves_an_imu_that_counts_from_its_start(walk, files, monkeypatch):
    foreign.encoded(FRAMES, file=walk / "a.mp4")
    table(walk / "imu0.csv", "", np.arange(len(IMU)) / 200, IMU.gyro, IMU.accel)
    frames = [Frame(50_000_000 * number, each.image) for number, each in enumerate(FRAMES)]
    assert_shows(read_recording(walk, files), frames, 4)
    (walk / "b.mp4").write_bytes((walk / "a.mp4").read_bytes()[:999])
    with pytest.raises(RecordingError, match="cannot be read as a video"):
        read_recording(walk / "b.mp4", files)
    monkeypatch.setitem(sys.modules, "av", None)
    with pytest.raises(FlockError, match=r"flock_slam\[video\]"):
        read_recording(walk / "a.mp4", files)


@pytest.mark.parametrize(
    "text",
    [
        "10.0\n10.05\n10.1",
        "# timecode format v2\n10000.0\n10050.0\n10100.0",
        "time\n10,0\n10,05\n10,1",
        "7,10000000\n8,10050000\n9,10100000",
        "exposure;stamp;file\n3,5;10,0;a.png\n3,1;10,05;b.png\n3,2;10,1;c.png",
    ],
)
def test_stamps_are_found_in_any_column_and_unit(tmp_path, text):
    (tmp_path / "t").write_text(text)
    assert read_stamps(tmp_path / "t").tolist() == [10 * 10**9, 10_050_000_000, 10_100_000_000]


@pytest.mark.parametrize("text", ["time,\n?,\n10.05,\n10.1,", "NaN\n10.05\n10.1"])
def test_a_damaged_first_stamp_does_not_shift_the_rest(tmp_path, text):
    (tmp_path / "t").write_text(text)
    assert read_stamps(tmp_path / "t").tolist() == [-1, 10_050_000_000, 10_100_000_000]
