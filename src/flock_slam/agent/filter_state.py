"""The filter's state and covariance, and the algebra that changes them.

The error is right-invariant (Barrau and Bonnabel, The Invariant Extended Kalman Filter as a Stable
Observer, 2017): R = exp(a) R', v = exp(a) v' + dv, p = exp(a) p' + dp. Clones and landmarks
live in fixed slots; a free slot has zero covariance, so no matrix is ever resized.
"""

from copy import deepcopy
from dataclasses import dataclass

import numpy as np
from scipy.linalg.blas import dtrsm
from scipy.linalg.lapack import dpotrf

from flock_slam.agent.reprojection import transfer
from flock_slam.geometry.arrays import Array, fast_kernel, kernel
from flock_slam.geometry.lie import exp_so3, hat, mat_mat, mat_vec, right_jacobian, transform
from flock_slam.geometry.preintegration import propagate
from flock_slam.model.samples import GRAVITY_M_S2

ROTATION, VELOCITY, POSITION, BIAS = slice(0, 3), slice(3, 6), slice(6, 9), slice(9, 15)
MOTION = slice(0, 15)
TIME_OFFSET = 15
FIRST_CLONE = 16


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


class FilterState:
    """The IMU's motion, the camera's time offset, past camera poses and landmarks."""

    def __init__(
        self,
        start: Motion,
        time_offset_s: float,
        offset_sigma_s: float,
        clones: int,
        landmarks: int,
    ) -> None:
        self.time_offset_s = time_offset_s
        self.clones = np.tile(np.eye(4), (clones, 1, 1))  # T_odom_cam
        self.landmarks = np.zeros((landmarks, 3))
        self.anchors = np.full(landmarks, -1)  # a clone's slot; -1 marks a free landmark slot
        self.first_landmark = FIRST_CLONE + 6 * clones
        self.clone_columns = slice(FIRST_CLONE, self.first_landmark)
        self.P = np.zeros((self.first_landmark + 3 * landmarks,) * 2)
        self.P[TIME_OFFSET, TIME_OFFSET] = offset_sigma_s**2
        self._adopt(deepcopy(start))

    def _adopt(self, motion: Motion) -> None:
        self.P[MOTION, MOTION] = motion.covariance
        motion.covariance = self.P[MOTION, MOTION]
        self.motion = motion

    def propagate(self, steps: Array, to_ns: int, spectra: Array) -> None:
        motion, transition = self.motion.carried(steps, to_ns, spectra)
        self.P[MOTION, TIME_OFFSET:] = transition @ self.P[MOTION, TIME_OFFSET:]
        self.P[TIME_OFFSET:, MOTION] = self.P[MOTION, TIME_OFFSET:].T
        self._adopt(motion)

    def clone(self, slot: int, T_imu_cam: Array, turn_rate_imu: Array) -> None:
        """Put the camera's pose at the true instant of the image into `slot`."""
        motion = self.motion
        self.clones[slot] = motion.T_odom_imu @ T_imu_cam
        turn_rate = motion.R @ turn_rate_imu
        J = np.zeros((6, FIRST_CLONE))
        J[:3, ROTATION] = J[3:, POSITION] = np.eye(3)
        J[:3, TIME_OFFSET], J[3:, TIME_OFFSET] = turn_rate, motion.v + hat(motion.p) @ turn_rate
        self._derive(FIRST_CLONE + 6 * slot, J, slice(0, FIRST_CLONE))

    def add_landmark(self, landmark: Array, anchor: int, rows: Array) -> int:
        """Take in a landmark, by the first three `rows` from `linearise_track`; return its slot."""
        slot = int(np.argmin(self.anchors))
        root = np.linalg.inv(rows[:, 1:4])
        self.landmarks[slot], self.anchors[slot] = landmark + root @ rows[:, 0], anchor
        at = self.first_landmark + 3 * slot
        self._derive(at, -root @ rows[:, 4:], self.clone_columns)
        self.P[at : at + 3, at : at + 3] += root @ root.T
        return slot

    def remove_landmarks(self, slots: Array) -> None:
        if len(slots):
            self.anchors[slots] = -1
            columns = (self.first_landmark + 3 * slots[:, None] + np.arange(3)).ravel()
            self.P[columns] = 0.0
            self.P[:, columns] = 0.0

    def move_anchors(self, old: int, new: int) -> None:
        """Express the landmarks that are anchored in clone `old` in clone `new`."""
        _move_anchors(self.P, self.clones, self.landmarks, self.anchors, old, new)

    def update(self, HP: Array, S: Array, residual: Array) -> None:
        """The Kalman update, given H P and the innovation's covariance."""
        lower, failed = dpotrf(S, lower=True)
        if failed:
            return
        # Solving from the right on the transpose keeps every array in its own memory order.
        root = dtrsm(1.0, lower, np.vstack([HP.T, residual]), side=1, lower=True, trans_a=True)
        gain_root = root[:-1]
        self.P -= gain_root @ gain_root.T
        self.correct(gain_root @ root[-1])

    def update_clones(self, rows: Array) -> None:
        """The update by whitened `rows` (M, 1 + 6C): residual, then Jacobian by the clones."""
        if len(rows) > rows.shape[1]:
            # A square root of the normal equations says the same in fewer rows. The ridge lets it
            # exist although they are singular, and is too small to inform the filter.
            order = np.roll(np.arange(rows.shape[1]), -1)
            normal = (rows.T @ rows)[order][:, order]
            normal[np.diag_indices_from(normal)] += 1e-13 * normal.trace()
            root = dpotrf(normal)[0][:-1]
            H, residual = root[:, :-1], root[:, -1]
        else:
            H, residual = rows[:, 1:], rows[:, 0]
        HP = H @ self.P[self.clone_columns]
        self.update(HP, HP[:, self.clone_columns] @ H.T + np.eye(len(H)), residual)

    def correct(self, error: Array) -> None:
        """Move the estimate by `error`, which is laid out as `P` is."""
        motion = self.motion
        _correct_poses(motion.R, motion.v, motion.p, self.clones, error)
        motion.bias += error[BIAS]
        self.time_offset_s += float(error[TIME_OFFSET])
        _correct_landmarks(self.P, self.landmarks, error[self.first_landmark :].reshape(-1, 3))

    def _derive(self, at: int, J: Array, source: slice) -> None:
        """Make the error from index `at` on equal to `J` times the error in `source`."""
        target = slice(at, at + len(J))
        cross = J @ self.P[source]
        own = cross[:, source] @ J.T
        cross[:, target] = 0.5 * (own + own.T)
        self.P[target] = cross
        self.P[:, target] = cross.T


