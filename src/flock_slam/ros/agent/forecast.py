"""The odometry between two images, at one kernel call for each IMU sample. It needs no ROS.

A node wakes for every sample with cold caches, so each line of Python there costs several times
what it does in a loop. This gives what `Agent.predict`, `Easing` and `Body.odometry` would.
"""

import numpy as np

from flock_slam.agent.msckf.covariance import sandwich
from flock_slam.agent.odometry import NOMINAL_IMU_HZ, Prediction
from flock_slam.agent.sensors.cadence import CROWDED_PERIODS, GAP_PERIODS
from flock_slam.geometry.arrays import Array, kernel
from flock_slam.geometry.lie import hat, mat_mat, mat_vec, quaternion_of
from flock_slam.geometry.preintegration import propagate
from flock_slam.model.samples import GRAVITY_M_S2, Odometry
from flock_slam.ros.agent.easing import TIME_CONSTANT_S

# Where each part of the state begins, in one array, since every argument of a kernel costs time.
_R, _V, _P, _BIAS, _COVARIANCE, _SAMPLE = 0, 9, 12, 15, 21, 246
_SPECTRA, _OFFSET, _BODY, _END = 252, 288, 291, 307
TERMS = 85  # pose, its covariance, twist and its covariance, in the order of nav_msgs/Odometry


def terms_of(odometry: Odometry) -> Array:
    T, twist = odometry.T_odom_imu, (odometry.velocity_imu, odometry.angular_velocity_imu)
    pose = T[:3, 3], quaternion_of(np.ascontiguousarray(T[:3, :3]))
    covariances = odometry.pose_covariance.ravel(), odometry.twist_covariance.ravel()
    return np.concatenate([*pose, covariances[0], *twist, covariances[1]])


class Forecast:
    """`terms` are those of the body frame, at `stamp_ns`. That is None while it has no state."""

    def __init__(self, T_imu_base: Array) -> None:
        self._state, self.terms = np.zeros(_END), np.zeros(TERMS)
        self._state[_BODY:] = T_imu_base.ravel()
        self.stamp_ns: int | None = None
        self._intervals_ns = 0.0, 0.0

    def begin(self, start: Prediction, offset: Array) -> None:
        """`offset` is what an `Easing` has yet to take back."""
        motion, self.stamp_ns = start.motion, start.motion.stamp_ns
        parts = motion.R, motion.v, motion.p, motion.bias, motion.covariance, start.sample
        self._state[:_BODY] = np.concatenate([*parts, start.spectra, offset], axis=None)
        self._intervals_ns = CROWDED_PERIODS * start.period_ns, GAP_PERIODS * start.period_ns

    def step(self, stamp_ns: int, gyro_accel: tuple[float, ...]) -> bool:
        """Go on to a sample, unless that is not the next tick of the IMU's clock."""
        if self.stamp_ns is None:
            return False
        interval_ns = stamp_ns - self.stamp_ns
        if not self._intervals_ns[0] < interval_ns < self._intervals_ns[1]:
            return False
        self.stamp_ns = stamp_ns
        _step(self._state, interval_ns * 1e-9, gyro_accel, self.terms)
        return True

    def end(self) -> tuple[int, Array, Array] | None:
        """Drop the state. Gives its stamp, and the IMU's position and velocity then."""
        stamp_ns, self.stamp_ns, state = self.stamp_ns, None, self._state
        return None if stamp_ns is None else (stamp_ns, state[_P:_BIAS].copy(), state[_V:_P].copy())


def warm_up() -> None:
    _step(np.ones(_END), 1.0, (0.0,) * 6, np.zeros(TERMS))


@kernel
def _step(state: Array, dt: float, sample: tuple[float, ...], terms: Array) -> None:
    R, v, p, bias = (
        state[_R:_V].reshape(3, 3),
        state[_V:_P],
        state[_P:_BIAS],
        state[_BIAS:_COVARIANCE],
    )
    P, spectra = (
        state[_COVARIANCE:_SAMPLE].reshape(15, 15),
        state[_SPECTRA:_OFFSET].reshape(4, 3, 3),
    )
    T, steps, turn_rate = state[_BODY:].reshape(4, 4), np.full((1, 7), dt), np.empty(3)
    for i in range(6):
        steps[0, 1 + i], state[_SAMPLE + i] = 0.5 * (state[_SAMPLE + i] + sample[i]), sample[i]
    transition, added = propagate(R, v, p, bias, steps, spectra, GRAVITY_M_S2)
    carried = sandwich(transition, P)
    for i in range(15):
        for j in range(15):
            P[i, j] = 0.5 * (carried[i, j] + carried[j, i]) + added[i, j]

    R_base_imu, lever = T[:3, :3].T.copy(), T[:3, 3].copy()
    origin, by_rate = p + mat_vec(R, lever), mat_mat(R_base_imu, hat(lever))
    by_turn, by_speed, J = hat(origin), mat_mat(R_base_imu, R.T.copy()), np.zeros((12, 15))
    for i in range(3):
        turn_rate[i] = sample[i] - bias[i]
        J[i, 6 + i] = J[3 + i, i] = 1.0
        for j in range(3):
            J[i, j], J[6 + i, 3 + j] = -by_turn[i, j], by_speed[i, j]
            J[6 + i, 9 + j], J[9 + i, 9 + j] = by_rate[i, j], -R_base_imu[i, j]
    spread = P.copy()
    for i in range(3):  # one sample's noise enters the twist as the bias does
        spread[9 + i, 9 + i] += spectra[0, 0, 0] * NOMINAL_IMU_HZ
    spread, quaternion = sandwich(J, spread), quaternion_of(by_speed.T.copy())
    speed, swing = mat_vec(by_speed, v), mat_vec(by_rate, turn_rate)
    turn_rate, terms[6] = mat_vec(R_base_imu, turn_rate), quaternion[3]
    offset = state[_OFFSET:_BODY]
    offset *= np.exp(-dt / TIME_CONSTANT_S)
    for i in range(3):
        for j in range(3):
            spread[i, j] += offset[i] * offset[j]
        terms[i], terms[3 + i] = origin[i] + offset[i], quaternion[i]
        terms[43 + i], terms[46 + i] = speed[i] - swing[i], turn_rate[i]
    for i in range(6):
        for j in range(6):
            terms[7 + 6 * i + j], terms[49 + 6 * i + j] = spread[i, j], spread[6 + i, 6 + j]
