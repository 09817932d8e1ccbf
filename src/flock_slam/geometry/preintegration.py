"""IMU integration by the midpoint rule. A bias is (6,): gyro, then accelerometer."""

import numpy as np

from flock_slam.geometry.arrays import Array, fast_kernel, kernel
from flock_slam.geometry.lie import hat, write_exp_so3

SLOW_NS = 12_000_000  # between samples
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
        if a == 0 or period_ns < SLOW_NS:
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
    halfway = np.empty((3, 3))
    _advance(R, v, p, step, bias, gravity, halfway, np.empty((3, 3)))
    return halfway


@kernel
def _advance(
    R: Array, v: Array, p: Array, step: Array, bias: Array, gravity: float, halfway: Array, E: Array
) -> None:
    """It writes `halfway`, and the half turn `E`, so that it need allocate nothing."""
    dt = step[0]
    x, y, z = (
        (step[1] - bias[0]) * 0.5 * dt,
        (step[2] - bias[1]) * 0.5 * dt,
        (step[3] - bias[2]) * 0.5 * dt,
    )
    write_exp_so3(x, y, z, E)
    for i in range(3):
        acceleration = -gravity if i == 2 else 0.0
        for j in range(3):
            halfway[i, j] = R[i, 0] * E[0, j] + R[i, 1] * E[1, j] + R[i, 2] * E[2, j]
            acceleration += halfway[i, j] * (step[4 + j] - bias[3 + j])
        p[i] += (v[i] + 0.5 * acceleration * dt) * dt
        v[i] += acceleration * dt
        for j in range(3):
            R[i, j] = halfway[i, 0] * E[0, j] + halfway[i, 1] * E[1, j] + halfway[i, 2] * E[2, j]


@kernel
def integrate(
    R: Array, v: Array, p: Array, steps: Array, bias: Array, gravity: float
) -> tuple[Array, Array, Array]:
    """Rotation, velocity and position after `steps`, with `gravity` along -z."""
    R, v, p = R.copy(), v.copy(), p.copy()
    halfway, half_turn = np.empty((3, 3)), np.empty((3, 3))
    for step in steps:
        _advance(R, v, p, step, bias, gravity, halfway, half_turn)
    return R, v, p


@kernel
def propagate(
    R: Array, v: Array, p: Array, bias: Array, steps: Array, spectra: Array, gravity: float
) -> tuple[Array, Array]:
    """Advance in place; return the error's transition (15, 15) and the noise that it gains.

    The error is right-invariant: rotation, velocity, position, then the biases. `spectra`
    (4, 3, 3) are those of gyro and accelerometer noise, then of their biases' walks.
    """
    transition, added, F = np.eye(15), np.zeros((15, 15)), np.zeros((9, 15))  # F is less I
    before, halfway, half_turn = np.empty((2, 3)), np.empty((3, 3)), np.empty((3, 3))
    for step in steps:
        dt = step[0]
        for i in range(3):
            before[0, i], before[1, i] = v[i], p[i]
        _advance(R, v, p, step, bias, gravity, halfway, half_turn)
        F[3, 1], F[4, 0] = gravity * dt, -gravity * dt
        F[6, 1], F[7, 0] = 0.5 * F[3, 1] * dt, 0.5 * F[4, 0] * dt
        for i in range(3):
            a, b, F[6 + i, 3 + i] = (i + 1) % 3, (i + 2) % 3, dt
            for j in range(3):
                by_velocity = 0.5 * (
                    (v[a] + before[0, a]) * halfway[b, j] - (v[b] + before[0, b]) * halfway[a, j]
                )
                by_position = 0.5 * (
                    (p[a] + before[1, a]) * halfway[b, j] - (p[b] + before[1, b]) * halfway[a, j]
                )
                by_gravity = F[3 + i, 0] * halfway[0, j] + F[3 + i, 1] * halfway[1, j]
                F[i, 9 + j] = F[3 + i, 12 + j] = -halfway[i, j] * dt
                F[3 + i, 9 + j] = -(by_velocity + 0.5 * by_gravity) * dt
                F[6 + i, 9 + j] = -(by_position + 0.5 * dt * by_velocity) * dt
                F[6 + i, 12 + j] = -0.5 * halfway[i, j] * dt * dt
        _step_rows(F, transition)
        _step_rows(F, added)
        for i in range(15):
            for j in range(i):
                added[i, j], added[j, i] = added[j, i], added[i, j]
        _step_rows(F, added)
        _add_noise(F, spectra, dt, added)
    return transition, 0.5 * (added + added.T)


@fast_kernel
def _step_rows(F: Array, X: Array) -> None:
    """X += F X, where a row of F draws only on the biases and on earlier rows."""
    for i in range(8, -1, -1):
        for k in range(15):
            if F[i, k]:
                for j in range(15):
                    X[i, j] += F[i, k] * X[k, j]


@fast_kernel
def _add_noise(F: Array, spectra: Array, dt: float, P: Array) -> None:
    """White noise enters as a bias does, for the length of one step."""
    for sensor in range(2):
        at, S = 9 + 3 * sensor, spectra[sensor]
        for i in range(3 * sensor, 9):
            x, y, z = F[i, at] / dt, F[i, at + 1] / dt, F[i, at + 2] / dt
            u = x * S[0, 0] + y * S[1, 0] + z * S[2, 0]
            v = x * S[0, 1] + y * S[1, 1] + z * S[2, 1]
            w = x * S[0, 2] + y * S[1, 2] + z * S[2, 2]
            for j in range(3 * sensor, 9):
                P[i, j] += u * F[j, at] + v * F[j, at + 1] + w * F[j, at + 2]
        for i in range(3):
            for j in range(3):
                P[at + i, at + j] += spectra[2 + sensor, i, j] * dt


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
