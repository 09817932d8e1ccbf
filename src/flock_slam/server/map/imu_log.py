"""A run's IMU samples, with their gyro's noise measured and its rotor tones taken out."""

from bisect import bisect_left

import numpy as np

from flock_slam.geometry.arrays import Array, kernel
from flock_slam.geometry.preintegration import imu_steps
from flock_slam.geometry.spectrum import BANDS, BLOCK_NS, band_spectra
from flock_slam.model.imu_quality import clipping_spectrum, credible_noise
from flock_slam.model.rig import ImuNoise
from flock_slam.model.samples import ImuSamples
from flock_slam.server.map.table import Table

_NOISE_SHARE = 0.5  # of the floor's amplitude; the rest is taken for true turning
_BLUR_MS = 8.0  # keeps 99% of a turn at 8 Hz, half at 30 Hz, and 5% at 55 Hz
_REACH_NS = 40_000_000
_THIN_NS, _KEPT_NS = 40_000_000, 300_000_000  # between thinned samples; left whole at each end
_FEWEST_THINNED = 100
_RATE_NS = 12_000_000


class ImuLog(Table):
    """A run's samples, so that any two keyframes can be joined, whatever is culled between them.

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
        self._heard = self._fullest = 0  # samples in all blocks so far, and most in one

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
        return _low_passed_steps(self.stamps_ns, self.gyro, self.accel, start_ns, end_ns)

    def turn_rates(self, instants_ns: Array) -> Array:
        """The gyro's mean (N, 3) around each instant, over about a rolling shutter's readout."""
        return _turn_rates(self.stamps_ns, self.gyro, self.accel, instants_ns)

    def thin(self, start_ns: int, end_ns: int) -> None:
        """Between two stamps that no factor will join, keep only enough to place the frames."""
        first, end = np.searchsorted(self.stamps_ns, (start_ns + _KEPT_NS, end_ns - _KEPT_NS))
        close = first + np.flatnonzero(
            np.diff(self.stamps_ns[first : min(end, self._heard)]) < _THIN_NS // 3
        )
        if len(close) < _FEWEST_THINNED:
            return
        first, dense = int(close[0]), self.samples[close[0] : close[-1] + 2]
        starts = np.flatnonzero(
            np.diff((dense.stamps_ns - dense.stamps_ns[0]) // _THIN_NS, prepend=-1)
        )
        counts = np.diff(starts, append=len(dense))
        since_ns = np.add.reduceat(dense.stamps_ns - dense.stamps_ns[0], starts) // counts
        gyro, accel = (
            np.add.reduceat(x, starts) / counts[:, None] for x in (dense.gyro, dense.accel)
        )
        stamps_ns = dense.stamps_ns[0] + since_ns
        self.splice(first, first + len(dense), stamps_ns=stamps_ns, gyro=gyro, accel=accel)
        self._heard -= len(dense) - len(starts)

    def clipping(self, start_ns: int, end_ns: int) -> Array:
        """As `clipping_spectrum`, which is spared wherever no block has shown any."""
        first = bisect_left(self._clipped_ns, start_ns - BLOCK_NS)
        suspect = first < len(self._clipped_ns) and self._clipped_ns[first] < end_ns + 2 * BLOCK_NS
        if suspect or (len(self) and end_ns > self.stamps_ns[self._heard]):
            return clipping_spectrum(self.samples, start_ns, end_ns)
        return np.zeros(6)

    def _listen(self) -> None:
        """The blocks do not depend on how samples arrive, so a saved log gives the same figure."""
        stamps_ns, before = self.stamps_ns, self._heard
        while len(self) and stamps_ns[-1] - stamps_ns[self._heard] >= BLOCK_NS:
            end = int(np.searchsorted(stamps_ns, stamps_ns[self._heard] + BLOCK_NS))
            block, self._heard = self.samples[self._heard : end], end
            first_ns, last_ns = block.stamps_ns[[0, -1]].tolist()
            clipping = clipping_spectrum(self.samples, first_ns, last_ns)
            if clipping.any():
                self._clipped_ns.append(last_ns)
            self._fullest = max(self._fullest, len(block))
            if (
                len(block) < 0.9 * self._fullest
                and np.diff(stamps_ns[end - len(block) : end + 1]).max() > 0.75 * _THIN_NS
            ):
                continue  # it has been thinned, or has a gap
            bands = band_spectra(block.stamps_ns, np.hstack([block.gyro, block.accel]))
            if not clipping[:3].any():
                self._power[: len(bands)] += bands
                self._blocks[: len(bands)] += 1
        if self._heard > before and (heard := self._blocks > 0).any():
            bands = self._power[heard] / self._blocks[heard, None, None]
            self.noise = credible_noise(self._given, bands)
            powers, axes = np.linalg.eigh(bands[:, :3, :3])
            powers = np.maximum(powers * _NOISE_SHARE**2, self.noise.gyro_density**2)
            quietest = np.log(powers).sum(axis=1).argmin()
            self.gyro_spectrum = (axes[quietest] * powers[quietest]) @ axes[quietest].T


@kernel
def _low_passed_steps(
    stamps_ns: Array, gyro: Array, accel: Array, start_ns: int, end_ns: int
) -> Array:
    first = max(int(np.searchsorted(stamps_ns, start_ns - _REACH_NS)) - 2, 0)
    count = min(int(np.searchsorted(stamps_ns, end_ns + _REACH_NS)) + 2, len(stamps_ns)) - first
    near, smooth = slice(first, first + count), gyro[first : first + count].copy()
    if count > 1:
        spacings_ms = np.empty(count - 1)
        for i in range(count - 1):
            spacings_ms[i] = (stamps_ns[first + i + 1] - stamps_ns[first + i]) / 1e6
        spacing_ms = spacings_ms[np.argsort(spacings_ms)[(count - 1) // 2]]
        weights = _low_pass(max(np.floor(10.0 * spacing_ms + 0.5) / 10.0, 0.1))
        smooth[:] = 0.0
        for i in range(count):
            for k in range(len(weights)):
                j = abs(i + k - len(weights) // 2)
                while j >= count:  # mirrored at both ends
                    j = abs(2 * (count - 1) - j)
                for axis in range(3):
                    smooth[i, axis] += weights[k] * gyro[first + j, axis]
    return imu_steps(stamps_ns[near], smooth, accel[near], start_ns, end_ns)


@kernel
def _low_pass(spacing_ms: float) -> Array:
    """A Gaussian blur, plus the blur of what it took away, so that any cubic passes unchanged."""
    half = int(_REACH_NS / 1e6 / spacing_ms)
    blur, twice = np.empty(2 * half + 1), np.zeros(2 * half + 1)
    for i in range(len(blur)):
        blur[i] = np.exp(-0.5 * ((i - half) * spacing_ms / _BLUR_MS) ** 2)
    for i in range(len(blur)):
        for j in range(max(i - half, 0), min(i + half + 1, len(blur))):
            twice[i] += blur[j] * blur[i - j + half]
    once, both = blur.sum(), twice.sum()
    for i in range(len(blur)):
        blur[i] = 2.0 * blur[i] / once - twice[i] / both
    return blur


@kernel
def _turn_rates(stamps_ns: Array, gyro: Array, accel: Array, instants_ns: Array) -> Array:
    rates = np.zeros((len(instants_ns), 3))
    for k, at_ns in enumerate(instants_ns):
        for step in imu_steps(stamps_ns, gyro, accel, at_ns - _RATE_NS, at_ns + _RATE_NS):
            for axis in range(3):
                rates[k, axis] += step[0] * step[1 + axis] * (0.5e9 / _RATE_NS)
    return rates
