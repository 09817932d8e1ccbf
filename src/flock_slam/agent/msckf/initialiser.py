"""The filter's first state, from rest or in motion.

In motion, the IMU gives the camera's path over a second or two as a function of velocity, gravity
and both biases in the IMU's first frame, the camera's time offset, and the IMU's mean noise from
each view to the next. These are fitted to the tracks, with the points eliminated. Scale is not a
separate unknown, so there is no alignment step to go wrong. With measured depths, a fifth of a
second will do, at any speed.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from flock_slam.agent.msckf.filter import whitened_views
from flock_slam.agent.msckf.reprojection import linearise_tracks
from flock_slam.agent.msckf.state import Motion, Start
from flock_slam.frontend.tracker import Tracks
from flock_slam.geometry.arrays import Array, kernel
from flock_slam.geometry.lie import hat, mat_mat, mat_vec
from flock_slam.geometry.preintegration import advance, imu_steps, integrate
from flock_slam.model.rig import MountedCamera
from flock_slam.model.samples import GRAVITY_M_S2, NS_PER_S, ImuSamples
from flock_slam.optim.levenberg_marquardt import Damping, minimise

_VELOCITY, _GRAVITY, _BIAS = slice(0, 3), slice(3, 6), slice(6, 12)
_OFFSET, _FIRST_NOISE = 12, 13
_OFFSET_SIGMA_S = 0.03  # of a camera that is not synchronised
_REST_OFFSET_SIGMA_S = 0.01
_GYRO_BIAS_SIGMA = 0.1  # rad/s, of an uncalibrated MEMS gyro
_ACCEL_BIAS_SIGMA = 0.1  # m/s^2
_SPEED_SIGMA = 10.0  # m/s; keeps the fit finite where scale is not observable
_ACCELERATION_SIGMA = 2.0  # m/s^2, of the mean acceleration over the window
# With gravity far from the mean force, a giant scene flies past at any acceleration. There the
# IMU's own motion is too small to show, so that fits best where camera and IMU agree only roughly.
_MOST_ACCELERATION = 2.5 * _ACCELERATION_SIGMA
_GRAVITY_SIGMA = 0.01  # m/s^2
_REST_SPEED_SIGMA = 0.03  # m/s
_REST_GYRO_BIAS_SIGMA = 0.003  # rad/s
_VIEWS = 10
_UNKNOWNS = _FIRST_NOISE + 6 * (_VIEWS - 1)
_FIRST_VIEWS = 4  # the search for the direction of travel uses these few
_RATE_NS = 20_000_000  # either side of a view, over which its turn rate is averaged
_TRIAL_SPEED = 0.15  # m/s; from too fast a guess, the fit runs off to a giant scene
_TRACKS = 80
_MIN_TRACKS = 15
_MIN_FITTING_SHARE = 0.6
_TOLERANCE = 1.5  # times the pixel variance: a track that errs so much counts half
_DAMPING = Damping(first=1e-5, shrink=10.0, grow=10.0, least_retry=1e-6)
_LEAST_GAIN = 0.01  # of a step, in squared standard deviations
# The filter goes over the same frames again, so it starts this many times less sure.
_INFLATION = 2.0


def start_at_rest(imu: ImuSamples, first_ns: int, last_ns: int, offset_s: float) -> Start:
    """The state at the last of some images, between whose stamps the IMU has not moved."""
    start_ns, end_ns = (each + round(offset_s * NS_PER_S) for each in (first_ns, last_ns))
    steps = imu.steps(start_ns, end_ns)
    mean = np.average(steps[:, 1:], axis=0, weights=steps[:, 0])
    up = mean[3:] / max(float(np.linalg.norm(mean[3:])), 1e-9)
    x = np.concatenate([np.zeros(3), -GRAVITY_M_S2 * up, mean[:3], mean[3:] - GRAVITY_M_S2 * up])
    # Independent errors: velocity, the mean force, and the biases. Gravity is bias less force.
    sigmas = np.repeat([_REST_SPEED_SIGMA, 0.05, _REST_GYRO_BIAS_SIGMA, _ACCEL_BIAS_SIGMA], 3)
    root = np.diag(sigmas)
    root[_GRAVITY, 9:] = root[9:, 9:]
    return Start(_motion_of(end_ns, x, root @ root.T), offset_s, _REST_OFFSET_SIGMA_S)


def has_depths(tracks: Tracks) -> bool:
    return tracks.depths is not None and int(np.count_nonzero(tracks.depths[:, 1])) >= _MIN_TRACKS


def start_in_motion(
    imu: ImuSamples,
    frames: Sequence[tuple[int, Tracks]],
    mount: MountedCamera,
    spectra: Array,
    max_scale_spread: float,
) -> Start | None:
    """The state at the first of `frames` (image stamp, tracks), if they determine it."""
    found = fit_start(imu, frames, mount, spectra, max_scale_spread)
    return None if isinstance(found, str) else found


def fit_start(
    imu: ImuSamples,
    frames: Sequence[tuple[int, Tracks]],
    mounted: MountedCamera,
    spectra: Array,
    max_scale_spread: float,
) -> Start | str:
    """As `start_in_motion`, but in place of None it says what is lacking."""
    picks = np.unique(np.linspace(0, len(frames) - 1, _VIEWS).round().astype(int))
    views = [(frames[i][0] + round(mounted.time_offset_s * NS_PER_S), frames[i][1]) for i in picks]
    early, whole = (
        _Fit(imu, views[:count], mounted.T_imu_cam, spectra) for count in (_FIRST_VIEWS, _VIEWS)
    )
    if min(early.tracks, whole.tracks) < _MIN_TRACKS:
        return "corners that stay in view: there are too few, or the camera moves too fast"
    if all(has_depths(tracks) for _, tracks in views[:2]):
        _, x = early.solve(early.prior_mean, 25)
    else:
        middle = _Fit(imu, views[: (_FIRST_VIEWS + _VIEWS) // 2], mounted.T_imu_cam, spectra)
        trials = [
            early.solve(early.prior_mean + _TRIAL_SPEED * direction, 5)
            for direction in (*np.eye(3, _UNKNOWNS), *-np.eye(3, _UNKNOWNS))
        ]
        trials.sort(key=lambda trial: trial[0])
        _, x = min((middle.solve(x, 6) for _, x in trials[:2]), key=lambda trial: trial[0])
    _, x = whole.solve(x, 25)
    _, _, fitting_share, information, _ = whole.linearise(x)
    covariance = np.linalg.inv(information)
    if fitting_share < _MIN_FITTING_SHARE:
        return "images that agree with the IMU: check the calibration with `flock-slam check`"
    racing = np.linalg.norm((x - whole.prior_mean)[_GRAVITY]) > _MOST_ACCELERATION
    if racing or whole.scale_spread(x, covariance) > max_scale_spread:
        return "motion that shows scale: speed up or slow down, or hold still for half a second"
    # Discount what the data taught, but not beyond what was known before it.
    kept = slice(0, _FIRST_NOISE)
    known, prior = np.linalg.inv(covariance[kept, kept]), whole.prior_information[kept, kept]
    inflated = np.linalg.inv((known - prior) / _INFLATION**2 + prior)
    fitted = _motion_of(views[0][0], x, inflated[:_OFFSET, :_OFFSET])
    taken_ns = fitted.stamp_ns + round(x[_OFFSET] * NS_PER_S)
    steps = imu.steps(fitted.stamp_ns, taken_ns)
    R, v, _ = integrate(fitted.R, fitted.v, fitted.p, steps, fitted.bias, GRAVITY_M_S2)
    return Start(
        replace(fitted, stamp_ns=taken_ns, R=R, v=v),
        mounted.time_offset_s + float(x[_OFFSET]),
        float(np.sqrt(inflated[_OFFSET, _OFFSET])),
    )


def _motion_of(stamp_ns: int, x: Array, covariance: Array) -> Motion:
    """The first twelve unknowns as a state at the origin of a level frame."""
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


class _Linearised(NamedTuple):
    x: Array
    cost: float
    fitting_share: float  # of the tracks
    information: Array
    neg_gradient: Array


class _Fit:
    """Robust least squares for the unknowns, over some views."""

    def __init__(
        self,
        imu: ImuSamples,
        frames: Sequence[tuple[int, Tracks]],
        T_imu_cam: Array,
        spectra: Array,
    ) -> None:
        self._imu, self._stamps_ns = imu, np.array([stamp_ns for stamp_ns, _ in frames])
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
        depths = np.zeros((*rows.shape, 2))
        for i, (_, tracks) in enumerate(frames):
            seen = self._seen[:, i]
            self._views[seen, i] = whitened_views(tracks)[rows[seen, i]]
            depths[seen, i] = 0.0 if tracks.depths is None else tracks.depths[rows[seen, i]]
        self._depths = depths if depths.any() else None
        self._freedom = 2 * self._seen.sum(axis=1) + np.count_nonzero(depths[..., 1], axis=1) - 2
        self._anchors = self._seen.argmax(axis=1)
        self.tracks = int(self._seen.sum(axis=0).min())
        steps = imu.steps(frames[0][0], frames[-1][0])
        force = np.average(steps[:, 4:], axis=0, weights=steps[:, 0])
        self.prior_mean = np.zeros(_UNKNOWNS)
        self.prior_mean[_GRAVITY] = -GRAVITY_M_S2 * force / max(float(np.linalg.norm(force)), 1e-9)
        sigmas = [_SPEED_SIGMA, _ACCELERATION_SIGMA, _GYRO_BIAS_SIGMA, _ACCEL_BIAS_SIGMA]
        self.prior_information = np.eye(_UNKNOWNS)
        self.prior_information[:_OFFSET, :_OFFSET] = np.diag(np.repeat(sigmas, 3) ** -2.0)
        self.prior_information[_OFFSET, _OFFSET] = _OFFSET_SIGMA_S**-2
        weights = np.linalg.inv(spectra[:2])
        for i, span_s in enumerate(np.repeat(np.diff(self._stamps_ns) / NS_PER_S, 2)):
            block = slice(_FIRST_NOISE + 3 * i, _FIRST_NOISE + 3 * i + 3)
            self.prior_information[block, block] = span_s * weights[i % 2]

    def path(self, x: Array) -> tuple[Array, Array]:
        imu = self._imu
        return _path(x, imu.stamps_ns, imu.gyro, imu.accel, self._stamps_ns, self._T_imu_cam)

    def solve(self, x: Array, iterations: int) -> tuple[float, Array]:
        """Levenberg-Marquardt from `x`: the cost reached, and where."""

        def stepper(at: _Linearised) -> tuple[float, Callable[[float], tuple[float, _Linearised]]]:
            def step(damping: float) -> tuple[float, _Linearised]:
                damped = at.information + damping * np.diag(np.diag(at.information))
                x = at.x + np.linalg.solve(damped, at.neg_gradient)
                x[_GRAVITY] *= GRAVITY_M_S2 / np.linalg.norm(x[_GRAVITY])
                trial = self.linearise(x)
                return trial.cost, trial

            return at.cost, step

        best = minimise(
            self.linearise(x), stepper, _DAMPING, lambda _: _LEAST_GAIN, max_trials=iterations
        )
        return best.cost, best.x

    def linearise(self, x: Array) -> _Linearised:
        poses, J = self.path(x)
        observed = self._views, self._seen, self._anchors, self._depths
        _, rows, counts = linearise_tracks(poses, *observed)
        rows, freedom = rows[..., : 4 + len(J)], self._freedom
        residual = np.where(
            counts > 0, (rows[:, :, 0] ** 2).sum(axis=1) / freedom / _TOLERANCE, 1e4
        )
        weights = np.sqrt((counts > 0) / (1.0 + residual))[:, None, None]  # Cauchy, track by track
        rows = (rows[:, 3:] * weights).reshape(-1, rows.shape[2])
        normal = rows.T @ rows
        information = J.T @ normal[4:, 4:] @ J + self.prior_information
        down = x[_GRAVITY] / GRAVITY_M_S2
        information[_GRAVITY, _GRAVITY] += np.outer(down, down) / _GRAVITY_SIGMA**2
        prior_neg_gradient = self.prior_information @ (self.prior_mean - x)
        cost = _TOLERANCE * freedom @ np.log1p(residual) + prior_neg_gradient @ (
            self.prior_mean - x
        )
        neg_gradient = normal[0, 4:] @ J + prior_neg_gradient
        return _Linearised(
            x, float(cost), float(np.mean(residual < 2.0)), information, neg_gradient
        )

    def scale_spread(self, x: Array, covariance: Array) -> float:
        """The standard deviation of the path's size, as a share of that size."""
        poses, J = self.path(x)
        travel = (poses[:, :3, 3] - poses[0, :3, 3]).ravel()
        shifts = J.reshape(-1, 2, 3, len(x))[:, 1].reshape(-1, len(x))
        along = travel @ shifts / (travel @ travel + 1e-12)
        return float(np.sqrt(along @ covariance @ along))


