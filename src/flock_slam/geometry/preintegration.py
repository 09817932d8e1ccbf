"""IMU integration by the midpoint rule. A bias is (6,): gyro, then accelerometer."""

import numpy as np

from flock_slam.geometry.arrays import Array, kernel
from flock_slam.geometry.lie import exp_so3, hat, mat_mat, mat_vec

_SLOW_NS = 12_000_000  # between samples
_EVEN_SHARE = 0.1  # periods that differ by more have a gap between them


@kernel
def imu_steps(stamps_ns: Array, gyro: Array, accel: Array, start_ns: int, end_ns: int) -> Array:
    """The interval cut at each sample: rows of seconds, then mean gyro and accel.

    Outside the samples, the nearest one is held. Back in time, the seconds are negative. Straight
    lines between a slow IMU's samples would lose 8% of a motion at 8 Hz, so there the signal is
    the parabola through the sample before them too.
    """
    backwards = end_ns < start_ns
    if backwards:
        start_ns, end_ns = end_ns, start_ns
    first = int(np.searchsorted(stamps_ns, start_ns, side="right"))
    end = int(np.searchsorted(stamps_ns, end_ns, side="left"))
    steps = np.empty((max(end - first, 0) + 1 if end_ns > start_ns else 0, 7))
    for row in range(len(steps)):
        after = first + row
        from_ns = start_ns if row == 0 else stamps_ns[after - 1]
        to_ns = end_ns if row == len(steps) - 1 else stamps_ns[after]
        a, b = max(after - 1, 0), min(after, len(stamps_ns) - 1)
        share = 0.0
        if b > a:
            middle = 0.5 * ((from_ns - stamps_ns[a]) + (to_ns - stamps_ns[a]))
            share = middle / (stamps_ns[b] - stamps_ns[a])
        steps[row, 0] = (to_ns - from_ns) * (-1e-9 if backwards else 1e-9)
        for axis in range(3):
            steps[row, 1 + axis] = gyro[a, axis] + share * (gyro[b, axis] - gyro[a, axis])
            steps[row, 4 + axis] = accel[a, axis] + share * (accel[b, axis] - accel[a, axis])
        period_ns = stamps_ns[b] - stamps_ns[a]
        if a == 0 or period_ns < _SLOW_NS:
            continue
        if abs(stamps_ns[a] - stamps_ns[a - 1] - period_ns) < _EVEN_SHARE * period_ns:
            bend = 0.5 * (share * (share - 1.0) + ((to_ns - from_ns) / period_ns) ** 2 / 12.0)
            for axis in range(3):
                steps[row, 1 + axis] += bend * (
                    gyro[b, axis] - 2 * gyro[a, axis] + gyro[a - 1, axis]
                )
                steps[row, 4 + axis] += bend * (
                    accel[b, axis] - 2 * accel[a, axis] + accel[a - 1, axis]
                )
    return steps[::-1].copy() if backwards else steps


@kernel
def advance(R: Array, v: Array, p: Array, step: Array, bias: Array, gravity: float) -> Array:
    """Move `R`, `v` and `p` in place by one row of `imu_steps`; return the rotation halfway."""
    dt = step[0]
    half_turn = exp_so3((step[1:4] - bias[:3]) * (0.5 * dt))
    halfway = mat_mat(R, half_turn)
    acceleration = mat_vec(halfway, step[4:] - bias[3:])
    acceleration[2] -= gravity
    turned = mat_mat(halfway, half_turn)
    for i in range(3):
        p[i] += (v[i] + 0.5 * acceleration[i] * dt) * dt
        v[i] += acceleration[i] * dt
        for j in range(3):
            R[i, j] = turned[i, j]
    return halfway


@kernel
def integrate(
    R: Array, v: Array, p: Array, steps: Array, bias: Array, gravity: float
) -> tuple[Array, Array, Array]:
    """Rotation, velocity and position after `steps`, with `gravity` along -z."""
    R, v, p = R.copy(), v.copy(), p.copy()
    for step in steps:
        advance(R, v, p, step, bias, gravity)
    return R, v, p


@kernel
def propagate(
    R: Array, v: Array, p: Array, bias: Array, steps: Array, spectra: Array, gravity: float
) -> tuple[Array, Array]:
    """Advance in place; return the error's transition (15, 15) and the noise that it gains.

    The error is right-invariant: rotation, velocity, position, then the biases. `spectra`
    (4, 3, 3) are those of gyro and accelerometer noise, then of their biases' walks.
    """
    transition, added, F = np.eye(15), np.zeros((15, 15)), np.eye(15)
    neg_gradient = hat(np.array([0.0, 0.0, -gravity]))
    for step in steps:
        dt, v_before, p_before = step[0], v.copy(), p.copy()
        halfway = advance(R, v, p, step, bias, gravity)
        by_velocity = mat_mat(hat(0.5 * (v + v_before)), halfway)
        by_position = mat_mat(hat(0.5 * (p + p_before)), halfway)
        by_gravity = mat_mat(neg_gradient, halfway)
        for i in range(3):
            F[6 + i, 3 + i] = dt
            for j in range(3):
                F[3 + i, j], F[6 + i, j] = (
                    neg_gradient[i, j] * dt,
                    0.5 * neg_gradient[i, j] * dt * dt,
                )
                F[i, 9 + j] = F[3 + i, 12 + j] = -halfway[i, j] * dt
                F[3 + i, 9 + j] = -(by_velocity[i, j] + 0.5 * dt * by_gravity[i, j]) * dt
                F[6 + i, 9 + j] = -(by_position[i, j] + 0.5 * dt * by_velocity[i, j]) * dt
                F[6 + i, 12 + j] = -0.5 * halfway[i, j] * dt * dt
        transition = F @ transition
        added = F @ added @ F.T
        for sensor in range(2):  # white noise enters as a bias does, for the length of one step
            at = 9 + 3 * sensor
            spread = mat_mat(F[:9, at : at + 3], spectra[sensor])
            for k in range(3):
                for i in range(9):
                    for j in range(9):
                        added[i, j] += spread[i, k] * F[j, at + k] / dt
                for j in range(3):
                    added[at + k, at + j] += spectra[2 + sensor, k, j] * dt
    return transition, 0.5 * (added + added.T)


@kernel
def preintegrate(
    steps: Array, bias: Array, spectra: Array
) -> tuple[Array, Array, Array, Array, Array]:
    """The change in rotation, velocity and position over `steps`, leaving out gravity.

    Then their derivative by the bias (9, 6) and their covariance (9, 9). Rotation error is on the
    left, in the first frame; the other two are additive. This is the measurement of Forster et
    al., On-Manifold Preintegration for Real-Time Visual-Inertial Odometry (2017).
    """
    R, v, p = np.eye(3), np.zeros(3), np.zeros(3)
    white = spectra.copy()
    white[2:] = 0.0
    transition, added = propagate(R, v, p, bias, steps, white, 0.0)
    additive, by_velocity, by_position = np.eye(9), hat(v), hat(p)
    for i in range(3):
        for j in range(3):
            additive[3 + i, j], additive[6 + i, j] = -by_velocity[i, j], -by_position[i, j]
    covariance = additive @ added[:9, :9].copy() @ additive.T
    return R, v, p, additive @ transition[:9, 9:].copy(), covariance
