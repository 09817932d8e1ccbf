"""An MSCKF with long-lived landmarks in its state."""

import numpy as np

from flock_slam.agent.filter_state import (
    FIRST_CLONE,
    MOTION,
    VELOCITY,
    FilterState,
    Motion,
    Start,
    chain,
)
from flock_slam.agent.noise_meter import NoiseMeter
from flock_slam.agent.reprojection import linearise_tracks, observe
from flock_slam.agent.tracker import Tracks
from flock_slam.geometry.arrays import Array, fast_kernel, kernel
from flock_slam.geometry.lie import hat, inverse, log_so3
from flock_slam.model.samples import NS_PER_S, ImuSamples
from flock_slam.model.settings import AgentSettings

# Well above the tracker's own noise: a track's errors are alike from frame to frame, and the
# filter takes them as independent.
PIXEL_SIGMA = 0.65
_TURN_RATE_SPAN_NS = 40_000_000  # one sample is mostly vibration, which would pin the time offset
_CLONE_GAP_S = 0.095  # a wider window gives more parallax for the same number of poses
_SLOW_CLONE_GAP_S = 0.29  # the gap while the camera has moved less than the baseline below
_CLONE_BASELINE_M = 0.03
_MIN_VIEWS = 3
_MAX_DEPTH_SPREAD = 0.15  # of a new landmark, as a share of its depth
_MAX_MISSES = 2  # gated out this many times in a row, a landmark is given up
_REST_SPEED_SIGMA = 0.005  # m/s
_REST_POSE_SIGMAS = np.array([1e-3] * 3 + [2e-3] * 3)  # rad, m: what vibration leaves
_MAX_REST_SPEED = 0.1  # m/s; a distant scene looks still from a moving camera too
# Motion begins before images show it, and meanwhile is mistaken for accelerometer bias. So the
# end of a rest adds this much doubt: rotation, velocity, position, then the biases.
_LIFT_OFF_SIGMAS = np.repeat([0.0, 0.015, 0.0, 0.0, 0.01], 3)
_GATE_SIGMAS = 2.0
# The gate's variance, as a share of the assumed one, follows the errors of the better tracks. So a
# good camera sheds the tracks that drift, and a poor camera keeps its own.
_GATE_QUARTILES = 2.5  # for Gaussian errors, the chi-square limit is this many lower quartiles
_GATE_RANGE = (0.3, 1.5)
_GATE_PACE = 0.02  # by this share for each track too many or too few in that quartile
_SLOW_NOISE = 1.2  # times the measured floor: real accelerometers err more below the lowest band
_NOISE_MEMORY_S = 0.1  # accelerometer noise adds up in the velocity this long, until images show it


def whitened_views(tracks: Tracks) -> Array:
    """Tracks as the rows (N, 6) that `reprojection` takes."""
    return np.hstack([tracks.xy, tracks.pixel_jacobians.reshape(-1, 4) / PIXEL_SIGMA])


