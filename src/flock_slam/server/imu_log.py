"""A run's IMU samples, and the floor of their gyro's spectrum."""

import numpy as np

from flock_slam.geometry.arrays import Array
from flock_slam.geometry.spectrum import BANDS, BLOCK_NS, band_spectra
from flock_slam.model.samples import ImuSamples
from flock_slam.server.table import Table

_NOISE_SHARE = 0.5  # of the floor's amplitude; the rest is taken for true turning


class ImuLog(Table):
    """All of a run's samples, so that any two keyframes can be joined, whatever is culled.

    `gyro_spectrum` (3, 3) is the noise that they show, never below `least_gyro_density`.
    """

    stamps_ns: Array
    gyro: Array
    accel: Array

    def __init__(self, least_gyro_density: float) -> None:
        super().__init__(stamps_ns=np.int64(0), gyro=np.zeros(3), accel=np.zeros(3))
        self._least = least_gyro_density**2
        self.gyro_spectrum = self._least * np.eye(3)
        self._power, self._blocks = np.zeros((BANDS, 3, 3)), np.zeros(BANDS)
        self._heard = 0

    @property
    def samples(self) -> ImuSamples:
        return ImuSamples(self.stamps_ns, self.gyro, self.accel)

    def extend(self, more: ImuSamples) -> None:
        last = self.samples[-1:]
        new = last.extended(more)[len(last) :]
        self.add(len(new), stamps_ns=new.stamps_ns, gyro=new.gyro, accel=new.accel)
        self._listen()

    def _listen(self) -> None:
        """The blocks do not depend on how samples arrive, so a saved log gives the same figure."""
        stamps_ns = self.stamps_ns
        while len(self) and stamps_ns[-1] - stamps_ns[self._heard] >= BLOCK_NS:
            end = int(np.searchsorted(stamps_ns, stamps_ns[self._heard] + BLOCK_NS))
            bands = band_spectra(stamps_ns[self._heard : end], self.gyro[self._heard : end])
            self._power[: len(bands)] += bands
            self._blocks[: len(bands)] += 1
            self._heard = end
        if (heard := self._blocks > 0).any():
            bands = self._power[heard] / self._blocks[heard, None, None]
            powers, axes = np.linalg.eigh(bands)
            powers = np.maximum(powers * _NOISE_SHARE**2, self._least)
            quietest = np.log(powers).sum(axis=1).argmin()
            self.gyro_spectrum = (axes[quietest] * powers[quietest]) @ axes[quietest].T
