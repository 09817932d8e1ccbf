import cv2
import made_up
import numpy as np

from flock_slam.recordings.opening import open_recording, read_truth
from flock_slam.recordings.tum import write_tum


def test_a_tum_sequence_has_the_intrinsics_of_the_camera_in_its_name(tmp_path):
    folder, truth = tmp_path / "rgbd_dataset_freiburg2_desk", made_up.spiral(3)
    (folder / "rgb").mkdir(parents=True)
    stamps = ["1403636623.863555", "1403636623.895555", "1403636623.931555"]
    for level, stamp in enumerate(stamps):
        cv2.imwrite(str(folder / f"rgb/{stamp}.png"), np.full((480, 640, 3), level, np.uint8))
    (folder / "rgb.txt").write_text("# color\n" + "".join(f"{s} rgb/{s}.png\n" for s in stamps))
    write_tum(folder / "groundtruth.txt", truth)
    recording = open_recording(folder)
    camera, last = recording.rig.cameras[0].camera, list(recording.frames())[-1]
    assert (camera.fx, camera.cy, camera.distortion[0]) == (520.9, 249.7, 0.2312)
    assert (last.stamp_ns, last.image.max()) == (1403636623931555000, 2)
    assert not recording.rig.has_imu and not recording.warnings
    np.testing.assert_allclose(read_truth(folder, []).poses, truth.poses, atol=1e-8)
    assert "a usual Kinect" in open_recording(folder.rename(tmp_path / "mine")).warnings[0]


def test_seven_scenes_has_the_colour_cameras_focal_length_not_the_depth_cameras(data):
    folder = data / "rgbd/seven_scenes"
    recording = open_recording(folder)
    assert recording.rig.cameras[0].camera.fx == 525 and len(recording.frame_stamps_ns) == 100
    expected = np.loadtxt(folder / "frame-000010.pose.txt")
    np.testing.assert_allclose(recording.truth.poses[1], expected, atol=1e-3)
    assert recording.truth.stamps_ns[1] == recording.frame_stamps_ns[1] and not recording.warnings
