"""The filter's state and covariance, and the algebra that changes them.

The error is right-invariant (Barrau and Bonnabel, The Invariant Extended Kalman Filter as a Stable
Observer, 2017): R = exp(a) R', v = exp(a) v' + dv, p = exp(a) p' + dp. Clones and landmarks
live in fixed slots; a free slot has zero covariance, so no matrix is ever resized.
"""

from collections.abc import Sequence
from copy import deepcopy
from dataclasses import dataclass

import numpy as np
from scipy.linalg.blas import dsyrk, dtrsm, dtrsv
from scipy.linalg.lapack import dpotrf

from flock_slam.agent.msckf.correction import FIRST_CLONE as FIRST_CLONE
from flock_slam.agent.msckf.correction import correct, shrinking
from flock_slam.agent.msckf.covariance import chain, derive, error_of, mirror, set_rows
from flock_slam.agent.msckf.reprojection import FURTHER_TERMS, by_extrinsics, transfer
from flock_slam.geometry.arrays import Array, kernel
from flock_slam.geometry.lie import hat, mat_mat, mat_vec, transform
from flock_slam.geometry.preintegration import propagate
from flock_slam.model import calibration
from flock_slam.model.samples import GRAVITY_M_S2

ROTATION, VELOCITY, POSITION, BIAS = slice(0, 3), slice(3, 6), slice(6, 9), slice(9, 15)
MOTION = slice(0, 15)
TIME_OFFSET = 15
CALIBRATION = slice(TIME_OFFSET, TIME_OFFSET + calibration.SIZE)  # as in `model.calibration`
FIRST_IMAGE_TERM = TIME_OFFSET + calibration.READOUT  # observations depend on these directly
_TURN, _LEVER = TIME_OFFSET + calibration.TURN.start, TIME_OFFSET + calibration.LEVER.start


@dataclass
class Motion:
    """The IMU's state in the odometry frame at `stamp_ns`, and its error's covariance (15, 15)."""

    stamp_ns: int
    R: Array
    v: Array
    p: Array
    bias: Array
    covariance: Array

    @property
    def T_odom_imu(self) -> Array:
        return transform(self.R, self.p)

    def carried(self, steps: Array, to_ns: int, spectra: Array) -> tuple["Motion", Array]:
        """The state after the IMU's `steps`, and the error's transition matrix (15, 15)."""
        R, v, p = self.R.copy(), self.v.copy(), self.p.copy()
        transition, added = propagate(R, v, p, self.bias, steps, spectra, GRAVITY_M_S2)
        covariance = transition @ self.covariance @ transition.T + added
        # No update removes asymmetry, and each step integrates it: in a minute it would swamp P.
        covariance = 0.5 * (covariance + covariance.T)
        return Motion(to_ns, R, v, p, self.bias.copy(), covariance), transition


@dataclass(frozen=True)
class Start:
    """What the filter begins with: the motion, and what is known of the camera's time offset."""

    motion: Motion
    time_offset_s: float
    offset_sigma_s: float


