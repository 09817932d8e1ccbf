import numpy as np
import pytest

from flock_slam.model.rig import ImuNoise
from flock_slam.model.samples import ImuSamples
from flock_slam.server.map.imu_log import ImuLog

LEAST = 2e-4


def samples(densities, rate_hz=50, seconds=120):
    """Brisk, slow turning under white noise of these densities."""
    t = np.arange(seconds * rate_hz) / rate_hz
    noise = np.random.default_rng(0).normal(size=(len(t), 3)) * densities * np.sqrt(rate_hz)
    gyro = 0.5 * np.sin(2.0 * t)[:, None] + noise
    return ImuSamples(np.round(t * 1e9).astype(np.int64), gyro, np.zeros_like(gyro))


def test_half_the_gyros_floor_is_assumed_on_each_axis_but_never_less_than_configured():
    log = ImuLog(ImuNoise())
    log.extend(samples([0.02, 0.004, 1e-5]))
    assert np.sqrt(np.diag(log.gyro_spectrum)) == pytest.approx([0.01, 0.002, LEAST], rel=0.15)


def test_a_log_that_is_loaded_whole_gives_the_spectrum_that_it_gave_in_flight():
    imu, whole, pieces = (
        samples([0.02, 0.004, 0.01], seconds=10),
        ImuLog(ImuNoise()),
        ImuLog(ImuNoise()),
    )
    whole.extend(imu)
    for start in range(0, len(imu), 14):
        pieces.extend(imu[start : start + 15])
    assert whole.gyro_spectrum[0, 0] > 100 * LEAST**2
    assert pieces.gyro_spectrum == pytest.approx(whole.gyro_spectrum, rel=1e-9)


def test_an_imu_too_slow_to_judge_keeps_its_configured_noise():
    log = ImuLog(ImuNoise())
    log.extend(samples([0.02] * 3, rate_hz=10))
    assert log.gyro_spectrum == pytest.approx(LEAST**2 * np.eye(3))


def turned(imu, start_ns, end_ns):
    steps = imu.steps(start_ns, end_ns)
    return steps[:, 0] @ steps[:, 1:4]


def logged(t, turn_rate):
    gyro = np.tile(turn_rate[:, None], 3)
    log = ImuLog(ImuNoise())
    log.extend(ImuSamples(np.round(t * 1e9).astype(np.int64), gyro, gyro))
    return log


@pytest.mark.parametrize("rate_hz", [200, 1000])
def test_a_rotors_tone_leaves_no_turn_between_keyframes_and_true_turning_stays(rate_hz):
    t = np.arange(2 * rate_hz) / rate_hz
    true = np.sin(2 * np.pi * 3 * t)
    calm, shaken = logged(t, true).samples, logged(t, true + np.sin(2 * np.pi * 65 * t))
    spans = [(ns, ns + 300_000_000) for ns in range(500_000_000, 900_000_000, 13_000_000)]
    raw, passed = (
        max(abs(turned(imu, *span) - turned(calm, *span)).max() for span in spans)
        for imu in (shaken.samples, shaken)
    )
    assert raw > 2e-3 and passed < 1e-4


@pytest.mark.parametrize("rate_hz", [1, 20, 200])
def test_a_steady_turn_is_kept_across_a_gap_and_past_the_ends_of_the_log(rate_hz):
    t = np.arange(4 * rate_hz) / rate_hz
    t = t[(t < 1.5) | (t > 2.5)]
    log = logged(t, np.full(len(t), 0.5))
    for start_s, end_s in ((-2, -1), (-1, 1), (1, 3), (3, 5), (5, 6)):
        expected = np.full(3, 0.5 * (end_s - start_s))
        assert turned(log, start_s * 10**9, end_s * 10**9) == pytest.approx(expected)


def test_thinning_keeps_the_turn_and_both_ends_and_then_changes_nothing():
    log, whole = ImuLog(ImuNoise()), samples([1e-3] * 3, rate_hz=200, seconds=20)
    log.extend(whole)
    log.thin(5 * 10**9, 15 * 10**9)
    assert len(log) < len(whole) - 1600 and (np.diff(log.stamps_ns) > 0).all()
    for span_ns in (0, 5_200_000_000), (14_800_000_000, 20 * 10**9):
        assert np.array_equal(log.samples.between(*span_ns).gyro, whole.between(*span_ns).gyro)
    thinned, given = (x.steps(6 * 10**9, 11 * 10**9) for x in (log.samples, whole))
    assert thinned[:, 0] @ thinned[:, 1:4] == pytest.approx(given[:, 0] @ given[:, 1:4], abs=1e-3)
    count = len(log)
    log.thin(5 * 10**9, 15 * 10**9)
    assert len(log) == count
