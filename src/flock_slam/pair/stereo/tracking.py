"""The EKF that gives each frame its pose, from the IMU and the window's points.

The points are not in its state: each one's covariance widens its measurement's (the paper's
equation 8.38). The error is that of `agent.filter_state`.
"""

import numpy as np

from flock_slam.agent.msckf.state import BIAS, POSITION, ROTATION, VELOCITY, Motion
from flock_slam.geometry.arrays import Array
from flock_slam.geometry.lie import exp_so3, hat, nearest_rotation
from flock_slam.model.rig import ImuNoise
from flock_slam.model.samples import ImuSamples
from flock_slam.pair.stereo.inertial import noise_between
from flock_slam.pair.stereo.observations import MIN_DEPTH_M
from flock_slam.ranging.poses import hats

_GATE = 13.8  # chi-square of two degrees of freedom, at 0.999
_SUSPECT_SHARE = 0.3
_POSE = np.r_[ROTATION, POSITION]
_FIRST_SIGMAS = np.repeat([0.01, 0.3, 0.1, 0.005, 0.1], 3)
# How far a round may move the points about the newest keyframe; position is per metre of depth.
_ROUND_SIGMAS = np.repeat([3e-4, 0.01, 3e-4, 0.0, 0.0], 3)


class PoseFilter:
    def __init__(self, stamp_ns: int, pose: Array, velocity: Array, bias: Array) -> None:
        R, p = pose[:3, :3].copy(), pose[:3, 3].copy()
        self.motion = Motion(stamp_ns, R, velocity.copy(), p, bias.copy(), np.zeros((15, 15)))
        self._loosen(_FIRST_SIGMAS)

    def predict(self, imu: ImuSamples, stamp_ns: int, noise: ImuNoise) -> None:
        steps = imu.steps(self.motion.stamp_ns, stamp_ns)
        noise = noise_between(imu, self.motion.stamp_ns, stamp_ns, noise)
        self.motion = self.motion.carried(steps, stamp_ns, noise.spectra)[0]

    def update(
        self, T_imu_cam: Array, points: Array, covariances: Array, xy: Array, sigma: float
    ) -> int:
        """Correct the state by `points` (N, 3) seen at `xy`; return how many passed the gate."""
        motion = self.motion
        camera = motion.T_odom_imu @ T_imu_cam
        seen = (points - camera[:3, 3]) @ camera[:3, :3]
        depths = np.maximum(seen[:, 2:], MIN_DEPTH_M)
        expected = seen[:, :2] / depths
        by_point = (camera[:3, :2].T - expected[..., None] * camera[:3, 2]) / depths[..., None]
        J = np.concatenate([by_point @ hats(points), -by_point], axis=2)
        noise = by_point @ covariances @ by_point.swapaxes(1, 2) + sigma**2 * np.eye(2)
        spread = J @ motion.covariance[np.ix_(_POSE, _POSE)] @ J.swapaxes(1, 2) + noise
        residuals = (xy - expected)[..., None]
        distances = (residuals * np.linalg.solve(spread, residuals)).sum(axis=(1, 2))
        fit = (distances < _GATE) & (seen[:, 2] > MIN_DEPTH_M)
        J, weighted = J[fit].reshape(-1, 6), np.linalg.solve(noise[fit], J[fit]).reshape(-1, 6)
        information, across = weighted.T @ J, motion.covariance[:, _POSE]
        gain = across @ np.linalg.inv(np.eye(6) + information @ across[_POSE])
        error = gain @ (weighted.T @ residuals[fit].ravel())
        covariance = motion.covariance - gain @ information @ across.T
        motion.covariance = 0.5 * (covariance + covariance.T)
        turn = exp_so3(error[ROTATION])
        motion.R, motion.bias = turn @ motion.R, motion.bias + error[BIAS]
        motion.v, motion.p = turn @ motion.v + error[VELOCITY], turn @ motion.p + error[POSITION]
        if fit.sum() < _SUSPECT_SHARE * len(fit):  # more likely the state is wrong than most points
            self._loosen(_FIRST_SIGMAS)
        return int(fit.sum())

    def follow(self, T_new_old: Array, faster: Array, bias: Array, depth_m: float) -> None:
        """Move as a round has moved the newest keyframe, and take that keyframe's biases."""
        motion, R = self.motion, T_new_old[:3, :3]
        motion.R, motion.p = nearest_rotation(R @ motion.R), R @ motion.p + T_new_old[:3, 3]
        motion.v, motion.bias = motion.v + faster, bias.copy()
        self._loosen(_ROUND_SIGMAS * np.repeat([1.0, 1.0, depth_m, 1.0, 1.0], 3))

    def _loosen(self, sigmas: Array) -> None:
        """Add independent errors (15,), with the rotation's about the IMU and not the origin."""
        spread = np.eye(15)
        spread[VELOCITY, ROTATION], spread[POSITION, ROTATION] = (
            hat(self.motion.v),
            hat(self.motion.p),
        )
        self.motion.covariance = self.motion.covariance + (spread * sigmas**2) @ spread.T
