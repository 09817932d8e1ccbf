"""The EKF on the baseline's bearing and inverse distance, the rotation and the landmarks."""

from dataclasses import replace

import numpy as np
from scipy.linalg import lapack

from flock_slam.geometry.arrays import Array
from flock_slam.geometry.lie import transform
from flock_slam.pair.relative import models
from flock_slam.pair.relative.state import (
    BASELINE,
    HEAD,
    LANDMARK,
    RATIO,
    ROTATION,
    SCALE,
    Noise,
    Observations,
    State,
)

_GATE = 16.0  # chi-square; a sound landmark's four residuals pass 997 times in 1000
_VAGUEST_BEARING_RAD = 0.1  # past this, the baseline is too short to serve as the unit
_STEADY_S = 0.1  # over which a camera's velocity is smoothed
_JITTER_S = 1.0
_GLANCE_ITERATIONS = 4
_GLANCE_GATE = 50.0  # chi-square of the correction; wide, since odometry errs with heavy tails
_CAUCHY_WIDTH = 2.0  # in standard deviations
_CLOSE_SIGMAS, _CLOSE_SHARE = 1.5, 0.5
_POSE_FREEDOM = 5  # this many matches fit some pose, whatever they are
_MOST_INDEPENDENT = 60  # matches of one pair of images; past that, what they share dominates
_DEPTH_SPREAD = 2.0  # of a new inverse depth, as a share of itself


class Diverged(Exception):
    """The covariance is no longer one."""


class _Pace:
    """A camera's shift as its earlier steps foretell it, for the Jacobian by the inverse distance.

    With a step's own noise in that Jacobian, a hover would pull the inverse distance to zero: the
    odometry says that the camera moves, and the images say that it does not.
    """

    def __init__(self) -> None:
        self._velocity = np.zeros(3)  # in the camera's frame
        self._jitter = 0.0  # the mean square of what it fails to foretell, in (m/s)^2
        self._seconds = 0.0

    def shift(self, step: Array, seconds: float) -> Array:
        if seconds <= 0.0 or seconds > 2.0 * _STEADY_S:  # none, or too long for noise to matter
            return step[:3, 3]
        velocity, surprise = self._velocity, step[:3, 3] / seconds - self._velocity
        clear = velocity @ velocity > self._jitter
        if self._seconds:
            self._jitter += (
                (float(surprise @ surprise) - self._jitter)
                * seconds
                / min(self._seconds, _JITTER_S)
            )
        self._seconds += seconds
        gain = min(seconds / min(self._seconds, _STEADY_S), 1.0)
        self._velocity = (velocity + gain * surprise) @ step[:3, :3]
        return velocity * seconds if clear and self._jitter else np.zeros(3)