class Filter:
    """Fuses the IMU with tracks: call `propagate`, then `update`, for every frame."""

    def __init__(
        self, start: Start, T_imu_cam: Array, noise: NoiseMeter, settings: AgentSettings
    ) -> None:
        clones = settings.window + 1  # the window, and the frame at hand
        self.state = FilterState(start, clones, settings.landmarks)
        self._T_imu_cam = T_imu_cam
        self._noise = noise
        self._noise_gained = np.zeros((3, 3))
        self._window: list[int] = []  # slots of the clones that are kept, oldest first
        self._current = 0  # slot of the frame at hand
        self._clone_stamps_ns = np.zeros(clones, np.int64)
        self._resting_slot: int | None = None
        # One row for each track: the views not yet used, and its landmark's slot or -1.
        self._ids = np.empty(0, np.int64)
        self._views = np.empty((0, clones, 6))
        self._seen = np.empty((0, clones), bool)
        self._slots = np.empty(0, np.int64)
        self._misses = np.zeros(settings.landmarks, np.int64)
        self._gate = 1.0
        self.at_rest = False
        self.tested, self.failed = 0, 0  # tracks and landmarks put to the chi-square test so far

    def propagate(self, imu: ImuSamples, stamp_ns: int) -> None:
        """Advance to the instant of the image stamped `stamp_ns`."""
        state = self.state
        to_ns = max(stamp_ns + round(state.time_offset_s * NS_PER_S), state.motion.stamp_ns)
        span_s, R = (to_ns - state.motion.stamp_ns) / NS_PER_S, state.motion.R
        gain_s = 0.0 if self.at_rest else _SLOW_NOISE * span_s
        self._noise_gained = R @ self._noise.accel_floor @ R.T * gain_s
        state.propagate(imu.steps(state.motion.stamp_ns, to_ns), to_ns, self._noise.spectra)
        self._current = min(set(range(len(state.clones))) - set(self._window))
        self._clone_stamps_ns[self._current] = stamp_ns
        steps = imu.steps(to_ns - _TURN_RATE_SPAN_NS, to_ns)
        turn_rate = steps[:, 0] @ steps[:, 1:4] / steps[:, 0].sum() - state.motion.bias[:3]
        # At rest the turn rate is all noise, from which a false time offset would be learnt.
        state.clone(self._current, self._T_imu_cam, turn_rate * (not self.at_rest))

    def update(self, tracks: Tracks, looks_still: bool) -> Array:
        """Correct the state with the frame's tracks; return the ids of those that do not fit."""
        was_at_rest, self.at_rest = self.at_rest, looks_still and self._update_at_rest()
        if was_at_rest and not self.at_rest:
            self.state.P[MOTION, MOTION] += np.diag(_LIFT_OFF_SIGMAS**2)
        if not self.at_rest:
            self._resting_slot = None
        keep = self._worth_keeping()
        sliding = keep and len(self._window) == len(self.state.clones) - 1
        alive = self._record(tracks)
        misfits = self._update_with_landmarks(alive)
        if keep:  # tracks that ended in between have waited for this, to share one update
            misfits |= self._update_with_tracks(alive, sliding)
        misfit_ids = self._ids[misfits & alive]
        self._forget(misfits | (~alive & (keep | (self._seen.sum(axis=1) < _MIN_VIEWS))))
        if keep:
            self._window.append(self._current)
            if self.at_rest:
                self._resting_slot = self._current
        else:
            self._seen[:, self._current] = False
        if sliding:
            oldest = self._window.pop(0)
            self.state.move_anchors(oldest, self._current)
            self._seen[:, oldest] = False
        return misfit_ids

    def reported_motion(self) -> Motion:
        """A copy of the state, its covariance raised by the noise that the filter leaves out."""
        own = self.state.motion
        covariance = own.covariance.copy()
        excess = own.R @ self._noise.accel_excess @ own.R.T
        covariance[VELOCITY, VELOCITY] += excess * _NOISE_MEMORY_S
        return Motion(
            own.stamp_ns, own.R.copy(), own.v.copy(), own.p.copy(), own.bias.copy(), covariance
        )

    def landmarks_cam(self) -> tuple[Array, Array]:
        """The track ids (N,) of the state's landmarks, and where they are in the camera (N, 3)."""
        held = self._slots >= 0
        slots, state = self._slots[held], self.state
        x, y, rho = state.landmarks[slots].T
        T_cam_anchor = inverse(state.clones[self._current]) @ state.clones[state.anchors[slots]]
        homogeneous = np.stack([x, y, np.ones_like(x), rho], axis=1)
        return self._ids[held], (T_cam_anchor @ homogeneous[..., None])[:, :3, 0] / rho[:, None]

    def past_poses(self) -> dict[int, Array]:
        """`T_odom_imu` as now estimated for the frames in the window, by image stamp."""
        poses = self.state.clones[self._window] @ inverse(self._T_imu_cam)
        return dict(zip(self._clone_stamps_ns[self._window].tolist(), poses, strict=True))

    def _worth_keeping(self) -> bool:
        if not self._window:
            return True
        if self.at_rest:
            return self._resting_slot is None
        last, now = self._window[-1], self._current
        gap_s = (self._clone_stamps_ns[now] - self._clone_stamps_ns[last]) / NS_PER_S
        baseline = np.linalg.norm(self.state.clones[now, :3, 3] - self.state.clones[last, :3, 3])
        unseen = np.count_nonzero(~self._seen[:, last] & (self._slots < 0))
        hurried = baseline > _CLONE_BASELINE_M or unseen > 0.5 * len(self._ids)
        return bool(gap_s > (_CLONE_GAP_S if hurried else _SLOW_CLONE_GAP_S))

    def _record(self, tracks: Tracks) -> Array:
        """Add the frame's views to the history; return which of its rows are still tracked."""
        known = tracks.rows_of(self._ids)
        fresh = np.ones(len(tracks), bool)
        fresh[known[known >= 0]] = False
        rows = np.concatenate([known, np.flatnonzero(fresh)])
        if count := len(rows) - len(known):
            self._ids = np.concatenate([self._ids, tracks.ids[fresh]])
            self._views = np.concatenate([self._views, np.zeros((count, *self._views.shape[1:]))])
            self._seen = np.concatenate([self._seen, np.zeros((count, self._seen.shape[1]), bool)])
            self._slots = np.concatenate([self._slots, np.full(count, -1)])
        alive = rows >= 0
        self._views[alive, self._current] = whitened_views(tracks)[rows[alive]]
        self._seen[:, self._current] = alive & (self._slots < 0)
        return alive

    def _forget(self, which: Array) -> None:
        if which.any():
            self.state.remove_landmarks(self._slots[which & (self._slots >= 0)])
            self._ids, self._slots = self._ids[~which], self._slots[~which]
            self._views, self._seen = self._views[~which], self._seen[~which]

    def _update_with_landmarks(self, alive: Array) -> Array:
        state, misfits = self.state, np.zeros(len(alive), bool)
        rows = np.flatnonzero(alive & (self._slots >= 0))
        slots = self._slots[rows]
        HP, S, residual, passed = _landmark_innovations(
            state.P,
            state.clones,
            state.landmarks,
            state.anchors,
            slots,
            self._views[rows, self._current],
            self._current,
            self._gate,
        )
        if len(residual):
            state.update(HP, S, residual, self._noise_gained)
        self._count(len(passed), passed)
        self._misses[slots] = np.where(passed, 0, self._misses[slots] + 1)
        misfits[rows] = (self._misses[slots] >= _MAX_MISSES) | (state.landmarks[slots, 2] <= 0)
        return misfits

    def _update_with_tracks(self, alive: Array, sliding: bool) -> Array:
        """Use the tracks that ended or outlast the window, and make landmarks of the best."""
        state, misfits = self.state, np.zeros(len(alive), bool)
        lengths = self._seen.sum(axis=1)
        due = ~alive | self._seen[:, self._window[0]] if sliding else ~alive
        free = int(np.count_nonzero(state.anchors < 0))
        # With many slots free, waiting for a track to fill the window would leave them idle.
        eager = alive & (lengths > _MIN_VIEWS) & (3 * free > len(state.anchors))
        chosen = np.flatnonzero((due | eager) & (lengths >= _MIN_VIEWS))
        if len(chosen) == 0:
            return misfits
        seen = self._seen[chosen]
        anchors = np.where(seen, self._clone_stamps_ns, np.iinfo(np.int64).min).argmax(axis=1)
        landmarks, rows, counts = linearise_tracks(state.clones, self._views[chosen], seen, anchors)
        depth_spread = 1.0 / np.maximum(np.abs(rows[:, 2, 3]) * landmarks[:, 2], 1e-9)
        suitable = alive[chosen] & (depth_spread < _MAX_DEPTH_SPREAD)
        ranked = np.lexsort((depth_spread, -lengths[chosen]))
        promoted = ranked[suitable[ranked]][:free]
        used = due[chosen]
        used[promoted] = True
        P_clones = np.ascontiguousarray(state.P[state.clone_columns, state.clone_columns])
        errors, constraints = _gate_tracks(rows, np.where(used, counts, 0), P_clones, self._gate)
        passed = errors < self._gate
        for i in promoted[passed[promoted]]:
            slot = state.add_landmark(landmarks[i], self._current, rows[i, :3])
            self._slots[chosen[i]], self._misses[slot] = slot, 0
        if len(constraints):
            state.update_clones(constraints)
        self._seen[chosen[used]] = False
        self._count(tested := int(used.sum()), passed)
        surplus = 0.25 * tested - np.count_nonzero(errors < self._gate / _GATE_QUARTILES)
        step = _GATE_PACE * surplus / (1.0 + _GATE_PACE * tested)
        self._gate = min(max(self._gate * float(np.exp(step)), _GATE_RANGE[0]), _GATE_RANGE[1])
        misfits[chosen[used & ~passed]] = True
        return misfits

    def _count(self, tested: int, passed: Array) -> None:
        self.tested += tested
        self.failed += tested - int(passed.sum())

    def _update_at_rest(self) -> bool:
        """Hold velocity at zero, and the pose where it came to rest, if the state allows that."""
        state = self.state
        speed = state.motion.v
        spread = state.P[VELOCITY, VELOCITY] + np.eye(3) * (_MAX_REST_SPEED / 4) ** 2
        if speed @ np.linalg.solve(spread, speed) > 4**2:
            return False
        H, residual = np.zeros((3, len(state.P))), -speed / _REST_SPEED_SIGMA
        H[:, VELOCITY] = np.eye(3) / _REST_SPEED_SIGMA
        if self._resting_slot is not None:
            then, now = state.clones[self._resting_slot], state.clones[self._current]
            moved = np.concatenate([log_so3(now[:3, :3] @ then[:3, :3].T), (now - then)[:3, 3]])
            J = np.eye(6)
            J[3:, :3] = -hat(now[:3, 3])
            H_pose = np.zeros((6, len(state.P)))
            for slot, sign in ((self._current, 1.0), (self._resting_slot, -1.0)):
                at = FIRST_CLONE + 6 * slot
                H_pose[:, at : at + 6] = sign * J / _REST_POSE_SIGMAS[:, None]
            if np.all(np.abs(moved) < 3 * _REST_POSE_SIGMAS):
                H, residual = (
                    np.vstack([H, H_pose]),
                    np.append(residual, -moved / _REST_POSE_SIGMAS),
                )
            else:
                self._resting_slot = None  # it is creeping; rest anew from here
        HP = H @ state.P
        state.update(HP, HP @ H.T + np.eye(len(H)), residual)
        return True


