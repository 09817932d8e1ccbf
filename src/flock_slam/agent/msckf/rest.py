"""Rest, judged by images and IMU together, and its updates taken back once it has moved."""

from collections import deque
from copy import deepcopy
from typing import NamedTuple

import numpy as np

from flock_slam.agent.msckf.filter import Filter
from flock_slam.agent.msckf.noise_meter import NoiseMeter
from flock_slam.agent.msckf.state import MOTION, VELOCITY
from flock_slam.agent.stillness import STILL_SPAN_NS
from flock_slam.frontend.tracker import Tracks
from flock_slam.geometry.arrays import Array
from flock_slam.model.samples import NS_PER_S, ImuSamples

# The velocity change over the last span is measured against the mean force in the one before.
_PUSH_SPAN_NS, _REFERENCE_SPAN_NS = 300_000_000, 700_000_000
_JOLT_SIGMA = 0.008  # m/s: what rotors and footsteps give a frame on the ground
_PUSH_SIGMAS = 4.0
_STILL_RAD = 0.0022  # of a corner that has stayed put
_NEAR_M = 5.0  # at this depth, half a second of still images bounds the speed to 2 cm/s
# With no depth known, a filter that flies faster than this is overruled only by a long stillness.
_SLOW_M_S, _PROOF_NS = 0.05, 1_500_000_000
_LONGEST_SPAN_NS = 4 * NS_PER_S
_SAMPLE_NS = 240_000_000  # between the frames that are kept to compare with
_MIN_TRACKS, _MIN_LANDMARKS = 10, 5
_SHARES, _UNEVENNESS = (0.25, 0.5, 0.75), 0.17  # a drift's shift is in proportion to its time
_TAKEN_BACK_NS = 600_000_000  # motion shows up to half a second late
_CHECKPOINT_NS = 190_000_000
# A break in the stillness may be a jolt. So the rest is taken back only if that gives a velocity,
# which is tried at this interval, for this long.
_RETRY_NS, _LAST_TRY_NS = 240_000_000, 700_000_000
_MOVING_CHI_SQUARE = 6.0


class Observed(NamedTuple):
    stamp_ns: int
    tracks: Tracks


