"""True poses beside a clock that jumped. They may be on that clock, or on a steady one."""

import numpy as np

from flock_slam.geometry.arrays import Array
from flock_slam.model.samples import NS_PER_S, ImuSamples, Trajectory
from flock_slam.recordings.clock.jumps import Clocks
from flock_slam.recordings.clock.timeline import Timeline

_SPAN_NS = NS_PER_S // 10  # over which a turn is measured
_AROUND_NS = 2 * NS_PER_S  # of truth kept before the first image and after the last
_MARGIN_NS = NS_PER_S // 10  # a stream's last sample before a jump is at most this early


def truth_on(clocks: Clocks, truth: Trajectory, imu: ImuSamples, images_ns: Array) -> Trajectory:
    """The truth on the mended clock: as it is or restamped, whichever turns as the gyro does."""
    timeline = clocks.imu if clocks.imu.moves else clocks.camera
    if not timeline.moves:
        return truth
    moved = _restamped(truth, timeline, images_ns[0] - _AROUND_NS, images_ns[-1] + _AROUND_NS)
    if len(moved) < 2:
        return truth
    if not len(imu):  # then nothing says otherwise than that one computer stamped both
        return moved
    errors = np.array([_mismatches(each, imu) for each in (truth, moved)])
    covered = np.isfinite(errors)
    both = covered.all(axis=0)
    if 4 * both.sum() < 3 * covered.sum(axis=1).max() and not _differ(errors[:, both]):
        return (truth, moved)[covered.sum(axis=1).argmax()]
    return (truth, moved)[errors[:, both].mean(axis=1).argmin()]


def _differ(errors: Array) -> bool:
    """Whether the moments that both forms of the truth cover tell them apart."""
    return bool(errors.size) and bool(errors.mean(axis=1).max() > 1.5 * errors.mean(axis=1).min())


def _restamped(truth: Trajectory, timeline: Timeline, first_ns: int, last_ns: int) -> Trajectory:
    """The poses between two mended stamps, but for those at times that the clock showed twice."""
    stamps_ns, shifts = truth.stamps_ns, sorted(timeline.shifts, key=lambda each: each[0].row)
    totals_ns = timeline.first_shift_ns + np.cumsum([0, *(shift_ns for _, shift_ns in shifts)])
    starts_ns = [first_ns - totals_ns[0], *(jump.after_ns - _MARGIN_NS for jump, _ in shifts)]
    ends_ns = [*(jump.before_ns + _MARGIN_NS for jump, _ in shifts), last_ns - totals_ns[-1]]
    inside = (stamps_ns >= np.c_[starts_ns]) & (stamps_ns <= np.c_[ends_ns])
    once = np.flatnonzero(inside.sum(axis=0) == 1)
    moved_ns, first = np.unique(
        stamps_ns[once] + totals_ns[inside[:, once].argmax(axis=0)], return_index=True
    )
    return Trajectory(moved_ns, truth.poses[once[first]])


def _mismatches(truth: Trajectory, imu: ImuSamples) -> Array:
    """The difference of the two rates of turn at some moments; NaN where there is no truth."""
    at_ns = imu.stamps_ns[:: max(1, len(imu) // 2000)]
    angles = np.cumsum(imu.gyro, axis=0)
    first, last = _spans(imu.stamps_ns, at_ns)
    felt = np.linalg.norm(angles[last] - angles[first], axis=1) / np.maximum(last - first, 1)
    first, last = _spans(truth.stamps_ns, at_ns)
    traces = (truth.poses[first, :3, :3] * truth.poses[last, :3, :3]).sum(axis=(1, 2))
    seconds = np.maximum(truth.stamps_ns[last] - truth.stamps_ns[first], 1) / NS_PER_S
    seen = np.arccos(np.clip((traces - 1) / 2, -1, 1)) / seconds
    covered = (np.abs(truth.stamps_ns[first] - at_ns) < _SPAN_NS) & (last > first)
    return np.where(covered, np.abs(seen - felt), np.nan)


def _spans(stamps_ns: Array, at_ns: Array) -> Array:
    return np.minimum(np.searchsorted(stamps_ns, [at_ns, at_ns + _SPAN_NS]), len(stamps_ns) - 1)