@kernel
def _chi_square_limit(freedom: int) -> float:
    """The quantile `_GATE_SIGMAS` normal deviations up, by Wilson and Hilferty's formula."""
    spread = 2.0 / (9.0 * freedom)
    return float(freedom * (1.0 - spread + _GATE_SIGMAS * np.sqrt(spread)) ** 3)


@fast_kernel
def _mahalanobis(S: Array, residual: Array) -> float:
    """r' (S + I)^-1 r, by elimination; both arguments are overwritten."""
    total = 0.0
    for k in range(len(residual)):
        pivot = S[k, k] + 1.0
        total += residual[k] ** 2 / pivot
        for i in range(k + 1, len(residual)):
            share = S[i, k] / pivot
            residual[i] -= share * residual[k]
            for j in range(k + 1, len(residual)):
                S[i, j] -= share * S[k, j]
    return total


@kernel
def _gate_tracks(rows: Array, counts: Array, P_clones: Array, gate: float) -> tuple[Array, Array]:
    """Each track's chi-square over its limit; for `update_clones`, the rows of those in `gate`."""
    errors = np.full(len(counts), np.inf)
    constraints, end = np.empty((counts.sum(), 1 + len(P_clones))), 0
    for i in range(len(counts)):
        if counts[i] == 0:
            continue
        H, residual = rows[i, 3 : counts[i], 4:].copy(), rows[i, 3 : counts[i], 0].copy()
        errors[i] = _mahalanobis(H @ P_clones @ H.T, residual) / _chi_square_limit(len(H))
        if errors[i] < gate:
            for row in range(len(H)):
                constraints[end, 0] = rows[i, 3 + row, 0]
                for j in range(H.shape[1]):
                    constraints[end, 1 + j] = H[row, j]
                end += 1
    return errors, constraints[:end]


