import cv2
import numpy as np
import pytest
from depth_scenes import CAMERA, pose_line, sweep, write_seven_scenes, write_tum_rgbd

from flock_slam.geometry.lie import inverse
from flock_slam.model.errors import FlockError
from flock_slam.recordings.depth.opening import open_depth


def test_a_tum_folder_with_no_intrinsics_gets_those_of_its_kinect(tmp_path):
    folder = write_tum_rgbd(tmp_path / "desk")
    recording = open_depth(folder).recording
    assert recording.sensor.camera == CAMERA and "a usual Kinect" in recording.warnings[0]
    listed = folder / "depth.txt"
    listed.write_text("# file: 'rgbd_dataset_freiburg2_desk.bag'\n" + listed.read_text())
    assert open_depth(folder).recording.sensor.camera.fx == pytest.approx(520.9 / 4)
    (tmp_path / "k.txt").write_text("130 132 80 60\n")
    assert open_depth(folder, calibration=[tmp_path / "k.txt"]).recording.sensor.camera.fy == 132


@pytest.mark.parametrize(("per_metre", "unit"), [(1000, "0.001"), (10_000, "0.0001")])
def test_a_wrong_depth_unit_is_named_with_the_right_one(tmp_path, per_metre, unit):
    folder = write_tum_rgbd(tmp_path, per_metre)
    with pytest.raises(FlockError, match=f"depth unit seems wrong.*--depth-unit {unit}$"):
        open_depth(folder)
    assert len(open_depth(folder, unit_m=float(unit)).recording.warnings) == 1  # of intrinsics
    assert "unit seems wrong" in open_depth(folder, unit_m=0.0002).recording.warnings[-1]


def test_inverted_poses_are_named(tmp_path):
    folder = write_tum_rgbd(tmp_path, poses=inverse(np.array(sweep())))
    assert "world-to-camera" in open_depth(folder).recording.warnings[-1]


def test_poses_that_do_not_cover_the_frames_are_named(tmp_path):
    folder, file = write_tum_rgbd(tmp_path / "desk"), tmp_path / "poses.txt"
    file.write_text("".join(pose_line(5 + i / 10, T) for i, T in enumerate(sweep())))
    with pytest.raises(FlockError, match="cover none.*from 5.00 to 5.70 s.*from 1305031100.00"):
        open_depth(folder, file)
    lines = (folder / "groundtruth.txt").read_text().splitlines(keepends=True)
    file.write_text("".join(lines[:3] + lines[6:8]))  # a gap, and an early end
    depth = open_depth(folder, file)
    assert len(depth.path) == 4 and "do not cover 4 of 8" in depth.recording.warnings[1]
    (folder / "groundtruth.txt").unlink()
    with pytest.raises(FlockError, match="carries no poses.*--poses"):
        open_depth(folder)


@pytest.mark.parametrize(("step", "count"), [(0.1, 8), (10, 5), (1 / 3, 5)])
def test_numbered_frames_take_poses_in_order_by_number_or_at_30_hz(tmp_path, step, count):
    file, poses = tmp_path / "poses.txt", sweep()[:count]
    file.write_text("".join(pose_line(i * step, T) for i, T in enumerate(poses)))
    depth = open_depth(write_seven_scenes(tmp_path / "chess"), file)
    np.testing.assert_allclose(depth.path.poses, poses, atol=1e-3)


def test_damaged_files_cost_only_their_own_frames(tmp_path):
    folder = write_seven_scenes(tmp_path / "chess")
    (folder / "frame-000010.pose.txt").write_text("-inf -inf -inf -inf\n" * 4)
    (folder / "frame-000020.depth.png").write_bytes(b"\x89PNG")
    (folder / "frame-000030.color.jpg").unlink()
    depth = open_depth(folder)
    frames = list(depth.recording.frames(depth.path.stamps_ns))
    assert [frame.colour is None for frame in frames] == [False, True, *[False] * 4]
    assert (frames[0].depth_m[:10] == 0).all()
    told = " ".join(depth.recording.warnings)
    assert "frame-000010.pose.txt" in told and "frame-000020.depth.png" in told


@pytest.mark.parametrize(
    ("image", "message"),
    [(np.full((120, 160), 9, np.uint8), "8 bits"), (np.zeros((120, 160), np.uint16), "only zero")],
)
def test_images_that_are_not_depth_are_named(tmp_path, image, message):
    folder = write_seven_scenes(tmp_path / "chess" / "seq-01")
    for file in folder.glob("*.depth.png"):
        cv2.imwrite(str(file), image)
    with pytest.raises(FlockError, match=message):
        open_depth(folder)
    with pytest.raises(FlockError, match="give one of them, such as .*seq-01"):
        open_depth(folder.parent)
