import numpy as np
import pytest
from depth_scenes import CAMERA, WALL_Z, pose, positions, read_ply, view

from flock_slam.cli.dense import calibrate_depth, dense
from flock_slam.dense.calibration import calibrate
from flock_slam.geometry.lie import angle_of, inverse
from flock_slam.model.depth import DepthCamera, DepthFrame
from flock_slam.model.errors import CalibrationError
from flock_slam.model.samples import Trajectory
from flock_slam.recordings.depth.calibration import read_depth_calibration
from flock_slam.recordings.depth.writing import write_depth_folder
from flock_slam.recordings.tum import write_tum

MOUNT = pose(0.08, -0.03, 0.05, (-1.1, 1.25, -1.2))
Y, X = (np.mgrid[:120, :160] - np.reshape([CAMERA.cy, CAMERA.cx], (2, 1, 1))) / CAMERA.fx


def waved(count, tilt=0.45, reach=1.6):
    """Depth that is some 3 cm wrong, by a formula of its own, and the body's poses."""
    rng, stretch = np.random.default_rng(1), np.sqrt(1 + X * X + Y * Y)
    for _ in range(count):
        T = pose(
            *rng.uniform(-0.3, 0.3, 2), 0.9 - reach * rng.random(), rng.uniform(-tilt, tilt, 3)
        )
        length = view(T, ball=False)[0] * stretch
        length += 0.03 + 0.012 * np.sin(1.3 * length) + 0.01 * X - 0.008 * Y
        yield rng.normal(length, 0.003 * length) / stretch, T @ inverse(MOUNT)


def test_the_file_recovers_the_mount_and_corrects_the_mesh(tmp_path):
    images, poses = zip(*waved(20), strict=True)
    stamps_ns = (1000 + np.arange(20)) * 10**8
    frames = map(DepthFrame, stamps_ns.tolist(), images)
    write_depth_folder(tmp_path / "depth0", DepthCamera(CAMERA), frames, 0.0002)
    write_tum(tmp_path / "poses.tum", Trajectory(stamps_ns, np.array(poses)))
    calibrate_depth(tmp_path, tmp_path / "depth.yaml", tmp_path / "poses.tum")
    off = inverse(MOUNT) @ read_depth_calibration([tmp_path / "depth.yaml"]).mount
    assert np.linalg.norm(off[:3, 3]) < 0.003 and angle_of(off) < np.radians(0.1)

    (tmp_path / "mount.yaml").write_text(f"T_body_depth: {MOUNT.tolist()}")
    errors_m = []
    for name in ("mount.yaml", "depth.yaml"):
        dense(tmp_path, tmp_path, 0.04, tmp_path / "poses.tum", [tmp_path / name])
        errors_m.append(np.abs(positions(read_ply(tmp_path / "mesh.ply")[0])[:, 2] - WALL_Z).mean())
    assert errors_m[0] > 0.02 and errors_m[1] < 0.2 * errors_m[0]


def test_views_that_cannot_show_everything_are_named():
    sensor = DepthCamera(CAMERA, MOUNT)
    assert "uncertain" in calibrate(sensor, waved(10, tilt=0.0)).warnings[0]
    with pytest.raises(CalibrationError, match="every view is from about"):
        calibrate(sensor, waved(10, tilt=0.1, reach=0.0))
    with pytest.raises(CalibrationError, match="only 0 of 12 depth images show a plane"):
        calibrate(sensor, [(np.random.default_rng(0).uniform(0, 4, (120, 160)), pose())] * 12)
