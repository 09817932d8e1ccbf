"""Reads the white noise of an IMU in flight from the spectrum of its own samples.

Motion fills the lowest frequencies, and rotors add peaks that integrate to nothing. What spoils
odometry is the floor between them: vibration that has aliased down to every frequency. On a
multirotor it can be twenty times the data sheet's figure, and it differs from axis to axis.
"""

import numpy as np

from flock_slam.geometry.arrays import Array
from flock_slam.model.rig import ImuNoise
from flock_slam.model.samples import NS_PER_S, ImuSamples

_BLOCK_NS = NS_PER_S // 2  # so frequencies are 2 Hz apart
_FIRST_BIN, _BAND_BINS, _BANDS = 2, 4, 6  # bands of 8 Hz, from 4 Hz up
_MEMORY_BLOCKS = 6
# Of the floor's amplitude, the share that the filter assumes. Part of a gyro's floor is true
# turning. And tracks drift, so the filter holds scale better if it trusts the IMU beyond its due.
_ASSUMED_SHARE = 0.5


class NoiseMeter:
    """`spectra` (4, 3, 3) is the noise to assume, never below the `least`.

    `accel_floor` (3, 3) is the accelerometer's spectrum as measured, which may be below that, and
    `accel_excess` (3, 3) is the part of it that `spectra` leaves out.
    """

    def __init__(self, least: ImuNoise) -> None:
        self._least = self.spectra = least.spectra
        self.accel_floor = self.accel_excess = np.zeros((3, 3))
        self._bands = np.zeros((_BANDS, 6, 6))
        self._blocks = np.zeros(_BANDS)
        self._heard_ns: int | None = None

    def listen(self, imu: ImuSamples, until_ns: int) -> None:
        """Take in the half second before `until_ns`, if none of it has been heard."""
        if self._heard_ns is None:
            self._heard_ns = until_ns
        if until_ns - self._heard_ns < 0.99 * _BLOCK_NS:
            return
        self._heard_ns = until_ns
        bands = _band_spectra(imu.between(until_ns - _BLOCK_NS, until_ns))
        if (count := len(bands)) == 0:
            return
        self._blocks[:count] = np.minimum(self._blocks[:count] + 1, _MEMORY_BLOCKS)
        known = self._bands[:count]
        known += (bands - known) / self._blocks[:count, None, None]
        sensors = np.stack([known[:, :3, :3], known[:, 3:, 3:]])
        quietest = np.linalg.det(sensors + self._least[:2, None]).argmin(axis=1)
        floors = sensors[[0, 1], quietest]
        self.accel_floor = floors[1]
        powers, axes = np.linalg.eigh(floors)
        assumed = np.maximum(powers * _ASSUMED_SHARE**2, self._least[:2, 0, :1])
        white = (axes * assumed[:, None]) @ axes.transpose(0, 2, 1)
        self.accel_excess = (axes[1] * np.maximum(powers - assumed, 0.0)[1]) @ axes[1].T
        self.spectra = np.concatenate([white, self._least[2:]])


def _band_spectra(block: ImuSamples) -> Array:
    """Cross-spectra (bands, 6, 6) of gyro and accelerometer, in the bands that the rate reaches."""
    count = min((len(block) // 2 - _FIRST_BIN) // _BAND_BINS, _BANDS)
    if count < 1:
        return np.empty((0, 6, 6))
    step_s = (block.stamps_ns[-1] - block.stamps_ns[0]) / NS_PER_S / (len(block) - 1)
    window, values = np.hanning(len(block) + 2)[1:-1], np.hstack([block.gyro, block.accel])
    # Slow motion would leak into the lowest band, so the best parabola is taken out.
    slow = np.linalg.qr(np.vander(np.linspace(-1.0, 1.0, len(block)), 3) * window[:, None])[0]
    values *= window[:, None]
    waves = np.fft.rfft(values - slow @ (slow.T @ values), axis=0)
    waves = waves[_FIRST_BIN:][: count * _BAND_BINS].reshape(count, _BAND_BINS, 6)
    power: Array = (waves.transpose(0, 2, 1) @ waves.conj()).real
    return power * float(step_s / (window @ window) / _BAND_BINS)