def is_pushed(imu: ImuSamples, now_ns: int, steady_from_ns: int, noise: NoiseMeter) -> bool:
    """Whether the velocity has just changed, although the IMU lay still from `steady_from_ns`."""
    split_ns = now_ns - _PUSH_SPAN_NS
    first_ns = max(
        min(steady_from_ns, split_ns - _PUSH_SPAN_NS // 2), split_ns - _REFERENCE_SPAN_NS
    )
    span_s, reference_s = _PUSH_SPAN_NS / NS_PER_S, (split_ns - first_ns) / NS_PER_S
    before, after = mean_of(imu, first_ns, split_ns), mean_of(imu, split_ns, now_ns)
    change = (after - before)[3:] * span_s
    spread = noise.accel_floor * span_s * (1.0 + span_s / reference_s) + _JOLT_SIGMA**2 * np.eye(3)
    return bool(change @ np.linalg.solve(spread, change) > _PUSH_SIGMAS**2)


def mean_of(imu: ImuSamples, start_ns: int, end_ns: int) -> Array:
    """Turn rate, then specific force."""
    steps = imu.steps(start_ns, end_ns)
    return np.asarray(steps[:, 0] @ steps[:, 1:] / steps[:, 0].sum())


class RestDetector:
    """Says whether images that look still mean rest. `pushed` is whether the IMU last said no."""

    def __init__(self, noise: NoiseMeter) -> None:
        self._noise = noise
        self._past: deque[Observed] = deque()
        self._still_from_ns: int | None = None
        self.pushed, self._pushed_ns = False, 0

    def allows_rest(
        self, imu: ImuSamples, frame: Observed, looks_still: bool, estimator: Filter
    ) -> bool:
        """Call it for every frame, before the filter takes that."""
        past = self._past
        if not past or frame.stamp_ns - past[-1].stamp_ns >= _SAMPLE_NS:
            past.append(frame)
        while len(past) > 1 and frame.stamp_ns - past[1].stamp_ns >= _LONGEST_SPAN_NS:
            past.popleft()
        if not looks_still:
            self._still_from_ns, self.pushed = None, False
            return False
        now_ns = frame.stamp_ns + round(estimator.state.time_offset_s * NS_PER_S)
        self._still_from_ns = self._still_from_ns or now_ns - STILL_SPAN_NS
        self.pushed = is_pushed(imu, now_ns, self._still_from_ns, self._noise)
        self._pushed_ns = frame.stamp_ns if self.pushed else self._pushed_ns
        return not (self.pushed or self._drifts(frame, estimator))

    def _drifts(self, frame: Observed, estimator: Filter) -> bool:
        """A far scene hides slow motion, so it must stay put for longer."""
        inverse_depths = estimator.state.landmarks[estimator.state.anchors >= 0, 2]
        if len(inverse_depths) >= _MIN_LANDMARKS:
            farness = 1.0 / (_NEAR_M * max(float(np.quantile(inverse_depths, 0.75)), 1e-3))
            return farness > 1.0 and self._shift_in(farness * STILL_SPAN_NS, frame) > _STILL_RAD
        moving = not estimator.at_rest and np.linalg.norm(estimator.state.motion.v) > _SLOW_M_S
        fresh = frame.stamp_ns - self._pushed_ns < _PROOF_NS
        if moving and (fresh or self._shift_in(_PROOF_NS, frame) > 0.5 * _STILL_RAD):
            return True
        for span_ns in (_LONGEST_SPAN_NS // 2, _LONGEST_SPAN_NS):  # with no depth, evenness tells
            span_ns = min(span_ns, frame.stamp_ns - self._past[0].stamp_ns)
            whole = self._shift_in(span_ns, frame)
            misses = (
                abs(self._shift_in(share * span_ns, frame) - share * whole) for share in _SHARES
            )
            if _STILL_RAD < whole < np.inf and max(misses) < _UNEVENNESS * whole:
                return True
        return False

    def _shift_in(self, span_ns: float, frame: Observed) -> float:
        then_ns = frame.stamp_ns - span_ns
        return _shift(min(self._past, key=lambda each: abs(each.stamp_ns - then_ns)), frame)


def _shift(before: Observed, now: Observed) -> float:
    """The median angle by which the corners have moved; infinite if they are other corners."""
    new = now.tracks.best
    old = before.tracks.by_camera[now.tracks.best_camera]
    rows = old.rows_of(new.ids)
    if np.count_nonzero(rows >= 0) < _MIN_TRACKS:
        return np.inf
    return float(np.median(np.hypot(*(old.xy[rows[rows >= 0]] - new.xy[rows >= 0]).T)))


class RestHistory:
    """Copies of the filter from the last moments of a rest, and the frames since.

    Motion begins before it shows. Zero-velocity updates in that time would be learnt as bias, scale
    and time offset, so the filter goes back and takes those frames again without them.
    """

    def __init__(self, shared: tuple[object, ...]) -> None:
        """A copy of the filter shares the objects `shared` with it."""
        self._shared = shared
        self._checkpoints: deque[tuple[int, Filter]] = deque()  # each as it was before that frame
        self._frames: deque[Observed] = deque()
        self._rested_ns, self._tried_ns = 0, 0

    def copy_of(self, estimator: Filter) -> Filter:
        copy = deepcopy(estimator, {id(each): each for each in self._shared})
        copy.state.motion.covariance = copy.state.P[MOTION, MOTION]  # a view, once more
        return copy

    def clear(self) -> None:
        self._checkpoints.clear()
        self._frames.clear()

    def note(self, frame: Observed, estimator: Filter, may_rest: bool) -> None:
        """Before the filter takes `frame`."""
        kept = self._checkpoints
        if may_rest and (not kept or frame.stamp_ns - kept[-1][0] >= _CHECKPOINT_NS):
            kept.append((frame.stamp_ns, self.copy_of(estimator)))
        if kept:
            self._frames.append(frame)

    def revised(self, imu: ImuSamples, estimator: Filter, pushed: bool) -> Filter:
        """After it has taken that frame: the same filter, or one that left the rest in time."""
        kept, frames = self._checkpoints, self._frames
        if not kept:
            return estimator
        now_ns = frames[-1].stamp_ns
        if estimator.at_rest:
            self._rested_ns = now_ns
            while len(kept) > 1 and now_ns - kept[1][0] >= _TAKEN_BACK_NS:
                kept.popleft()
            while frames[0].stamp_ns < kept[0][0]:
                frames.popleft()
        elif self._rested_ns < kept[0][0]:  # the filter knew better than to rest
            self.clear()
        elif now_ns - self._tried_ns >= _RETRY_NS and (
            pushed or now_ns - self._rested_ns >= _RETRY_NS
        ):
            self._tried_ns, again = now_ns, self.copy_of(kept[0][1])
            for stamp_ns, tracks in frames:
                again.propagate(imu, stamp_ns)
                again.update(tracks, False)
            motion = again.reported_motion()
            spread = motion.covariance[VELOCITY, VELOCITY]
            has_moved = motion.v @ np.linalg.solve(spread, motion.v) > _MOVING_CHI_SQUARE
            has_moved |= pushed and np.linalg.norm(motion.v) > _PUSH_SIGMAS * _JOLT_SIGMA
            if has_moved or now_ns - self._rested_ns >= _LAST_TRY_NS:
                self.clear()
            return again if has_moved else estimator
        return estimator
