"""The filter's first state, from rest or in motion.

In motion, the IMU alone gives the camera's path over two seconds as a function of twelve unknowns:
velocity, gravity and both biases, in the IMU's first frame. They are fitted to the tracks, with
the points eliminated. Scale is not a separate unknown, so there is no alignment step to go wrong.
"""

from collections.abc import Sequence

import numpy as np

from flock_slam.agent.filter import whitened_views
from flock_slam.agent.filter_state import Motion
from flock_slam.agent.reprojection import linearise_tracks
from flock_slam.agent.tracker import Tracks
from flock_slam.geometry.arrays import Array, kernel
from flock_slam.geometry.lie import hat, mat_mat, mat_vec
from flock_slam.geometry.preintegration import advance
from flock_slam.model.samples import GRAVITY_M_S2, ImuSamples

_VELOCITY, _GRAVITY, _BIAS = slice(0, 3), slice(3, 6), slice(6, 12)
_GYRO_BIAS_SIGMA = 0.1  # rad/s, of an uncalibrated MEMS gyro
_ACCEL_BIAS_SIGMA = 0.1  # m/s^2
_SPEED_SIGMA = 10.0  # m/s; keeps the fit finite where scale is not observable
_ACCELERATION_SIGMA = 2.0  # m/s^2, of the mean acceleration over the window
_GRAVITY_SIGMA = 0.01  # m/s^2
_REST_SPEED_SIGMA = 0.03  # m/s
_REST_GYRO_BIAS_SIGMA = 0.003  # rad/s
_VIEWS = 10
_FIRST_VIEWS = 4  # the search for the direction of travel uses these few
_TRIAL_SPEED = 0.5  # m/s
_TRACKS = 80
_MIN_TRACKS = 15
_MIN_FITTING_SHARE = 0.6
# The filter goes over the same two seconds again, so it starts this many times less sure.
_DOUBT = 3.0


def start_at_rest(imu: ImuSamples, start_ns: int, end_ns: int) -> Motion:
    """The state at `end_ns` of an IMU that has not moved since `start_ns`."""
    steps = imu.steps(start_ns, end_ns)
    mean = np.average(steps[:, 1:], axis=0, weights=steps[:, 0])
    up = mean[3:] / max(float(np.linalg.norm(mean[3:])), 1e-9)
    x = np.concatenate([np.zeros(3), -GRAVITY_M_S2 * up, mean[:3], mean[3:] - GRAVITY_M_S2 * up])
    # Independent errors: velocity, the mean force, and the biases. Gravity is bias less force.
    sigmas = np.repeat([_REST_SPEED_SIGMA, 0.05, _REST_GYRO_BIAS_SIGMA, _ACCEL_BIAS_SIGMA], 3)
    root = np.diag(sigmas)
    root[_GRAVITY, 9:] = root[9:, 9:]
    return _motion_of(end_ns, x, root @ root.T)


