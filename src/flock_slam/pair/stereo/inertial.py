"""The IMU between one UAV's keyframes, and what the keyframes that have left the window said.

A state's error (15,) is its pose's, then velocity, gyro bias and accelerometer bias.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from flock_slam.geometry.arrays import Array
from flock_slam.geometry.lie import exp_so3, hat, log_so3
from flock_slam.model.rig import ImuNoise
from flock_slam.model.samples import GRAVITY_M_S2, ImuSamples
from flock_slam.optim.imu_factor import STATE_SIZE, ImuFactor, add_chain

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
    links: Sequence[ImuFactor]
    prior: Prior

    def normal_equations(self) -> tuple[Array, Array]:
        """The Hessian (15 N, 15 N) of the chain's cost, and minus its gradient."""
        size, prior = STATE_SIZE * len(self.poses), self.prior
        H, neg_gradient = np.zeros((size, size)), np.zeros(size)
        tilt = log_so3(self.poses[0, :3, :3] @ prior.R.T)[:2]
        off = [tilt, self.velocities[0] - prior.velocity, self.biases[0] - prior.bias]
        information = prior.whiten.T @ prior.whiten
        H[np.ix_(_OBSERVABLE, _OBSERVABLE)] = information
        neg_gradient[_OBSERVABLE] = -information @ np.concatenate(off)
        if self.links:
            add_chain(H, neg_gradient, *self.linearised())
        return H, neg_gradient

    def linearised(self) -> tuple[Array, Array]:
        """Each link's whitened residual (15, 1), and its Jacobian (15, 30) by both states."""
        states = [np.ascontiguousarray(each) for each in (self.poses, self.velocities, self.biases)]
        found = (
            link.evaluate(*(each[i : i + 2] for each in states))
            for i, link in enumerate(self.links)
        )
        residuals, J = map(np.array, zip(*found, strict=True))
        whiten = np.array([link.whiten for link in self.links])
        return whiten @ residuals[..., None], whiten @ J

    def prior_on_second(self, depth_m: float) -> Prior:
        """The prior once the first state has left.

        The observations that leave with it involve both UAVs' poses, so neither UAV could
        marginalise them alone. One measurement of the step to the second state stands in for them.
        """
        pair = Chain(
            self.poses[:2], self.velocities[:2], self.biases[:2], self.links[:1], self.prior
        )
        H, neg_gradient = pair.normal_equations()
        step = np.hstack([-np.eye(6), np.zeros((6, 9)), np.eye(6), np.zeros((6, 9))])
        step[3:, :3] = hat(self.poses[1, :3, 3] - self.poses[0, :3, 3])
        step /= np.repeat([_STEP_SIGMA_RAD, _STEP_SIGMA_M + _STEP_SIGMA_RAD * depth_m], 3)[:, None]
        H += step.T @ step
        H[_GAUGE, _GAUGE] += 1e10
        covariance, kept = np.linalg.inv(H), STATE_SIZE + _OBSERVABLE
        moved = (covariance @ neg_gradient)[kept]
        return Prior(
            exp_so3(np.append(moved[:2], 0.0)) @ self.poses[1, :3, :3],
            self.velocities[1] + moved[2:5],
            self.biases[1] + moved[5:],
            np.linalg.inv(np.linalg.cholesky(covariance[np.ix_(kept, kept)])),
        )
