"""One robot's share of the work: images and IMU in, poses and link messages out."""

from dataclasses import replace

import numpy as np

from flock_slam.agent.cameras import Cameras
from flock_slam.agent.catch_up import earlier_keyframes
from flock_slam.agent.external import ExternalOdometry
from flock_slam.agent.keyframes import KeyframeMaker
from flock_slam.agent.link.images import ImageQueue
from flock_slam.agent.link.outbox import Outbox, Shelf, Spill
from flock_slam.agent.link.ranges import RangeLink
from flock_slam.agent.localiser import Localiser
from flock_slam.agent.msckf.odometry import VisualInertialOdometry
from flock_slam.agent.msckf.starter import LONGEST_WAIT_NS
from flock_slam.agent.odometry import OdometrySource, Prediction
from flock_slam.agent.sensors.streams import Streams
from flock_slam.agent.stillness import Stillness
from flock_slam.agent.supervisor import Supervisor
from flock_slam.agent.visual.odometry import VisualOdometry
from flock_slam.frontend.tracker import Tracks
from flock_slam.geometry.arrays import Array
from flock_slam.geometry.lie import inverse
from flock_slam.geometry.matching import packed
from flock_slam.model.calibration import OFFSET, CalibrationEstimate
from flock_slam.model.depth import DepthCamera
from flock_slam.model.errors import SettingsError
from flock_slam.model.features import Features
from flock_slam.model.log import LoggedWarnings
from flock_slam.model.messages import MAX_LOCAL_POINTS, Feedback, Status, Uplink
from flock_slam.model.plausibility import check_feedback
from flock_slam.model.range_messages import Correction
from flock_slam.model.results import AgentOutput, StageTimer, untimed
from flock_slam.model.rig import Rig
from flock_slam.model.samples import NS_PER_S, Frame, ImuSamples, Odometry, Trajectory
from flock_slam.model.settings import AgentSettings, Settings
from flock_slam.model.status import OdometryStatus
from flock_slam.model.views import View

_DEFAULTS = AgentSettings()
_IMU_HISTORY_NS = 3 * NS_PER_S  # behind the newest frame; a start in motion needs two seconds
_IMU_LEAD_NS = 5_000_000  # a frame may come this much before the first IMU sample
_MAX_IMU_LAG_NS = NS_PER_S // 2  # a frame farther than this from the IMU's samples is skipped
_NOTABLE_OFFSET_S = 0.02  # from the configured time offset; a young estimate wanders by less
_OFFSET_SIGMAS = 4.0  # on top of that. Until it has turned, the filter cannot tell
_HEARTBEAT_NS = NS_PER_S // 2


