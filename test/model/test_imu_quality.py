import numpy as np
import pytest

from flock_slam.model.imu_quality import clipping_spectrum, credible_noise
from flock_slam.model.rig import ImuNoise
from flock_slam.model.samples import NS_PER_S, ImuSamples

T = np.arange(200) / 200


def spectrum_of(values):
    imu = ImuSamples(np.round(T * NS_PER_S).astype(np.int64), values[:, :3], values[:, 3:])
    return clipping_spectrum(imu, NS_PER_S // 2, NS_PER_S)


def swung():
    """A brisk swing that peaks at 0.7 s, in the steps of a 16-bit sensor."""
    noise = np.random.default_rng(0).normal(size=(len(T), 6)) * 0.002
    return np.round(np.outer(np.cos(4 * (T - 0.7)), [0, -3, 0, 0, 0, 25]) + noise, 3)


@pytest.mark.parametrize(("axis", "limit"), [(1, 2.5), (5, 19.6)])
def test_only_the_clipped_axis_is_distrusted_and_by_no_less_than_it_missed(axis, limit):
    values = swung()
    missed = np.maximum(np.abs(values[:, axis]) - limit, 0)[T > 0.3].sum() / 200
    values[:, axis] = values[:, axis].clip(-limit, limit)
    spectrum = spectrum_of(values)
    assert np.flatnonzero(spectrum).tolist() == [axis]
    assert missed < np.sqrt(0.5 * spectrum[axis]) < 10 * missed


@pytest.mark.parametrize("values", [swung().round(2), swung()[np.arange(200) // 4 * 4]])
def test_a_true_peak_is_not_clipping_though_it_is_coarse_or_held(values):
    assert not spectrum_of(values).any()


@pytest.mark.parametrize(("samples", "clipped"), [(3, False), (12, True)])
def test_a_slow_turn_must_stay_longer_at_its_limit(samples, clipped):
    values = swung() * [1, 0.1, 1, 1, 1, 1]
    values[140 : 140 + samples, 1] = -0.55
    assert spectrum_of(values).any() == clipped


def test_a_file_is_believed_as_far_as_the_samples_bear_it_out():
    given = ImuNoise(gyro_density=1e-3, accel_density=0.04)
    noisy, quiet = (np.diag(np.repeat(each, 3) ** 2)[None] for each in ([8e-4, 0.03], [1e-4, 2e-3]))
    assert credible_noise(given, noisy) == given.in_flight()
    assert credible_noise(given, quiet) == ImuNoise().in_flight()
    assert credible_noise(ImuNoise(1e-9, 1e-9, 1e-9, 1e-9), quiet) == ImuNoise().in_flight()