def start_in_motion(
    imu: ImuSamples, frames: Sequence[tuple[int, Tracks]], T_imu_cam: Array, max_scale_spread: float
) -> Motion | None:
    """The state at the first of `frames` (IMU clock, tracks), if they determine it."""
    picks = np.unique(np.linspace(0, len(frames) - 1, _VIEWS).round().astype(int))
    views = [frames[i] for i in picks]
    early, whole = _Fit(imu, views[:_FIRST_VIEWS], T_imu_cam), _Fit(imu, views, T_imu_cam)
    if min(early.tracks, whole.tracks) < _MIN_TRACKS:
        return None
    guess = np.concatenate([np.zeros(3), early.resting_gravity, np.zeros(6)])
    trials = [
        early.solve(guess + np.append(_TRIAL_SPEED * direction, np.zeros(9)), 5)
        for direction in (*np.eye(3), *-np.eye(3))
    ]
    trials.sort(key=lambda trial: trial[0])
    middle = _Fit(imu, views[: (_FIRST_VIEWS + _VIEWS) // 2], T_imu_cam)
    _, x = min((middle.solve(x, 6) for _, x in trials[:2]), key=lambda trial: trial[0])
    _, x = whole.solve(x, 25)
    _, fitting_share, information, _ = whole.linearise(x)
    covariance = np.linalg.inv(information)
    if fitting_share < _MIN_FITTING_SHARE or whole.scale_spread(x, covariance) > max_scale_spread:
        return None
    # Doubt what the data taught, but not beyond what was known before it.
    doubted = (information - whole.prior_information) / _DOUBT**2 + whole.prior_information
    return _motion_of(views[0][0], x, np.linalg.inv(doubted))


def _motion_of(stamp_ns: int, x: Array, covariance: Array) -> Motion:
    """The twelve unknowns as a state at the origin of a level frame."""
    up = -x[_GRAVITY] / np.linalg.norm(x[_GRAVITY])
    # Heading is free: the IMU axis that is most nearly level, x for preference, points along +x.
    ahead = np.eye(3)[0 if abs(up[0]) < 0.7 else 2]
    left = hat(up) @ ahead
    left /= np.linalg.norm(left)
    R = np.stack([hat(left) @ up, left, up])
    J = np.zeros((15, 12))
    J[:3, _GRAVITY] = hat(np.array([0.0, 0.0, 1.0])) @ R / GRAVITY_M_S2
    J[3:6, _VELOCITY] = R
    J[9:, _BIAS] = np.eye(6)
    return Motion(stamp_ns, R, R @ x[_VELOCITY], np.zeros(3), x[_BIAS].copy(), J @ covariance @ J.T)


class _Fit:
    """Robust least squares for the twelve unknowns, over some views."""

    def __init__(
        self, imu: ImuSamples, frames: Sequence[tuple[int, Tracks]], T_imu_cam: Array
    ) -> None:
        stamps = [stamp_ns for stamp_ns, _ in frames]
        intervals = [imu.steps(a, b) for a, b in zip(stamps, stamps[1:], strict=False)]
        self._steps = np.concatenate(intervals)
        self._ends = np.cumsum([0, *map(len, intervals)])
        self._T_imu_cam = T_imu_cam
        ids, lengths = np.unique(np.concatenate([t.ids for _, t in frames]), return_counts=True)
        longest = np.argsort(-lengths, kind="stable")[: min(_TRACKS, np.count_nonzero(lengths > 2))]
        # Where the view changes fast, the longest tracks may all lie in one part of the window.
        ends = [
            frames[i][1].ids[lengths[np.searchsorted(ids, frames[i][1].ids)] > 2] for i in (0, -1)
        ]
        ids = np.unique(np.concatenate([ids[longest], *(end[: _TRACKS // 2] for end in ends)]))
        rows = np.stack([tracks.rows_of(ids) for _, tracks in frames], axis=1)
        self._seen = rows >= 0
        self._views = np.zeros((*rows.shape, 6))
        for i, (_, tracks) in enumerate(frames):
            self._views[self._seen[:, i], i] = whitened_views(tracks)[rows[self._seen[:, i], i]]
        self._anchors = self._seen.argmax(axis=1)
        self.tracks = int(self._seen.sum(axis=0).min())
        force = np.average(self._steps[:, 4:], axis=0, weights=self._steps[:, 0])
        self.resting_gravity = -GRAVITY_M_S2 * force / max(float(np.linalg.norm(force)), 1e-9)
        self._prior_mean = np.concatenate([np.zeros(3), self.resting_gravity, np.zeros(6)])
        sigmas = [_SPEED_SIGMA, _ACCELERATION_SIGMA, _GYRO_BIAS_SIGMA, _ACCEL_BIAS_SIGMA]
        self.prior_information = np.diag(np.repeat(sigmas, 3) ** -2.0)

    def solve(self, x: Array, iterations: int) -> tuple[float, Array]:
        """Levenberg-Marquardt from `x`: the cost reached, and where."""
        cost, _, information, pull = self.linearise(x)
        damping = 1e-5
        for _ in range(iterations):
            step = np.linalg.solve(information + damping * np.diag(np.diag(information)), pull)
            trial = x + step
            trial[_GRAVITY] *= GRAVITY_M_S2 / np.linalg.norm(trial[_GRAVITY])
            trial_cost, _, trial_information, trial_pull = self.linearise(trial)
            if trial_cost < cost:
                converged = cost - trial_cost < 0.01
                x, cost, information, pull = trial, trial_cost, trial_information, trial_pull
                damping /= 10
                if converged:
                    break
            else:
                damping = max(10 * damping, 1e-6)
        return cost, x

    def linearise(self, x: Array) -> tuple[float, float, Array, Array]:
        """The cost, the share of tracks that fit, and the normal equations."""
        poses, J = _path(x, self._steps, self._ends, self._T_imu_cam)
        _, rows, counts = linearise_tracks(poses, self._views, self._seen, self._anchors)
        freedom = 2 * self._seen.sum(axis=1) - 2
        misfit = np.where(counts > 0, (rows[:, :, 0] ** 2).sum(axis=1) / freedom, 1e4)
        weights = np.sqrt((counts > 0) / (1.0 + misfit))[:, None, None]  # Cauchy, track by track
        rows = (rows[:, 3:] * weights).reshape(-1, rows.shape[2])
        H = rows[:, 4:] @ J
        information = H.T @ H + self.prior_information
        down = x[_GRAVITY] / GRAVITY_M_S2
        information[_GRAVITY, _GRAVITY] += np.outer(down, down) / _GRAVITY_SIGMA**2
        prior_pull = self.prior_information @ (self._prior_mean - x)
        cost = freedom @ np.log1p(misfit) + prior_pull @ (self._prior_mean - x)
        return float(cost), float(np.mean(misfit < 2.0)), information, H.T @ rows[:, 0] + prior_pull

    def scale_spread(self, x: Array, covariance: Array) -> float:
        """The standard deviation of the path's size, as a share of that size."""
        poses, J = _path(x, self._steps, self._ends, self._T_imu_cam)
        travel = (poses[:, :3, 3] - poses[0, :3, 3]).ravel()
        along = travel @ J.reshape(-1, 2, 3, 12)[:, 1].reshape(-1, 12) / (travel @ travel + 1e-12)
        return float(np.sqrt(along @ covariance @ along))


@kernel
def _path(x: Array, steps: Array, ends: Array, T_imu_cam: Array) -> tuple[Array, Array]:
    """Camera poses (C, 4, 4) in the IMU's first frame, and their errors' Jacobian (6C, 12)."""
    poses, J = np.zeros((len(ends), 4, 4)), np.zeros((6 * len(ends), 12))
    R, v, p, bias = np.eye(3), x[:3].copy(), np.zeros(3), x[6:].copy()
    # Derivatives of rotation, velocity and position by the gyro's bias, then the accelerometer's.
    dR, dv, dp, elapsed = np.zeros((3, 3)), np.zeros((3, 6)), np.zeros((3, 6)), 0.0
    for c in range(len(ends)):
        for step in steps[ends[max(c - 1, 0)] : ends[c]]:
            dt = step[0]
            halfway = advance(R, v, p, step, bias, 0.0)
            by_gyro = mat_mat(hat(mat_vec(halfway, step[4:] - bias[3:])), dR - 0.5 * dt * halfway)
            for i in range(3):
                for j in range(6):
                    change = -dt * (by_gyro[i, j] if j < 3 else halfway[i, j - 3])
                    dp[i, j] += dt * (dv[i, j] + 0.5 * change)
                    dv[i, j] += change
            dR = dR - dt * halfway
            elapsed += dt
        position = p + 0.5 * elapsed**2 * x[3:6]
        pose, lever = np.eye(4), mat_mat(hat(position), dR)
        for i in range(3):
            pose[i, 3] = position[i]
            J[6 * c + 3 + i, i], J[6 * c + 3 + i, 3 + i] = elapsed, 0.5 * elapsed**2
            for j in range(3):
                pose[i, j], J[6 * c + i, 6 + j] = R[i, j], dR[i, j]
                J[6 * c + 3 + i, 6 + j], J[6 * c + 3 + i, 9 + j] = (
                    dp[i, j] + lever[i, j],
                    dp[i, 3 + j],
                )
        pose = mat_mat(pose, T_imu_cam)
        for i in range(4):
            for j in range(4):
                poses[c, i, j] = pose[i, j]
    return poses, J
