"""Goes on by the IMU alone, through a gap in the images, darkness or a knock.

The window and its landmarks stay as they were, so that they can be found again.
"""

import numpy as np

from flock_slam.agent.msckf.filter import Filter
from flock_slam.agent.msckf.noise_meter import NoiseMeter
from flock_slam.agent.msckf.rest import is_pushed, mean_of
from flock_slam.agent.msckf.state import POSITION, ROTATION, VELOCITY, Motion
from flock_slam.agent.msckf.zero_velocity import velocity_rows
from flock_slam.geometry.arrays import Array
from flock_slam.geometry.lie import hat
from flock_slam.model.samples import ImuSamples

STEP_NS = 100_000_000
# Where it is this unsure, in metres and radians, the filter's linearisation no longer holds.
_MAX_POSITION_SIGMA, _MAX_TILT_SIGMA = 2.0, 0.2
# The filter trusts the IMU beyond its due, since images keep it in check. Alone, the gyro and the
# accelerometer are taken to be this many times noisier.
_NOISE_FACTORS = np.array([2.0, 3.0, 1.0, 1.0])
_UNSEEN_DENSITIES = (0.1, 1.0)  # of gyro and accelerometer: what a vehicle may do between samples
_STEADY_NS = 450_000_000  # of an IMU that lies still
_MAX_REST_TURN_RAD_S = 0.02
_MAX_REST_SPEED = 0.05  # m/s; the IMU cannot tell rest from steady flight, but the filter knows
_UNNOTICED_SPEED = 0.03  # m/s, that may have been gained when the IMU ends a rest


class Coasting:
    """One spell with no sight. While the IMU lies still at no speed, that is taken for rest."""

    def __init__(self, estimator: Filter, noise: NoiseMeter) -> None:
        state = estimator.state
        self._state, self._adaptation, self._noise = state, estimator.adaptation, noise
        self._first_variance = float(position_covariance(state.motion).trace())
        self._steady_from_ns = state.motion.stamp_ns - _STEADY_NS
        self.at_rest = estimator.at_rest

    def advance(self, imu: ImuSamples, to_ns: int) -> None:
        """Carry the state to that instant, or until it is lost."""
        state = self._state
        while (from_ns := state.motion.stamp_ns) < to_ns and not self.is_lost:
            end_ns = min(from_ns + STEP_NS, to_ns)
            sampled = len(imu.between(end_ns - STEP_NS, end_ns)) > 0
            spectra = self._adaptation.raised(coasting_spectra(self._noise))
            spectra[:2] += self._noise.clipping(imu, from_ns, end_ns)
            if not sampled:
                self.at_rest = False
                spectra[:2] += np.square(_UNSEEN_DENSITIES)[:, None, None] * np.eye(3)
            state.propagate(imu.steps(from_ns, end_ns), end_ns, spectra)
            if sampled:
                self._hold_if_steady(imu)

    @property
    def motion(self) -> Motion:
        return self._state.motion

    @property
    def is_lost(self) -> bool:
        """Whether it has grown too uncertain to go on from."""
        motion = self.motion
        gained = position_covariance(motion).trace() - self._first_variance
        tilt = motion.covariance[0, 0] + motion.covariance[1, 1]
        return not (gained < _MAX_POSITION_SIGMA**2 and tilt < _MAX_TILT_SIGMA**2)

    def _hold_if_steady(self, imu: ImuSamples) -> None:
        state, was_at_rest = self._state, self.at_rest
        self.at_rest = lies_still(imu, state.motion, self._steady_from_ns, self._noise)
        if self.at_rest:
            H, residual = velocity_rows(state)
            state.update(H @ state.P, H @ state.P @ H.T + np.eye(3), residual)
            return
        self._steady_from_ns = state.motion.stamp_ns - _STEADY_NS
        if was_at_rest:
            state.P[VELOCITY, VELOCITY] += _UNNOTICED_SPEED**2 * np.eye(3)


def lies_still(imu: ImuSamples, motion: Motion, steady_from_ns: int, noise: NoiseMeter) -> bool:
    """Whether it rests at the instant of `motion`, as far as that and the IMU can tell."""
    now_ns = motion.stamp_ns
    if np.linalg.norm(motion.v) > _MAX_REST_SPEED:
        return False
    turn_rate = mean_of(imu, now_ns - _STEADY_NS, now_ns)[:3] - motion.bias[:3]
    turns = np.linalg.norm(turn_rate) > _MAX_REST_TURN_RAD_S
    return not (turns or is_pushed(imu, now_ns, steady_from_ns, noise))


def coasting_spectra(noise: NoiseMeter) -> Array:
    return np.asarray(noise.spectra * _NOISE_FACTORS[:, None, None] ** 2)


def position_covariance(motion: Motion) -> Array:
    """(3, 3), of the position itself: the invariant error also has it turn about the origin."""
    J = np.zeros((3, 15))
    J[:, ROTATION], J[:, POSITION] = -hat(motion.p), np.eye(3)
    return np.asarray(J @ motion.covariance @ J.T)
