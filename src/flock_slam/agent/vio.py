"""The agent's own odometry: tracker, initialiser and filter."""

from collections import deque

import numpy as np

from flock_slam.agent.filter import Filter
from flock_slam.agent.filter_state import Motion
from flock_slam.agent.initialiser import start_at_rest, start_in_motion
from flock_slam.agent.stillness import STILL_SPAN_NS
from flock_slam.agent.tracker import Tracks
from flock_slam.agent.watchdog import Watchdog
from flock_slam.geometry.arrays import Array
from flock_slam.model.rig import Rig
from flock_slam.model.samples import NS_PER_S, ImuSamples
from flock_slam.model.settings import AgentSettings

_START_SPAN_NS = 1_950_000_000  # of flight that a start in motion is fitted to
_RETRY_NS = 240_000_000
_MAX_SCALE_SPREAD = 0.15  # for a start in motion; steady flight reveals no scale
_PATIENCE_NS = 2_500_000_000  # the spread that is accepted doubles with each such wait


class VisualInertialOdometry:
    """Waits for a start, then runs the filter."""

    def __init__(self, rig: Rig, settings: AgentSettings) -> None:
        self._mount, self._settings = rig.cameras[0], settings
        self._noise = rig.imu_noise.in_flight()
        self._filter: Filter | None = None
        self._waiting: deque[tuple[int, Tracks, bool]] = deque()
        self._first_try_ns: int | None = None
        self._last_try_ns = 0
        self._watchdog = Watchdog()
        self.failure: str | None = None

    @property
    def motion(self) -> Motion | None:
        """The state at the instant of the newest image."""
        return self._filter.state.motion if self._filter else None

    @property
    def time_offset_s(self) -> float:
        return self._filter.state.time_offset_s if self._filter else self._mount.time_offset_s

    @property
    def at_rest(self) -> bool:
        return self._filter is not None and self._filter.at_rest

    def landmarks_cam(self) -> tuple[Array, Array]:
        assert self._filter is not None
        return self._filter.landmarks_cam()

    def past_poses(self) -> dict[int, Array]:
        assert self._filter is not None
        return self._filter.past_poses()

    def update(self, imu: ImuSamples, stamp_ns: int, tracks: Tracks, looks_still: bool) -> Array:
        """Advance to a frame; return the ids of the tracks that do not fit."""
        frames = [(stamp_ns, tracks, looks_still)]
        if self._filter is None:
            self._waiting.append(frames[0])
            if (start := self._try_start(imu)) is None:
                return np.empty(0, np.int64)
            self._filter = Filter(start, self._mount, self._noise, self._settings)
            frames = list(self._waiting)
            self._waiting.clear()
        for stamp_ns, tracks, looks_still in frames:
            self._filter.propagate(imu, stamp_ns)
            misfits = self._filter.update(tracks, looks_still)
        self.failure = self._watchdog.check(stamp_ns, tracks, self._filter)
        return misfits

    def _try_start(self, imu: ImuSamples) -> Motion | None:
        """The state at the first waiting frame, once it can be told; earlier frames are dropped."""
        waiting, offset_ns = self._waiting, round(self.time_offset_s * NS_PER_S)
        now_ns, _, looks_still = waiting[-1]
        if looks_still:
            while len(waiting) > 1:
                waiting.popleft()
            return start_at_rest(imu, now_ns + offset_ns - STILL_SPAN_NS, now_ns + offset_ns)
        while len(waiting) > 1 and now_ns - waiting[1][0] >= _START_SPAN_NS:
            waiting.popleft()
        if now_ns - waiting[0][0] < _START_SPAN_NS or len(waiting) < 8:
            return None
        if self._first_try_ns is None:
            self._first_try_ns = now_ns
        elif now_ns - self._last_try_ns < _RETRY_NS:
            return None
        self._last_try_ns = now_ns
        spread = _MAX_SCALE_SPREAD * 2.0 ** min((now_ns - self._first_try_ns) / _PATIENCE_NS, 10)
        frames = [(stamp_ns + offset_ns, tracks) for stamp_ns, tracks, _ in waiting]
        return start_in_motion(imu, frames, self._mount.T_imu_cam, spread)