class RelativeFilter:
    """It knows nothing of images or tracks: landmarks are rows, in the order that they came."""

    def __init__(self, state: State, head_covariance: Array, noise: Noise) -> None:
        self.state, self.covariance, self._noise = state, head_covariance.copy(), noise
        self.covariance[RATIO, RATIO] = 2.0 * noise.scale_share**2
        self._guessed_scale = state.scale
        self._pixel_sizes = np.empty((0, 4))
        self._paces = _Pace(), _Pace()

    def __len__(self) -> int:
        return len(self.state.landmarks)

    @property
    def scale_sigma(self) -> float:
        return float(np.sqrt(max(self.covariance[SCALE, SCALE], 0.0)))

    def predict(self, step_a: Array, step_b: Array, a_s: float, b_s: float) -> None:
        """Move on by each camera's `T_before_now`, which took `a_s` and `b_s` seconds."""
        noise, variances, steady = self._noise, np.empty(12), []
        scale, scale_variance = self.state.scale, self.scale_sigma**2
        for pace, step, seconds, shift, turn in (
            (self._paces[0], step_a, a_s, models.SHIFT_A, models.TURN_A),
            (self._paces[1], step_b, b_s, models.SHIFT_B, models.TURN_B),
        ):
            steady.append(pace.shift(step, seconds))
            flown_m, unforeseen_m = step[:3, 3], step[:3, 3] - steady[-1]
            walk = noise.step_m_a_root_s**2 * seconds
            walk += noise.step_share_a_root_s**2 * (flown_m @ flown_m) / max(seconds, 1e-9)
            variances[shift] = scale**2 * walk + scale_variance * (
                walk + unforeseen_m @ unforeseen_m
            )
            variances[turn] = noise.turn_rad_a_root_s**2 * seconds
        state, F, G = models.advance(self.state, step_a, step_b, *steady)
        F[RATIO, RATIO] = kept = np.exp(-a_s / noise.scale_memory_s)
        fading = np.exp(-a_s / noise.offset_memory_s)
        offsets = models.entries(len(self))[:, 3:]
        F[offsets, offsets] = fading
        state.landmarks[:, 3:] *= fading
        P = models.sandwich(F, self.covariance) + (G * variances) @ G.T
        walks = np.zeros((len(self), LANDMARK))
        walks[:, :2] = (noise.slide_px_a_root_s * self._pixel_sizes[:, :2]) ** 2 * a_s
        walks[:, 3:] = (noise.offset_px * self._pixel_sizes[:, 2:]) ** 2 * (1.0 - fading**2)
        P.flat[HEAD * (len(P) + 1) :: len(P) + 1] += walks.ravel()
        P[RATIO, RATIO] += 2.0 * noise.scale_share**2 * (1.0 - kept**2)
        P[SCALE, SCALE] += 2.0 * (state.scale * noise.scale_share) ** 2 * (1.0 - kept)
        R = state.R_a_b  # whose rounding would otherwise add up
        state = replace(state, ratio=state.ratio * kept, R_a_b=1.5 * R - 0.5 * R @ R.T @ R)
        if np.trace(P[BASELINE, BASELINE]) < _VAGUEST_BEARING_RAD**2 * (state.baseline**2).sum():
            self._guessed_scale /= float(np.linalg.norm(state.baseline))
            state, J = models.in_baselines(state)
            P = models.sandwich(J, P)
        self.state, self.covariance = state, 0.5 * (P + P.T)

    def keep(self, which: Array) -> None:
        """Forget the landmarks that the mask `which` leaves out."""
        if not which.all():
            rows = np.flatnonzero(np.append(np.ones(HEAD, bool), np.repeat(which, LANDMARK)))
            self.state = replace(self.state, landmarks=self.state.landmarks[which])
            self.covariance = self.covariance.take(rows, 0).take(rows, 1)
            self._pixel_sizes = self._pixel_sizes[which]

    def add(self, seen: Observations, inverse_depths: Array, usual: float) -> None:
        """Append landmarks, of which the next `update` learns from the same observations.

        Their priors are so wide that they serve only to linearise about. `usual` is the scene's
        inverse depth.
        """
        new, sigmas = np.zeros((2, len(inverse_depths), LANDMARK))
        new[:, :2], new[:, 2] = seen.xy[:, :2], inverse_depths
        sigmas[:, :2] = 10.0 * self._noise.corner_px * seen.pixel_sizes[:, :2]
        sigmas[:, 2] = _DEPTH_SPREAD * np.maximum(inverse_depths, usual)
        sigmas[:, 3:] = self._noise.offset_px * seen.pixel_sizes[:, 2:]
        old = self.state.size
        P = np.diag(np.append(np.zeros(old), sigmas**2))
        P[:old, :old] = self.covariance
        self.state = replace(self.state, landmarks=np.vstack([self.state.landmarks, new]))
        self.covariance, self._pixel_sizes = P, np.vstack([self._pixel_sizes, seen.pixel_sizes])

    def update(self, seen: Observations) -> Array:
        """Correct the state by an observation of every landmark; return the mask of the inliers.

        The others have had no effect, and are forgotten.
        """
        if not len(self):
            return np.ones(0, bool)
        self._pixel_sizes = seen.pixel_sizes
        expected, H = models.observe(self.state)
        H, residuals = H.reshape(-1, self.state.size), (seen.xy - expected).ravel()
        HP = models.sparse_times(H, self.covariance)
        S = models.sparse_times(H, np.ascontiguousarray(HP.T))
        S.flat[:: len(S) + 1] += ((self._noise.corner_px * seen.pixel_sizes) ** 2).ravel()
        weights, fits = _gated(_inverse(S), residuals)
        self.state = self.state.moved((weights @ residuals) @ HP)
        self.covariance -= HP.T @ (weights @ HP)
        self.keep(fits)
        return fits

    def glance(self, seen: Observations, back_a: Array, back_b: Array, usual: float) -> bool:
        """Correct the state by matches that are seen once, and so give only an epipolar line.

        `back_a` and `back_b` are the poses of their two images in the present cameras. Unless
        most of them then fit closely, and a plausible correction makes them, they are taken for
        chance and False is returned.
        """
        prior, P = self.state.head, self.covariance
        neg_gradient, information = np.zeros(HEAD), np.zeros((HEAD, HEAD))
        sigma_px = self._noise.match_sigma_px
        for _ in range(_GLANCE_ITERATIONS):
            error = P[:HEAD, :HEAD] @ neg_gradient
            then, F = carried(prior.moved(error), back_a, back_b)
            rho = models.triangulate(then.R_a_b, then.baseline, seen, usual, sigma_px)[0]
            misses_px, H = models.epipolar_misses(then, seen, rho)
            H = H @ F
            # All may miss at first, if the pose has drifted.
            width_px = _CAUCHY_WIDTH * max(sigma_px, float(np.median(np.abs(misses_px))))
            weights = 1.0 / (1.0 + (misses_px / width_px) ** 2)
            weights *= min(1.0, _MOST_INDEPENDENT / weights.sum()) / sigma_px**2
            own = (H.T * weights) @ H
            shared = np.linalg.inv(np.eye(HEAD) + own @ P[:HEAD, :HEAD])
            neg_gradient, information = (
                shared @ ((H.T * weights) @ (misses_px + H @ error)),
                shared @ own,
            )
        close = np.count_nonzero(np.abs(misses_px) < _CLOSE_SIGMAS * sigma_px)
        if (
            close < _POSE_FREEDOM + _CLOSE_SHARE * len(seen)
            or neg_gradient @ P[:HEAD, :HEAD] @ neg_gradient > _GLANCE_GATE
        ):
            return False
        self.state = self.state.moved(P[:, :HEAD] @ neg_gradient)
        self.covariance = P - P[:, :HEAD] @ information @ P[:HEAD]
        return True

    def pose(self) -> tuple[Array, Array]:
        """`T_a_b` in metres, and its covariance (6, 6): position, then rotation about A's axes."""
        state = self.state
        # Until motion has shown the distance, its inverse may stray to zero and beyond.
        scale = max(state.scale, min(0.5 * self.scale_sigma, self._guessed_scale))
        mean = 1.0 + 0.5 * state.ratio
        position = state.baseline / (scale * mean)  # by the mean of the two odometries' metres
        J = np.zeros((6, HEAD))
        J[:3, BASELINE], J[3:, ROTATION] = np.eye(3) / (scale * mean), np.eye(3)
        J[:3, SCALE], J[:3, RATIO] = -position / scale, -0.5 * position / mean
        covariance = J @ self.covariance[:HEAD, :HEAD] @ J.T
        # No image shows an error of scale that both odometries share, nor one of calibration.
        noise = self._noise
        covariance[:3, :3] += 0.5 * noise.scale_share**2 * np.outer(position, position)
        shift_m = np.hypot(noise.calibration_m, noise.calibration_rad * np.linalg.norm(position))
        covariance.flat[::7] += np.repeat([shift_m, noise.calibration_rad], 3) ** 2
        return transform(state.R_a_b, position), 0.5 * (covariance + covariance.T)


