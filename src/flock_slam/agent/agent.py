"""One robot's share of the work: images and IMU in, poses and link messages out."""

import numpy as np

from flock_slam.agent.external import ExternalOdometry
from flock_slam.agent.filter_state import Motion
from flock_slam.agent.keyframes import KeyframeMaker
from flock_slam.agent.localiser import Localiser
from flock_slam.agent.monocular.odometry import MonocularOdometry
from flock_slam.agent.odometry import OdometrySource, odometry_at
from flock_slam.agent.outbox import Outbox, Shelf, Spill
from flock_slam.agent.range_link import RangeLink
from flock_slam.agent.stillness import Stillness
from flock_slam.agent.tracker import Tracker, Tracks
from flock_slam.agent.vio import VisualInertialOdometry
from flock_slam.geometry.arrays import Array
from flock_slam.geometry.matching import words_of
from flock_slam.geometry.preintegration import integrate
from flock_slam.model.errors import CalibrationError, SettingsError
from flock_slam.model.features import Features
from flock_slam.model.messages import MAX_LOCAL_POINTS, Feedback, Status, Uplink
from flock_slam.model.plausibility import check_feedback
from flock_slam.model.range_messages import Correction
from flock_slam.model.results import AgentOutput, StageTimer, untimed
from flock_slam.model.rig import Rig
from flock_slam.model.samples import NS_PER_S, Frame, ImuSamples, Odometry, Trajectory
from flock_slam.model.settings import AgentSettings

_IMU_HISTORY_NS = 3 * NS_PER_S  # behind the newest frame; a start in motion needs two seconds
_IMU_LEAD_NS = 5_000_000  # a frame may come this much before the first IMU sample
_MAX_IMU_LAG_NS = NS_PER_S // 2  # a frame farther than this from the IMU's samples is skipped
_NOTABLE_OFFSET_S = 0.02  # from the configured time offset; a young estimate wanders by less
_HEARTBEAT_NS = NS_PER_S // 2
_CAMERA_ONLY_CORNERS = 2  # times as many: they are all that it has


