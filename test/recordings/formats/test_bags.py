import sqlite3
from contextlib import closing
from dataclasses import replace

import foreign
import made_up
import numpy as np
import pytest
from foreign import assert_shows

from flock_slam.model.errors import RecordingError, SettingsError
from flock_slam.model.samples import Frame
from flock_slam.recordings.calibration import write_kalibr
from flock_slam.recordings.opening import Sources, read_recording

IMU, FRAMES, ROS2 = made_up.imu(), foreign.panning(), foreign.Messages()
SAMPLES = ROS2.samples(IMU.stamps_ns, IMU.gyro, IMU.accel)


@pytest.fixture
def read(tmp_path):
    def read(path, imu_topic=None, **sources):
        files = write_kalibr(made_up.rig(), tmp_path, imu_topic=imu_topic)
        chosen = Sources(sources.get("image"), sources.get("imu"))
        return read_recording(path, files, sources=chosen)

    return read


def assert_is_the_flight(recording):
    assert_shows(recording, FRAMES)
    assert np.array_equal(recording.imu.stamps_ns, IMU.stamps_ns) and not recording.warnings
    assert np.array_equal([recording.imu.gyro, recording.imu.accel], [IMU.gyro, IMU.accel])


def without_definitions(bag):
    """As Humble's recorder leaves a bag."""
    with closing(sqlite3.connect(next(bag.glob("*.db3")))) as base, base:
        base.executescript("DROP TABLE message_definitions; UPDATE schema SET schema_version = 3")
    (bag / "metadata.yaml").unlink()


def ramp(stamps_ns, slope):
    return np.outer(stamps_ns - made_up.FIRST_NS, slope) / 1e9 + 1.0


@pytest.mark.parametrize("accel_hz", [63, 400])
@pytest.mark.parametrize(
    "choice",
    [
        {},
        {"imu_topic": "/d/gyro/sample"},
        {"imu": "/d/accel/sample"},
        {"imu": "d/accel/sample,d/gyro/sample"},
    ],
)
def test_gyro_and_accelerometer_topics_are_joined_at_the_faster_rate(
    tmp_path, read, accel_hz, choice
):
    gyro_ns = IMU.stamps_ns
    accel_ns = gyro_ns[0] + 1_700_000 + 10**9 // accel_hz * np.arange(int(1.15 * accel_hz))
    gyro, accel = ramp(gyro_ns, (1, 2, 3)), ramp(accel_ns, (4, -5, 6))
    rows = ROS2.samples(gyro_ns, gyro, 0 * gyro, "/d/gyro/sample")
    rows += ROS2.samples(accel_ns, 0 * accel, accel, "/d/accel/sample")
    recording = read(ROS2.write(tmp_path / "a", rows + ROS2.images(FRAMES)), **choice)
    imu, faster_ns = recording.imu, gyro_ns if accel_hz < 200 else accel_ns
    assert np.array_equal(
        imu.stamps_ns, faster_ns[(faster_ns >= accel_ns[0]) & (faster_ns <= accel_ns[-1])]
    )
    np.testing.assert_allclose(imu.gyro, ramp(imu.stamps_ns, (1, 2, 3)), atol=1e-9)
    np.testing.assert_allclose(imu.accel, ramp(imu.stamps_ns, (4, -5, 6)), atol=1e-9)
    assert not recording.warnings


def test_a_whole_imu_is_preferred_to_its_halves_and_a_lone_gyro_is_named(tmp_path, read):
    gyro = ROS2.samples(IMU.stamps_ns, IMU.gyro, 0 * IMU.gyro, "/gyro") + ROS2.images(FRAMES)
    assert_is_the_flight(read(ROS2.write(tmp_path / "a", gyro + SAMPLES)))
    with pytest.raises(RecordingError, match="/gyro holds no acceleration"):
        read(ROS2.write(tmp_path / "b", gyro))


@pytest.mark.parametrize("humble", [False, True])
def test_px4s_samples_are_stamped_in_microseconds_with_the_accelerometer_apart(
    tmp_path, read, humble
):
    stamps_ns, rows = IMU.stamps_ns // 1000 * 1000, ROS2.images(FRAMES)
    gyro, accel = ramp(stamps_ns, (1, 2, 3)), ramp(stamps_ns - 2_000_000, (4, -5, 6))
    for index, stamp_ns in enumerate(stamps_ns.tolist()):
        w, a = gyro[index].astype("f4"), accel[index].astype("f4")
        relative_us, a = (2**31 - 1, 0 * a) if index == 50 else (-2000, a)  # marks no value
        fields = stamp_ns // 1000, w, 5000, relative_us, a, 5000, 0, 0, 1, 1
        rows.append((stamp_ns, "/fmu/out/sensor_combined", ROS2.new(foreign.PX4, *fields)))
    bag = ROS2.write(tmp_path / "a", rows)
    if humble:
        without_definitions(bag)
    imu = read(bag).imu
    assert np.array_equal(imu.stamps_ns, stamps_ns[:-1])
    np.testing.assert_allclose(imu.gyro, gyro[:-1], atol=1e-5)
    np.testing.assert_allclose(imu.accel, ramp(imu.stamps_ns, (4, -5, 6)), atol=1e-5)


