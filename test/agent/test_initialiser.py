import numpy as np
import pytest
from synthetic import RIG, T_IMU_CAM, Circling, Room, ns, numeric_jacobian

from flock_slam.agent.initialiser import _path, start_at_rest, start_in_motion
from flock_slam.agent.stillness import Stillness
from flock_slam.agent.vio import VisualInertialOdometry
from flock_slam.geometry.lie import exp_so3, inverse, log_so3, transform
from flock_slam.model.samples import GRAVITY_M_S2, ImuSamples
from flock_slam.model.settings import AgentSettings

ROOM, TIMES = Room(), np.arange(0.0, 2.0, 0.05)


def test_the_path_jacobian_matches_a_numeric_one():
    steps, ends = Circling(1.0).imu.steps(ns(0), ns(1)), np.array([0, 80, 200])
    x = np.array([0.3, 0.8, 0.1, 0.5, -0.3, -9.8, 0.01, 0.02, -0.03, 0.1, 0.0, -0.1])
    poses, J = _path(x, steps, ends, T_IMU_CAM)

    def errors(d):
        moves = _path(x + d, steps, ends, T_IMU_CAM)[0] @ inverse(poses)
        return np.concatenate([np.append(log_so3(T[:3, :3].copy()), T[:3, 3]) for T in moves])

    assert np.abs(J - numeric_jacobian(errors, 12)).max() < 1e-3


@pytest.mark.parametrize(("seed", "rate"), [(0, 0.4), (1, -0.4), (2, 0.1), (3, 0.8)])
def test_a_start_in_motion_finds_velocity_gravity_and_gyro_bias(seed, rate):
    flight = Circling(2.0, seed, phase=seed, rate=rate)
    start = start_in_motion(
        flight.imu, [(ns(t), flight.tracks(ROOM, t, 0.3)) for t in TIMES], T_IMU_CAM, 0.15
    )
    R, v = flight.pose(0.0)[:3, :3], flight.velocity(0.0)
    assert np.linalg.norm(start.v @ start.R - v @ R) < 0.1 * np.linalg.norm(v)
    assert start.R[2] == pytest.approx(R[2], abs=0.02)
    assert start.bias[:3] == pytest.approx(flight.bias(0.0)[:3], abs=0.003)


def test_no_start_is_made_while_steady_flight_hides_the_scale():
    class Steady(Circling):
        def pose(self, t):
            return transform(
                np.broadcast_to(np.eye(3), (*np.shape(t), 3, 3)), np.multiply.outer(t, [0, 0.7, 0])
            )

    flight = Steady(2.0)
    assert (
        start_in_motion(
            flight.imu, [(ns(t), flight.tracks(ROOM, t, 0.3)) for t in TIMES], T_IMU_CAM, 0.15
        )
        is None
    )


@pytest.mark.parametrize("turn", [(0.1, -0.2, 1.0), (0.0, -np.pi / 2, 0.0), (np.pi, 0.0, 0.0)])
def test_a_start_at_rest_is_level_however_the_imu_is_mounted(turn):
    up, ones = exp_so3(np.array(turn))[2], np.ones((101, 1))
    imu = ImuSamples(
        ns(0) + 5_000_000 * np.arange(101), ones * (0.01, 0.02, 0.03), ones * up * GRAVITY_M_S2
    )
    start = start_at_rest(imu, ns(0), ns(0.5))
    assert start.R[2] == pytest.approx(up) and np.linalg.det(start.R) == pytest.approx(1.0)
    assert start.bias == pytest.approx([0.01, 0.02, 0.03, 0, 0, 0], abs=1e-9)


def test_a_filter_that_the_images_contradict_says_so():
    flight, odometry, stillness = (
        Circling(9.0),
        VisualInertialOdometry(RIG, AgentSettings()),
        Stillness(),
    )
    flight.imu.gyro[flight.imu.stamps_ns > ns(4.0)] += 0.3
    failures = {}
    for t in np.arange(0.0, 9.0, 0.05):
        tracks = flight.tracks(ROOM, t, 0.3)
        odometry.update(flight.imu, ns(t), tracks, stillness.looks_still(ns(t), tracks))
        if odometry.failure:
            failures[t] = odometry.failure
    assert 4.0 < min(failures) < 7.0 and "diverged" in failures[min(failures)]
