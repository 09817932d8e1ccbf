"""A run's IMU samples, with their gyro's noise measured and its rotor tones taken out."""

from bisect import bisect_left
from functools import lru_cache

import numpy as np
from scipy.ndimage import convolve1d

from flock_slam.geometry.arrays import Array
from flock_slam.geometry.spectrum import BANDS, BLOCK_NS, band_spectra
from flock_slam.model.imu_quality import clipping_spectrum, credible_noise
from flock_slam.model.rig import ImuNoise
from flock_slam.model.samples import ImuSamples
from flock_slam.server.map.table import Table

_NOISE_SHARE = 0.5  # of the floor's amplitude; the rest is taken for true turning
_BLUR_MS = 8.0  # keeps 99% of a turn at 8 Hz, half at 30 Hz, and 5% at 55 Hz
_REACH_MS = 40.0
_RATE_NS = 12_000_000


class ImuLog(Table):
    """All of a run's samples, so that any two keyframes can be joined, whatever is culled.

    `gyro_spectrum` (3, 3) is the noise that they show, never below `noise`, which is the
    `given` one if they do not contradict it.
    """

    stamps_ns: Array
    gyro: Array
    accel: Array

    def __init__(self, given: ImuNoise) -> None:
        super().__init__(stamps_ns=np.int64(0), gyro=np.zeros(3), accel=np.zeros(3))
        self._given = given
        self._power, self._blocks = np.zeros((BANDS, 6, 6)), np.zeros(BANDS)
        self.noise = credible_noise(given, self._power[:0])
        self.gyro_spectrum = self.noise.spectra[0]
        self._clipped_ns: list[int] = []  # where those blocks end in which samples are clipped
        self._heard = 0

    @property
    def samples(self) -> ImuSamples:
        return ImuSamples(self.stamps_ns, self.gyro, self.accel)

    def extend(self, more: ImuSamples) -> None:
        last = self.samples[-1:]
        new = last.extended(more)[len(last) :]
        self.add(len(new), stamps_ns=new.stamps_ns, gyro=new.gyro, accel=new.accel)
        self._listen()

    def steps(self, start_ns: int, end_ns: int) -> Array:
        """As `ImuSamples.steps`, with the gyro low-passed and not delayed.

        A rotor's tone integrates to nothing over its periods, but leaves its phase in the attitude
        at both ends of an interval. The images do not show that, and scale would pay for it.
        """
        reach_ns = round(_REACH_MS * 1e6)
        first, last = np.searchsorted(self.stamps_ns, (start_ns - reach_ns, end_ns + reach_ns))
        near = self.samples[max(first - 2, 0) : last + 2]
        if len(near) > 1:
            spacings_ns = np.sort(np.diff(near.stamps_ns))
            weights = _low_pass(max(round(spacings_ns[len(spacings_ns) // 2] / 1e6, 1), 0.1))
            gyro = convolve1d(near.gyro, weights, axis=0, mode="mirror")
            near = ImuSamples(near.stamps_ns, gyro, near.accel)
        return near.steps(start_ns, end_ns)

    def turn_rates(self, instants_ns: Array) -> Array:
        """The gyro's mean (N, 3) around each instant, over about a rolling shutter's readout."""
        near = (self.samples.steps(at - _RATE_NS, at + _RATE_NS) for at in instants_ns.tolist())
        return np.array([steps[:, 0] @ steps[:, 1:4] for steps in near]) * (0.5e9 / _RATE_NS)

    def clipping(self, start_ns: int, end_ns: int) -> Array:
        """As `clipping_spectrum`, which is spared wherever no block has shown any."""
        first = bisect_left(self._clipped_ns, start_ns - BLOCK_NS)
        suspect = first < len(self._clipped_ns) and self._clipped_ns[first] < end_ns + 2 * BLOCK_NS
        if suspect or (len(self) and end_ns > self.stamps_ns[self._heard]):
            return clipping_spectrum(self.samples, start_ns, end_ns)
        return np.zeros(6)

    def _listen(self) -> None:
        """The blocks do not depend on how samples arrive, so a saved log gives the same figure."""
        stamps_ns = self.stamps_ns
        while len(self) and stamps_ns[-1] - stamps_ns[self._heard] >= BLOCK_NS:
            end = int(np.searchsorted(stamps_ns, stamps_ns[self._heard] + BLOCK_NS))
            block, self._heard = self.samples[self._heard : end], end
            first_ns, last_ns = block.stamps_ns[[0, -1]].tolist()
            clipping = clipping_spectrum(self.samples, first_ns, last_ns)
            if clipping.any():
                self._clipped_ns.append(last_ns)
            bands = band_spectra(block.stamps_ns, np.hstack([block.gyro, block.accel]))
            if not clipping[:3].any():
                self._power[: len(bands)] += bands
                self._blocks[: len(bands)] += 1
        if (heard := self._blocks > 0).any():
            bands = self._power[heard] / self._blocks[heard, None, None]
            self.noise = credible_noise(self._given, bands)
            powers, axes = np.linalg.eigh(bands[:, :3, :3])
            powers = np.maximum(powers * _NOISE_SHARE**2, self.noise.gyro_density**2)
            quietest = np.log(powers).sum(axis=1).argmin()
            self.gyro_spectrum = (axes[quietest] * powers[quietest]) @ axes[quietest].T


@lru_cache(maxsize=64)
def _low_pass(spacing_ms: float) -> Array:
    """A Gaussian blur, plus the blur of what it took away, so that any cubic passes unchanged."""
    half = int(_REACH_MS / spacing_ms)
    blur = np.exp(-0.5 * (np.arange(-half, half + 1) * spacing_ms / _BLUR_MS) ** 2)
    blur /= blur.sum()
    twice = np.convolve(blur, blur, "same")
    return np.asarray(2.0 * blur - twice / twice.sum())