class FilterState:
    """The IMU's motion, the first camera's calibration and past poses, and landmarks.

    Before the landmarks come `extras`: whatever else a rig needs, which begins at zero.
    """

    def __init__(
        self, start: Start, clones: int, landmarks: int, extra_sigmas: Sequence[float] = ()
    ) -> None:
        self.time_offset_s = start.time_offset_s
        self.calibration = np.zeros(calibration.SIZE)  # what has been corrected since the start
        self.clones = np.tile(np.eye(4), (clones, 1, 1))  # T_odom_cam
        self.twists = np.zeros((clones, 6))  # each clone's turn rate and velocity, in its own frame
        self.landmarks = np.zeros((landmarks, 3))
        self.anchors = np.full(landmarks, -1)  # a clone's slot; -1 marks a free landmark slot
        self.failed_updates = 0  # left out, as they failed numerically
        self.newest = 0  # the slot of the last clone made
        self.extras, self.first_extra = np.zeros(len(extra_sigmas)), FIRST_CLONE + 6 * clones
        self.first_landmark = self.first_extra + len(extra_sigmas)
        self._extras = slice(self.first_extra, self.first_landmark)
        self.track_columns = slice(FIRST_IMAGE_TERM, self.first_landmark)  # what a track constrains
        self.P = np.zeros((self.first_landmark + 3 * landmarks,) * 2)
        self.P[CALIBRATION, CALIBRATION] = np.diag(calibration.ROUGH_SIGMAS**2)
        self.P[self._extras, self._extras] = np.diag(np.square(extra_sigmas))
        self.hold_calibration = False
        self.ranged = False  # whether depths have lately been measured
        self._corrections = np.zeros((3, TIME_OFFSET + 1))
        self.P[TIME_OFFSET, TIME_OFFSET] = start.offset_sigma_s**2
        self._adopt(deepcopy(start.motion))

    def _adopt(self, motion: Motion) -> None:
        self.P[MOTION, MOTION] = motion.covariance
        motion.covariance = self.P[MOTION, MOTION]
        self.motion = motion

    def propagate(self, steps: Array, to_ns: int, spectra: Array) -> None:
        motion, transition = self.motion.carried(steps, to_ns, spectra)
        derive(self.P, 0, transition, 0)
        self._adopt(motion)

    def clone(self, slot: int, T_imu_cam: Array, turn_rate_imu: Array) -> None:
        """Put the camera's pose at the true instant of the image into `slot`."""
        motion = self.motion
        self.clones[slot], self.newest = motion.T_odom_imu @ T_imu_cam, slot
        given = motion.R, motion.v, motion.p, turn_rate_imu, self.clones[slot]
        derive(self.P, FIRST_CLONE + 6 * slot, _clone_jacobian(*given, self.twists[slot]), 0)

    def add_landmark(self, landmark: Array, anchor: int, rows: Array) -> int:
        """Take in a landmark, by the first three `rows` from `linearise_track`; return its slot."""
        slot = int(np.argmin(self.anchors))
        root = np.linalg.inv(rows[:, 1:4])
        self.landmarks[slot], self.anchors[slot] = landmark + root @ rows[:, 0], anchor
        at = self.first_landmark + 3 * slot
        derive(self.P, at, -root @ rows[:, 4:], FIRST_IMAGE_TERM)
        self.P[at : at + 3, at : at + 3] += root @ root.T
        return slot

    def remove_landmarks(self, slots: Array) -> None:
        if len(slots):
            self.anchors[slots] = -1
            columns = (self.first_landmark + 3 * slots[:, None] + np.arange(3)).ravel()
            self.P[columns] = 0.0
            self.P[:, columns] = 0.0

    def move_anchors(
        self,
        old: int,
        new: int,
        slots: Array | None = None,
        poses: Array | None = None,
        terms: int = 0,
    ) -> None:
        """Express the landmarks that are anchored in clone `old` in clone `new`.

        For a further camera, give its `slots`, its `poses` and where its `terms` begin.
        """
        slots = np.arange(len(self.anchors)) if slots is None else slots
        poses = self.clones if poses is None else poses
        _move_anchors(self.P, poses, self.landmarks, self.anchors, slots, old, new, terms)

    def update(
        self, HP: Array, S: Array, residual: Array, noise_gained: Array | None = None
    ) -> None:
        """The Kalman update, given H P and the innovation's covariance.

        `noise_gained` (3, 3) is what accelerometer noise has added to the velocity's variance since
        it was last given; see `shrinking`.
        """
        lower, failed = dpotrf(S, lower=True)
        if failed or not np.isfinite(lower.trace() + residual.sum()):
            self.failed_updates += 1
            return
        # Solving from the right on the transpose keeps every array in its own memory order.
        gain_root = dtrsm(1.0, lower, HP.T, side=1, lower=True, trans_a=True)
        held = self.P[CALIBRATION, CALIBRATION].copy()
        dsyrk(-1.0, gain_root, 1.0, self.P.T, overwrite_c=True)
        mirror(self.P)
        error = error_of(gain_root.T, dtrsv(lower, residual, lower=True), self._corrections)
        if noise_gained is not None:
            error += shrinking(self.P, self.landmarks, self.anchors, noise_gained)
        if self.hold_calibration:  # a Schmidt update: its uncertainty counts, but stays
            self.P[CALIBRATION, CALIBRATION], error[CALIBRATION] = held, 0.0
        self.correct(error)

    def jolt(self, sigmas: Array) -> None:
        """Allow that the IMU missed a turn, a speed and a shift (3,) before the newest clone."""
        at, G = FIRST_CLONE + 6 * self.newest, np.zeros((len(self.P), 9))
        G[:9] = np.eye(9)
        G[VELOCITY, :3], G[POSITION, :3] = hat(self.motion.v), hat(self.motion.p)
        G[at : at + 3], G[at + 3 : at + 6] = G[ROTATION], G[POSITION]
        G *= np.repeat(sigmas, 3)
        self.P += G @ G.T

    def take_corrections(self) -> Array:
        """Of motion and time offset since the last call (3, 16): sum, sum of squares, variance."""
        taken, self._corrections = self._corrections, np.zeros_like(self._corrections)
        return taken

    def update_clones(self, rows: Array) -> None:
        """The update by whitened `rows` (M, 1 + K + 6C): residual, Jacobian by `track_columns`."""
        if len(rows) > rows.shape[1]:
            # A square root of the normal equations says the same in fewer rows. The ridge lets it
            # exist although they are singular, and is too small to inform the filter.
            rows = np.concatenate([rows[:, 1:], rows[:, :1]], axis=1)
            normal = rows.T @ rows
            normal.ravel()[:: len(normal) + 1] += 1e-13 * normal.trace()
            root = dpotrf(normal)[0][:-1]
            H, residual = root[:, :-1], root[:, -1]
        else:
            H, residual = rows[:, 1:], rows[:, 0]
        HP = H @ self.P[self.track_columns]
        self.update(HP, HP[:, self.track_columns] @ H.T + np.eye(len(H)), residual)

    def correct(self, error: Array) -> None:
        """Move the estimate by `error`, which is laid out as `P` is."""
        motion = self.motion
        correct(
            self.P,
            motion.R,
            motion.v,
            motion.p,
            self.clones,
            self.newest,
            self.landmarks,
            self.anchors,
            error,
            self.ranged,
        )
        motion.bias += error[BIAS]
        self.time_offset_s += float(error[TIME_OFFSET])
        self.calibration += error[CALIBRATION]
        self.extras += error[self._extras]


