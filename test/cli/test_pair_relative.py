import json

import numpy as np
import pytest
import yaml
from scipy.spatial.transform import Rotation


def poses_in(rows, quaternions):
    poses = np.tile(np.eye(4), (len(rows), 1, 1))
    poses[:, :3, 3], poses[:, :3, :3] = rows[:, 1:4], Rotation.from_quat(quaternions).as_matrix()
    return poses


def true_cameras(root, camera, times_s):
    """Straight from EuRoC's files, by the nearest true pose."""
    rows = np.loadtxt(root / "state_groundtruth_estimate0/data.csv", delimiter=",")
    rows = rows[np.abs(rows[:, :1] / 1e9 - times_s).argmin(axis=0)]
    mount = yaml.safe_load((root / camera / "sensor.yaml").read_text())["T_BS"]["data"]
    return poses_in(rows, rows[:, [5, 6, 7, 4]]) @ np.reshape(mount, (4, 4))


def test_real_cam1_a_second_ahead_is_placed_in_cam0(flock_slam, data, tmp_path):
    root = data / "euroc/MH_01_start/mav0"
    options = "--camera-b", "cam1", "--offset", 1, "--start", 4, "--duration", 6, "--distance", 1.2
    done = flock_slam("pair", "relative", root, root, *options, "--out", tmp_path)
    rows = np.loadtxt(tmp_path / "relative.tum")[-50:]
    stamps_ns = np.loadtxt(root / "cam0/data.csv", delimiter=",", usecols=0)[150:200]
    np.testing.assert_allclose(rows[:, 0], stamps_ns / 1e9, rtol=0, atol=1e-5)
    a, b = true_cameras(root, "cam0", rows[:, 0]), true_cameras(root, "cam1", rows[:, 0] + 1)
    errors = np.linalg.inv(b) @ a @ poses_in(rows, rows[:, 4:])
    position_m = np.sqrt((errors[:, :3, 3] ** 2).sum(axis=1).mean())
    angles = Rotation.from_matrix(errors[:, :3, :3]).magnitude()
    assert position_m < 0.058 and np.degrees(np.sqrt((angles**2).mean())) < 0.63

    figures = json.loads((tmp_path / "relative.json").read_text())
    assert figures["score"]["position_rmse_m"] == pytest.approx(position_m, abs=0.015)
    assert 20 < figures["kB_s"] < 400 and len(figures["starts"]) == 1
    rmse = f"{figures['score']['position_rmse_m']:.3f} m"
    assert rmse in done.stdout and rmse in (tmp_path / "report.html").read_text()
    table = np.genfromtxt(tmp_path / "relative_covariance.csv", delimiter=",", names=True)[-50:]
    sigmas = np.sqrt(table["x_x"] + table["y_y"] + table["z_z"])
    assert np.array_equal(table["timestamp"], rows[:, 0]) and 0.2 < position_m / sigmas.mean() < 4


def test_a_camera_that_is_no_camera_is_one_clear_line(flock_slam, tmp_path):
    done = flock_slam(
        "pair", "relative", ".", ".", "--camera-b=left", "--out", tmp_path, check=False
    )
    assert done.stderr == "error: --camera-b is 'left'; give a camera such as cam0 or cam1\n"
