"""The spectrum of an IMU's noise, from half a second of its samples at a time.

Motion fills the lowest frequencies, and rotors add peaks that integrate to nothing. What spoils
an estimate is the floor between them: vibration that has aliased down to every frequency. On a
multirotor it can be twenty times the data sheet's figure, and it differs from axis to axis.
"""

from functools import lru_cache

import numpy as np

from flock_slam.geometry.arrays import Array

BLOCK_NS = 500_000_000  # so frequencies are 2 Hz apart
BANDS = 6
_FIRST_BIN, _BAND_BINS = 2, 4  # bands of 8 Hz, from 4 Hz up
_HELD_SHARES = (0.2, 0.9)  # of samples equal to the one before: fewer is chance, more is no noise
_LEAST_GAIN = 0.55  # holding leaves this much a little past half the sensor's true rate


def band_spectra(stamps_ns: Array, values: Array) -> Array:
    """Cross-spectra (bands, C, C) of `values` (N, C), in the bands that their rate reaches.

    A sensor whose values are held reaches fewer than the other. Its last band stands for the rest.
    """
    size, channels = values.shape
    gains = _hold_gains(values)
    reached = np.argmin(np.vstack([gains, np.zeros(channels)]) > _LEAST_GAIN, axis=0)
    counts = np.minimum((np.minimum(size // 2, reached) - _FIRST_BIN) // _BAND_BINS, BANDS)
    count = int(counts.max())
    if counts.min() < 1:
        return np.empty((0, channels, channels))
    step_s = (stamps_ns[-1] - stamps_ns[0]) / 1e9 / (size - 1)
    bins = slice(_FIRST_BIN, _FIRST_BIN + count * _BAND_BINS)
    waves = _analysis(size)[:, bins] @ values / np.maximum(gains[bins], _LEAST_GAIN)
    waves = np.concatenate(waves.reshape(2, count, _BAND_BINS, channels), axis=1)
    for channel in np.flatnonzero(counts < count).tolist():
        waves[counts[channel] :, :, channel] = waves[counts[channel] - 1, :, channel]
    return np.asarray(waves.transpose(0, 2, 1) @ waves * (step_s / _BAND_BINS))


@lru_cache(16)
def _analysis(size: int) -> Array:
    """What takes samples to the cosine and the sine part of each frequency, (2, bins, `size`)."""
    window = np.hanning(size + 2)[1:-1]
    # Slow motion would leak into the lowest band, so the best parabola is taken out.
    slow = np.linalg.qr(np.vander(np.linspace(-1.0, 1.0, size), 3) * window[:, None])[0]
    phases = np.outer(np.arange(_FIRST_BIN + BANDS * _BAND_BINS), np.arange(size))
    parts = np.stack([part(2 * np.pi / size * phases) for part in (np.cos, np.sin)])
    return np.asarray((parts - parts @ slow @ slow.T) * window / np.linalg.norm(window))


def _hold_gains(values: Array) -> Array:
    """By frequency and channel, the amplitude of white noise that is left where values are held.

    A driver that copies a slow sensor's last value into each sample filters it so, and the floor
    would look lower than it is at the slow frequencies that matter. Sensors have three channels.
    """
    size, channels = values.shape
    gains, cycles = np.ones((size // 2 + 1, channels)), np.arange(size // 2 + 1) / max(size, 1)
    for first in range(0, channels if size > 1 else 0, 3):
        fresh = np.diff(values[:, first : first + 3], axis=0).any(axis=1)
        if _HELD_SHARES[0] < 1.0 - fresh.mean() < _HELD_SHARES[1]:
            lengths = np.diff([-1, *np.flatnonzero(fresh), size - 1])[:, None]
            powers = (lengths * np.sinc(lengths * cycles) / np.sinc(cycles)) ** 2
            gains[:, first : first + 3] = np.sqrt(powers.sum(axis=0) / (lengths**2).sum())[:, None]
    return gains
