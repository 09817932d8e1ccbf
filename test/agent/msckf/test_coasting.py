from dataclasses import replace

import numpy as np
import pytest
from odometry_flights import Straight, drift, flown, reaching
from synthetic import Circling, ns

from flock_slam.agent.agent import Agent
from flock_slam.agent.msckf import odometry
from flock_slam.agent.msckf.coasting import position_covariance
from flock_slam.geometry.lie import angle_of, inverse
from flock_slam.model.settings import AgentSettings
from flock_slam.recordings.opening import open_recording


def sigma_m(motion):
    return np.sqrt(position_covariance(motion).trace())


def states(*arguments, **options):
    found = flown(*arguments, **options)
    return {round(t, 2): (each.motion, each.health, each.failure) for t, each in found}


@pytest.mark.parametrize("loss", ["blind", "gap"])
def test_it_flies_through_three_seconds_with_no_sight(loss):
    flight = Circling(9.0)
    log = states(flight, 9.0, **{loss: (4.01, 7.0)})
    assert not any(failure for *_, failure in log.values())
    before, after = log[4.0][0], log[8.95][0]
    error_m = np.linalg.norm(drift(flight, (4.0, before), (8.95, after))[:3, 3])
    assert error_m < min(0.3, 3 * sigma_m(after)) and not log[8.95][1].coasting
    if loss == "blind":
        assert log[5.0][1].coasting and log[6.95][1].coasting
        assert sigma_m(before) < sigma_m(log[5.0][0]) < 0.5 * sigma_m(log[6.95][0])


@pytest.mark.parametrize("loss", ["blind", "gap"])
def test_at_rest_it_needs_no_images(loss):
    flight = Straight(23.0, reaching(0.0, 0.0))
    log = states(flight, 23.0, **{loss: (1.5, 21.5)})
    assert not any(failure for *_, failure in log.values())
    assert np.linalg.norm(log[22.95][0].p) < 0.03


def test_a_lift_off_in_the_dark_ends_the_rest():
    flight = Straight(5.0, reaching(0.5, 3.0))
    motion = states(flight, 5.0, blind=(2.0, 9.0))[4.95][0]
    assert motion.p[2] == pytest.approx(flight.pose(4.95)[2, 3], abs=0.15)


def test_with_neither_images_nor_imu_it_may_have_been_carried_off():
    flight = Straight(6.0, reaching(0.0, 0.0))
    flight.imu = flight.imu[(flight.imu.stamps_ns < ns(1.5)) | (flight.imu.stamps_ns > ns(4.5))]
    log = states(flight, 6.0, gap=(1.5, 4.5))
    assert log[4.5][2] and sigma_m(log[5.95][0]) > 2.0 and log[5.95][0].covariance[2, 2] > 0.5


@pytest.mark.parametrize("at", [100, 110])
def test_a_knock_that_the_gyro_misses_is_undone_by_finding_the_landmarks_again(
    data, monkeypatch, at
):
    flight = open_recording(data / "euroc/MH_01_flight", duration_s=at / 20 + 1.5)
    frames, imu = list(flight.frames()), flight.imu

    def last_pose(knocked):
        agent, gyro = Agent("uav", flight.rig, AgentSettings(), mapping=False), imu.gyro.copy()
        first = np.searchsorted(imu.stamps_ns, frames[at + 2].stamp_ns)
        gyro[first : first + 10, 0] += 3 * knocked
        agent.add_imu(replace(imu, gyro=gyro))
        for index, frame in enumerate(frames):
            dark = knocked and at <= index < at + 10
            output = agent.process(replace(frame, image=frame.image * (not dark)))
        return output.odometry.T_odom_imu

    clean, found = last_pose(False), last_pose(True)
    monkeypatch.setattr(odometry, "relocalise", lambda *_: False)
    assert (
        angle_of(inverse(clean) @ found) < 0.04 < 0.1 < angle_of(inverse(clean) @ last_pose(True))
    )
    assert np.linalg.norm((clean - found)[:3, 3]) < 0.1


def restart_of(log):
    """The times of the last pose before the first failure, and of the first one after it."""
    failed_s = min(t for t, (*_, failure) in log.items() if failure)
    return failed_s, min(t for t, (motion, *_) in log.items() if t > failed_s and motion)


def test_after_too_long_it_restarts_in_the_same_frame_and_admits_what_it_missed():
    flight = Circling(19.0)
    log = states(flight, 19.0, blind=(3.01, 16.5))
    failed_s, resumed_s = restart_of(log)
    last, first = log[failed_s][0], log[resumed_s][0]
    assert 8.0 < failed_s < 16.5 < resumed_s and "no corners" in log[failed_s][2]
    assert np.linalg.norm(first.p - last.p) < 2.0 * (resumed_s - 16.5)
    off = drift(flight, (3.0, log[3.0][0]), (resumed_s, first))
    assert angle_of(off) < 0.05 and np.linalg.norm(off[:3, 3]) < 2.0 * sigma_m(first)
    assert sigma_m(first) > sigma_m(last) > 1.5


def test_after_a_divergence_the_covariance_covers_the_error():
    flight = Circling(12.0)
    flight.imu.gyro[flight.imu.stamps_ns > ns(4.0)] += 0.2
    log = states(flight, 12.0)
    failed_s, resumed_s = restart_of(log)
    last, first = log[failed_s][0], log[resumed_s][0]
    off = drift(flight, (4.0, log[4.0][0]), (resumed_s, first))
    assert np.linalg.norm(first.p - last.p) < 2.0 * (resumed_s - failed_s)
    assert np.linalg.norm(off[:3, 3]) < 2.0 * sigma_m(first)
    assert angle_of(off) < 3.0 * np.sqrt(first.covariance[2, 2])
