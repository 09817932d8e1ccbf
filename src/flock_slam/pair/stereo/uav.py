"""One UAV of the pair: images, IMU, ranges and messages in; poses, setpoints and messages out."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from flock_slam.agent.odometry import odometry_at
from flock_slam.frontend.tracker import Tracks
from flock_slam.geometry.arrays import Array, rows_in
from flock_slam.geometry.matching import packed
from flock_slam.geometry.preintegration import integrate
from flock_slam.model.errors import CalibrationError, MessageError, SettingsError
from flock_slam.model.log import LoggedWarnings
from flock_slam.model.ranges import Ranges
from flock_slam.model.results import StageTimer, untimed
from flock_slam.model.rig import Rig
from flock_slam.model.samples import NS_PER_S, Frame, ImuSamples, Odometry
from flock_slam.pair.stereo.consensus import round_message
from flock_slam.pair.stereo.formation import Formation, Peer, Waypoint
from flock_slam.pair.stereo.mapper import Mapper
from flock_slam.pair.stereo.messages import MAX_LEVER_M, XY_STEPS, StereoKeyframe, StereoMessage
from flock_slam.pair.stereo.settings import StereoSettings
from flock_slam.pair.stereo.views import TRACKED_SIGMA_PX, FrontEnd, ImageFrontEnd
from flock_slam.pair.stereo.window import SLOT_NS, SLOTS, Window

State = Literal["starting", "paired", "alone"]

_ROUND_NS = SLOT_NS // 2
_HISTORY_NS = (SLOTS + 8) * SLOT_NS  # of IMU and ranges; messages from farther off are not used
_MAX_IMU_LAG_NS = NS_PER_S // 10  # a frame farther than this from the IMU's samples is skipped
_MAX_BLIND_NS = 3 * NS_PER_S // 2
_MAX_READING = 1e3  # rad/s or m/s^2; no IMU on a UAV reads more
_MIN_INLIERS = 8
_RANGE_PATIENCE_NS = 2 * NS_PER_S


@dataclass(frozen=True)
class StereoOutput:
    """What a UAV knows at one frame. Its odometry frame is the pair's map."""

    odometry: Odometry
    body: Waypoint  # where it is
    setpoint: Waypoint  # where it should fly
    peer: Peer | None  # None while it is alone, and holds
    depth_m: float