@kernel
def _correct_landmarks(P: Array, landmarks: Array, errors: Array) -> None:
    """Add `errors`, and keep each inverse depth's uncertainty the same share of its value.

    A change of scale moves all inverse depths by one share, and images cannot show it. Were the
    covariance left behind as estimates move, they would seem to, and the path would swell.
    """
    factors, first = np.ones(len(P)), len(P) - 3 * len(landmarks)
    for slot in range(len(landmarks)):
        if landmarks[slot, 2] > 0.0:
            factors[first + 3 * slot + 2] = min(
                max(1.0 + errors[slot, 2] / landmarks[slot, 2], 0.5), 2.0
            )
        for i in range(3):
            landmarks[slot, i] += errors[slot, i]
    for i in range(len(P)):
        row, own = P[i], factors[i]
        for j in range(len(row)):
            row[j] *= own * factors[j]


@kernel
def _correct_poses(R: Array, v: Array, p: Array, clones: Array, error: Array) -> None:
    _correct_pose(R, p, error[:3], error[6:9])
    _correct_pose(np.eye(3), v, error[:3], error[3:6])
    for slot in range(len(clones)):
        own = error[FIRST_CLONE + 6 * slot :]
        _correct_pose(clones[slot, :3, :3], clones[slot, :3, 3], own[:3], own[3:6])


@kernel
def _correct_pose(R: Array, p: Array, turn: Array, shift: Array) -> None:
    rotation = exp_so3(turn)
    turned, moved = mat_mat(rotation, R), mat_vec(rotation, p)
    shifted = mat_vec(right_jacobian(-turn), shift)
    for i in range(3):
        p[i] = moved[i] + shifted[i]
        for j in range(3):
            R[i, j] = turned[i, j]


@fast_kernel
def chain(M: Array, J: Array, landmark: int, anchor: int, camera: int, out: Array) -> None:
    """`out` = H M, where H's rows are those of `J`, in the layout that `transfer` writes.

    `landmark`, `anchor` and `camera` are where those errors begin in the state.
    """
    for i in range(len(out)):
        total = out[i]
        total[:] = 0.0
        for k in range(3):
            weight, row = J[i, 1 + k], M[landmark + k]
            for j in range(len(total)):
                total[j] += weight * row[j]
        for k in range(6):
            weight, plus, minus = J[i, 4 + k], M[anchor + k], M[camera + k]
            for j in range(len(total)):
                total[j] += weight * (plus[j] - minus[j])


@kernel
def _move_anchors(
    P: Array, clones: Array, landmarks: Array, anchors: Array, old: int, new: int
) -> None:
    J, cross, own = np.empty((3, 10)), np.empty((3, len(P))), np.empty((3, 3))
    for slot in range(len(anchors)):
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
        at = FIRST_CLONE + 6 * len(clones) + 3 * slot
        chain(P, J, at, FIRST_CLONE + 6 * old, FIRST_CLONE + 6 * new, cross)
        chain(cross.T.copy(), J, at, FIRST_CLONE + 6 * old, FIRST_CLONE + 6 * new, own)
        for i in range(3):
            for j in range(3):
                cross[i, at + j] = 0.5 * (own[i, j] + own[j, i])
            for j in range(len(P)):
                P[at + i, j] = P[j, at + i] = cross[i, j]
        anchors[slot] = new
