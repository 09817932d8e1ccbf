"""Whether a break in the stamps is a jump of the clock or lost time, and what is done about it."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import cv2
import numpy as np

from flock_slam.geometry.arrays import Array
from flock_slam.model.samples import NS_PER_S
from flock_slam.recordings.clock.timeline import (
    Break,
    Timeline,
    breaks_in,
    row_after,
    usual_period_ns,
)
from flock_slam.recordings.stamps import duration_text

Stream = tuple[Array, Array | None]  # stamps in the file's order, and what tells rows apart
Pictures = Callable[[Array], list[Array]]  # the readable images in some of the camera's rows

_LONGEST_PAUSE_NS = 3600 * NS_PER_S  # a recorder may rest this long; a longer gap is not replayed
_LONGEST_COAST_NS = 2 * NS_PER_S  # with neither images nor IMU, no pose lasts longer
_NEW_RUN_GAP_NS = 10 * NS_PER_S  # put between two runs whose true distance in time is unknown
_LEAST_LONE_STEP_NS = NS_PER_S // 2  # streams start and stop up to about half as far apart
_MOST_JUDGED = 50  # breaks, the largest first; any others stay gaps
_AROUND = 3  # images on each side of a break
_WIDTH_PX = 240
_FLOW_NOISE_PX = 0.5
_DOUBLED_WINDOW_NS = NS_PER_S // 4
_DOUBLED = 1.7  # times the usual rate


@dataclass
class Clocks:
    """New stamps for the camera and the IMU. A run begins at each of `restarts_ns`, by those."""

    camera: Timeline = field(default_factory=Timeline)
    imu: Timeline = field(default_factory=Timeline)
    restarts_ns: list[int] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)

    @property
    def moved(self) -> bool:
        return self.camera.moves or self.imu.moves


def mended_clocks(camera: Stream, imu: Stream | None, pictures: Pictures) -> Clocks:
    """A jump is closed where the streams show that no time was lost. Otherwise a run ends there."""
    clocks, camera_ns, seen = Clocks(), camera[0], breaks_in(*camera)
    felt = seen if imu is None else breaks_in(*imu)
    largest = sorted(felt, key=lambda each: -abs(each.step_ns))[:_MOST_JUDGED]
    largest.sort(key=lambda each: each.row)
    shared = [(jump, twin) for jump in largest if (twin := _twin(jump, camera_ns, seen))]
    restart_rows = []
    for jump, twin in shared:
        shift_ns, restarts, note = _verdict(jump, twin, pictures)
        if shift_ns:
            clocks.imu.shifts.append((jump, shift_ns))
            clocks.camera.shifts.append((twin, shift_ns))
        if restarts and (shift_ns or imu is not None):  # a camera alone notices lost tracks itself
            restart_rows.append(twin.row)
        elif not shift_ns:
            continue
        clocks.notes.append(f"{_when(camera_ns, twin.row, clocks.camera)}, {note}")
    if imu is not None:
        paired = {each for pair in shared for each in pair}
        lone = [[each for each in breaks if each not in paired] for breaks in (felt, seen)]
        _mend_alone("IMU", imu[0], lone[0], clocks.imu, camera_ns, clocks.camera, clocks)
        _mend_alone("camera", camera_ns, lone[1], clocks.camera, imu[0], clocks.imu, clocks)
        if not clocks.moved:
            _drop_overlaps(camera_ns, imu[0], clocks)
    if restart_rows:
        clocks.restarts_ns += clocks.camera.restamped(camera_ns)[restart_rows].tolist()
    clocks.restarts_ns.sort()
    return clocks


def _twin(jump: Break, camera_ns: Array, seen: list[Break]) -> Break | None:
    """The camera's break at the same place, even if it is too small to stand out by itself."""
    if jump in seen:
        return jump
    valid = np.flatnonzero(camera_ns >= 0)
    if len(valid) < 2 or (period_ns := usual_period_ns(camera_ns[valid])) <= 0:
        return None
    row = row_after(camera_ns, jump)
    before_ns, after_ns = int(camera_ns[valid[valid < row][-1]]), int(camera_ns[row])
    own = Break(row, before_ns, after_ns, after_ns - before_ns - period_ns, period_ns)
    size_ns = abs(jump.step_ns)
    if abs(own.step_ns - jump.step_ns) > min(size_ns // 2, NS_PER_S + period_ns):
        return None
    if abs(before_ns - jump.before_ns) > NS_PER_S + period_ns:
        return None
    return next((each for each in seen if each.row == row), own)


def _verdict(jump: Break, twin: Break, pictures: Pictures) -> tuple[int, bool, str]:
    """What to add to the later stamps, whether a new run begins, and the words for it."""
    size = duration_text(abs(jump.step_ns))
    impossible = not 0 < jump.step_ns <= _LONGEST_PAUSE_NS
    alike = abs(twin.step_ns - jump.step_ns) < 0.75 * twin.period_ns
    unbroken, moving = _continuity(twin, pictures) if alike else (False, False)
    jumps = f"the clock jumps {'forward' if jump.step_ns > 0 else 'back'} by {size}"
    fix = "set the clock before recording"
    if unbroken and (moving or impossible):
        closed = "no time was lost, so later stamps are moved to close the gap"
        return -jump.step_ns, False, f"{jumps}; {closed}; {fix}"
    if impossible:
        shift_ns = _NEW_RUN_GAP_NS - min(jump.step_ns, twin.step_ns)
        anew = f"a new run begins, restamped to follow {duration_text(_NEW_RUN_GAP_NS)} later"
        return shift_ns, True, f"{jumps}, and time was lost there too, so {anew}; {fix}"
    note = f"camera and IMU both stop for {size}, or the clock jumps forward, so a new run begins"
    return 0, jump.step_ns > _LONGEST_COAST_NS, note


def _continuity(jump: Break, pictures: Pictures) -> tuple[bool, bool]:
    """Whether the picture moves no more across a break than beside it, and would have in a gap."""
    first = max(jump.row - _AROUND, 0)
    images = pictures(np.arange(first, jump.row + _AROUND))
    if len(images) < jump.row + _AROUND - first or len({each.shape for each in images}) > 1:
        return False, False
    size = _WIDTH_PX, max(1, _WIDTH_PX * images[0].shape[0] // images[0].shape[1])
    small = [cv2.equalizeHist(cv2.resize(x, size, interpolation=cv2.INTER_AREA)) for x in images]
    flows_px = [_flow_px(*pair) for pair in zip(small, small[1:], strict=False)]
    across_px = flows_px.pop(jump.row - first - 1)
    if not np.isfinite([across_px, *flows_px]).all():
        return False, False
    bound_px = 1.5 * max(flows_px) + _FLOW_NOISE_PX
    expected_px = float(np.mean(flows_px)) * min(1 + abs(jump.step_ns) / jump.period_ns, 10.0)
    return across_px < bound_px, expected_px > 1.5 * bound_px


def _flow_px(before: Array, after: Array) -> float:
    """How far the corners that move most, short of outliers, do so; infinite if most are lost."""
    corners = cv2.goodFeaturesToTrack(before, 80, 0.01, 8)
    if corners is None or len(corners) < 10:
        return np.inf
    flow: Any = cv2.calcOpticalFlowPyrLK
    there = flow(before, after, corners, None, winSize=(13, 13))[0]
    back = flow(after, before, there, None, winSize=(13, 13))[0]
    followed = np.linalg.norm(back - corners, axis=2).ravel() < _FLOW_NOISE_PX
    if followed.mean() < 0.4:
        return np.inf
    return float(np.quantile(np.linalg.norm(there - corners, axis=2).ravel()[followed], 0.75))


def _mend_alone(
    sensor: str,
    stamps_ns: Array,
    breaks: list[Break],
    timeline: Timeline,
    other_ns: Array,
    other: Timeline,
    clocks: Clocks,
) -> None:
    """One sensor's clock jumped if, with the break closed, it starts and stops with the other."""
    breaks = [each for each in breaks if not 0 <= each.step_ns < _LEAST_LONE_STEP_NS]
    if not breaks or not (other_ns >= 0).any():
        return
    ends_ns = _ends(other.restamped(other_ns))
    for jump in sorted(breaks, key=lambda each: -abs(each.step_ns))[:_MOST_JUDGED]:
        early_ns, late_ns = (_ends(timeline.restamped(stamps_ns)) - ends_ns).tolist()
        longer_ns = late_ns - early_ns  # than the other stream
        if jump.step_ns > 0 and abs(longer_ns - jump.step_ns) > 0.4 * jump.step_ns:
            continue
        earlier_is_off = abs(late_ns) + _LEAST_LONE_STEP_NS < abs(early_ns)
        timeline.shifts.append((jump, -jump.step_ns))
        timeline.first_shift_ns += jump.step_ns * earlier_is_off
        clocks.notes.append(
            f"{_when(stamps_ns, jump.row, timeline)}, the {sensor}'s clock alone jumps "
            f"{'forward' if jump.step_ns > 0 else 'back'} by {duration_text(abs(jump.step_ns))}; "
            f"its {'earlier' if earlier_is_off else 'later'} stamps are moved to close the gap; "
            "stamp both sensors by one clock"
        )


def _drop_overlaps(camera_ns: Array, imu_ns: Array, clocks: Clocks) -> None:
    """A bag is read in order of its recorder's clock, so a jump back shows as a doubled rate."""
    camera_ns, imu_ns = (np.unique(each[each >= 0]) for each in (camera_ns, imu_ns))
    if min(len(camera_ns), len(imu_ns)) < 20:
        return
    ends = np.searchsorted(imu_ns, imu_ns + _DOUBLED_WINDOW_NS)
    counts = ends - np.arange(len(imu_ns))
    usual = np.quantile(counts, 0.2)
    doubled = np.flatnonzero(counts > _DOUBLED * usual + 2)
    period_ns = np.quantile(camera_ns[4:] - camera_ns[:-4], 0.8) / 4
    for span in np.split(doubled, 1 + np.flatnonzero(np.diff(doubled) > usual)):
        if not len(span):
            continue
        first_ns, last_ns = int(imu_ns[span[0]]), int(imu_ns[ends[span[-1]] - 1])
        first, end = np.searchsorted(camera_ns, (first_ns, last_ns + 1))
        is_doubled = (end - first - 1) * period_ns > 1.4 * (last_ns - first_ns)
        # Samples that were held up and stamped on arrival crowd too, but only after a gap.
        lead = np.searchsorted(imu_ns, first_ns - _DOUBLED_WINDOW_NS)
        if is_doubled and span[0] - lead > 0.8 * usual and end < len(camera_ns):
            for timeline in (clocks.camera, clocks.imu):
                timeline.dropped.append((first_ns, last_ns))
            clocks.restarts_ns.append(int(camera_ns[end]))
            clocks.notes.append(
                f"after {(first_ns - camera_ns[0]) / NS_PER_S:.1f} s, the clock jumps back by "
                f"about {(last_ns - first_ns) / NS_PER_S:.1f} s, and the recording mixes what came "
                "before and after; that stretch is left out and a new run begins; set the clock "
                "before recording"
            )


def _ends(stamps_ns: Array) -> Array:
    return stamps_ns[stamps_ns >= 0][[0, -1]]


def _when(stamps_ns: Array, row: int, timeline: Timeline) -> str:
    first_ns, last_ns = _ends(timeline.restamped(stamps_ns)[:row])
    return f"after {(last_ns - first_ns) / NS_PER_S:.1f} s"