@pytest.mark.parametrize("storage", ["SQLITE3", "MCAP"])
@pytest.mark.parametrize("mode", ["FILE", "MESSAGE"])
def test_zstd_is_read_by_folder_or_file_with_or_without_metadata(tmp_path, read, storage, mode):
    bag = ROS2.write(tmp_path / "a", SAMPLES + ROS2.images(FRAMES), mode, storage)
    (file,) = bag.glob("a.*")
    assert_is_the_flight(read(bag))
    assert_is_the_flight(read(file))
    (bag / "metadata.yaml").unlink()
    assert_is_the_flight(read(bag))
    file.write_bytes(file.read_bytes()[:300])
    with pytest.raises(RecordingError, match="cannot be read as a bag"):
        read(bag)


def test_a_split_ros1_recording_is_one_and_two_recordings_are_not(tmp_path, read):
    ros1, folder = foreign.Messages(ros1=True), tmp_path / "parts"
    rows = ros1.images(FRAMES) + ros1.samples(IMU.stamps_ns, IMU.gyro, IMU.accel)
    rows.sort(key=lambda row: row[0])
    folder.mkdir()
    for number, part in ((9, rows[:90]), (10, rows[90:170]), (11, rows[170:])):
        ros1.write(folder / f"flight_{number}.bag", part)
    assert_is_the_flight(read(folder))
    ros1.write(folder / "later.bag", [(ns + 10**11, *rest) for ns, *rest in rows])
    with pytest.raises(RecordingError, match="several recordings: later.bag"):
        read(folder)


def test_flags_choose_among_topics_and_a_wrong_one_is_not_replaced(tmp_path, read):
    dark = [Frame(each.stamp_ns, each.image // 2) for each in FRAMES]
    rows = ROS2.images(FRAMES, "/front/image") + ROS2.images(dark, "/down/image") + SAMPLES
    bag = ROS2.write(
        tmp_path / "a", rows + ROS2.samples(IMU.stamps_ns, -IMU.gyro, IMU.accel, "/px4")
    )
    with pytest.raises(RecordingError, match="--image-topic.*/down/image, /front/image"):
        read(bag)
    assert_is_the_flight(read(bag, "/px4", image="front/image", imu="/imu0"))
    other = read(bag, image="/down/image", imu="/px4")
    assert_shows(other, dark)
    assert np.array_equal(other.imu.gyro, -IMU.gyro)
    with pytest.raises(RecordingError, match="has no /imu1; give --imu-topic"):
        read(bag, image="/down/image", imu="/imu1")
    with pytest.raises(SettingsError, match="is not a bag"):
        read(tmp_path, image="/down/image")


def test_one_highlight_does_not_change_a_16_bit_streams_brightness(tmp_path, read):
    deep = [replace(each, image=each.image.astype("u2") * 4) for each in FRAMES]
    for frame in deep[1:3]:
        frame.image[5, 5] = 4095
    found = list(read(ROS2.write(tmp_path / "a", SAMPLES + ROS2.images(deep))).frames())
    gains = [
        one.image.mean() / other.image.mean() for one, other in zip(found, FRAMES, strict=True)
    ]
    assert max(gains) < 1.01 * min(gains) and min(gains) > 0.2


def video_rows(kind, codec, b_frames):
    rows = []
    for order, (number, packet) in enumerate(foreign.encoded(FRAMES, codec, None, b_frames)):
        stamp_ns, data = FRAMES[number].stamp_ns, np.frombuffer(packet, "u1")
        fields = {
            foreign.PACKET: (
                ROS2.header(stamp_ns),
                96,
                64,
                f"{codec}_nvenc",
                number,
                0,
                False,
                data,
            ),
            foreign.VIDEO: (ROS2.time(stamp_ns), "", data, codec.replace("hevc", "h265")),
        }.get(kind, (ROS2.header(stamp_ns), codec, data))
        rows.append((FRAMES[order].stamp_ns, "/cam/video", ROS2.new(kind, *fields)))
    return rows


@pytest.mark.parametrize(
    ("kind", "codec", "b_frames"),
    [
        ("sensor_msgs/msg/CompressedImage", "h264", 0),
        (foreign.PACKET, "h264", 2),
        (foreign.PACKET, "hevc", 2),
        (foreign.VIDEO, "hevc", 0),
    ],
)
def test_a_video_topic_gives_each_picture_under_its_own_stamp(
    tmp_path, read, kind, codec, b_frames
):
    bag = ROS2.write(tmp_path / "a", SAMPLES + video_rows(kind, codec, b_frames))
    if codec == "hevc":
        without_definitions(bag)
    recording = read(bag)
    assert_shows(recording, FRAMES, 4)
    for chosen in ([7, 15], [3, 4, 18, 19]):  # from the middle of groups of pictures
        part = replace(recording, frame_stamps_ns=recording.frame_stamps_ns[chosen])
        assert_shows(part, [FRAMES[index] for index in chosen], 4)
    assert not recording.warnings


def test_video_that_was_joined_late_begins_at_its_first_keyframe(tmp_path, read):
    rows = video_rows(foreign.VIDEO, "h264", 0)
    assert_shows(read(ROS2.write(tmp_path / "a", SAMPLES + rows[3:])), FRAMES[8:], 4)
    with pytest.raises(RecordingError, match="no keyframe"):
        read(ROS2.write(tmp_path / "b", SAMPLES + rows[1:8]))
