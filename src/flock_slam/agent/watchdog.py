"""Notices when the filter's pose has stopped meaning anything."""

from collections import deque

import numpy as np

from flock_slam.agent.filter import Filter
from flock_slam.agent.tracker import Tracks
from flock_slam.model.samples import NS_PER_S

_MIN_FOLLOWED = 8  # tracks that have lasted a few frames; fewer, and the camera is blind
_FOLLOWED_AGE = 2
_MAX_BLIND_NS = 3 * NS_PER_S // 2  # the IMU alone drifts by about a decimetre in this time
_TEST_SPAN_NS = 2 * NS_PER_S
_MIN_TESTS = 100
_MAX_FAILED_SHARE = 0.6  # of chi-square tests; in good flight up to a fifth fail
_MAX_SPEED = 100.0  # m/s
_MAX_BIASES = np.repeat([0.5, 2.0], 3)  # rad/s, m/s^2
_ADVICE = "check the calibration and the IMU's units with `flock-slam check`"


class Watchdog:
    def __init__(self) -> None:
        self._saw_ns: int | None = None
        self._counts: deque[tuple[int, int, int]] = deque()  # stamp, tests, failures

    def check(self, stamp_ns: int, tracks: Tracks, watched: Filter) -> str | None:
        """After each update: why the filter must start again, or None."""
        if self._saw_ns is not None and stamp_ns - self._saw_ns > _MAX_BLIND_NS:
            return f"no corners could be tracked for {(stamp_ns - self._saw_ns) / NS_PER_S:.1f} s"
        if self._saw_ns is None or np.count_nonzero(tracks.ages >= _FOLLOWED_AGE) >= _MIN_FOLLOWED:
            self._saw_ns = stamp_ns
        motion = watched.state.motion
        if not (motion.v @ motion.v < _MAX_SPEED**2 and (np.abs(motion.bias) < _MAX_BIASES).all()):
            return f"the filter diverged: its speed or IMU bias is absurd; {_ADVICE}"
        counts = self._counts
        counts.append((stamp_ns, watched.tested, watched.failed))
        while len(counts) > 1 and stamp_ns - counts[1][0] >= _TEST_SPAN_NS:
            counts.popleft()
        since_ns, tested, failed = (
            now - then for now, then in zip(counts[-1], counts[0], strict=True)
        )
        if (
            since_ns >= _TEST_SPAN_NS
            and tested >= _MIN_TESTS
            and failed > _MAX_FAILED_SHARE * tested
        ):
            return f"the filter diverged: the images contradict the IMU; {_ADVICE}"
        return None
