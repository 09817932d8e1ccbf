"""Jumps of the clock under a running node. It needs no ROS."""

import time
from collections import Counter
from collections.abc import Callable, Mapping

from flock_slam.model.samples import NS_PER_S
from flock_slam.recordings.stamps import duration_text

_LEAST_STEP_NS = NS_PER_S // 10  # a smaller one is jitter, or is left to the agent
_REWIND_NS = NS_PER_S  # a stamp this far back is a bag or a simulator starting again
_LATE_IN_A_ROW = 3  # one late sample is out of order; this many, and the clock went back
_IMU_LEAP_NS = 60 * NS_PER_S
_IMAGE_LEAP_NS = 3600 * NS_PER_S


def _skew_ns() -> int:
    return time.time_ns() - time.monotonic_ns()


class SteadyClock:
    """Takes the steps of this computer's clock out of stamps, as when NTP first sets it.

    The monotonic clock shows that no time was lost. A stream that does not make the same step is
    on another clock, and is left alone.
    """

    def __init__(
        self, warn: Callable[[str], object], skew_ns: Callable[[], int] = _skew_ns
    ) -> None:
        self.step_ns = 0  # add it to a steady stamp to get back to the sensors' clock
        self._warn, self._skew_ns = warn, skew_ns
        self._streams: dict[str, tuple[int, int, int]] = {}  # newest stamp, skew, and steps so far

    def steady(self, stream: str, stamp_ns: int) -> int:
        skew_ns = self._skew_ns()
        newest_ns, known_ns, total_ns = self._streams.get(stream, (None, skew_ns, self.step_ns))
        step_ns = skew_ns - known_ns
        if newest_ns is None or abs(step_ns) < _LEAST_STEP_NS:
            known_ns = skew_ns
        elif abs(stamp_ns - newest_ns - step_ns) < min(abs(stamp_ns - newest_ns), _REWIND_NS):
            known_ns, total_ns = skew_ns, total_ns + step_ns
            if abs(total_ns - self.step_ns) >= _LEAST_STEP_NS:
                self.step_ns = total_ns
                self._warn(
                    f"this computer's clock was set {'forward' if step_ns > 0 else 'back'} by "
                    f"{duration_text(abs(step_ns))}; no time was lost, so the run goes on; topics "
                    "follow the new clock, and result files the old"
                )
            total_ns = self.step_ns  # the same for every stream, to the nanosecond
        self._streams[stream] = stamp_ns, known_ns, total_ns
        return stamp_ns - total_ns


class JumpWatch:
    """Tells when a stream's stamps go on from another time, so that its run must end."""

    def __init__(self) -> None:
        self._late: Counter[str] = Counter()

    def jump_in(self, stream: str, stamp_ns: int, newest_ns: Mapping[str, int]) -> str | None:
        """The jump in words, if this stamp makes one. `newest_ns` is of each stream so far."""
        if stream not in newest_ns or stamp_ns <= 0:
            return None
        step_ns = stamp_ns - newest_ns[stream]
        self._late[stream] = self._late[stream] + 1 if step_ns < -_LEAST_STEP_NS else 0
        if step_ns < -_REWIND_NS or self._late[stream] >= _LATE_IN_A_ROW:
            self._late.clear()
            return f"went back in time by {duration_text(-step_ns)}"
        # Images may pause while the IMU goes on.
        leap_ns = _IMU_LEAP_NS if stream == "imu" else _IMAGE_LEAP_NS
        if step_ns > leap_ns and (stream == "imu" or "imu" not in newest_ns):
            return f"jumped forward by {duration_text(step_ns)}"
        return None
