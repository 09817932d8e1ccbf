"""A multirotor under its autopilot's position control, in gusts."""

from dataclasses import replace
from math import remainder, tau

import numpy as np
from scipy.linalg import expm

from flock_slam.geometry.arrays import Array
from flock_slam.geometry.lie import transform
from flock_slam.model.rig import ImuNoise
from flock_slam.model.samples import GRAVITY_M_S2, NS_PER_S, ImuSamples, Trajectory
from flock_slam.pair.stereo.formation import Waypoint
from flock_slam.ranging.poses import logs
from flock_slam.sim.imu import synthesise_imu
from flock_slam.sim.motion import Motion, wander
from flock_slam.sim.scenario import ImuPlan

_POLE_PER_S = 4.0  # four of them: it trails a moving setpoint by one second
_GUSTS = np.array([0.12, 0.12, 0.08, 0.02])  # how far they push x, y, z and yaw
_GUST_HZ = (0.08, 0.6)
_MAX_YAW_ERROR_RAD = 1.0
_INSTANT_S = 1e-4


class Multirotor:
    """Position and yaw follow `setpoint` through a linear loop, and it leans to accelerate.

    The body frame is the IMU's: x forward, z up. It is stepped at the IMU's rate from `start_ns`.
    """

    def __init__(
        self,
        start: Waypoint,
        start_ns: int,
        seconds: float,
        noise: ImuNoise,
        rng: np.random.Generator,
    ) -> None:
        plan, ends_ns = ImuPlan(), start_ns + np.array([0, round(seconds * NS_PER_S)])
        still = Motion(ends_ns, np.zeros((2, 3)), np.tile([0.0, 0.0, 0.0, 1.0], (2, 1)))
        at_rest = synthesise_imu(still, plan, noise, rng)
        self._errors = replace(at_rest, accel=at_rest.accel - (0.0, 0.0, GRAVITY_M_S2))
        self._gusts = _GUSTS * wander(rng, (at_rest.stamps_ns - start_ns) / NS_PER_S, _GUST_HZ, 4)
        loop = np.eye(4, k=1)
        loop[3] = -np.poly([-_POLE_PER_S] * 4)[:0:-1]
        self._transition = expm(loop / plan.rate_hz)
        self._state = np.zeros((4, 4))  # x, y, z and yaw, then three derivatives of them
        self._state[0] = (*start.position, start.yaw_rad)
        self._poses, self._done = np.empty((len(at_rest), 4, 4)), 0
        self.setpoint = start

    @property
    def truth(self) -> Trajectory:
        return Trajectory(self._errors.stamps_ns[: self._done], self._poses[: self._done])

    def fly_until(self, stamp_ns: int) -> ImuSamples:
        """Advance past at least one sample; return what the IMU measured on the way."""
        span = slice(self._done, int(np.searchsorted(self._errors.stamps_ns, stamp_ns, "right")))
        turn = remainder(self.setpoint.yaw_rad - self._state[0, 3], tau)
        yaw = self._state[0, 3] + np.clip(turn, -_MAX_YAW_ERROR_RAD, _MAX_YAW_ERROR_RAD)
        states, rest = np.empty((span.stop - span.start, 4, 4)), np.zeros((4, 4))
        for i, target in enumerate(self._gusts[span] + (*self.setpoint.position, yaw)):
            rest[0] = target
            states[i] = self._state = rest + self._transition @ (self._state - rest)
        forces = states[:, 2, :3] + (0.0, 0.0, GRAVITY_M_S2)
        R = _attitudes(forces, states[:, 0, 3])
        soon = _attitudes(
            forces + _INSTANT_S * states[:, 3, :3], states[:, 0, 3] + _INSTANT_S * states[:, 1, 3]
        )
        self._poses[span], self._done = transform(R, states[:, 0, :3]), span.stop
        errors = self._errors[span]
        gyro = logs(R.swapaxes(1, 2) @ soon) / _INSTANT_S
        return ImuSamples(
            errors.stamps_ns, gyro + errors.gyro, (forces[:, None] @ R)[:, 0] + errors.accel
        )


def _attitudes(forces: Array, yaws: Array) -> Array:
    """Rotations (N, 3, 3) with z along the thrust, and x over the heading."""
    up = forces / np.linalg.norm(forces, axis=1, keepdims=True)
    ahead = np.cross(np.column_stack([-np.sin(yaws), np.cos(yaws), np.zeros(len(yaws))]), up)
    ahead /= np.linalg.norm(ahead, axis=1, keepdims=True)
    return np.stack([ahead, np.cross(up, ahead), up], axis=2)