class Agent:
    """Has no clock, thread, file or ROS inside: a driver feeds it and carries its messages.

    With `external_odometry`, poses come from `add_odometry` and not from the agent's own filter.
    A rig with no IMU gets monocular odometry.
    With a `spill`, a backlog of keyframes waits there and not in memory. Without `mapping` it
    makes none, and is an odometry alone. On a `thin` link it sends only their poses.
    """

    def __init__(
        self,
        name: str,
        rig: Rig,
        settings: AgentSettings,
        run_id: int = 0,
        timer: StageTimer = untimed,
        external_odometry: bool = False,
        spill: Spill | None = None,
        mapping: bool = True,
        thin: bool = False,
    ) -> None:
        self.name, self._rig, self._settings = name, rig, settings
        self._mount, self._noise, self._timer = rig.cameras[0], rig.imu_noise.in_flight(), timer
        self._imu = ImuSamples.join([])
        if external_odometry and not rig.has_imu:
            raise SettingsError(f"agent {name} has no IMU, and another system's odometry needs one")
        corners = settings.corners * (1 if rig.has_imu else _CAMERA_ONLY_CORNERS)
        self._tracker = Tracker(self._mount.camera, corners)
        self._stillness = Stillness()
        self._outboxes: dict[int, Outbox] = {}  # by run; an earlier run's stays until it is empty
        self._frame: Frame | None = None
        self._prediction: Motion | None = None
        self._heartbeat_ns: int | None = None
        self._warnings: list[str] = []
        self._offset_noted = False
        self._shelf, self._mapping = Shelf(spill), mapping
        self.ranging = RangeLink(name, thin)
        self.keyframes = 0
        # How often a point that another agent has seen was matched, and used for `map <- odom`.
        self.matches_to_other_agents = 0
        self._begin(run_id, ExternalOdometry(rig) if external_odometry else self._own_odometry())

    def _own_odometry(self) -> OdometrySource:
        if self._rig.has_imu:
            return VisualInertialOdometry(self._rig, self._settings)
        return MonocularOdometry(self._mount.camera)

    def _begin(self, run_id: int, source: OdometrySource) -> None:
        self.run_id, self._source = run_id, source
        self._keyframes = KeyframeMaker(self.name, run_id, self._rig, self._settings)
        self._localiser = Localiser(self._mount.T_imu_cam, self._rig.has_imu)
        self._outboxes[run_id] = Outbox(self._shelf)

    def process(self, frame: Frame) -> AgentOutput | None:
        """Advance to `frame` and report the pose, or None if there is none yet.

        A frame that is not later than the last, or that the IMU does not cover, is skipped.
        """
        if not self._can_take(frame):
            return None
        with self._timer("tracking"):
            tracks = self._tracker.track(frame.image, self._turn_until(frame))
            looks_still = self._stillness.looks_still(frame.stamp_ns, tracks)
        self._frame, self._prediction = frame, None
        with self._timer("filter"):
            self._tracker.drop(self._source.update(self._imu, frame.stamp_ns, tracks, looks_still))
            if self._source.failure:
                self._restart(frame.stamp_ns, self._source.failure)
            odometry = self._odometry_at(frame.stamp_ns)
        self._forget_imu(frame.stamp_ns)
        if odometry is None:
            return None
        wanted = self._mapping and self._has_room()
        if is_keyframe := wanted and self._keyframes.offer(
            frame.stamp_ns, self.tracks, self._source
        ):
            self._make_keyframe(frame, odometry)
            self._note_offset()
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
        )
        return self.ranging.placed(output)

    def add_imu(self, samples: ImuSamples) -> None:
        """Take more samples, leaving out any that is not finite or not later than all before."""
        if self._rig.has_imu:
            self._imu = self._imu.extended(samples)

    def add_odometry(self, poses: Trajectory) -> None:
        """Take another system's `T_odom_imu`, up to the first at or past the next frame."""
        if not isinstance(self._source, ExternalOdometry):
            raise SettingsError(f"agent {self.name} runs its own filter; set external_odometry")
        self._source.add(poses)

    def imu_wanted_ns(self, frame_stamp_ns: int) -> int:
        """How far the IMU should reach before the frame of that stamp is processed."""
        return frame_stamp_ns + max(self._offset_ns, 0)

    def predict(self) -> Odometry | None:
        """The odometry at the newest IMU sample; with no IMU, at the newest frame."""
        if isinstance(self._source, MonocularOdometry):
            return self._source.odometry()
        if (motion := self._prediction or self._source.motion) is None:
            return None
        newest_ns = int(self._imu.stamps_ns[-1])
        if newest_ns > motion.stamp_ns:
            steps = self._imu.steps(motion.stamp_ns, newest_ns)
            motion = self._prediction = motion.carried(steps, newest_ns, self._noise.spectra)[0]
        return odometry_at(motion, self._imu, newest_ns, self._noise)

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

    def outgoing(self, now_ns: int) -> list[Uplink]:
        """What to send now, by any steady clock."""
        messages: list[Uplink] = [k for box in self._outboxes.values() for k in box.due(now_ns)]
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
            odometry = self._odometry_at(self._frame.stamp_ns)
            if odometry is not None:
                self._make_keyframe(self._frame, odometry)

    def take_warnings(self) -> list[str]:
        """What has gone wrong since the last call."""
        warnings = self._warnings + [f"agent {self.name}: {each}" for each in self._shelf.warnings]
        self._warnings, self._shelf.warnings = [], []
        return warnings

    @property
    def frame(self) -> Frame | None:
        """The newest that it has taken."""
        return self._frame

    @property
    def tracks(self) -> Tracks:
        return self._tracker.tracks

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
    def time_offset_s(self) -> float:
        return self._source.time_offset_s

    @property
    def _offset_ns(self) -> int:
        return round(self._source.time_offset_s * NS_PER_S)

    def _restart(self, stamp_ns: int, reason: str) -> None:
        self._warnings.append(
            f"agent {self.name}, at {stamp_ns / NS_PER_S:.2f} s: {reason}; "
            "it starts a new trajectory, in a new odometry frame"
        )
        if len(self._outboxes[self.run_id]) == 0:
            del self._outboxes[self.run_id]
        self._begin((self.run_id + 1) % 2**64, self._own_odometry())

    def _note_offset(self) -> None:
        found_s, configured_s = self.time_offset_s, self._mount.time_offset_s
        if abs(found_s - configured_s) > _NOTABLE_OFFSET_S and not self._offset_noted:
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
        camera, stamps = self._mount.camera, self._imu.stamps_ns
        if frame.image.shape != (camera.height, camera.width):
            raise CalibrationError(
                f"agent {self.name}: an image is {frame.image.shape[1]}x{frame.image.shape[0]} but "
                f"the calibration is for {camera.width}x{camera.height}; calibrate at this size"
            )
        if self._frame is not None and frame.stamp_ns <= self._frame.stamp_ns:
            return False
        if len(stamps) == 0:
            return not self._rig.has_imu
        taken_ns = frame.stamp_ns + self._offset_ns
        return bool(stamps[0] - _IMU_LEAD_NS <= taken_ns <= stamps[-1] + _MAX_IMU_LAG_NS)

    def _turn_until(self, frame: Frame) -> Array:
        """The camera's `R_now_before` since the last frame, by the gyro if there is one."""
        if isinstance(self._source, MonocularOdometry):
            return self._source.show(frame)
        if self._frame is None:
            return np.eye(3)
        motion, zero, R_imu_cam = self._source.motion, np.zeros(3), self._mount.T_imu_cam[:3, :3]
        ends_ns = (each.stamp_ns + self._offset_ns for each in (self._frame, frame))
        bias = motion.bias if motion else np.zeros(6)
        turn = integrate(np.eye(3), zero, zero, self._imu.steps(*ends_ns), bias, 0.0)[0]
        return R_imu_cam.T @ turn.T @ R_imu_cam

    def _odometry_at(self, stamp_ns: int) -> Odometry | None:
        if isinstance(self._source, MonocularOdometry):
            return self._source.odometry()
        motion = self._source.motion
        return odometry_at(motion, self._imu, stamp_ns, self._noise) if motion else None

    def _make_keyframe(self, frame: Frame, odometry: Odometry) -> None:
        source = self._source
        with self._timer("keyframes"):
            keyframe, left_out = self._keyframes.make(
                frame, self.tracks, source, odometry.pose_covariance, self._imu, self._tracker.peaks
            )
        self.keyframes += 1
        if self.ranging.thin:
            return self.ranging.note(keyframe)
        self._outboxes[self.run_id].put(keyframe)
        if len(self.local_points):
            with self._timer("localiser"):
                features, past = Features.of(keyframe, words_of(left_out)), source.past_poses()
                self.matches_to_other_agents += self._localiser.refine(
                    frame.stamp_ns, features, keyframe.odom_from_imu, past
                )

    def _forget_imu(self, stamp_ns: int) -> None:
        oldest_ns = min(stamp_ns - _IMU_HISTORY_NS, self._keyframes.imu_sent_ns or stamp_ns)
        self._imu = self._imu[max(int(np.searchsorted(self._imu.stamps_ns, oldest_ns)) - 1, 0) :]
