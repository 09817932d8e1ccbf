import numpy as np
import pytest

from flock_slam.agent.msckf.noise_meter import NoiseMeter
from flock_slam.geometry.lie import exp_so3
from flock_slam.model.rig import ImuNoise
from flock_slam.model.samples import NS_PER_S, ImuSamples

LEAST = ImuNoise().in_flight()


def heard(rate_hz, root, tone_m_s2=0.0):
    """A meter after 6 s of slow motion, a rotor's tone, and white noise of spectrum root root'."""
    t = np.arange(0.0, 6.0, 1 / rate_hz)
    noise = np.random.default_rng(0).normal(size=(len(t), 3)) @ root.T * np.sqrt(rate_hz)
    waves = 2.0 * np.sin(5 * t) + tone_m_s2 * np.sin(2 * np.pi * 0.37 * rate_hz * t)
    accel = noise + waves[:, None] + (0.0, 0.0, 9.81)
    imu = ImuSamples(np.round(t * NS_PER_S).astype(np.int64), np.zeros_like(accel), accel)
    meter = NoiseMeter(LEAST)
    for stamp_ns in range(0, 6 * NS_PER_S, NS_PER_S // 20):
        meter.listen(imu, stamp_ns)
    return meter


@pytest.mark.parametrize("rate_hz", [50, 200, 1000])
def test_the_floor_is_found_on_each_axis_between_motion_and_a_rotors_tone(rate_hz):
    root = exp_so3(np.array([0.3, 0.5, -0.2])) * (0.06, 0.02, 0.04)
    meter = heard(rate_hz, root, tone_m_s2=3.0)
    whitened = np.linalg.solve(root, np.linalg.solve(root, meter.accel_floor).T)
    assert np.sqrt(np.linalg.eigvalsh(whitened)) == pytest.approx(1.0, abs=0.4)
    assert meter.spectra[1] + meter.accel_excess == pytest.approx(meter.accel_floor)


@pytest.mark.parametrize("rate_hz", [1, 10, 200])
def test_a_quiet_imu_or_one_too_slow_to_judge_keeps_its_configured_noise(rate_hz):
    meter = heard(rate_hz, 0.002 * np.eye(3), tone_m_s2=3.0)
    assert meter.spectra == pytest.approx(LEAST.spectra) and not meter.accel_excess.any()
