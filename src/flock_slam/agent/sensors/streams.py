"""The camera's and the IMU's streams together, each on its own regular clock."""

from collections import OrderedDict
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from flock_slam.agent.odometry import OdometrySource
from flock_slam.agent.sensors.frame_clock import FrameClock
from flock_slam.agent.sensors.imu_stream import ImuStream
from flock_slam.agent.sensors.notices import Notices
from flock_slam.agent.sensors.repeats import Repeats
from flock_slam.agent.sensors.smoothness import Smoothness
from flock_slam.frontend.tracker import Tracks
from flock_slam.geometry.arrays import Array
from flock_slam.model.messages import Keyframe
from flock_slam.model.rig import Rig
from flock_slam.model.samples import NS_PER_S, Frame

_REMEMBERED_FRAMES = 500  # more than any keyframe carries
_SURE = 4.0  # a sum of log ratios of roughness
_GAP_PATIENCE_NS = 2 * NS_PER_S  # within the IMU's history
_SAME_STEP_NS = 2_000_000


class Streams:
    """For each frame: `admit` it, track it, and pass the tracks to `timed`.

    The estimators see only regular stamps. With no IMU, the camera's stamps are left as they are.
    """

    def __init__(self, rig: Rig) -> None:
        self.notices = Notices()
        self.imu = ImuStream(self.notices)
        self._clock = FrameClock(self.notices) if rig.has_imu else None
        self._repeats = Repeats(self.notices)
        self._smoothness = Smoothness(rig.cameras[0].T_imu_cam[:3, :3])
        self._offset_ns = 0
        self._unclaimed_ns: list[int] = []  # given stamps, since the last frame that was tracked
        self._given_ns: OrderedDict[int, list[int]] = OrderedDict()  # by regular stamp
        self._step_evidence = 0.0

    def imu_wanted_ns(self, frame_stamp_ns: int, offset_ns: int) -> int:
        """How far the IMU's given stamps should reach for the frame of that given stamp."""
        latest_ns = self._clock.latest_ns(frame_stamp_ns) if self._clock else frame_stamp_ns
        return self.imu.given_ns(latest_ns + max(offset_ns, 0))

    def admit(self, frame: Frame, source: OdometrySource) -> Frame | None:
        """The frame to track, with its likely stamp. None for a repeat; black once it is frozen."""
        self._offset_ns = round(source.time_offset_s * NS_PER_S)
        stamp_ns = self._clock.expect(frame.stamp_ns) if self._clock else frame.stamp_ns
        is_repeat = self._repeats.is_repeat(frame, source, self.imu.samples)
        if is_repeat and not self._repeats.is_frozen(frame.stamp_ns):
            self._unclaimed_ns += [frame.stamp_ns] if self._clock else []
            return None
        self._unclaimed_ns.append(frame.stamp_ns)
        image = np.zeros_like(frame.image) if is_repeat else frame.image
        depth = frame.depth and replace(
            frame.depth, stamp_ns=frame.depth.stamp_ns + stamp_ns - frame.stamp_ns
        )
        return Frame(stamp_ns, image, frame.others, depth)

    def timed(self, frame: Frame, tracks: Tracks) -> Frame:
        """The admitted frame, with the stamp that its tracks bear out."""
        self._repeats.note(tracks)
        if self._clock is not None:
            self._smoothness.add(tracks)
            self._share_jump(self._clock)
            frame = Frame(self._clock.decide(self._log_roughness), frame.image)
        if self._unclaimed_ns != [frame.stamp_ns]:
            self._given_ns[frame.stamp_ns] = self._unclaimed_ns
        self._unclaimed_ns = []
        if len(self._given_ns) > _REMEMBERED_FRAMES:
            self._given_ns.popitem(last=False)
        return frame

    def finish_frame(self, forget_before_ns: int) -> None:
        """Once the odometry has had the frame. The IMU's stamps may move, so no sooner."""
        if self._clock is not None and self.imu.gap is not None:
            self._judge_gap(self._clock.decided_ns)
        self.imu.forget(forget_before_ns)

    def as_given(self, keyframe: Keyframe) -> Keyframe:
        """The keyframe, with the stamps that its frames were given: results are made for those."""
        regular_ns = keyframe.frame_stamps_ns.tolist()
        given_ns = [ns for each in regular_ns for ns in self._given_ns.pop(each, [each])]
        given_ns += self._unclaimed_ns
        if given_ns == regular_ns:
            return keyframe
        return replace(keyframe, frame_stamps_ns=np.array(given_ns))

    def _log_roughness(self, guesses: Sequence[Sequence[int]]) -> Array:
        instants_ns = [[ns + self._offset_ns for ns in each] for each in guesses]
        return self._smoothness.log_roughness(self.imu.samples, instants_ns)

    def _share_jump(self, clock: FrameClock) -> None:
        """A step of both clocks is the computer's. It stays, so that poses keep to that clock."""
        gap = self.imu.gap
        if gap is not None and clock.jump_ns and abs(clock.jump_ns - gap.length_ns) < _SAME_STEP_NS:
            clock.jump_ns, self._step_evidence = 0, 0.0
            self.imu.settle(is_step=False)

    def _judge_gap(self, stamps_ns: list[int]) -> None:
        """Do the frames after a gap in the IMU agree better with it open, or closed?"""
        gap, newest_ns = self.imu.gap, int(self.imu.samples.stamps_ns[-1])
        assert gap is not None
        guesses = np.array([stamps_ns]) + [[0], [-gap.length_ns if gap.closed else gap.length_ns]]
        instants_ns = guesses + self._offset_ns
        past_ns = gap.after_ns + gap.length_ns * (not gap.closed)
        if len(stamps_ns) == 3 and past_ns < instants_ns.min() and instants_ns.max() <= newest_ns:
            as_it_is, other = self._log_roughness(guesses.tolist())
            self._step_evidence += other - as_it_is if gap.closed else as_it_is - other
        if abs(self._step_evidence) > _SURE:
            self.imu.settle(self._step_evidence > 0)
        elif stamps_ns[-1] - gap.after_ns > _GAP_PATIENCE_NS:
            self.imu.settle(gap.closed)
        if self.imu.gap is None:
            self._step_evidence = 0.0
