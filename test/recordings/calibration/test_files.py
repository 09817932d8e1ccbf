from dataclasses import astuple

import made_up
import numpy as np
import pytest
import yaml

from flock_slam.model.errors import CalibrationError
from flock_slam.recordings.calibration import read_calibration, read_rig, write_kalibr

EUROC_CAMERA_IN_IMU = (-0.0216401454975, -0.064676986768, 0.00981073058949)


@pytest.mark.parametrize(
    "names",
    [
        ("euroc/cam0_sensor.yaml", "euroc/cam1_sensor.yaml", "euroc/imu0_sensor.yaml"),
        ("euroc/imu0_sensor.yaml", "kalibr/camchain-imucam-euroc.yaml"),
        ("openvins/euroc_mav_kalibr_imucam_chain.yaml", "openvins/euroc_mav_kalibr_imu_chain.yaml"),
    ],
)
def test_published_files_of_the_euroc_rig_agree(data, names):
    rig = read_rig([data / "calibration" / name for name in names])
    camera, T_imu_cam = rig.cameras[0].camera, rig.cameras[0].T_imu_cam
    np.testing.assert_allclose(T_imu_cam[:3, 3], EUROC_CAMERA_IN_IMU, atol=1e-9)
    np.testing.assert_allclose(T_imu_cam[0, :3], (0.01486554, -0.99988093, 0.0041403), atol=1e-7)
    assert (camera.model, camera.width, camera.fx, camera.cy) == ("radtan", 752, 458.654, 248.375)
    assert astuple(rig.imu_noise) == (1.6968e-4, 1.9393e-5, 2e-3, 3e-3)


def test_a_fisheye_chain_gives_its_lens_time_shift_and_topic(data):
    files = [data / "calibration/openvins/rs_t265_kalibr_imucam_chain.yaml"]
    calibration, warnings = read_calibration(files), []
    first, second = calibration.rig(warnings=warnings).cameras
    assert (first.camera.model, first.time_offset_s) == ("equidistant", 0.005618603727452336)
    assert second.camera.fx == 281.49219856329046
    assert calibration.camera_topic == "/t265/fisheye1/image_raw"
    assert "IMU's noise" in warnings[0]


def edited(tmp_path, **changes):
    """The made-up rig's Kalibr files, with keys of its camera changed, or removed by None."""
    chain, imu = write_kalibr(made_up.rig(), tmp_path)
    camera = yaml.safe_load(chain.read_text())["cam0"] | changes
    chain.write_text(yaml.safe_dump({"cam0": {k: v for k, v in camera.items() if v is not None}}))
    return [chain, imu]


def test_a_written_rig_reads_back(tmp_path):
    rig, found = made_up.rig(), read_rig(edited(tmp_path))
    assert (found.cameras[0].camera, found.imu_noise) == (rig.cameras[0].camera, rig.imu_noise)
    assert found.cameras[0].time_offset_s == 0.004
    np.testing.assert_allclose(found.cameras[0].T_imu_cam, rig.cameras[0].T_imu_cam, atol=1e-14)


def test_the_first_file_to_give_something_counts(tmp_path):
    lens_only = edited(tmp_path / "a", T_cam_imu=None, intrinsics=[70, 71, 48, 32])[0]
    mounted = read_rig([lens_only, *edited(tmp_path / "b")]).cameras[0]
    assert mounted.camera.fx == 70
    np.testing.assert_allclose(mounted.T_imu_cam[:3, 3], (0.1, -0.02, 0.03))


def test_a_lens_of_none_does_not_distort(tmp_path):
    camera = read_rig(edited(tmp_path, distortion_model="none", distortion_coeffs=[])).cameras[0]
    pixel = camera.camera.project(np.array([[0.5, 0.0, 1.0]]))
    np.testing.assert_allclose(pixel, [[47.0 + 0.5 * 80.5, 31.5]])


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"camera_model": "scaramuzza"}, "unknown camera model 'scaramuzza'"),
        ({"camera_model": "ds"}, "a ds camera takes no distortion"),
        ({"camera_model": "omni"}, "4 numbers, not 5"),
        ({"resolution": [96_000, 64_000]}, "past the limit of 8192 pixels"),
        ({"T_cam_imu": made_up.pose((1, 0, 0), (65, 20, 8)).tolist()}, "in metres"),
        ({"distortion_model": "fov"}, "unknown distortion model 'fov'"),
        ({"distortion_model": None}, "distortion_model is missing"),
        ({"distortion_model": "none"}, "takes 0 coefficients"),
        ({"distortion_coeffs": [0.1, 0.2]}, "4 or 5 coefficients, not 2"),
        ({"intrinsics": [80, 5, 81, 25, 47, 0, 31, 5]}, "8 numbers, not 4"),
        ({"camera_model": None, "intrinsics": [0, 1, 80, 80, 47, 31]}, "camera_model is missing"),
        ({"intrinsics": [458, 457, 367, 248]}, "do not fit a 96x64 image"),
        ({"resolution": None}, "resolution is missing"),
        ({"T_cam_imu": None}, "no camera-IMU transform"),
        ({"T_cam_imu": made_up.pose((1, 0, 0), (1, 2, 3)).T.tolist()}, "not a rigid transform"),
        ({"T_cam_imu": np.diag([1, 1, -1, 1]).tolist()}, "not a rigid transform"),
        ({"timeshift_cam_imu": 30}, "in seconds"),
        ({"timeshift_cam_imu": "0,003"}, "decimal points"),
    ],
)
def test_a_rig_that_cannot_be_used_is_refused_with_its_cause(tmp_path, changes, cause):
    with pytest.raises(CalibrationError, match=f"camchain-imucam.yaml.*{cause}"):
        read_rig(edited(tmp_path, **changes))
