"""`flock-slam gazebo`, in a real Gazebo."""

import json
from pathlib import Path

import cv2
import numpy as np
import pytest
from ros.harness import loopback_only
from scipy.spatial.transform import Rotation

from flock_slam.gazebo.installation import GazeboError
from flock_slam.gazebo.server import paused_server
from flock_slam.recordings.opening import open_recording
from flock_slam.report.scores import score_folder

SMALL = Path(__file__).with_name("small.yaml")


@pytest.fixture(scope="module")
def flown(gazebo, flock_slam, tmp_path_factory):
    out = tmp_path_factory.mktemp("gazebo")
    with loopback_only():
        return out, flock_slam("gazebo", SMALL, "--stereo", "--out", out, timeout=1200)


@pytest.fixture(scope="module")
def red(flown):
    return open_recording(flown[0] / "recordings" / "red", cameras=2)


def test_two_vehicles_fly_from_the_ground_into_one_map(flown):
    out, done = flown
    summary = json.loads((out / "summary.json").read_text())
    assert summary["maps"] == 1 and summary["warnings"] == [] and "warning" not in done.stderr
    assert [len(each["runs"]) for each in summary["agents"].values()] == [1, 1]
    (team,) = score_folder(out).teams
    assert len(team.agents) == 2 and team.estimates["final"].ate_m <= 0.03
    assert "The images are rendered" in (out / "report.html").read_text()
    assert sorted(each.name for each in (out / "recordings").iterdir()) == ["blue", "red"]


def test_the_imu_feels_the_true_motion_with_the_stated_noise(red):
    imu, truth = red.imu, red.truth
    assert np.array_equal(imu.stamps_ns, truth.stamps_ns)
    assert set(np.diff(imu.stamps_ns)) == {10_000_000}
    assert truth.positions[0, 2] < 0.2 and truth.positions[-1, 0] > 3.8
    R = Rotation.from_matrix(truth.poses[:, :3, :3])
    rates = (R[:-2].inv() * R[2:]).as_rotvec() / 0.02
    forces = R[1:-1].inv().apply(np.diff(truth.positions, 2, axis=0) / 0.01**2 + (0, 0, 9.8))
    noise = red.rig.imu_noise
    for error, density in (
        (imu.gyro[1:-1] - rates, noise.gyro_density),
        (imu.accel[1:-1] - forces, noise.accel_density),
    ):
        assert error.std(axis=0) == pytest.approx(density * np.sqrt(100), rel=0.25)


def test_both_cameras_see_the_floor_where_the_calibration_and_the_truth_put_it(red):
    """Pixels on the floor, followed by OpenCV from the left image to the right and to the next."""
    frames, (left, right) = list(red.frames()), red.rig.cameras
    assert all(frame.others[0] is not None for frame in frames)
    c, truth = left.camera, red.truth
    K = np.array([[c.fx, 0, c.cx], [0, c.fy, c.cy], [0, 0, 1]])

    def floor_to_image(frame, mounted):
        T_world_imu = truth.poses[np.searchsorted(truth.stamps_ns, frame.stamp_ns)].copy()
        T_world_imu[:3, 3] = [
            np.interp(frame.stamp_ns, truth.stamps_ns, p) for p in truth.positions.T
        ]
        return K @ np.linalg.inv(T_world_imu @ mounted.T_imu_cam)[:3, [0, 1, 3]]

    first, second = [
        f for f in frames if np.interp(f.stamp_ns, truth.stamps_ns, truth.positions[:, 2]) > 0.5
    ][:2]
    corners = cv2.goodFeaturesToTrack(first.image[190:230, 60:320], 40, 0.01, 5) + np.float32(
        [60, 190]
    )
    for frame, mounted, image in ((first, right, first.others[0]), (second, left, second.image)):
        H = floor_to_image(frame, mounted) @ np.linalg.inv(floor_to_image(first, left))
        flags = cv2.INTER_LINEAR | cv2.WARP_INVERSE_MAP
        back = cv2.warpPerspective(image, H, image.shape[::-1], flags=flags)
        found = cv2.calcOpticalFlowPyrLK(first.image, back, corners, None)[0]
        assert np.median(np.linalg.norm(cv2.perspectiveTransform(corners, H) - corners, axis=2)) > 5
        assert np.median(np.linalg.norm(found - corners, axis=2)) < 0.3


def test_a_gazebo_that_stops_is_reported_with_its_reason(gazebo, tmp_path):
    (tmp_path / "world.sdf").write_text("<sdf version='1.9'><world>")
    with (
        loopback_only(),
        paused_server(gazebo, tmp_path / "world.sdf") as server,
        pytest.raises(GazeboError, match=r"stopped before it gave images: .*XML"),
    ):
        server.wait("images", lambda: False, print)
