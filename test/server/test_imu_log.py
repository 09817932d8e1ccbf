import numpy as np
import pytest

from flock_slam.model.samples import ImuSamples
from flock_slam.server.imu_log import ImuLog

LEAST = 2e-4


def samples(densities, rate_hz=50, seconds=120):
    """Brisk, slow turning under white noise of these densities."""
    t = np.arange(seconds * rate_hz) / rate_hz
    noise = np.random.default_rng(0).normal(size=(len(t), 3)) * densities * np.sqrt(rate_hz)
    gyro = 0.5 * np.sin(2.0 * t)[:, None] + noise
    return ImuSamples(np.round(t * 1e9).astype(np.int64), gyro, np.zeros_like(gyro))


def test_half_the_gyros_floor_is_assumed_on_each_axis_but_never_less_than_configured():
    log = ImuLog(LEAST)
    log.extend(samples([0.02, 0.004, 1e-5]))
    assert np.sqrt(np.diag(log.gyro_spectrum)) == pytest.approx([0.01, 0.002, LEAST], rel=0.15)


def test_a_log_that_is_loaded_whole_gives_the_spectrum_that_it_gave_in_flight():
    imu, whole, pieces = samples([0.02, 0.004, 0.01], seconds=10), ImuLog(LEAST), ImuLog(LEAST)
    whole.extend(imu)
    for start in range(0, len(imu), 14):
        pieces.extend(imu[start : start + 15])
    assert whole.gyro_spectrum[0, 0] > 100 * LEAST**2
    assert pieces.gyro_spectrum == pytest.approx(whole.gyro_spectrum, rel=1e-9)


def test_an_imu_too_slow_to_judge_keeps_its_configured_noise():
    log = ImuLog(LEAST)
    log.extend(samples([0.02] * 3, rate_hz=10))
    assert log.gyro_spectrum == pytest.approx(LEAST**2 * np.eye(3))
