"""Follows the white noise of an IMU in flight, as the floor of its own samples' spectrum."""

import numpy as np

from flock_slam.geometry.arrays import Array
from flock_slam.geometry.spectrum import BANDS, BLOCK_NS, band_spectra
from flock_slam.model.imu_quality import clipping_spectrum, credible_noise, overstatement
from flock_slam.model.rig import ImuNoise
from flock_slam.model.samples import ImuSamples

_MEMORY_BLOCKS = 6
# Of the floor's amplitude, the share that the filter assumes. Part of a gyro's floor is true
# turning. And tracks drift, so the filter holds scale better if it trusts the IMU beyond its due.
_ASSUMED_SHARE = 0.5
_NOTABLE_OVERSTATEMENT = 20.0  # people multiply a data sheet's figures by ten on purpose


class NoiseMeter:
    """`spectra` (4, 3, 3) is the noise to assume, never below the `least` that is credible.

    `accel_floor` (3, 3) is the accelerometer's spectrum as measured, which may be below that, and
    `accel_excess` (3, 3) is the part of it that `spectra` leaves out. `faults` has a sentence for
    each kind of fault that it has met.
    """

    def __init__(self, least: ImuNoise) -> None:
        self._given = least
        self._bands = np.zeros((BANDS, 6, 6))
        self.least = credible_noise(least, self._bands[:0])
        self.spectra = self.least.spectra
        self.accel_floor = self.accel_excess = np.zeros((3, 3))
        self.faults: dict[str, str] = {}
        self._blocks = np.zeros(BANDS)
        self._heard_ns: int | None = None

    def listen(self, imu: ImuSamples, until_ns: int) -> None:
        """Take in the half second before `until_ns`, if none of it has been heard."""
        if self._heard_ns is None:
            self._heard_ns = until_ns
        if until_ns - self._heard_ns < 0.99 * BLOCK_NS:
            return
        self._heard_ns = until_ns
        if self._blocks[0] and self._is_knock(imu, until_ns):
            return
        block = imu.between(until_ns - BLOCK_NS, until_ns)
        bands = band_spectra(block.stamps_ns, np.hstack([block.gyro, block.accel]))
        if (count := len(bands)) == 0:
            return
        self._blocks[:count] = np.minimum(self._blocks[:count] + 1, _MEMORY_BLOCKS)
        known = self._bands[:count]
        known += (bands - known) / self._blocks[:count, None, None]
        self._judge_given(known)
        least, sensors = self.least.spectra, np.stack([known[:, :3, :3], known[:, 3:, 3:]])
        quietest = np.linalg.det(sensors + least[:2, None]).argmin(axis=1)
        floors = sensors[[0, 1], quietest]
        self.accel_floor = floors[1]
        powers, axes = np.linalg.eigh(floors)
        assumed = np.maximum(powers * _ASSUMED_SHARE**2, least[:2, 0, :1])
        white = (axes * assumed[:, None]) @ axes.transpose(0, 2, 1)
        self.accel_excess = (axes[1] * np.maximum(powers - assumed, 0.0)[1]) @ axes[1].T
        self.spectra = np.concatenate([white, least[2:]])

    def clipping(self, imu: ImuSamples, start_ns: int, end_ns: int) -> Array:
        """What clipped samples add to the two white spectra (2, 3, 3) over an interval."""
        spectrum = clipping_spectrum(imu, start_ns, end_ns)
        if spectrum.any():
            axis, near = int(spectrum.argmax()), imu.between(start_ns - BLOCK_NS, end_ns)
            name, unit = (("gyro", "rad/s"), ("accelerometer", "m/s^2"))[axis // 3]
            limit = np.abs((near.gyro, near.accel)[axis // 3][:, axis % 3]).max()
            self.faults[f"clipped {name}"] = (
                f"the {name}'s {'xyz'[axis % 3]} axis is clipped at {limit:.1f} {unit}, so such "
                "samples are distrusted; give the IMU a wider range, or a softer mounting"
            )
        return spectrum.reshape(2, 3, 1) * np.eye(3)

    def _is_knock(self, imu: ImuSamples, until_ns: int) -> bool:
        """Whether clipping outweighs the floor in a block, which then says nothing of that."""
        clipping = self.clipping(imu, until_ns - BLOCK_NS, until_ns)
        return bool(
            (np.einsum("sii->s", clipping - self.spectra[:2] / _ASSUMED_SHARE**2) > 0).any()
        )

    def _judge_given(self, bands: Array) -> None:
        self.least = credible_noise(self._given, bands)
        if overstatement(self._given, bands) > _NOTABLE_OVERSTATEMENT:
            self.faults["overstated"] = (
                "the calibration gives the IMU far more noise than its samples hold, so the noise "
                "is measured from them; check the file's units, or leave its noise figures out"
            )
