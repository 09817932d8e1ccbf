"""The rotation, time offset and scale that make the gyro agree with the turns in the images."""

from dataclasses import dataclass, field

import numpy as np

from flock_slam.geometry.arrays import Array
from flock_slam.model.samples import NS_PER_S, ImuSamples
from flock_slam.recordings.validation.turns import Turns

FEWEST_TURNS = 24  # in a shorter stretch, a smooth turn fits other offsets and rotations too
_LEAST_TURNING_RAD_S = 0.03  # of change in the rate; a steady turn looks like a bias
_LEAST_CLARITY = 4.0  # how many times the turning must exceed what the gyro leaves unexplained
_COARSE_S, _FINE_S = 0.02, 0.001
_NOISE_FLOOR_RAD_S = 0.002


@dataclass(frozen=True)
class Agreement:
    """The best fit of `gyro = gyro_scale * R_imu_cam @ camera's rate + bias`.

    `turning` is the typical size of the camera's rates about their mean, and `residual` of what the
    fit leaves of them, both in rad/s. A mirrored fit has an `R_imu_cam` of determinant -1.
    """

    R_imu_cam: Array
    time_offset_s: float
    gyro_scale: float
    turning: float
    residual: float
    rotation_sigma_rad: float
    offset_sigma_s: float
    gyro_bias: Array = field(default_factory=lambda: np.zeros(3))  # in the gyro's own unit

    @property
    def is_clear(self) -> bool:
        return self.turning > max(_LEAST_TURNING_RAD_S, _LEAST_CLARITY * self.residual)


class Comparison:
    """The camera's turns against the gyro. It needs `FEWEST_TURNS` of them."""

    def __init__(self, turns: Turns, imu: ImuSamples) -> None:
        self._rates = turns.rates_cam
        self._spans_s = (turns.spans_ns - imu.stamps_ns[0]) / NS_PER_S
        self._t = (imu.stamps_ns - imu.stamps_ns[0]) / NS_PER_S
        areas = 0.5 * (imu.gyro[1:] + imu.gyro[:-1]) * np.diff(self._t)[:, None]
        self._angles = np.vstack([np.zeros(3), np.cumsum(areas, axis=0)])

    def gyro_rates(self, offsets_s: Array) -> Array:
        """The gyro's means (offsets, turns, 3) over the turns' spans."""
        at = self._spans_s + offsets_s[:, None, None]
        angles = np.stack([np.interp(at, self._t, axis) for axis in self._angles.T], axis=-1)
        return (angles[:, :, 1] - angles[:, :, 0]) / np.diff(self._spans_s)

    def best(
        self,
        around_s: float,
        reach_s: float,
        R_imu_cam: Array | None = None,
        mirrored: bool = False,
    ) -> Agreement:
        """The fit with an offset within `reach_s` of `around_s`, and any given `R_imu_cam`."""
        offset_s = around_s
        for step_s, span_s in ((_COARSE_S, reach_s), (_FINE_S, min(reach_s, _COARSE_S))):
            count = int(span_s / step_s)
            offsets_s = offset_s + step_s * np.arange(-count, count + 1)
            R, gain, errors, weights = self._fit(self.gyro_rates(offsets_s), R_imu_cam, mirrored)
            floor = max(float(np.median(errors, axis=1).min()), _NOISE_FLOOR_RAD_S)
            best = int(np.log1p((errors / floor) ** 2).sum(axis=1).argmin())
            offset_s = float(offsets_s[best])
        w, residual = weights[best], max(_rms(errors[best], weights[best]), _NOISE_FLOOR_RAD_S)
        rates = self._rates - w @ self._rates
        spread = np.linalg.eigvalsh((rates.T * w) @ rates)
        early, late = self.gyro_rates(offset_s + np.array([-0.01, 0.01])) * gain[best] / 0.02
        change = _rms(np.linalg.norm(late - early - w @ (late - early), axis=1), w)
        sigma = residual * float(np.sqrt(w @ w))  # of a weighted mean
        scale = 1 / max(float(gain[best]), 1e-9)
        return Agreement(
            R[best],
            offset_s,
            scale,
            _rms(np.linalg.norm(rates, axis=1), w),
            residual,
            sigma / float(np.sqrt(abs(spread[0] + spread[1])) + 1e-12),
            sigma / (change + 1e-12),
            w @ self.gyro_rates(np.array([offset_s]))[0] - scale * R[best] @ (w @ self._rates),
        )

    def _fit(self, gyro: Array, R_imu_cam: Array | None, mirrored: bool) -> tuple[Array, ...]:
        """Procrustes with Cauchy's weights, for each offset: rotation, gain, errors and weights."""
        weights = np.full(gyro.shape[:2], 1 / gyro.shape[1])
        for _ in range(5):
            w = weights[..., None]
            g, c = (x - (w * x).sum(axis=1, keepdims=True) for x in (gyro, self._rates))
            M = (w * g).transpose(0, 2, 1) @ c
            if R_imu_cam is None:
                u, _, vt = np.linalg.svd(M)
                u[:, :, 2] *= np.linalg.det(u @ vt)[:, None] * (-1 if mirrored else 1)
                R = u @ vt
            else:
                R = np.broadcast_to(R_imu_cam, M.shape)
            gain = np.maximum((R * M).sum(axis=(1, 2)), 0) / ((w * g * g).sum(axis=(1, 2)) + 1e-18)
            errors = np.linalg.norm(c - gain[:, None, None] * g @ R, axis=2)
            typical = np.maximum(np.median(errors, axis=1, keepdims=True), _NOISE_FLOOR_RAD_S)
            weights = 1 / (1 + (errors / (1.5 * typical)) ** 2)
            weights /= weights.sum(axis=1, keepdims=True)
        return R, gain, errors, weights


def _rms(sizes: Array, weights: Array) -> float:
    return float(np.sqrt(weights @ sizes**2))