@kernel
def _path(
    x: Array, stamps_ns: Array, gyro: Array, accel: Array, views_ns: Array, T_imu_cam: Array
) -> tuple[Array, Array]:
    """Camera poses (C, 4, 4) in the IMU's first frame, and their errors' Jacobian (6C, len(x))."""
    poses, J = np.zeros((len(views_ns), 4, 4)), np.zeros((6 * len(views_ns), len(x)))
    R, v, p = np.eye(3), x[:3].copy(), np.zeros(3)
    # Derivatives of rotation, velocity and position by each interval's gyro and accelerometer bias.
    D, now_ns = np.zeros((len(views_ns) - 1, 3, 3, 6)), views_ns[0]
    for c in range(len(views_ns)):
        interval, taken_ns = max(c - 1, 0), views_ns[c] + int(min(max(x[_OFFSET], -1.0), 1.0) * 1e9)
        bias = x[6:12] + x[_FIRST_NOISE + 6 * interval : _FIRST_NOISE + 6 * interval + 6]
        for step in imu_steps(stamps_ns, gyro, accel, now_ns, taken_ns):
            halfway = advance(R, v, p, step, bias, 0.0)
            _carry(D[: interval + 1], halfway, mat_vec(halfway, step[4:] - bias[3:]), step[0])
        now_ns, elapsed, rate = taken_ns, (taken_ns - views_ns[0]) * 1e-9, np.zeros(3)
        for step in imu_steps(stamps_ns, gyro, accel, now_ns - _RATE_NS, now_ns + _RATE_NS):
            rate += (step[1:4] - x[6:9]) * (step[0] * 0.5e9 / _RATE_NS)
        position, rate = p + 0.5 * elapsed**2 * x[3:6], mat_vec(R, rate)
        pose, lever, rows = np.eye(4), hat(position), J[6 * c : 6 * c + 6]
        for i in range(3):
            pose[i, 3] = position[i]
            rows[3 + i, i], rows[3 + i, 3 + i] = elapsed, 0.5 * elapsed**2
            rows[i, _OFFSET], rows[3 + i, _OFFSET] = rate[i], v[i] + elapsed * x[3 + i]
            for j in range(3):
                pose[i, j] = R[i, j]
            for k in range(interval + 1):
                for j in range(6):  # the biases act in every interval
                    for column in (6 + j, _FIRST_NOISE + 6 * k + j):
                        rows[i, column] += D[k, 0, i, j]
                        rows[3 + i, column] += D[k, 2, i, j]
        for i in range(3):
            for j in range(len(x)):
                for k in range(3):
                    rows[3 + i, j] += lever[i, k] * rows[k, j]
        pose = mat_mat(pose, T_imu_cam)
        for i in range(4):
            for j in range(4):
                poses[c, i, j] = pose[i, j]
    return poses, J


@kernel
def _carry(D: Array, halfway: Array, force: Array, dt: float) -> None:
    """Take the derivatives of `_path` through one step, which lies in the last of the intervals."""
    for k in range(len(D)):
        own = dt if k == len(D) - 1 else 0.0
        for j in range(3):
            for i in range(3):
                D[k, 0, i, j] -= 0.5 * own * halfway[i, j]
            for i in range(3):
                a, b = (i + 1) % 3, (i + 2) % 3
                by_gyro = dt * (D[k, 0, a, j] * force[b] - D[k, 0, b, j] * force[a])
                for column, change in ((j, by_gyro), (3 + j, -own * halfway[i, j])):
                    D[k, 2, i, column] += dt * (D[k, 1, i, column] + 0.5 * change)
                    D[k, 1, i, column] += change
            for i in range(3):
                D[k, 0, i, j] -= 0.5 * own * halfway[i, j]
