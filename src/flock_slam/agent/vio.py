"""The agent's own odometry: tracker, initialiser and filter."""

from collections import deque

import numpy as np

from flock_slam.agent.filter import Filter
from flock_slam.agent.filter_state import Motion, Start
from flock_slam.agent.initialiser import start_at_rest, start_in_motion
from flock_slam.agent.noise_meter import NoiseMeter
from flock_slam.agent.stillness import STILL_SPAN_NS
from flock_slam.agent.tracker import Tracks
from flock_slam.agent.watchdog import Watchdog
from flock_slam.geometry.arrays import Array
from flock_slam.model.rig import Rig
from flock_slam.model.samples import NS_PER_S, ImuSamples
from flock_slam.model.settings import AgentSettings

_START_SPAN_NS = 1_950_000_000  # of flight that a start in motion is fitted to
_RETRY_NS = 240_000_000
_MAX_IMU_LACK_NS = 5_000_000  # before the newest image; past this a start waits for the next
_MAX_SCALE_SPREAD = 0.08  # for a start in motion; steady flight reveals no scale
_PATIENCE_NS = 2_500_000_000  # the spread that is accepted doubles with each such wait


class VisualInertialOdometry:
    """Waits for a start, then runs the filter."""

    def __init__(self, rig: Rig, settings: AgentSettings) -> None:
        self._mount, self._settings = rig.cameras[0], settings
        self._noise = NoiseMeter(rig.imu_noise.in_flight())
        self._start: Start | None = None
        self._filter: Filter | None = None
        self._waiting: deque[tuple[int, Tracks, bool]] = deque()
        self._first_try_ns: int | None = None
        self._last_try_ns = 0
        self._watchdog = Watchdog()
        self.motion: Motion | None = None  # at the instant of the newest image
        self.failure: str | None = None

    @property
    def time_offset_s(self) -> float:
        return (self._filter.state if self._filter else self._start or self._mount).time_offset_s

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
        self._noise.listen(imu, stamp_ns + self._offset_ns)
        if self._filter is None:
            self._waiting.append(frames[0])
            if self._start is None:
                self._start = self._try_start(imu)
                # Drivers bring the IMU as far as the offset that was known before this frame.
                lack_ns = stamp_ns + self._offset_ns - imu.stamps_ns[-1]
                if self._start is None or lack_ns > _MAX_IMU_LACK_NS:
                    return np.empty(0, np.int64)
            self._filter = Filter(self._start, self._mount.T_imu_cam, self._noise, self._settings)
            frames = list(self._waiting)
            self._waiting.clear()
        for stamp_ns, tracks, looks_still in frames:
            self._filter.propagate(imu, stamp_ns)
            misfits = self._filter.update(tracks, looks_still)
        self.motion = self._filter.reported_motion()
        self.failure = self._watchdog.check(stamp_ns, tracks, self._filter)
        return misfits

    @property
    def _offset_ns(self) -> int:
        return round(self.time_offset_s * NS_PER_S)

    def _try_start(self, imu: ImuSamples) -> Start | None:
        """The state at the first waiting frame, once it can be told; earlier frames are dropped."""
        waiting = self._waiting
        now_ns, _, looks_still = waiting[-1]
        if looks_still:
            while len(waiting) > 1:
                waiting.popleft()
            return start_at_rest(imu, now_ns - STILL_SPAN_NS, now_ns, self.time_offset_s)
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
        frames = [(stamp_ns, tracks) for stamp_ns, tracks, _ in waiting]
        return start_in_motion(imu, frames, self._mount, self._noise.spectra, spread)
