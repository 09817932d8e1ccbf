"""Adaptive process noise, for errors that no spectrum of the samples shows.

Vibration that aliases to a few hertz looks like motion, and a camera's latency may wander. Either
makes the images correct the same states the same way, update after update. In a consistent filter,
the variance of a sum of corrections is the variance that those updates removed. This is covariance
matching (Mehra, Approaches to Adaptive Filtering, 1972) on those sums.
"""

import numpy as np

from flock_slam.agent.msckf.state import TIME_OFFSET, VELOCITY, FilterState
from flock_slam.geometry.arrays import Array

_SPAN_S = 0.24  # of one sum
_GYRO_BIAS = slice(9, 12)
# Squared sums over their variance, for gyro, accelerometer and time offset. Tracks drift, so a
# healthy flight has 1 to 2; only more than this raises the noise.
_TOLERATED = np.array([2.5, 2.5, 4.0])
# The same for the gyro's single corrections. Those are small while a track errs alike from one
# frame to the next, which it does not for a slow camera.
_TOLERATED_QUICK, _QUICK_GAP_S = 0.7, 0.15
_PACE = np.array([0.15, 0.15, 0.5])  # of the factor's logarithm, for each unit of excess
_MAX_EXCESS = 4.0  # in one sum
_MAX_FACTORS = np.array([400.0, 25.0, 2e4])
_JOLT_FACTOR = 1.5
_OFFSET_WALK = 3e-5  # s/sqrt(s), of a camera that shares the IMU's clock
# Strong vibration that does not alias raises the first to about 40, and costs little accuracy.
_NOTABLE_FACTORS = np.array([64.0, 4.0])
_NOTABLE_S = 4.0  # longer than a start takes to settle
_ALIASING = (
    "the images keep correcting the IMU by more than its noise explains, so it is trusted less and "
    "accuracy suffers; if samples are dropped, vibration has aliased, so publish them all or "
    "low-pass them first; otherwise look for a loose camera, or uneven stamps"
)


class AdaptiveNoise:
    """`factors` (3,) multiply the spectra of gyro, accelerometer and the time offset's walk."""

    def __init__(self, state: FilterState) -> None:
        self._state = state
        self.factors = np.ones(3)
        self._summed_s = 0.0
        self._raised_s = 0.0

    @property
    def offset_spectrum(self) -> float:
        return float(self.factors[2]) * _OFFSET_WALK**2

    @property
    def faults(self) -> dict[str, str]:
        return {"aliasing": _ALIASING} if self._raised_s > _NOTABLE_S else {}

    def raised(self, spectra: Array) -> Array:
        """The IMU's four `spectra`, with the white ones multiplied."""
        return spectra * np.append(self.factors[:2], (1.0, 1.0))[:, None, None]

    def note_jolt(self) -> None:
        self.factors[:2] = np.minimum(self.factors[:2] * _JOLT_FACTOR, _MAX_FACTORS[:2])

    def advance(self, span_s: float, judge: bool) -> None:
        """Let time pass. Unless `judge`, the corrections so far say nothing of the noise."""
        self._summed_s += span_s
        if judge and self._summed_s < _SPAN_S:
            return
        sums, squares, variances = self._state.take_corrections()
        if judge and (variances[_GYRO_BIAS] > 0.0).all():
            ratios = sums**2 / np.maximum(variances, 1e-300)
            found = ratios[_GYRO_BIAS].mean(), ratios[VELOCITY].mean(), ratios[TIME_OFFSET]
            excess = found / _TOLERATED
            if span_s < _QUICK_GAP_S:
                single = (squares[_GYRO_BIAS] / variances[_GYRO_BIAS]).mean()
                excess[0] = max(excess[0], single / _TOLERATED_QUICK)
            excess = np.minimum(excess - 1.0, _MAX_EXCESS)
            self.factors = np.clip(self.factors * np.exp(_PACE * excess), 1.0, _MAX_FACTORS)
            raised = (self.factors[:2] > _NOTABLE_FACTORS).any()
            self._raised_s = max(self._raised_s + self._summed_s * (1.0 if raised else -0.25), 0.0)
        self._summed_s = 0.0
