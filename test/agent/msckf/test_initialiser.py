import numpy as np
import pytest
from synthetic import NOISE, RIG, T_IMU_CAM, Circling, Room, ns, numeric_jacobian

from flock_slam.agent.msckf import initialiser
from flock_slam.agent.msckf.initialiser import _UNKNOWNS, _path, start_at_rest, start_in_motion
from flock_slam.agent.msckf.odometry import VisualInertialOdometry
from flock_slam.agent.stillness import Stillness
from flock_slam.geometry.lie import exp_so3, inverse, log_so3, transform
from flock_slam.model.samples import GRAVITY_M_S2, ImuSamples
from flock_slam.model.settings import AgentSettings

ROOM, TIMES = Room(), np.arange(0.0, 2.0, 0.05)


def started(flight, offset_s=0.0):
    frames = [(ns(t), flight.tracks(ROOM, t + offset_s, 0.3)) for t in TIMES]
    return start_in_motion(flight.imu, frames, RIG.cameras[0], NOISE.spectra, 0.15)


def test_the_path_jacobian_matches_a_numeric_one():
    imu, views_ns = Circling(1.0).exact, np.array([ns(0), ns(0.4), ns(0.7), ns(1)])
    x = np.random.default_rng(0).normal(size=_UNKNOWNS) * 0.01
    x[:12] = 0.3, 0.8, 0.1, 0.5, -0.3, -9.8, 0.01, 0.02, -0.03, 0.1, 0.0, -0.1
    x[13:] *= 0.01

    def path(x):
        return _path(x, imu.stamps_ns, imu.gyro, imu.accel, views_ns, T_IMU_CAM)

    def errors(d):
        moves = path(x + d)[0] @ inverse(path(x)[0])
        return np.concatenate([np.append(log_so3(T[:3, :3].copy()), T[:3, 3]) for T in moves])

    assert np.abs(path(x)[1] - numeric_jacobian(errors, _UNKNOWNS, 1e-4)).max() < 1e-3


@pytest.mark.parametrize(("seed", "rate"), [(0, 0.4), (1, -0.4), (2, 0.1), (3, 0.8)])
def test_a_start_in_motion_finds_velocity_gravity_and_gyro_bias(seed, rate):
    flight = Circling(2.0, seed, phase=seed, rate=rate)
    start = started(flight).motion
    R, v = flight.pose(0.0)[:3, :3], flight.velocity(0.0)
    assert np.linalg.norm(start.v @ start.R - v @ R) < 0.1 * np.linalg.norm(v)
    assert start.R[2] == pytest.approx(R[2], abs=0.02)
    assert start.bias[:3] == pytest.approx(flight.bias(0.0)[:3], abs=0.003)


@pytest.mark.parametrize("offset_s", [0.03, -0.03])
def test_a_camera_clock_30_ms_off_is_found_at_a_start_in_motion(offset_s):
    flight, odometry = Circling(4.0), VisualInertialOdometry(RIG, AgentSettings())
    for t in np.arange(0.0, 3.0, 0.05):
        # As a live driver does, bring the IMU only as far as the odometry asks.
        imu = flight.imu.between(0, ns(t + max(odometry.time_offset_s, 0.0) + 0.005))
        odometry.update(imu, ns(t), flight.tracks(ROOM, t + offset_s, 0.3), False)
        if odometry.motion:
            break
    assert t < 2.1 and odometry.time_offset_s == pytest.approx(offset_s, abs=0.005)
    true = flight.velocity(t + offset_s) @ flight.pose(t + offset_s)[:3, :3]
    assert odometry.motion.v @ odometry.motion.R == pytest.approx(true, abs=0.05)


def test_no_start_is_made_while_steady_flight_hides_the_scale():
    class Steady(Circling):
        def pose(self, t):
            return transform(
                np.broadcast_to(np.eye(3), (*np.shape(t), 3, 3)), np.multiply.outer(t, [0, 0.7, 0])
            )

    assert started(Steady(2.0)) is None


def test_no_start_is_made_that_needs_gravity_far_from_the_mean_force(monkeypatch):
    class Racing(Circling):
        def pose(self, t):
            T = super().pose(t)
            T[..., 1, 3] += 4.0 * np.square(np.subtract(t, 1.0)) - 2.0
            return T

    assert started(Racing(2.0)) is None
    monkeypatch.setattr(initialiser, "_MOST_ACCELERATION", np.inf)
    assert started(Racing(2.0)) is not None


@pytest.mark.parametrize("turn", [(0.1, -0.2, 1.0), (0.0, -np.pi / 2, 0.0), (np.pi, 0.0, 0.0)])
def test_a_start_at_rest_is_level_however_the_imu_is_mounted(turn):
    up, ones = exp_so3(np.array(turn))[2], np.ones((101, 1))
    imu = ImuSamples(
        ns(0) + 5_000_000 * np.arange(101), ones * (0.01, 0.02, 0.03), ones * up * GRAVITY_M_S2
    )
    start = start_at_rest(imu, ns(0), ns(0.5), 0.0).motion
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
