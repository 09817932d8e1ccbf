import cv2
import numpy as np
import pytest

from flock_slam.geometry.radtan import RadTanCamera
from flock_slam.model.errors import FlockError
from flock_slam.model.samples import Frame, ImuSamples
from flock_slam.recordings.formats.bag_writer import write_bag
from flock_slam.recordings.formats.kitti import read_kitti_poses
from flock_slam.recordings.opening import open_recording

CAMERA = RadTanCamera(64, 32, 70.0, 71.0, 31.0, 15.0)


@pytest.fixture
def sequence(tmp_path):
    """Frames 2 to 7 of a sequence of ten, which moves one metre along z in each."""
    folder = tmp_path / "sequences" / "04"
    (folder / "image_0").mkdir(parents=True)
    for k in range(2, 8):
        cv2.imwrite(str(folder / f"image_0/{k:06d}.png"), np.full((32, 64), k, np.uint8))
    (folder / "times.txt").write_text("".join(f"{0.104 * k:e}\n" for k in range(10)))
    (folder / "calib.txt").write_text("P0: 7.0e+01 0 31 0 0 71 15 0 0 0 1 0\nP1: 1 2 3\n")
    (tmp_path / "poses").mkdir()
    (tmp_path / "poses/04.txt").write_text(
        "".join(f"1 0 0 0 0 1 0 0 0 0 1 {k}\n" for k in range(10))
    )
    return folder


def test_a_cut_from_a_sequence_keeps_each_images_time_and_truth(sequence):
    recording = open_recording(sequence)
    camera, frames = recording.rig.cameras[0].camera, list(recording.frames())
    assert not recording.rig.has_imu and not recording.warnings
    assert (camera.width, camera.height, camera.fx, camera.fy, camera.cx) == (64, 32, 70, 71, 31)
    assert [(f.stamp_ns, f.image[0, 0]) for f in frames] == [
        (104_000_000 * k, k) for k in range(2, 8)
    ]
    assert recording.truth.positions[recording.truth.stamps_ns == frames[1].stamp_ns, 2] == 3


def test_a_missing_image_or_a_damaged_pose_shifts_no_other(sequence):
    (sequence / "image_0/000004.png").unlink()
    poses = sequence.parent.parent / "poses/04.txt"
    poses.write_text(poses.read_text().replace("0 0 1 3\n", "0 0\n"))
    recording = open_recording(sequence)
    assert [f.stamp_ns // 104_000_000 - f.image[0, 0] for f in recording.frames()] == [0] * 5
    assert (recording.truth.stamps_ns == 104_000_000 * recording.truth.positions[:, 2]).all()
    assert len(recording.warnings) == 2


@pytest.mark.parametrize(
    ("file", "text", "cause"),
    [
        ("times.txt", "0\n0.1\n", "none for 000007.png"),
        ("calib.txt", "P0: 1 2 3\n", "'P0:' and 12 numbers"),
        ("calib.txt", None, "calib.txt is missing"),
        ("times.txt", None, "times.txt: no such file"),
    ],
)
def test_a_broken_sequence_is_refused_with_its_cause(sequence, file, text, cause):
    (sequence / file).write_text(text) if text else (sequence / file).unlink()
    with pytest.raises(FlockError, match=cause):
        open_recording(sequence)


def test_the_top_folder_is_refused_with_the_name_of_a_sequence(sequence):
    with pytest.raises(FlockError, match="such as .*04"):
        open_recording(sequence.parent.parent)


def test_a_tum_file_is_not_taken_for_kitti_poses(tmp_path):
    (tmp_path / "a.txt").write_text("1.0 0 0 0 0 0 0 1\n" * 5)
    with pytest.raises(FlockError, match="12 columns"):
        read_kitti_poses(tmp_path / "a.txt")


def test_a_kitti_bag_needs_no_calibration_and_its_slow_imu_is_left_out(tmp_path):
    stamps_ns = 10**18 + 10**8 * np.arange(5)
    imu = ImuSamples(stamps_ns, np.zeros((5, 3)), np.tile([0.0, 0.0, 9.8], (5, 1)))
    frames = [Frame(int(each), np.zeros((32, 64), np.uint8)) for each in stamps_ns]
    topics = {"camera_topic": "/kitti/camera_gray_left/image", "imu_topic": "/kitti/oxts/imu"}
    write_bag(tmp_path / "a.bag", imu, frames, storage="ros1", camera=CAMERA, **topics)
    recording = open_recording(tmp_path / "a.bag")
    assert not recording.rig.has_imu and len(recording.imu) == 0
    assert recording.rig.cameras[0].camera.fy == 71 and len(list(recording.frames())) == 5


def test_without_its_imu_a_euroc_flights_truth_is_the_cameras(data):
    inertial, alone = (open_recording(data / "euroc/V1_01_short", use_imu=u) for u in (True, False))
    assert np.allclose(
        inertial.truth.poses[0] @ inertial.rig.cameras[0].T_imu_cam, alone.truth.poses[0]
    )