def carried(state: State, step_a: Array, step_b: Array) -> tuple[State, Array]:
    """The pose a frame or two away, so near that the odometry's error is left out; its Jacobian."""
    return models.advance(state.head, step_a, step_b, step_a[:3, 3], step_b[:3, 3])[:2]


def _inverse(S: Array) -> Array:
    factor, failed = lapack.dpotrf(S.T, lower=True, overwrite_a=True)
    if failed or not np.isfinite(factor[-1, -1]):
        raise Diverged
    lower = lapack.dpotri(factor, lower=True, overwrite_c=True)[0]
    whole = lower + lower.T
    whole.flat[:: len(S) + 1] *= 0.5
    return whole


def _gated(weights: Array, residuals: Array) -> tuple[Array, Array]:
    """The innovation's inverse covariance less the landmarks that are outliers, and which are left.

    Each is tested against the prior and all the others. A test against the prior alone would pass
    any mismatch while the pose is vague, and fail every landmark when an odometry jumps.
    """
    count = len(residuals) // 4
    fits, each = np.ones(count, bool), np.arange(count)
    while fits.any():
        left = each[fits]
        neg_gradients = (weights @ residuals).reshape(count, 4, 1)[left]
        blocks = weights.reshape(count, 4, count, 4)[left, :, left]
        tests = (neg_gradients * np.linalg.solve(blocks, neg_gradients)).sum(axis=(1, 2))
        if tests[worst := tests.argmax()] < _GATE:
            break
        fits[left[worst]] = False
        rows = weights[4 * left[worst] : 4 * left[worst] + 4]
        weights = weights - rows.T @ np.linalg.solve(blocks[worst], rows)
    return weights, fits