class StereoUav:
    """Has no clock, thread, file or ROS inside: a driver feeds it and carries its messages.

    Of `name` and `peer`, the first in alphabetical order leads. `antenna_m` is the UWB antenna in
    the IMU frame. Setpoints are for the body frame: the IMU's, unless `T_imu_body` is given.
    """

    def __init__(
        self,
        name: str,
        peer: str,
        rig: Rig,
        settings: StereoSettings,
        antenna_m: Sequence[float] | Array = (0.0, 0.0, 0.0),
        T_imu_body: Array | None = None,
        timer: StageTimer = untimed,
        front_end: FrontEnd | None = None,
    ) -> None:
        antenna = np.array(antenna_m, np.float64)
        if name == peer:
            raise SettingsError(f"both UAVs are named {name}; give each a name of its own")
        if not rig.has_imu:
            raise CalibrationError(
                f"{name} has no IMU; variable-baseline stereo needs one on each UAV"
            )
        if antenna.shape != (3,) or not (np.abs(antenna) <= MAX_LEVER_M).all():
            raise SettingsError(
                f"{name}'s antenna is at {antenna.tolist()}; give x, y, z from the IMU in metres"
            )
        self.name, self.peer, self._settings, self._timer = name, peer, settings, timer
        self._mount, self._noise = rig.cameras[0], rig.imu_noise.in_flight()
        self._T_imu_body = np.eye(4) if T_imu_body is None else T_imu_body
        self._front_end = front_end or ImageFrontEnd(self._mount.camera)
        self._focal_px = float(np.sqrt(self._mount.camera.fx * self._mount.camera.fy))
        self.formation = Formation(name < peer, settings)
        self.mapper = Mapper(
            name, Window(int(name > peer), self._mount.T_imu_cam, antenna, self._noise)
        )
        self._imu = ImuSamples.join([])
        self._new_ranges: list[Ranges] = []
        self._outbox: list[StereoMessage] = []
        self._warnings = LoggedWarnings()
        self._now_ns: int | None = None  # the instant of the last frame
        self._sighted_ns = 0
        self._depth_m = 1.0
        self._ranges_stopped = self._has_parted = False
        self._clock_gap_s = 0.0

    def process(self, frame: Frame) -> StereoOutput | None:
        """Advance to `frame` and report the pose and the setpoint, or None before the start.

        A frame that is not later than the last, or that the IMU does not cover, is skipped.
        """
        now_ns, before_ns = self.imu_wanted_ns(frame.stamp_ns), self._now_ns
        if not self._can_take(frame, now_ns):
            return None
        self._now_ns = now_ns
        with self._timer("tracking"):
            tracks = self._front_end.track(frame, self._turn(before_ns, now_ns))
        with self._timer("filter"):
            self._locate(now_ns, tracks)
        is_keyframe = before_ns is None or now_ns // SLOT_NS > before_ns // SLOT_NS
        if is_keyframe:
            with self._timer("keyframes"):
                self._make_keyframe(frame, now_ns, tracks)
        if before_ns is None or now_ns // _ROUND_NS > before_ns // _ROUND_NS:
            with self._timer("window"):
                self._round(now_ns, tracks, is_keyframe)
        return self._output(now_ns)

    def add_imu(self, samples: ImuSamples) -> None:
        """Take more samples, leaving out any that is absurd or not later than all before."""
        sound = (np.abs(np.hstack([samples.gyro, samples.accel])) < _MAX_READING).all(axis=1)
        self._imu = self._imu.extended(samples[sound])

    def add_ranges(self, ranges: Ranges) -> None:
        """Take ranges between the two antennas, leaving out any that is not a distance."""
        ranges = ranges[np.isfinite(ranges.metres + ranges.sigmas) & (ranges.metres > 0)]
        metres = ranges.metres - self._settings.range_offset_m
        sigmas = np.where(ranges.sigmas > 0, ranges.sigmas, self._settings.range_sigma_m)
        self._new_ranges.append(replace(ranges, metres=metres, sigmas=sigmas))

    def imu_wanted_ns(self, frame_stamp_ns: int) -> int:
        """How far the IMU should reach before the frame of that stamp is processed."""
        return frame_stamp_ns + round(self._mount.time_offset_s * NS_PER_S)

    def receive(self, message: StereoMessage) -> None:
        """Take a message. One from anyone but the peer is ignored."""
        if message.sender == self.peer and self._now_ns is not None:
            gap_ns = message.stamp_ns - self._now_ns
            self._clock_gap_s = gap_ns / NS_PER_S if abs(gap_ns) > SLOTS * SLOT_NS // 2 else 0.0
            if abs(gap_ns) < _HISTORY_NS:
                self.mapper.receive(message)

    def outgoing(self) -> list[StereoMessage]:
        """What to send to the peer, since the last call."""
        messages, self._outbox = self._outbox, []
        return messages

    def take_warnings(self) -> list[str]:
        """What has gone wrong, or come right again, since the last call."""
        warnings, self._warnings = list(self._warnings), LoggedWarnings()
        return warnings

    @property
    def state(self) -> State:
        if self.mapper.filter is None:
            return "starting"
        return "alone" if self.mapper.penalty is None else "paired"

    @property
    def awaited(self) -> str:
        """What stands between this UAV and its peer, while they are not paired."""
        if self._clock_gap_s:
            return f"a shared clock: {self.peer}'s stamps are {self._clock_gap_s:+.1f} s off"
        if self.state == "starting" and self.name < self.peer:
            return self.mapper.lacking
        return f"an answer from {self.peer}"

    def _can_take(self, frame: Frame, now_ns: int) -> bool:
        camera, stamps_ns = self._mount.camera, self._imu.stamps_ns
        if frame.image.shape != (camera.height, camera.width):
            raise CalibrationError(
                f"{self.name}: an image is {frame.image.shape[1]}x{frame.image.shape[0]} but the "
                f"calibration is for {camera.width}x{camera.height}; calibrate at this size"
            )
        if not len(stamps_ns) or (self._now_ns is not None and now_ns <= self._now_ns):
            return False
        return bool(np.abs(stamps_ns - now_ns).min() <= _MAX_IMU_LAG_NS)

    def _turn(self, before_ns: int | None, now_ns: int) -> Array:
        """The camera's `R_now_before`, by the gyro."""
        motion, R_imu_cam, zero = self.mapper.motion, self._mount.T_imu_cam[:3, :3], np.zeros(3)
        steps = self._imu.steps(now_ns if before_ns is None else before_ns, now_ns)
        turn = integrate(np.eye(3), zero, zero, steps, motion.bias if motion else np.zeros(6), 0.0)
        return R_imu_cam.T @ turn[0].T @ R_imu_cam

    def _locate(self, now_ns: int, tracks: Tracks) -> None:
        if (filter_ := self.mapper.filter) is None:
            return
        window, sigma = self.mapper.window, TRACKED_SIGMA_PX / self._focal_px
        rows = rows_in(window.track_ids, tracks.ids)
        known = (rows >= 0) & np.append(window.placed, False)[rows]
        points, covariances = window.points[rows[known]], window.covariances[rows[known]]
        filter_.predict(self._imu, now_ns, self._noise)
        inliers = filter_.update(
            self._mount.T_imu_cam, points, covariances, tracks.xy[known], sigma
        )
        if now_ns - self._sighted_ns > _MAX_BLIND_NS:
            self._give_up(f"it has seen none of its points for {_MAX_BLIND_NS / NS_PER_S:g} s")
        elif inliers >= _MIN_INLIERS:
            self._sighted_ns = now_ns

    def _make_keyframe(self, frame: Frame, now_ns: int, tracks: Tracks) -> None:
        mapper, window = self.mapper, self.mapper.window
        pixels, levels, descriptors = self._front_end.describe(frame, tracks)
        bits, sigma = packed(descriptors[: len(tracks)]), TRACKED_SIGMA_PX / self._focal_px
        self._front_end.drop(mapper.add_keyframe(now_ns, tracks, sigma, bits, self._imu))
        steps = np.round(self._mount.camera.undistort(pixels) * XY_STEPS)
        fits = (np.abs(steps) <= np.iinfo(np.int16).max).all(axis=1)
        keyframe = StereoKeyframe(
            sender=self.name,
            map_id=mapper.map_id,
            stamp_ns=now_ns,
            imu_from_camera=self._mount.T_imu_cam,
            antenna=window.antennas[window.side],
            map_from_imu=window.poses[window.own[-1]],
            focal_px=self._focal_px,
            xy_steps=steps[fits],
            levels=levels[fits],
            descriptors=descriptors[fits],
        )
        self._outbox.append(keyframe)
        ranges = Ranges.join([window.ranges, *self._new_ranges])
        window.ranges, self._new_ranges = (
            ranges[np.abs(ranges.stamps_ns - now_ns) < _HISTORY_NS],
            [],
        )
        self._imu = self._imu[int(np.searchsorted(self._imu.stamps_ns, now_ns - _HISTORY_NS)) :]

    def _round(self, now_ns: int, tracks: Tracks, is_keyframe: bool) -> None:
        mapper, was, starts = self.mapper, self.state, self.mapper.starts
        try:
            mapper.listen(now_ns, self._imu)
        except MessageError as error:
            self._warn(f"ignored a message from {self.peer}: {error}")
        if reason := mapper.reason_to_part(now_ns):
            self._warn(f"lost {self.peer}: {reason}; it goes on alone and holds its position")
            mapper.part()
        elif is_keyframe:
            mapper.seek_peer(self._imu)
        if mapper.starts > starts:
            self._sighted_ns = now_ns
            self._locate(now_ns, tracks)
            self.formation.forget_places()
        if was == "alone" and self.state == "paired" and self._has_parted:
            self._warn(f"paired with {self.peer} again")
        self._has_parted |= bool(reason)
        if mapper.filter is None:
            return
        try:
            duals = mapper.solve(self._imu)
        except np.linalg.LinAlgError:
            self._give_up("its window has no solution")
            return
        window, motion = mapper.window, mapper.filter.motion
        self._depth_m = window.depth_m()
        if len(window.peers):
            header = {"sender": self.name, "map_id": mapper.map_id, "stamp_ns": now_ns}
            self._outbox.append(
                round_message(
                    window, duals, **header, position=self._body().position, velocity=motion.v
                )
            )
        stopped = now_ns - window.ranges.stamps_ns.max(initial=0) > _RANGE_PATIENCE_NS
        if stopped and not self._ranges_stopped and self.state == "paired":
            self._warn("ranges have stopped; the scale will drift until they return")
        self._ranges_stopped = stopped

    def _body(self) -> Waypoint:
        assert self.mapper.motion is not None
        return Waypoint.of(self.mapper.motion.T_odom_imu @ self._T_imu_body)

    def _output(self, now_ns: int) -> StereoOutput | None:
        if (motion := self.mapper.motion) is None:
            return None
        body, peer = self._body(), None
        if (penalty := self.mapper.penalty) is not None:
            told = penalty.message
            position = told.position + told.velocity * ((now_ns - told.stamp_ns) / NS_PER_S)
            peer = Peer(position, (self._depth_m + told.depth) / 2)
        odometry = odometry_at(motion, self._imu, now_ns, self._noise)
        return StereoOutput(
            odometry, body, self.formation.setpoint(now_ns, body, peer), peer, self._depth_m
        )

    def _give_up(self, reason: str) -> None:
        self._warn(
            f"{reason}; it has no pose and no setpoint until it starts again with {self.peer}"
        )
        self.mapper.give_up()

    def _warn(self, text: str) -> None:
        self._warnings.append(f"{self.name}, at {(self._now_ns or 0) / NS_PER_S:.2f} s: {text}")
