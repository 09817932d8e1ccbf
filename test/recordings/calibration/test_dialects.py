import re
from dataclasses import astuple, replace

import made_up
import numpy as np
import pytest
import yaml

from flock_slam.geometry.mei import MeiCamera
from flock_slam.model.errors import CalibrationError
from flock_slam.recordings.calibration import read_calibration, read_rig, write_kalibr
from flock_slam.recordings.formats.bag_writer import write_bag
from flock_slam.recordings.opening import open_recording

VINS = "vins/euroc/euroc_mono_imu_config"


@pytest.fixture(scope="module")
def files(data):
    return lambda *names: [data / "calibration" / f"{name}.yaml" for name in names]


def test_every_published_file_gives_a_camera_or_an_imu(data):
    paths = sorted((data / "calibration").rglob("*.yaml"))
    assert len(paths) >= 30
    for path in paths:
        calibration = read_calibration([path])
        if not calibration.has_intrinsics:
            assert 0 < calibration.imus[0].number("gyroscope_noise_density") <= 1e-3, path
            continue
        camera = calibration.chains[0][0].camera()
        pixels = np.array([[0.4, 0.3], [0.6, 0.7]]) * (camera.width, camera.height)
        np.testing.assert_allclose(camera.pixels_of(camera.undistort(pixels)), pixels, atol=1e-6)
        assert re.search(rf"\b{camera.width}\b", path.read_text())


@pytest.mark.parametrize(
    ("names", "reference", "most_degrees"),
    [
        (["orbslam/Monocular-Inertial_EuRoC"], "euroc/cam0_sensor", 1e-5),
        (["orbslam/Stereo-Inertial_EuRoC"], "euroc/cam0_sensor", 1e-5),
        (["orbslam/Monocular-Inertial_TUM_512"], "openvins/tum_vi_kalibr_imucam_chain", 1e-5),
        # VINS calibrated the lens anew, and its centre is 5 or 6 pixels from EuRoC's.
        ([VINS], "euroc/cam0_sensor", 1.0),
        (["vins/euroc/cam0_pinhole", VINS], "euroc/cam0_sensor", 1.0),
    ],
)
def test_files_of_one_rig_see_the_same_rays(files, names, reference, most_degrees):
    found, expected = (read_rig(files(*each)).cameras[0] for each in (names, [reference]))
    size = expected.camera.width, expected.camera.height
    pixels = np.random.default_rng(0).uniform(0.2, 0.8, (100, 2)) * size
    rays = []
    for mounted in (found, expected):
        ray = np.column_stack([mounted.camera.undistort(pixels), np.ones(100)])
        rays.append(ray / np.linalg.norm(ray, axis=1, keepdims=True) @ mounted.T_imu_cam[:3, :3].T)
    assert np.degrees(np.linalg.norm(rays[0] - rays[1], axis=1)).max() < most_degrees
    np.testing.assert_allclose(found.T_imu_cam, expected.T_imu_cam, atol=1e-8)


def test_noise_and_topics_are_read_by_each_dialects_own_keys(files):
    orb_slam = read_rig(files("orbslam/Monocular-Inertial_TUM_512"))
    assert astuple(orb_slam.imu_noise) == (0.00016, 0.000022, 0.0028, 0.00086)
    vins = read_calibration(files("vins/realsense_d435i/realsense_stereo_imu_config"))
    assert (vins.camera_topic, vins.imu_topic) == ("/camera/infra1/image_rect_raw", "/camera/imu")
    assert vins.rig().cameras[0].camera.cx == 323.1204833984375
    per_sample = np.array(astuple(vins.rig().imu_noise)) * np.sqrt(200)
    np.testing.assert_allclose(per_sample, (0.01, 0.0001, 0.1, 0.001))


def test_orb_slam_puts_k3_after_the_tangential_terms(files):
    camera = read_calibration(files("orbslam/RGB-D_TUM1")).chains[0][0].camera()
    assert camera.distortion == (0.262383, -0.953104, -0.005358, 0.002628, 1.163314)


def test_a_camera_info_file_gives_the_raw_or_the_rectified_camera(files):
    calibration = read_calibration(files("ros_camera_info/usb_cam", "euroc/cam0_sensor"))
    raw, rectified = (
        calibration.rig(topic=topic).cameras[0].camera for topic in ("/image_raw", "/image_rect")
    )
    assert (raw.fx, raw.cy, raw.distortion[:2]) == (438.783367, 243.738352, (-0.361976, 0.11051))
    assert (rectified.fx, rectified.cy, rectified.distortion) == (393.6538, 241.090902, ())


