"""The agent's own odometry: tracker, initialiser and filter."""

from collections import deque
from dataclasses import replace

import numpy as np

from flock_slam.agent.backlog import EarlierFrame
from flock_slam.agent.diagnosis import likeliest_causes
from flock_slam.agent.msckf.backfill import backfill
from flock_slam.agent.msckf.coasting import STEP_NS, Coasting
from flock_slam.agent.msckf.filter import Filter
from flock_slam.agent.msckf.handover import Handover
from flock_slam.agent.msckf.noise_meter import NoiseMeter
from flock_slam.agent.msckf.recovery import relocalise
from flock_slam.agent.msckf.rest import Observed, RestDetector, RestHistory
from flock_slam.agent.msckf.starter import Starter, Waiting
from flock_slam.agent.msckf.state import Motion, Start
from flock_slam.agent.msckf.watchdog import Watchdog
from flock_slam.agent.odometry import Health, InertialOdometry, odometry_at
from flock_slam.frontend.layout import Layout
from flock_slam.frontend.tracker import Tracks
from flock_slam.geometry.arrays import Array
from flock_slam.model.calibration import CalibrationEstimate
from flock_slam.model.rig import Rig
from flock_slam.model.samples import NS_PER_S, Frame, ImuSamples, Odometry
from flock_slam.model.settings import AgentSettings

_MAX_IMU_LACK_NS = 5_000_000  # before the newest image; past this a start waits for the next
_MIN_FOLLOWED = 8  # tracks that have lasted a few frames; fewer, and the camera is blind
_FOLLOWED_AGE = 2
_GAP_NS = NS_PER_S // 2  # between two images: the filter coasts through it
_PAST_NS = 3 * NS_PER_S // 2  # of frames, from which lost tracks are triangulated
_NO_IDS = np.empty(0, np.int64)


