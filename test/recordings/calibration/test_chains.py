import cv2
import made_up
import numpy as np
import pytest
import yaml

from flock_slam.geometry.lie import inverse
from flock_slam.model.errors import CalibrationError
from flock_slam.recordings.calibration import read_rig


def step(rig, index=1):
    return inverse(rig.cameras[index - 1].T_imu_cam) @ rig.cameras[index].T_imu_cam


@pytest.mark.parametrize("use_imu", [True, False])
@pytest.mark.parametrize(
    "names",
    [
        ["euroc/cam0_sensor", "euroc/cam1_sensor"],
        ["openvins/euroc_mav_kalibr_imucam_chain"],
        ["orbslam/Stereo-Inertial_EuRoC"],
        ["orbslam/Monocular-Inertial_EuRoC", "kalibr/camchain-imucam-euroc"],
    ],
)
def test_every_dialect_gives_eurocs_pair_as_kalibr_does(data, names, use_imu):
    chain = yaml.safe_load((data / "calibration/kalibr/camchain-imucam-euroc.yaml").read_text())
    files = [data / f"calibration/{name}.yaml" for name in names]
    rig = read_rig(files, warnings=[], use_imu=use_imu, cameras=2)
    assert rig.has_imu == use_imu and rig.cameras[1].camera.cx == pytest.approx(379.999)
    assert use_imu or np.array_equal(rig.cameras[0].T_imu_cam, np.eye(4))
    np.testing.assert_allclose(inverse(step(rig)).ravel(), chain["cam1"]["T_cn_cnm1"], atol=1e-4)


@pytest.mark.parametrize(
    ("name", "cameras", "baseline_m", "cx"),
    [
        ("orbslam/Stereo_KITTI00-02", 2, 386.1448 / 718.856, 607.19),
        ("vins/realsense_d435i/realsense_stereo_imu_config", 2, 0.0609, 323.12),
        ("kalibr/gcart_camchain", 3, 0.9156, 770.65),
    ],
)
def test_the_last_camera_is_to_the_right_of_the_one_before(data, name, cameras, baseline_m, cx):
    rig = read_rig(data / f"calibration/{name}.yaml", use_imu=False, cameras=cameras)
    position = step(rig, cameras - 1)[:3, 3]
    assert np.linalg.norm(position) == pytest.approx(baseline_m, abs=1e-3) and position[0] > 0
    assert rig.cameras[-1].camera.cx == pytest.approx(cx, abs=0.01)


@pytest.mark.parametrize("topic", ["", "/left/image_rect,/right/image_rect"])
def test_a_pair_of_ros_files_gives_what_opencv_rectified(tmp_path, topic):
    T = made_up.pose((0.01, -0.03, 0.02), (-0.1, 0.004, 0.002))
    K, D = np.array([[400.0, 0, 320], [0, 400, 240], [0, 0, 1]]), np.array([-0.2, 0.05, 0, 0, 0])
    *Rs, P_left, P_right = cv2.stereoRectify(K, D, K, D, (640, 480), T[:3, :3], T[:3, 3:])[:4]
    files = [tmp_path / "left.yaml", tmp_path / "right.yaml"]
    for file, R, P in zip(files, Rs, (P_left, P_right), strict=True):
        matrices = {"camera_matrix": K, "rectification_matrix": R, "projection_matrix": P}
        keys = {key: {"data": each.ravel().tolist()} for key, each in matrices.items()}
        keys |= {"image_width": 640, "image_height": 480, "distortion_coefficients": D.tolist()}
        file.write_text(yaml.safe_dump(keys))
    rig = read_rig(files, topic, use_imu=False, cameras=2)
    sideways = made_up.pose((0, 0, 0), (np.linalg.norm(T[:3, 3]), 0, 0))
    np.testing.assert_allclose(step(rig), sideways if topic else inverse(T), atol=1e-6)
    assert any(rig.cameras[1].camera.distortion) != bool(topic)


def test_orb_slams_second_camera_is_faulted_only_when_it_is_used(tmp_path):
    keys = {"Camera.type": "KannalaBrandt8", "Camera.width": 512, "Camera.height": 512}
    for name in ("Camera1", "Camera2"):
        values = zip(["fx", "fy", "cx", "cy"], [190, 190, 255, 256], strict=True)
        keys |= {f"{name}.{key}": x for key, x in [*values, *((f"k{i}", 0) for i in range(1, 5))]}
    file = tmp_path / "orb.yaml"
    for baseline in (0.1, 100.0):
        T = made_up.pose((0.04, 0, 0), (baseline, 0, 0))
        file.write_text(yaml.safe_dump(keys | {"Stereo.T_c1_c2": T.tolist()}))
        if baseline < 1:
            np.testing.assert_allclose(step(read_rig(file, use_imu=False, cameras=2)), T, atol=1e-9)
    assert len(read_rig(file, use_imu=False).cameras) == 1
    with pytest.raises(CalibrationError, match="T_c1_c2 has a translation of 100.0.*millimetres"):
        read_rig(file, use_imu=False, cameras=2)


def test_the_baseline_in_a_depth_cameras_file_is_no_second_camera(data):
    with pytest.raises(CalibrationError, match="no intrinsics for cam1"):
        read_rig(data / "calibration/orbslam/RGB-D_TUM1.yaml", use_imu=False, cameras=2)