@kernel
def _landmark_innovations(
    P: Array,
    clones: Array,
    landmarks: Array,
    anchors: Array,
    slots: Array,
    views: Array,
    camera: int,
    gate: float,
) -> tuple[Array, Array, Array, Array]:
    """H P, S and the residual of the landmarks that pass the chi-square test, and which do."""
    passed, Js = np.zeros(len(slots), np.bool_), np.empty((len(slots), 3, 10))
    HP, residual, own = (
        np.empty((2 * len(slots), len(P))),
        np.empty(2 * len(slots)),
        np.empty((2, 2)),
    )
    starts = np.empty((len(slots), 2), np.int64)
    at_camera, n = FIRST_CLONE + 6 * camera, 0
    for i in range(len(slots)):
        slot, J, rows = slots[i], Js[n], HP[2 * n : 2 * n + 2]
        if not observe(clones[anchors[slot]], clones[camera], landmarks[slot], views[i], J):
            continue
        at, at_anchor = FIRST_CLONE + 6 * len(clones) + 3 * slot, FIRST_CLONE + 6 * anchors[slot]
        chain(P, J, at, at_anchor, at_camera, rows)
        chain(rows.T.copy(), J, at, at_anchor, at_camera, own)
        passed[i] = _mahalanobis(own, J[:2, 0].copy()) < gate * _chi_square_limit(2)
        if passed[i]:
            residual[2 * n], residual[2 * n + 1] = J[0, 0], J[1, 0]
            starts[n, 0], starts[n, 1] = at, at_anchor
            n += 1
    S, PH = np.empty((2 * n, 2 * n)), HP[: 2 * n].T.copy()
    for i in range(n):
        chain(PH, Js[i], starts[i, 0], starts[i, 1], at_camera, S[2 * i : 2 * i + 2])
    return HP[: 2 * n], S + np.eye(2 * n), residual[: 2 * n], passed
