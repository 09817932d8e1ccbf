"""Tells from the tracks whether the camera stands still."""

from collections import deque

import numpy as np

from flock_slam.frontend.tracker import Tracks

STILL_SPAN_NS = 500_000_000
_MAX_SHIFT_PX = 1.0  # a frame on the ground with its rotors turning shakes by less
_MAX_PARALLAX_PX = 0.4  # of that shift, the part that the corners do not share
_MIN_TRACKS = 10
_MOVING_SHARE = 0.25  # of the corners may move: someone walks by; more, and it may be parallax


class Stillness:
    def __init__(self) -> None:
        self._recent: deque[tuple[int, Tracks]] = deque()

    def looks_still(self, stamp_ns: int, tracks: Tracks) -> bool:
        """Whether the corners have stayed put for the last half second."""
        recent = self._recent
        if not tracks.best.absent:
            recent.append((stamp_ns, tracks))
        while len(recent) > 1 and stamp_ns - recent[1][0] >= STILL_SPAN_NS:
            recent.popleft()
        if len(recent) < 2 or stamp_ns - recent[0][0] < STILL_SPAN_NS:
            return False
        earlier = (recent[i][1].by_camera[tracks.best_camera] for i in (0, len(recent) // 2, -2))
        return all(each.absent or _stayed(each, tracks.best) for each in earlier)


def _stayed(before: Tracks, now: Tracks) -> bool:
    if len(before) < _MIN_TRACKS:
        return False
    rows = before.rows_of(now.ids)
    shifts = (before.pixels.take(rows, 0) - now.pixels).compress(rows >= 0, 0)
    if len(shifts) < _MIN_TRACKS:
        return False
    moved = np.hypot(*shifts.T) > _MAX_SHIFT_PX
    if np.count_nonzero(moved) > _MOVING_SHARE * len(shifts):
        return False
    moved |= np.hypot(*(shifts - np.median(shifts, axis=0)).T) > _MAX_PARALLAX_PX
    return bool(np.count_nonzero(moved) < _MOVING_SHARE * len(shifts))
