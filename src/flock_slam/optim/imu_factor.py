"""The preintegrated IMU between two states (Forster et al., 2017), with the walk of their biases.

A state's error (15,) is rotation (on the left, in the world frame), position, velocity, gyro bias
and accelerometer bias.
"""

from dataclasses import dataclass

import numpy as np

from flock_slam.geometry.arrays import Array, kernel
from flock_slam.geometry.lie import hat, log_so3, mat_mat, mat_vec
from flock_slam.geometry.preintegration import preintegrate
from flock_slam.model.rig import ImuNoise
from flock_slam.model.samples import GRAVITY_M_S2

STATE_SIZE = 15


@dataclass(frozen=True)
class ImuFactor:
    """Integrated at `bias`. Its 15 rows are rotation, velocity, position and the biases' walk."""

    seconds: float
    bias: Array
    R: Array
    gains: Array  # of velocity, then position
    by_bias: Array
    whiten: Array

    @staticmethod
    def of(
        steps: Array,
        bias: Array,
        noise: ImuNoise,
        white_spectra: tuple[Array, Array] | None = None,
        seconds: float | None = None,
    ) -> "ImuFactor":
        """`white_spectra` (3, 3) of gyro and accelerometer replace the densities in `noise`.

        With no `steps`, only the biases' walk over `seconds` has any weight.
        """
        spectra = noise.spectra
        if white_spectra is not None:
            spectra[:2] = white_spectra
        R, v, p, by_bias, covariance = preintegrate(steps, bias.copy(), spectra)
        seconds = float(steps[:, 0].sum()) if seconds is None else seconds
        walks = np.repeat([noise.gyro_walk, noise.accel_walk], 3) * np.sqrt(seconds)
        whiten = np.diag(np.append(np.zeros(9), 1.0 / walks))
        if len(steps):
            whiten[:9, :9] = np.linalg.inv(np.linalg.cholesky(covariance + 1e-12 * np.eye(9)))
        return ImuFactor(seconds, bias.copy(), R, np.append(v, p), by_bias, whiten)

    def evaluate(self, poses: Array, velocities: Array, biases: Array) -> tuple[Array, Array]:
        """The residual (15,) in its own units, and its Jacobian (15, 30) by the two states."""
        measured = self.seconds, self.bias, self.R, self.gains, self.by_bias
        return imu_residual(*measured, *map(np.ascontiguousarray, (poses, velocities, biases)))


def add_chain(H: Array, neg_gradient: Array, residuals: Array, J: Array) -> None:
    """Add whitened factors, (N, R, 1) and (N, R, 30); the i-th joins states i and i + 1."""
    J_t = J.swapaxes(1, 2)
    for i, (block, gradient) in enumerate(zip(J_t @ J, J_t @ residuals, strict=True)):
        both = slice(STATE_SIZE * i, STATE_SIZE * (i + 2))
        H[both, both] += block
        neg_gradient[both] -= gradient[:, 0]


@kernel
def imu_residual(
    dt: float, bias: Array, R: Array, gains: Array, by_bias: Array, T: Array, v: Array, b: Array
) -> tuple[Array, Array]:
    """`ImuFactor.evaluate`, for other kernels."""
    back, gained, pushed = np.empty((3, 3)), np.empty(3), np.empty(3)
    for i in range(3):
        fall = GRAVITY_M_S2 * dt if i == 2 else 0.0
        gained[i] = v[1, i] - v[0, i] + fall
        pushed[i] = T[1, i, 3] - T[0, i, 3] - (v[0, i] - 0.5 * fall) * dt
        for j in range(3):
            back[i, j] = T[0, j, i]
    turn = log_so3(mat_mat(mat_mat(back, T[1, :3, :3].copy()), R.T.copy()))
    gained_a, pushed_a = mat_vec(back, gained), mat_vec(back, pushed)
    gained_by_turn, pushed_by_turn = mat_mat(back, hat(gained)), mat_mat(back, hat(pushed))
    residual, J = np.empty(STATE_SIZE), np.zeros((STATE_SIZE, 2 * STATE_SIZE))
    for i in range(3):
        residual[i] = turn[i]
        residual[3 + i], residual[6 + i] = gained_a[i] - gains[i], pushed_a[i] - gains[3 + i]
        for j in range(3):
            J[i, j] = J[3 + i, 6 + j] = J[6 + i, 3 + j] = -back[i, j]
            J[i, 15 + j] = J[3 + i, 21 + j] = J[6 + i, 18 + j] = back[i, j]
            J[3 + i, j], J[6 + i, j] = gained_by_turn[i, j], pushed_by_turn[i, j]
            J[6 + i, 6 + j] = -back[i, j] * dt
    for j in range(6):
        residual[9 + j], J[9 + j, 9 + j], J[9 + j, 24 + j] = b[1, j] - b[0, j], -1.0, 1.0
        for i in range(9):
            residual[i] -= by_bias[i, j] * (b[0, j] - bias[j])
            J[i, 9 + j] = -by_bias[i, j]
    return residual, J