TURN, PLACE = [0, -1, 0, 1, 0, 0, 0, 0, 1], [0.1, 0.2, 0.3]
T_IMU_CAM = [[0, -1, 0, 0.1], [1, 0, 0, 0.2], [0, 0, 1, 0.3], [0, 0, 0, 1]]
VINS_MONO = {
    "model_type": "KANNALA_BRANDT",
    "image_width": 640,
    "image_height": 480,
    "projection_parameters": yaml.safe_load(
        "{k2: 0.1, k3: 0.2, k4: 0.3, k5: 0.4, mu: 301, mv: 302, u0: 321, v0: 241}"
    ),
    "extrinsicRotation": {"rows": 3, "cols": 3, "data": TURN},
    "extrinsicTranslation": {"rows": 3, "cols": 1, "data": PLACE},
    "td": 0.02,
}
ORB_SLAM_1_0 = {
    "Camera.type": "KannalaBrandt8",
    "Camera.width": 640,
    "Camera.height": 480,
    "Camera1.fx": 301,
    "Camera1.fy": 302,
    "Camera1.cx": 321,
    "Camera1.cy": 241,
    **{f"Camera1.k{index}": index / 10 for index in (1, 2, 3, 4)},
    "IMU.T_b_c1": {"data": sum(T_IMU_CAM, [])},
}
ECHOED_CAMERA_INFO = {
    "width": 640,
    "height": 480,
    "distortion_model": "equidistant",
    "d": [0.1, 0.2, 0.3, 0.4],
    "k": [301, 0, 321, 0, 302, 241, 0, 0, 1],
}


def saved(folder, *contents):
    for index, values in enumerate(contents):
        (folder / f"{index}.yaml").write_text(yaml.safe_dump(values))
    return [folder / f"{index}.yaml" for index in range(len(contents))]


@pytest.mark.parametrize(
    "contents", [[VINS_MONO], [ORB_SLAM_1_0], [ECHOED_CAMERA_INFO, {"T_imu_cam": T_IMU_CAM}]]
)
def test_other_versions_of_the_dialects_are_read(tmp_path, contents):
    mounted = read_rig(saved(tmp_path, *contents)).cameras[0]
    assert astuple(mounted.camera) == (640, 480, 301, 302, 321, 241, (0.1, 0.2, 0.3, 0.4))
    assert (mounted.camera.model, mounted.T_imu_cam.tolist()) == ("equidistant", T_IMU_CAM)
    assert mounted.time_offset_s == contents[0].get("td", 0)


@pytest.mark.parametrize(
    ("values", "cause"),
    [
        (VINS_MONO | {"estimate_extrinsic": 2}, "no camera-IMU transform"),
        (VINS_MONO | {"model_type": "SCARAMUZZA"}, "unknown model_type"),
        ({"cam0_calib": "left.yaml", "body_T_cam0": T_IMU_CAM}, "left.yaml: no such file"),
        (ORB_SLAM_1_0 | {"Camera.type": "PinHole"}, "Camera1.p1 is missing"),
        ({"agent": {"corners": 100}}, "describes no camera and no IMU"),
    ],
)
def test_an_incomplete_file_is_refused_in_its_own_terms(tmp_path, values, cause):
    with pytest.raises(CalibrationError, match=cause):
        read_rig(saved(tmp_path, values))


def test_imu_intrinsics_that_are_not_applied_are_named(files, tmp_path):
    imu = yaml.safe_load(files("euroc/imu0_sensor")[0].read_text())
    paths = saved(tmp_path, imu | {"Tw": np.diag([1.02, 1, 1]).tolist()}, VINS_MONO)
    read_calibration(paths).rig(warnings=(warnings := []))
    assert len(warnings) == 1 and "Tw is not applied" in warnings[0]


def test_a_mei_camera_survives_kalibrs_form_and_a_bag(tmp_path):
    camera = MeiCamera(96, 64, 80.0, 81.0, 47.0, 31.0, (1.0, -0.1, 0.2, 0.001, 0.002))
    rig = replace(made_up.rig(), cameras=(replace(made_up.rig().cameras[0], camera=camera),))
    chain, _ = write_kalibr(rig, tmp_path)
    assert yaml.safe_load(chain.read_text())["cam0"]["intrinsics"] == [1, 160, 162, 47, 31]
    assert read_rig([chain]).cameras[0].camera == camera
    write_bag(tmp_path / "bag", made_up.imu(), made_up.frames(), camera=camera)
    mount = saved(tmp_path, {"T_imu_cam": T_IMU_CAM})
    assert open_recording(tmp_path / "bag", mount).rig.cameras[0].camera == camera
