import shutil

import cv2
import made_up
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from flock_slam.model.errors import CalibrationError
from flock_slam.recordings.opening import read_recording

FIRST_NS = 1317042145_000000001  # 2011-09-26 13:02:25, and a nanosecond
T_VELO_IMU = made_up.pose((0, 0.01, 0), (-0.8, 0.3, -0.8))
T_CAM0_VELO = made_up.pose((1.2, -1.2, 1.2), (0, -0.07, -0.27))
T_RECT_CAM0 = made_up.pose((0.004, -0.007, -0.01), (0, 0, 0))
T_CAM2_CAM0 = made_up.pose((0, 0.005, 0), (0.06, 0, 0))


def keys(path, **values):
    lines = (f"{key}: {' '.join(map(str, np.ravel(value)))}\n" for key, value in values.items())
    path.write_text("calib_time: 09-Jan-2012 13:57:47\n" + "".join(lines))


def drive(day, kind, shape, oxts_hz):
    folder = day / f"2011_09_26_drive_0001_{kind}"
    for sensor, hz in (("image_02", 10), ("oxts", oxts_hz)):
        (folder / sensor / "data").mkdir(parents=True)
        dates = (f"2011-09-26 13:02:25.{10**9 // hz * i + 1:09d}\n" for i in range(hz))
        (folder / sensor / "timestamps.txt").write_text("".join(dates))
    for i in range(10):
        cv2.imwrite(str(folder / f"image_02/data/{i:010d}.png"), np.full(shape, i, np.uint8))
    for i in range(
        oxts_hz
    ):  # each column holds its own index; it drives north at 1e-4 degrees a second
        row = [49 + 1e-4 * i / oxts_hz, 8.4, 116, 0.1, 0.2, 0.3, *range(6, 30)]
        (folder / f"oxts/data/{i:010d}.txt").write_text(" ".join(map(str, row)))
    return folder


@pytest.fixture
def day(tmp_path):
    for name, T in (("imu_to_velo", T_VELO_IMU), ("velo_to_cam", T_CAM0_VELO)):
        keys(tmp_path / f"calib_{name}.txt", R=T[:3, :3], T=T[:3, 3])
    keys(
        tmp_path / "calib_cam_to_cam.txt",
        R_rect_00=T_RECT_CAM0[:3, :3],
        S_02=[140.0, 50.0],
        K_02=[96, 0, 69, 0, 95, 22, 0, 0, 1],
        D_02=[-0.37, 0.2, 0.001, 0.0005, -0.07],
        R_02=T_CAM2_CAM0[:3, :3],
        T_02=T_CAM2_CAM0[:3, 3],
        S_rect_02=[124.0, 38.0],
        P_rect_03=[72, 0, 61, 72 * -0.48, 0, 72, 17, 0, 0, 0, 1, 0],
        P_rect_02=[72, 0, 61, 72 * 0.06, 0, 72, 17, 0, 0, 0, 1, 0],
    )
    return tmp_path


def test_a_synchronised_drive_is_rectified_and_takes_the_whole_imu_from_beside_it(day):
    synced = drive(day, "sync", (38, 124), 10)
    assert "_extract folder" in read_recording(synced).warnings[0]
    drive(day, "extract", (50, 140), 100)
    recording = read_recording(synced)
    mounted, imu, truth = recording.rig.cameras[0], recording.imu, recording.truth
    assert (mounted.camera.fx, mounted.camera.cy, any(mounted.camera.distortion)) == (72, 17, False)
    T_cam_imu = made_up.pose((0, 0, 0), (0.06, 0, 0)) @ T_RECT_CAM0 @ T_CAM0_VELO @ T_VELO_IMU
    np.testing.assert_allclose(T_cam_imu @ mounted.T_imu_cam, np.eye(4), atol=1e-9)
    assert np.array_equal(imu.stamps_ns, FIRST_NS + 10**7 * np.arange(100))
    assert (imu.accel[0].tolist(), imu.gyro[0].tolist()) == ([11, 12, 13], [17, 18, 19])
    assert [each.image[0, 0] for each in recording.frames()] == list(range(10))
    np.testing.assert_allclose(truth.positions[50], [0, 5.566, 0], atol=1e-3)
    heading_first = Rotation.from_euler("ZYX", [0.3, 0.2, 0.1]).as_matrix()
    np.testing.assert_allclose(truth.poses[0, :3, :3], heading_first, atol=1e-12)
    assert not recording.warnings


@pytest.mark.parametrize("use_imu", [True, False])
def test_the_right_camera_is_where_its_projection_says(day, use_imu):
    synced = drive(day, "sync", (38, 124), 10)
    shutil.copytree(synced / "image_02", synced / "image_03")
    recording = read_recording(synced, use_imu=use_imu, cameras=2)
    left, right = (each.T_imu_cam for each in recording.rig.cameras)
    np.testing.assert_allclose(left @ made_up.pose((0, 0, 0), (0.54, 0, 0)), right, atol=1e-9)
    assert [each.others[0][0, 0] for each in recording.frames()] == list(range(10))


def test_an_unsynchronised_drive_has_the_raw_camera(day):
    folder = drive(day, "extract", (50, 140), 100)
    mounted = read_recording(folder).rig.cameras[0]
    assert (mounted.camera.fx, mounted.camera.distortion[4]) == (96, -0.07)
    T_cam_imu = T_CAM2_CAM0 @ T_CAM0_VELO @ T_VELO_IMU
    np.testing.assert_allclose(T_cam_imu @ mounted.T_imu_cam, np.eye(4), atol=1e-9)
    (day / "calib_imu_to_velo.txt").unlink()
    with pytest.raises(CalibrationError, match="calib_imu_to_velo.txt is missing"):
        read_recording(folder)
    assert not read_recording(folder, use_imu=False).rig.has_imu
