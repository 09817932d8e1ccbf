from contextlib import closing
from dataclasses import replace

import numpy as np

from flock_slam.model.settings import AgentSettings
from flock_slam.recordings.opening import open_recording
from flock_slam.replay.agent_driver import AgentDriver, Flight
from flock_slam.report.scores import ate


def flown(recording):
    with closing(AgentDriver(Flight("a", recording), AgentSettings(), mapping=False)) as driver:
        while driver.next_ns is not None:
            driver.step()
    return driver


def test_a_slow_camera_casts_no_blame_on_the_imu(data):
    recording = open_recording(data / "euroc/MH_03_flight")
    driver = flown(replace(recording, frame_stamps_ns=recording.frame_stamps_ns[::4]))
    assert len(driver.logs) == 1 and not driver.agent.take_warnings()


def test_a_knock_that_clips_a_real_accelerometer_costs_no_landmarks(data):
    recording = open_recording(data / "euroc/MH_03_flight", duration_s=16.0)
    accel = recording.imu.accel.copy()
    at = int(np.searchsorted(recording.imu.stamps_ns, recording.frame_stamps_ns[240]))
    accel[at : at + 4, 0] += 118.0
    accel[at + 4 : at + 20, 0] -= 29.5
    knocked = replace(recording, imu=replace(recording.imu, accel=accel.clip(-39.24, 39.24)))
    driver = flown(knocked)
    (warning,), (log,) = driver.agent.take_warnings(), driver.logs.values()
    assert "clipped" in warning and ate([(log.odometry(), recording.truth)]).ate_m < 0.06
