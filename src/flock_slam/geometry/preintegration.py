"""IMU integration by the midpoint rule. A bias is (6,): gyro, then accelerometer."""

import numpy as np

from flock_slam.geometry.arrays import Array, kernel
from flock_slam.geometry.lie import exp_so3, mat_mat, mat_vec


@kernel
def imu_steps(stamps_ns: Array, gyro: Array, accel: Array, start_ns: int, end_ns: int) -> Array:
    """The interval cut at each sample: rows of seconds, then gyro and accel at the step's middle.

    Outside the samples, the nearest one is held.
    """
    first = np.searchsorted(stamps_ns, start_ns, side="right")
    end = np.searchsorted(stamps_ns, end_ns, side="left")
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
        steps[row, 0] = (to_ns - from_ns) * 1e-9
        for axis in range(3):
            steps[row, 1 + axis] = gyro[a, axis] + share * (gyro[b, axis] - gyro[a, axis])
            steps[row, 4 + axis] = accel[a, axis] + share * (accel[b, axis] - accel[a, axis])
    return steps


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
    """Rotation, velocity and position after `steps`, with `gravity` along -z.

    From rest at the identity with no gravity, this is the preintegrated measurement of Forster
    et al., On-Manifold Preintegration for Real-Time Visual-Inertial Odometry (2017).
    """
    R, v, p = R.copy(), v.copy(), p.copy()
    for step in steps:
        advance(R, v, p, step, bias, gravity)
    return R, v, p