class VisualInertialOdometry(InertialOdometry):
    """Waits for a start, then runs the filter, and coasts while it sees nothing.

    With a `handover`, it goes on in the frame of an odometry that has failed.
    """

    def __init__(
        self,
        rig: Rig,
        settings: AgentSettings,
        handover: Handover | None = None,
        layout: Layout | None = None,
    ) -> None:
        super().__init__(rig)
        self._layout = layout or Layout.of(rig.cameras[:1])
        self._rig, self._mount, self._settings = rig, rig.cameras[0], settings
        self._noise = NoiseMeter(rig.imu_noise.in_flight())
        self._starter, self._handover = Starter(self._layout.cameras, self._noise), handover
        self._start: Start | None = None
        self._start_ns = 0  # the stamp of its frame
        self._inherited = np.zeros((15, 15))  # the covariance that the handover adds
        self._filter: Filter | None = None
        self._rest, self._history = (
            RestDetector(self._noise),
            RestHistory((self._noise, self._mount, self._layout)),
        )
        self._coasting: Coasting | None = None
        self._ahead: Coasting | None = None  # of a copy of the filter, while no image comes
        self._watchdog = Watchdog()
        self._past: deque[Observed] = deque()  # the frames that the filter has taken
        self._image: Array | None = None  # the newest
        self._seen_image: Array | None = None  # the newest that the filter has taken
        self._waited: list[Waiting] = []  # the frames up to the start, if that has just come
        self.motion: Motion | None = None  # at the instant of the newest image
        self.failure: str | None = None

    @property
    def time_offset_s(self) -> float:
        return (self._filter.state if self._filter else self._start or self._mount).time_offset_s

    @property
    def at_rest(self) -> bool:
        return self._filter is not None and (self._coasting or self._filter).at_rest

    @property
    def calibration(self) -> CalibrationEstimate | None:
        return self._filter.camera.estimate(self._noise.least) if self._filter else None

    @property
    def faults(self) -> dict[str, str]:
        return self._noise.faults | (self._filter.adaptation.faults if self._filter else {})

    def corrected(self, xy: Array) -> Array:
        return self._filter.camera.corrected(xy) if self._filter else xy

    def landmarks_cam(self) -> tuple[Array, Array]:
        assert self._filter is not None
        return (_NO_IDS, np.empty((0, 3))) if self._coasting else self._filter.landmarks_cam()

    def past_poses(self) -> dict[int, Array]:
        assert self._filter is not None
        return self._filter.past_poses()

    @property
    def health(self) -> Health:
        failed = self._filter.state.failed_updates if self._filter else 0
        if self._ahead is not None:
            return Health(True, failed, "images", self._ahead.is_lost)
        return Health(self._coasting is not None, failed, self._starter.lacking)

    def backlog(self, imu: ImuSamples) -> list[EarlierFrame]:
        if self._filter is None or not self._waited:
            return []
        return backfill(self._filter, self._mount, self._waited, imu, self._filter_from)

    def successor(self) -> "VisualInertialOdometry":
        last, handover = self.motion, self._handover
        if last is not None:
            handover = Handover(last, (not self._coasting and self._watchdog.trusted) or last)
        return VisualInertialOdometry(self._rig, self._settings, handover, self._layout)

    def expected_turn(self, imu: ImuSamples, before_ns: int | None, frame: Frame) -> Array:
        self._image = frame.image
        return super().expected_turn(imu, before_ns, frame)

    def predict(self, imu: ImuSamples) -> Odometry | None:
        if self._filter is None or self.motion is None:
            return None
        if (newest_ns := int(imu.stamps_ns[-1])) - self.motion.stamp_ns <= _GAP_NS:
            return super().predict(imu)
        # The images may only be late, so the filter itself stays where it is.
        ahead = self._ahead or Coasting(self._history.copy_of(self._filter), self._noise)
        ahead.advance(imu, newest_ns - (newest_ns - ahead.motion.stamp_ns) % STEP_NS)
        self._ahead = ahead
        if ahead.is_lost:
            return None
        motion = replace(ahead.motion, covariance=ahead.motion.covariance + self._inherited)
        return odometry_at(motion, imu, newest_ns, self._imu_noise)

    def update(self, imu: ImuSamples, stamp_ns: int, tracks: Tracks, looks_still: bool) -> Array:
        """Advance to a frame; return the ids of the tracks that do not fit."""
        self._noise.listen(imu, stamp_ns + self._offset_ns)
        self._imu_noise, self._waited, self._ahead = self._noise.least, [], None
        frame = Observed(stamp_ns, tracks)
        if self._filter is None:
            outliers = self._try_start(imu, Waiting(stamp_ns, tracks, looks_still, self._image))
        elif self._can_see(imu, frame, self._filter):
            outliers = self._take(imu, frame, looks_still)
        else:
            outliers = _NO_IDS
        if self._filter is not None:
            motion = self._filter.reported_motion()
            motion.covariance += self._inherited
            if np.isfinite(motion.p).all() and np.isfinite(motion.covariance).all():
                self.motion = motion
            if self._coasting is None:
                self.failure = self._watchdog.check(stamp_ns, self._filter)
                if self.failure:
                    flown_s = (stamp_ns - self._start_ns) / NS_PER_S
                    evidence = len(tracks.best), self.time_offset_s, flown_s
                    self.failure += f"; {likeliest_causes(imu, self._mount, *evidence)}"
        return outliers

    @property
    def _offset_ns(self) -> int:
        return round(self.time_offset_s * NS_PER_S)

    def _filter_from(self, start: Start) -> Filter:
        return Filter(start, self._mount, self._noise, self._settings, self._layout)

    def _try_start(self, imu: ImuSamples, frame: Waiting) -> Array:
        """Once there is a start, the filter catches up from there."""
        self._starter.add(frame)
        if self._start is None:
            if self._handover:
                self._handover.follow(imu, frame.stamp_ns + self._offset_ns)
            if (found := self._starter.attempt(imu)) is None:
                return _NO_IDS
            self._start, self._start_ns = found
            if self._handover:
                self._start, self._inherited = self._handover.placed(self._start, imu)
            # Drivers bring the IMU as far as the offset that was known before this frame.
            if frame.stamp_ns + self._offset_ns - imu.stamps_ns[-1] > _MAX_IMU_LACK_NS:
                return _NO_IDS
        self._filter, frames = self._filter_from(self._start), list(self._starter.frames)
        self._starter.frames.clear()
        for stamp_ns, tracks, looks_still, _ in frames:
            if stamp_ns >= self._start_ns:
                outliers = self._take(imu, Observed(stamp_ns, tracks), looks_still)
        self._waited = frames
        return outliers

    def _take(self, imu: ImuSamples, frame: Observed, looks_still: bool) -> Array:
        """The filter's step, with rest judged before it and perhaps taken back after it."""
        estimator, past = self._filter, self._past
        assert estimator is not None
        may_rest = self._rest.allows_rest(imu, frame, looks_still, estimator)
        self._history.note(frame, estimator, may_rest)
        estimator.propagate(imu, frame.stamp_ns)
        outliers = estimator.update(frame.tracks, may_rest)
        self._filter = self._history.revised(imu, estimator, self._rest.pushed)
        past.append(frame)
        while frame.stamp_ns - past[0].stamp_ns > _PAST_NS:
            past.popleft()
        self._seen_image = self._image
        return outliers

    def _can_see(self, imu: ImuSamples, frame: Observed, estimator: Filter) -> bool:
        """Whether the filter can take the frame. Coasts up to it, if that is needed."""
        (stamp_ns, tracks), seen = frame, self._past[-1]
        followed = (np.count_nonzero(each.ages >= _FOLLOWED_AGE) for each in tracks.by_camera)
        blind = max(followed) < _MIN_FOLLOWED
        if self._coasting is None:
            if not blind and stamp_ns - seen.stamp_ns <= _GAP_NS:
                return True
            self._coasting = Coasting(estimator, self._noise)
            self._history.clear()
        self._coasting.advance(imu, stamp_ns + self._offset_ns)
        blind_s = (stamp_ns - seen.stamp_ns) / NS_PER_S
        if self._coasting.is_lost:
            self.failure = f"no corners could be tracked for {blind_s:.1f} s"
        if blind or self.failure:
            return False
        survivors = np.count_nonzero(seen.tracks.rows_of(tracks.ids) >= 0)
        if survivors < _MIN_FOLLOWED and self._seen_image is not None and self._image is not None:
            images = self._seen_image, self._image
            relocalise(estimator, imu, self._mount.camera, [*self._past, frame], images)
        self._coasting = None
        if blind_s * NS_PER_S > _GAP_NS:
            self._watchdog = Watchdog()
        return True
