"""Every camera model from each kind of file, and through every form in which it is passed on."""

import json
from dataclasses import replace
from types import SimpleNamespace

import made_up
import numpy as np
import pytest
import yaml

from flock_slam.model.errors import CalibrationError
from flock_slam.model.rig import CAMERA_MODELS, ImuNoise
from flock_slam.recordings.calibration import read_calibration, read_rig, write_kalibr
from flock_slam.recordings.calibration.cameras import camera_from_info, ros_distortion

PIXELS = np.mgrid[60:700:40, 40:450:40].reshape(2, -1).T.astype(float)
K, P = [400, 0, 370, 0, 410, 250, 0, 0, 1], [350, 0, 360, 0, 0, 355, 245, 0, 0, 0, 1, 0]
D = [-0.28, 0.07, 0, 0, 0]


def info(**changes):
    fields = {"width": 752, "height": 480, "k": K, "p": P, "d": D, "distortion_model": "plumb_bob"}
    return fields | changes


def from_both(tmp_path, fields, topic):
    """By a message, and by a file of what `ros2 topic echo` prints of it."""
    (tmp_path / "info.yaml").write_text(yaml.safe_dump(fields))
    message = SimpleNamespace(**fields | {"roi": SimpleNamespace(**fields.get("roi", {}))})
    camera = camera_from_info(message, topic)
    assert read_rig([tmp_path / "info.yaml"], topic, use_imu=False).cameras[0].camera == camera
    return camera


@pytest.mark.parametrize(
    ("name", "model", "within_px"),
    [
        ("rational_lens.yaml", "rational", 1e-4),
        ("basalt_calibration.json", "radtan", 0.1),
        ("double_sphere.yaml", "ds", 6.0),  # calibrated apart, with a centre of its own
    ],
)
def test_other_descriptions_of_eurocs_camera_see_what_it_sees(data, name, model, within_px):
    folder = data / "calibration/euroc"
    published = read_rig([folder / "cam0_sensor.yaml", folder / "imu0_sensor.yaml"]).cameras[0]
    found = read_rig([data / "small_faults" / name]).cameras[0]
    assert found.camera.model == model
    seen = found.camera.pixels_of(published.camera.undistort(PIXELS))
    assert np.abs(seen - PIXELS).max() < within_px
    np.testing.assert_allclose(found.T_imu_cam, published.T_imu_cam, atol=2e-4)


@pytest.mark.parametrize(
    ("kind", "values", "model", "fx", "distortion"),
    [
        ("ds", {"xi": -0.2, "alpha": 0.6}, "ds", 500, (-0.2, 0.6)),
        ("eucm", {"alpha": 0.6, "beta": 1.1}, "eucm", 400, (0.6, 1.1)),
        ("ucm", {"alpha": 0.6}, "eucm", 400, (0.6, 1.0)),
        (
            "kb4",
            {"k1": 0.1, "k2": 0.2, "k3": 0.3, "k4": 0.4},
            "equidistant",
            400,
            (0.1, 0.2, 0.3, 0.4),
        ),
        ("pinhole", {}, "radtan", 400, ()),
    ],
)
def test_basalts_cameras_offset_and_noise(tmp_path, kind, values, model, fx, distortion):
    intrinsics = {"fx": 400, "fy": 410, "cx": 370, "cy": 250, **values}
    keys = {
        "T_imu_cam": [{"px": 0.1, "py": 0, "pz": 0, "qx": 0, "qy": 0, "qz": 1, "qw": 0}],
        "intrinsics": [{"camera_type": kind, "intrinsics": intrinsics}],
        "resolution": [[752, 480]],
        "gyro_noise_std": [1e-4] * 3,
        "gyro_bias_std": [2e-5] * 3,
        "accel_noise_std": [1e-3, 3e-3, 2e-3],
        "accel_bias_std": [4e-4] * 3,
        "cam_time_offset_ns": -5_000_000,
    }
    (tmp_path / "c.json").write_text(json.dumps({"value0": keys}, separators=(",", ":")))
    rig = read_rig([tmp_path / "c.json"])
    camera = rig.cameras[0].camera
    assert (camera.model, camera.fx, camera.distortion) == (model, pytest.approx(fx), distortion)
    assert (
        rig.imu_noise == ImuNoise(1e-4, 2e-5, 3e-3, 4e-4) and rig.cameras[0].time_offset_s == -0.005
    )
    np.testing.assert_allclose(
        rig.cameras[0].T_imu_cam, made_up.pose((0, 0, np.pi), (0.1, 0, 0)), atol=1e-12
    )


@pytest.mark.parametrize(
    ("model", "distortion"),
    [
        ("rational", (0.2, -0.07, 1e-4, 2e-5, 0.04, 0.5, 0.01, 0.02)),
        ("ds", (-0.25, 0.57)),
        ("eucm", (0.6, 1.1)),
    ],
)
def test_a_camera_survives_kalibrs_file_and_camera_info(tmp_path, model, distortion):
    camera, rig = (
        CAMERA_MODELS[model](752, 480, 400.0, 410.0, 370.0, 250.0, distortion),
        made_up.rig(),
    )
    rig = replace(rig, cameras=(replace(rig.cameras[0], camera=camera),))
    assert read_rig(write_kalibr(rig, tmp_path)).cameras[0].camera == camera
    name, coefficients = ros_distortion(camera)
    assert from_both(tmp_path, info(distortion_model=name, d=coefficients), "/image_raw") == camera


def test_a_binned_region_sees_what_those_pixels_of_the_sensor_do(tmp_path):
    roi = {"x_offset": 400, "y_offset": 40, "width": 320, "height": 240}
    for topic in ("/cam/image_raw", "/cam/image_rect"):
        whole = from_both(tmp_path, info(), topic)
        part = from_both(tmp_path, info(binning_x=2, binning_y=4, roi=roi), topic)
        assert (part.width, part.height) == (160, 60)
        middle_of_bin = np.array([[400 + 2 * 10 + 0.5, 40 + 4 * 20 + 1.5]])
        assert part.undistort(np.array([[10.0, 20.0]])) == pytest.approx(
            whole.undistort(middle_of_bin)
        )
    with pytest.raises(CalibrationError, match="does not fit its 752x480 sensor"):
        from_both(tmp_path, info(roi=roi | {"x_offset": 500}), "/image")


@pytest.mark.parametrize(
    ("topic", "fx"),
    [
        ("/a/image_raw", 400),
        ("/director/image", 400),
        ("/a/image_rect_color/compressed", 350),
        ("/zed/left/rect/image", 350),
    ],
)
def test_a_rectified_topic_has_the_projection_matrix(tmp_path, topic, fx):
    camera = from_both(tmp_path, info(), topic)
    assert (camera.fx, any(camera.distortion)) == (fx, fx == 400)


def test_a_raw_cameras_chain_is_not_applied_to_rectified_images(tmp_path):
    rig, warnings = made_up.rig(), []
    files = write_kalibr(rig, tmp_path, "/cam/image_raw")
    assert not read_calibration(files).describes("/cam/image_rect")
    assert not any(read_rig(files, "/cam/image_rect", warnings).cameras[0].camera.distortion)
    assert "is rectified" in warnings[0]
    files = write_kalibr(rig, tmp_path, "/cam/image_rect")  # calibrated on those very images
    assert read_rig(files, "/cam/image_rect").cameras[0].camera == rig.cameras[0].camera
