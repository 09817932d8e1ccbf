"""Follows the white noise of an IMU in flight, as the floor of its own samples' spectrum."""

import numpy as np

from flock_slam.geometry.spectrum import BANDS, BLOCK_NS, band_spectra
from flock_slam.model.rig import ImuNoise
from flock_slam.model.samples import ImuSamples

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
        self._bands = np.zeros((BANDS, 6, 6))
        self._blocks = np.zeros(BANDS)
        self._heard_ns: int | None = None

    def listen(self, imu: ImuSamples, until_ns: int) -> None:
        """Take in the half second before `until_ns`, if none of it has been heard."""
        if self._heard_ns is None:
            self._heard_ns = until_ns
        if until_ns - self._heard_ns < 0.99 * BLOCK_NS:
            return
        self._heard_ns = until_ns
        block = imu.between(until_ns - BLOCK_NS, until_ns)
        bands = band_spectra(block.stamps_ns, np.hstack([block.gyro, block.accel]))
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
