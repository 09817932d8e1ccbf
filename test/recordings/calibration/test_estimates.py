from dataclasses import replace

import numpy as np
import pytest
import yaml
from synthetic import NOISE, T_IMU_CAM

from flock_slam.geometry.image_warp import grid_of
from flock_slam.model.calibration import FINE_SIGMAS, WARP, CalibrationEstimate
from flock_slam.model.errors import CalibrationError
from flock_slam.model.rig import CAMERA_MODELS, MountedCamera
from flock_slam.recordings.calibration import read_calibration, read_rig
from flock_slam.recordings.calibration.estimates import write_estimate

DISTORTIONS = {
    "radtan": (-0.28, 0.07, 0.0, 0.0),
    "equidistant": (0.01, -0.02, 0.0, 0.0),
    "mei": (1.2, -0.1, 0.02, 0.0, 0.0),
    "ds": (-0.24, 0.57),
    "eucm": (0.6, 1.1),
}
RATIONAL = (0.22, -0.07, 0.0, 0.0, 0.035, 0.5, 0.0, 0.0)
CORRECTION = np.array([4, 10, -20, 5, 10, 0, -10, 25, 25, 1, 4, -3, 4, -1]) * 1e-3


def estimate_of(model):
    camera = CAMERA_MODELS[model](
        752, 480, 460.0, 458.0, 367.0, 248.0, DISTORTIONS.get(model, RATIONAL)
    )
    given = MountedCamera(camera, T_IMU_CAM, 0.01)
    return CalibrationEstimate(given, CORRECTION, np.diag(FINE_SIGMAS**2), NOISE)


@pytest.mark.parametrize("model", CAMERA_MODELS)
def test_the_file_reads_back_as_the_estimate_in_the_cameras_own_model(model, tmp_path):
    estimate, path = estimate_of(model), tmp_path / "calibration.yaml"
    write_estimate(path, estimate, "a test")
    rig = read_rig([path])
    (read,) = rig.cameras
    pixels, xy = grid_of(estimate.given.camera, CORRECTION[WARP])
    assert read.camera.model == model and rig.imu_noise == NOISE
    assert np.sqrt(np.mean((read.camera.pixels_of(xy) - pixels) ** 2)) < 0.15
    assert read.T_imu_cam == pytest.approx(estimate.T_imu_cam)
    assert (read.time_offset_s, read.readout_s) == pytest.approx((0.014, 0.025))
    written = yaml.safe_load(path.read_text())["cam0"]
    assert len(written["sigmas"]["intrinsics"]) == len(written["intrinsics"])
    assert written["sigmas"]["intrinsics"][-1] == pytest.approx(0.002 * 446, rel=0.1)


def test_a_camera_with_no_imu_gets_intrinsics_alone(tmp_path):
    write_estimate(tmp_path / "a.yaml", replace(estimate_of("radtan"), imu_noise=None), "a test")
    read = read_calibration([tmp_path / "a.yaml"])
    assert read.camera().fx == pytest.approx(460 / 1.026, rel=0.003) and not read.imus


def test_a_readout_time_in_milliseconds_is_refused(tmp_path):
    write_estimate(path := tmp_path / "a.yaml", estimate_of("radtan"), "a test")
    path.write_text(path.read_text().replace("readout_time: 0.025", "readout_time: 25"))
    with pytest.raises(CalibrationError, match="readout_time is 25; give the seconds"):
        read_rig([path])
