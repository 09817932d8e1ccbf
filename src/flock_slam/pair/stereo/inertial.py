"""The IMU between one UAV's keyframes, and what the keyframes that have left the window said.

A state's error (15,) is its pose's, then velocity, gyro bias and accelerometer bias.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from flock_slam.geometry.arrays import Array
from flock_slam.geometry.lie import exp_so3, hat, log_so3
from flock_slam.geometry.preintegration import preintegrate
from flock_slam.model.rig import ImuNoise
from flock_slam.model.samples import GRAVITY_M_S2, ImuSamples
from flock_slam.ranging.poses import hats, logs

SIZE = 15
GRAVITY = np.array([0.0, 0.0, -GRAVITY_M_S2])
_OBSERVABLE = np.r_[0:2, 6:15]  # tilt, velocity and biases
_GAUGE = np.r_[2:6]  # heading and position, of which the past says nothing
_UNKNOWN_SIGMAS = np.repeat([0.3, 10.0, 0.1, 0.15], [2, 3, 3, 3])
_GAP_NS = 45_000_000
_GAP_DENSITIES = (0.1, 1.5)  # of gyro and accelerometer: what a multirotor may do unseen
# How well the window is taken to have measured the step that leaves it.
_STEP_SIGMA_RAD = 5e-4
_STEP_SIGMA_M = 0.003  # and the above, times the scene's depth


def noise_between(imu: ImuSamples, start_ns: int, end_ns: int, noise: ImuNoise) -> ImuNoise:
    """`noise`, unless samples are missing in that time; then the motion is a guess."""
    first, last = np.searchsorted(imu.stamps_ns, (start_ns, end_ns))
    around = imu.stamps_ns[max(first - 1, 0) : last + 1]
    if np.diff(np.sort(np.append(around, (start_ns, end_ns)))).max() < _GAP_NS:
        return noise
    return replace(noise, gyro_density=_GAP_DENSITIES[0], accel_density=_GAP_DENSITIES[1])


@dataclass(frozen=True)
class Link:
    """The IMU from one keyframe to the next, integrated at `bias`. `whiten` is (15, 15)."""

    seconds: float
    bias: Array
    R: Array
    gains: Array  # of velocity, then position
    by_bias: Array
    whiten: Array

    @staticmethod
    def of(steps: Array, bias: Array, noise: ImuNoise) -> "Link":
        R, v, p, by_bias, covariance = preintegrate(steps, bias.copy(), noise.spectra)
        seconds = float(steps[:, 0].sum())
        walks = np.repeat([noise.gyro_walk, noise.accel_walk], 3) * np.sqrt(seconds)
        whiten = np.diag(np.append(np.zeros(9), 1.0 / walks))
        whiten[:9, :9] = np.linalg.inv(np.linalg.cholesky(covariance + 1e-12 * np.eye(9)))
        return Link(seconds, bias.copy(), R, np.append(v, p), by_bias, whiten)


@dataclass(frozen=True)
class Prior:
    """A Gaussian on the oldest state's tilt, velocity and biases; `whiten` is (11, 11)."""

    R: Array
    velocity: Array
    bias: Array
    whiten: Array

    @staticmethod
    def vague(R: Array, velocity: Array) -> "Prior":
        return Prior(R.copy(), velocity.copy(), np.zeros(6), np.diag(1.0 / _UNKNOWN_SIGMAS))


@dataclass(frozen=True)
class Chain:
    """One UAV's N states, the N - 1 links between them, and the prior on the first."""

    poses: Array
    velocities: Array
    biases: Array
    links: Sequence[Link]
    prior: Prior

    def normal_equations(self) -> tuple[Array, Array]:
        """The Hessian (15 N, 15 N) of the chain's cost, and minus its gradient."""
        size, prior = SIZE * len(self.poses), self.prior
        H, pull = np.zeros((size, size)), np.zeros(size)
        tilt = log_so3(self.poses[0, :3, :3] @ prior.R.T)[:2]
        off = [tilt, self.velocities[0] - prior.velocity, self.biases[0] - prior.bias]
        information = prior.whiten.T @ prior.whiten
        H[np.ix_(_OBSERVABLE, _OBSERVABLE)] = information
        pull[_OBSERVABLE] = -information @ np.concatenate(off)
        if self.links:
            residuals, J = self.linearised()
            J_t = J.swapaxes(1, 2)
            for i, (block, gradient) in enumerate(zip(J_t @ J, J_t @ residuals, strict=True)):
                both = slice(SIZE * i, SIZE * (i + 2))
                H[both, both] += block
                pull[both] -= gradient[:, 0]
        return H, pull

    def linearised(self) -> tuple[Array, Array]:
        """Each link's whitened residual (15, 1), and its Jacobian (15, 30) by both states."""
        dt, bias, R, gains, by_bias, whiten = map(
            np.array, zip(*(vars(link).values() for link in self.links), strict=True)
        )
        dt, v = dt[:, None], self.velocities
        back = self.poses[:-1, :3, :3].swapaxes(1, 2)
        gained = np.diff(v, axis=0) - GRAVITY * dt
        pushed = np.diff(self.poses[:, :3, 3], axis=0) - v[:-1] * dt - 0.5 * GRAVITY * dt**2
        turn = logs(back @ self.poses[1:, :3, :3] @ R.swapaxes(1, 2))
        parts = [turn[..., None], back @ gained[..., None], back @ pushed[..., None]]
        residuals = np.concatenate([*parts, np.diff(self.biases, axis=0)[..., None]], axis=1)
        residuals[:, 3:9, 0] -= gains
        residuals[:, :9] -= by_bias @ (self.biases[:-1] - bias)[..., None]
        J = np.zeros((len(dt), SIZE, 2 * SIZE))
        J[:, 0:3, 0:3] = J[:, 3:6, 6:9] = J[:, 6:9, 3:6] = -back
        J[:, 0:3, 15:18] = J[:, 3:6, 21:24] = J[:, 6:9, 18:21] = back
        J[:, 3:6, 0:3], J[:, 6:9, 0:3] = back @ hats(gained), back @ hats(pushed)
        J[:, 6:9, 6:9], J[:, :9, 9:15] = -back * dt[..., None], -by_bias
        J[:, 9:, 9:15], J[:, 9:, 24:] = -np.eye(6), np.eye(6)
        return whiten @ residuals, whiten @ J

    def prior_on_second(self, depth_m: float) -> Prior:
        """The prior once the first state has left.

        The sightings that leave with it involve both UAVs' poses, so neither UAV could
        marginalise them alone. One measurement of the step to the second state stands in for them.
        """
        pair = Chain(
            self.poses[:2], self.velocities[:2], self.biases[:2], self.links[:1], self.prior
        )
        H, pull = pair.normal_equations()
        step = np.hstack([-np.eye(6), np.zeros((6, 9)), np.eye(6), np.zeros((6, 9))])
        step[3:, :3] = hat(self.poses[1, :3, 3] - self.poses[0, :3, 3])
        step /= np.repeat([_STEP_SIGMA_RAD, _STEP_SIGMA_M + _STEP_SIGMA_RAD * depth_m], 3)[:, None]
        H += step.T @ step
        H[_GAUGE, _GAUGE] += 1e10
        covariance, kept = np.linalg.inv(H), SIZE + _OBSERVABLE
        moved = (covariance @ pull)[kept]
        return Prior(
            exp_so3(np.append(moved[:2], 0.0)) @ self.poses[1, :3, :3],
            self.velocities[1] + moved[2:5],
            self.biases[1] + moved[5:],
            np.linalg.inv(np.linalg.cholesky(covariance[np.ix_(kept, kept)])),
        )
