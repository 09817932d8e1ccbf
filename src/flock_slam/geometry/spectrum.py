"""The spectrum of an IMU's noise, from half a second of its samples at a time.

Motion fills the lowest frequencies, and rotors add peaks that integrate to nothing. What spoils
an estimate is the floor between them: vibration that has aliased down to every frequency. On a
multirotor it can be twenty times the data sheet's figure, and it differs from axis to axis.
"""

import numpy as np

from flock_slam.geometry.arrays import Array

BLOCK_NS = 500_000_000  # so frequencies are 2 Hz apart
BANDS = 6
_FIRST_BIN, _BAND_BINS = 2, 4  # bands of 8 Hz, from 4 Hz up


def band_spectra(stamps_ns: Array, values: Array) -> Array:
    """Cross-spectra (bands, C, C) of `values` (N, C), in the bands that their rate reaches."""
    size, channels = values.shape
    count = min((size // 2 - _FIRST_BIN) // _BAND_BINS, BANDS)
    if count < 1:
        return np.empty((0, channels, channels))
    step_s = (stamps_ns[-1] - stamps_ns[0]) / 1e9 / (size - 1)
    window = np.hanning(size + 2)[1:-1]
    # Slow motion would leak into the lowest band, so the best parabola is taken out.
    slow = np.linalg.qr(np.vander(np.linspace(-1.0, 1.0, size), 3) * window[:, None])[0]
    values = values * window[:, None]
    waves = np.fft.rfft(values - slow @ (slow.T @ values), axis=0)
    waves = waves[_FIRST_BIN:][: count * _BAND_BINS].reshape(count, _BAND_BINS, channels)
    power: Array = (waves.transpose(0, 2, 1) @ waves.conj()).real
    return power * float(step_s / (window @ window) / _BAND_BINS)