@kernel
def _clone_jacobian(
    R: Array, v: Array, p: Array, turn_rate_imu: Array, T_odom_cam: Array, twist: Array
) -> Array:
    """A new clone's error by that of motion and calibration. It also writes the clone's `twist`."""
    J, turn_rate = np.zeros((6, FIRST_CLONE)), mat_vec(R, turn_rate_imu)
    centre, turning = T_odom_cam[:3, 3].copy(), hat(turn_rate)
    by_turn, about_origin = mat_mat(hat(centre), R), mat_vec(turning, p)
    about_centre, twist[:] = mat_vec(turning, centre), 0.0
    for i in range(3):
        J[i, i] = J[3 + i, 6 + i] = 1.0
        J[i, TIME_OFFSET], J[3 + i, TIME_OFFSET] = turn_rate[i], v[i] - about_origin[i]
        for j in range(3):
            J[i, _TURN + j] = J[3 + i, _LEVER + j] = R[i, j]
            J[3 + i, _TURN + j] = by_turn[i, j]
            twist[j] += turn_rate[i] * T_odom_cam[i, j]
            twist[3 + j] += (v[i] + about_centre[i] - about_origin[i]) * T_odom_cam[i, j]
    return J


@kernel
def _move_anchors(
    P: Array,
    clones: Array,
    landmarks: Array,
    anchors: Array,
    slots: Array,
    old: int,
    new: int,
    terms: int,
) -> None:
    J = np.zeros((3, 10 + FURTHER_TERMS if terms else 10))
    cross, own = np.empty((3, len(P))), np.empty((3, 3))
    at_old, at_new = FIRST_CLONE + 6 * old, FIRST_CLONE + 6 * new
    for slot in slots:
        if anchors[slot] != old:
            continue
        landmark = landmarks[slot]
        transfer(clones[old], clones[new], landmark, J)
        scale = 1.0 / J[2, 0]
        landmark[0], landmark[1], landmark[2] = (
            J[0, 0] * scale,
            J[1, 0] * scale,
            landmark[2] * scale,
        )
        for j in range(1, 10):
            by_depth = J[2, j]
            J[2, j] = 1.0 if j == 3 else 0.0
            for i in range(3):
                J[i, j] = (J[i, j] - landmark[i] * by_depth) * scale
        if terms:
            by_extrinsics(clones[old], clones[new], J)
        at = len(P) - 3 * (len(landmarks) - slot)
        chain(P, J, at, at_old, at_new, terms, cross)
        chain(cross.T.copy(), J, at, at_old, at_new, terms, own)
        set_rows(P, at, cross, own)
        anchors[slot] = new