class Agent:
    """Has no clock, thread, file or ROS inside: a driver feeds it and carries its messages.

    With `external_odometry`, poses come from `add_odometry` and not from the agent's own filter.
    A rig with no IMU gets visual odometry.
    With a `spill`, a backlog of keyframes waits there and not in memory. Without `mapping` it
    makes none, and is an odometry alone. On a `thin` link it sends only their poses.
    A `mask` (height, width) is zero where the first camera shows the vehicle.
    It uses the first `cameras` of the rig's cameras, and the `depth` camera if there is one.
    """

    def __init__(
        self,
        name: str,
        rig: Rig,
        settings: AgentSettings | Settings = _DEFAULTS,
        run_id: int = 0,
        timer: StageTimer = untimed,
        external_odometry: bool = False,
        spill: Spill | None = None,
        mapping: bool = True,
        thin: bool = False,
        mask: Array | None = None,
        cameras: int = 1,
        depth: DepthCamera | None = None,
    ) -> None:
        settings = settings.agent if isinstance(settings, Settings) else settings
        if external_odometry and not rig.has_imu:
            raise SettingsError(f"agent {name} has no IMU, and another system's odometry needs one")
        self._streams, self._stillness = Streams(rig), Stillness()
        self._supervisor = Supervisor(self._streams.notices)
        self._cameras = Cameras(
            f"agent {name}", rig, cameras, depth, settings.corners, mask, self._streams.notices
        )
        self.name, self._rig, self._settings = name, self._cameras.rig, settings
        self._mounted, self._timer = self._rig.cameras[0], timer  # at the working size
        self._tracker = self._cameras.tracker
        self._outboxes: dict[int, Outbox] = {}  # by run; an earlier run's stays until it is empty
        self._given: Frame | None = None  # the newest, at its own size
        self._frame: Frame | None = None
        self._heartbeat_ns: int | None = None
        self._warnings = LoggedWarnings()
        self._offset_noted = False
        self._shelf, self._mapping = Shelf(spill), mapping
        self.ranging = RangeLink(name, thin)
        self.images = ImageQueue(settings.send_images)
        self.keyframes = 0
        # How often a point that another agent has seen was matched, and used for `map <- odom`.
        self.matches_to_other_agents = 0
        self._external = ExternalOdometry(rig) if external_odometry else None
        self._begin(run_id, self._external or self._own_odometry())

    def _own_odometry(self) -> OdometrySource:
        if self._rig.has_imu:
            return VisualInertialOdometry(self._rig, self._settings, None, self._cameras.layout)
        return VisualOdometry(self._mounted.camera, None, self._cameras.layout)

    def _begin(self, run_id: int, source: OdometrySource) -> None:
        self.run_id, self._source = run_id, source
        self._makers = [
            KeyframeMaker(self.name, run_id, self._rig, self._settings, camera)
            for camera in range(len(self._rig.cameras))
        ]
        self._keyframes = self._makers[0]
        self._localiser = Localiser(self._mounted.T_imu_cam, self.metric)
        self._outboxes[run_id] = Outbox(self._shelf)

    def process(self, frame: Frame) -> AgentOutput | None:
        """Advance to `frame` and report the pose, or None if there is none yet.

        A colour (BGR), 16-bit or float image is converted.
        A frame that is not later than the last, or that the IMU does not cover, is skipped.
        """
        self._gather_warnings()
        given = self._cameras.checked(frame)
        if not self._can_take(given):
            if self._given is None:
                self._supervisor.note_frame(given.stamp_ns, self._source, skipped=True)
            return None
        self._given = given
        with self._timer("tracking"):
            if (tracked := self._track(given)) is None:
                return self._carried_to(given.stamp_ns)
            frame, tracks = tracked
            looks_still = self._stillness.looks_still(frame.stamp_ns, tracks)
        self._frame = frame
        with self._timer("filter"):
            self._tracker.drop(self._source.update(self._imu, frame.stamp_ns, tracks, looks_still))
            for kind, text in self._source.faults.items():
                self._streams.notices.once(kind, text)
            if self._source.failure:
                self._restart(frame.stamp_ns, self._source.failure)
            odometry = self._source.odometry_at(self._imu, given.stamp_ns)
        self._supervisor.note_frame(given.stamp_ns, self._source)
        if odometry is None:
            self._forget_imu(frame.stamp_ns - LONGEST_WAIT_NS)
            return None
        wanted = self._mapping and self._has_room()
        caught_up = wanted and self._catch_up()
        self._forget_imu(frame.stamp_ns)
        offered = frame.stamp_ns, self._tracker.tracks, self._source
        if is_keyframe := wanted and (self._keyframes.offer(*offered) or caught_up):
            self._make_keyframe(frame, odometry)
            self._note_offset()
        return self._output(odometry, is_keyframe)

    def _track(self, given: Frame) -> tuple[Frame, Tracks] | None:
        """The frame at the working size and on the camera's regular clock; None for a repeat."""
        if (fresh := self._streams.admit(self._cameras.reduced(given), self._source)) is None:
            return None
        before_ns = self._frame.stamp_ns if self._frame else None
        R_now_before = self._source.expected_turn(self._imu, before_ns, fresh)
        tracks = self._cameras.track(fresh, R_now_before, self._source.motion is not None)
        return self._streams.timed(fresh, tracks), tracks

    def _carried_to(self, stamp_ns: int) -> AgentOutput | None:
        """The pose for a repeated picture, by the IMU."""
        odometry = self._source.odometry_at(self._imu, stamp_ns) if self._rig.has_imu else None
        return None if odometry is None else self._output(odometry, False)

    def _output(self, odometry: Odometry, is_keyframe: bool) -> AgentOutput:
        place, at_rest = self._localiser, self._source.at_rest
        output = AgentOutput(
            odometry,
            place.map_id,
            place.T_map_odom_at(odometry.T_odom_imu),
            place.T_map_origin,
            is_keyframe,
            at_rest,
            self.run_id,
            place.metric,
            self.status,
        )
        return self.ranging.placed(output)

    def add_imu(self, samples: ImuSamples) -> None:
        """Take more samples, leaving out any that is not finite, or is repeated or out of order."""
        if self._rig.has_imu:
            self._streams.imu.add(samples)

    def add_odometry(self, poses: Trajectory) -> None:
        """Take another system's `T_odom_imu`, up to the first at or past the next frame."""
        if self._external is None:
            raise SettingsError(f"agent {self.name} runs its own filter; set external_odometry")
        self._external.add(poses)

    def imu_wanted_ns(self, frame_stamp_ns: int) -> int:
        """How far the IMU should reach before the frame of that stamp is processed.

        It may ask for a few samples more once it has those, if a gap lies among them.
        """
        return self._streams.imu_wanted_ns(frame_stamp_ns, self._offset_ns)

    def predict(self) -> Odometry | None:
        """The odometry at the newest IMU sample; with no IMU, at the newest frame."""
        return self._source.predict(self._imu)

    def prediction(self) -> Prediction | None:
        """After `predict`, for a caller that goes on by itself; None unless that is simple."""
        found, period_ns, imu = (
            self._source.predicted(),
            self._streams.imu.plain_period_ns,
            self._imu,
        )
        if found is None or period_ns is None or found[0].stamp_ns != imu.stamps_ns[-1]:
            return None
        return Prediction(
            found[0], np.append(imu.gyro[-1], imu.accel[-1]), found[1].spectra, period_ns
        )

    def receive(self, feedback: Feedback | Correction) -> None:
        """Take the server's answer. One for another agent is ignored."""
        if isinstance(feedback, Correction):
            return self.ranging.receive(feedback) if feedback.agent == self.name else None
        if feedback.agent != self.name or feedback.run_id not in self._outboxes:
            return
        check_feedback(feedback)
        self._outboxes[feedback.run_id].acknowledge(feedback.acknowledged)
        if feedback.run_id == self.run_id:
            with self._timer("localiser"):
                self._localiser.receive(feedback)
        elif len(self._outboxes[feedback.run_id]) == 0:
            del self._outboxes[feedback.run_id]

    def outgoing(self, now_ns: int, images: bool = False) -> list[Uplink]:
        """What to send now, by any steady clock. With `images`, `KeyframeImage`s are among it."""
        messages: list[Uplink] = [k for box in self._outboxes.values() for k in box.due(now_ns)]
        if images:
            messages += self.images.due(now_ns, sum(map(len, self._outboxes.values())))
        messages += self.ranging.outgoing(now_ns, self.run_id)
        if self.ranging.thin:
            return messages
        if self._heartbeat_ns is None or not 0 <= now_ns - self._heartbeat_ns < _HEARTBEAT_NS:
            self._heartbeat_ns = now_ns
            messages.append(Status(self.name, self.run_id, self._localiser.wants_whole_feedback))
        return messages

    def finish(self) -> None:
        """Make the last frame a keyframe, so that the server learns of every frame."""
        if self._frame is not None and self._keyframes.has_unsent_frames:
            odometry = self._source.odometry_at(self._imu, self._frame.stamp_ns)
            if odometry is not None:
                self._make_keyframe(self._frame, odometry)

    def end_run(self, stamp_ns: int) -> None:
        """Call it where the input breaks off, before the samples that follow.

        With no pose yet, nothing ends.
        """
        if self._source.motion is not None:
            self.finish()
            self._restart(stamp_ns, "the recording breaks off")

    def take_warnings(self) -> list[str]:
        """What has gone wrong since the last call."""
        self._gather_warnings()
        warnings, self._warnings = list(self._warnings), LoggedWarnings()
        return warnings

    def _gather_warnings(self) -> None:
        for text in self._streams.notices.take() + self._shelf.warnings:
            self._warnings.append(f"agent {self.name}: {text}")
        self._shelf.warnings.clear()

    @property
    def status(self) -> OdometryStatus:
        """Also while there is no pose."""
        return self._supervisor.status(self._source)

    @property
    def metric(self) -> bool:
        """Whether its odometry is in metres: it has an IMU, a stereo pair or depth."""
        return self._cameras.metric

    @property
    def frame(self) -> Frame | None:
        """The newest that it has taken."""
        return self._given

    @property
    def tracks(self) -> Tracks:
        """The corners of that frame, in its own pixels."""
        return self._cameras.given_tracks

    @property
    def local_points(self) -> Array:
        """The points (N, 3) that the agent holds, in the map frame."""
        if self.ranging.thin:
            return self.ranging.points(self.run_id, MAX_LOCAL_POINTS)
        return self._localiser.local_map.positions

    @property
    def unacknowledged(self) -> int:
        return sum(map(len, self._outboxes.values())) + self.ranging.unacknowledged

    @property
    def calibration(self) -> CalibrationEstimate | None:
        """What its filter has learnt of the camera, for images of their own size."""
        if (estimate := self._source.calibration) is None:
            return None
        (first, *others), moved = self._cameras.given, estimate.corrected()
        T = moved.T_imu_cam @ inverse(first.T_imu_cam)
        others = [replace(moved, camera=x.camera, T_imu_cam=T @ x.T_imu_cam) for x in others]
        given = replace(estimate.given, camera=first.camera)
        return replace(estimate, given=given, others=tuple(others))

    @property
    def time_offset_s(self) -> float:
        return self._source.time_offset_s

    @property
    def _imu(self) -> ImuSamples:
        return self._streams.imu.samples

    @property
    def _offset_ns(self) -> int:
        return round(self._source.time_offset_s * NS_PER_S)

    def _restart(self, stamp_ns: int, reason: str) -> None:
        self._warnings.append(
            f"agent {self.name}, at {stamp_ns / NS_PER_S:.2f} s: {reason}; "
            "it starts a new trajectory, and its odometry carries on from the last pose"
        )
        if len(self._outboxes[self.run_id]) == 0:
            del self._outboxes[self.run_id]
        self._begin((self.run_id + 1) % 2**64, self._supervisor.restarted(self._source))

    def _note_offset(self) -> None:
        found_s, configured_s = self.time_offset_s, self._mounted.time_offset_s
        if abs(found_s - configured_s) <= _NOTABLE_OFFSET_S or self._offset_noted:
            return
        sigma_s = estimate.sigmas[OFFSET] if (estimate := self._source.calibration) else 0.0
        if abs(found_s - configured_s) > _NOTABLE_OFFSET_S + _OFFSET_SIGMAS * sigma_s:
            self._offset_noted = True
            self._warnings.append(
                f"agent {self.name}: the camera-IMU time offset is about {1000 * found_s:+.0f} ms, "
                f"not {1000 * configured_s:+.0f} ms; the agent goes by its estimate, but set "
                "timeshift_cam_imu to what `flock-slam check` finds in a recording"
            )

    def _has_room(self) -> bool:
        """Whether a keyframe could be queued. A gap in keyframes ends the run, not the odometry."""
        if self._shelf.full and len(self._outboxes[self.run_id]):
            self._warnings.append(
                f"agent {self.name}: its queue is full, so it maps nothing more until the server "
                "has taken part of it; odometry goes on"
            )
            self._begin((self.run_id + 1) % 2**64, self._source)
        return not self._shelf.full

    def _can_take(self, frame: Frame) -> bool:
        stamps = self._imu.stamps_ns
        if self._given is not None and frame.stamp_ns <= self._given.stamp_ns:
            return False
        if len(stamps) == 0:
            return not self._rig.has_imu
        taken_ns = frame.stamp_ns + self._offset_ns
        return bool(stamps[0] - _IMU_LEAD_NS <= taken_ns <= stamps[-1] + _MAX_IMU_LAG_NS)

    def _catch_up(self) -> bool:
        """Send keyframes of the frames before the start, if that has just come."""
        before = self.keyframes
        if not self.ranging.thin:
            with self._timer("keyframes"):
                covered = self._tracker.trackers[0].mask.covered
                given = self._source, self._keyframes, self._imu, covered
                for view, image in earlier_keyframes(*given):
                    self._queue([view], [image])
        return self.keyframes > before

    def _queue(self, views: list[View], images: list[Array]) -> None:
        self.keyframes += 1
        first = self._streams.as_given(views[0].keyframe)
        if self.ranging.thin:
            return self.ranging.note(first)
        views = [views[0]._replace(keyframe=first), *views[1:]]
        self._outboxes[self.run_id].put(self._cameras.packed(views))
        for view, image in zip(views, images, strict=True):
            if len(view.keyframe.levels):
                self.images.offer(first, image, view.camera)

    def _make_keyframe(self, frame: Frame, odometry: Odometry) -> None:
        views, images, left_out = [], [], []
        with self._timer("keyframes"):
            self._tracker.measure_depths()
            for index, tracks in enumerate(self._tracker.tracks.by_camera):
                if index and not len(tracks):
                    continue
                images.append(self._cameras.image_of(index))
                peaks = self._tracker.trackers[index].peaks if len(tracks) else None
                shown = Frame(frame.stamp_ns, images[-1]), tracks, self._source
                keyframe, descriptors = self._makers[index].make(
                    *shown, odometry.pose_covariance, self._imu, peaks
                )
                views.append(View.of(index, keyframe, tracks.depths))
                left_out.append(descriptors)
            self._queue(views, images)
        if len(self.local_points) and not self.ranging.thin:
            with self._timer("localiser"):
                for view, descriptors in zip(views, left_out, strict=True):
                    self._localise(view, Features.of(view.keyframe, packed(descriptors)))

    def _localise(self, view: View, features: Features) -> None:
        source, keyframe = self._source, view.keyframe
        # The server builds its points with the given camera, unless that is plainly off.
        self._localiser.T_imu_cam = keyframe.imu_from_camera
        if view.camera == 0 and (estimate := source.calibration) and estimate.is_substantial:
            features = replace(features, xy=source.corrected(features.xy))
            self._localiser.T_imu_cam = estimate.T_imu_cam
        self.matches_to_other_agents += self._localiser.refine(
            keyframe.stamp_ns, features, keyframe.odom_from_imu, source.past_poses(), view.camera
        )

    def _forget_imu(self, stamp_ns: int) -> None:
        oldest_ns = min(stamp_ns - _IMU_HISTORY_NS, self._keyframes.imu_sent_ns or stamp_ns)
        self._streams.finish_frame(oldest_ns)
