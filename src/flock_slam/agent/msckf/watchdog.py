"""Notices when the filter's pose has stopped meaning anything."""

from collections import deque

import numpy as np

from flock_slam.agent.msckf.filter import Filter
from flock_slam.agent.msckf.state import Motion
from flock_slam.model.samples import NS_PER_S

_TEST_SPAN_NS = 2 * NS_PER_S
_MIN_TESTS = 100
_MAX_FAILED_SHARE = 0.6  # of chi-square tests; in good flight up to a fifth fail
_TRUSTED_FAILED_SHARE = 0.3
_MAX_SPEED = 100.0  # m/s
_MAX_BIASES = np.repeat([0.5, 2.0], 3)  # rad/s, m/s^2


class Watchdog:
    """`trusted` is the newest state after which the images went on agreeing with the filter."""

    def __init__(self) -> None:
        self._counts: deque[tuple[int, int, int]] = deque()  # stamp, tests, failures
        self._motions: deque[Motion] = deque()
        self.trusted: Motion | None = None

    def check(self, stamp_ns: int, watched: Filter) -> str | None:
        """After each update: why the filter must start again, or None."""
        motion, counts = watched.state.motion, self._counts
        if not (motion.v @ motion.v < _MAX_SPEED**2 and (np.abs(motion.bias) < _MAX_BIASES).all()):
            return "the filter diverged: its speed or IMU bias is absurd"
        counts.append((stamp_ns, watched.tested, watched.failed))
        self._motions.append(motion)
        while len(counts) > 1 and stamp_ns - counts[1][0] >= _TEST_SPAN_NS:
            counts.popleft()
            self._motions.popleft()
        since_ns, tested, failed = (
            now - then for now, then in zip(counts[-1], counts[0], strict=True)
        )
        if self.trusted is None or failed <= _TRUSTED_FAILED_SHARE * tested:
            self.trusted = self._motions[0]
        if (
            since_ns >= _TEST_SPAN_NS
            and tested >= _MIN_TESTS
            and failed > _MAX_FAILED_SHARE * tested
        ):
            return "the filter diverged: the images contradict the IMU"
        return None
