"""A recording, published as its sensors would have published it."""

import heapq
import time
from collections.abc import Generator, Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass
from operator import itemgetter
from typing import Any

from nav_msgs.msg import Odometry
from rclpy.duration import Duration
from rosgraph_msgs.msg import Clock
from sensor_msgs.msg import Imu

from flock_slam.model.ranges import Ranges
from flock_slam.model.samples import NS_PER_S, Trajectory
from flock_slam.recordings.recording import Recording
from flock_slam.ros import names
from flock_slam.ros.common import conversions
from flock_slam.ros.common.inputs import PATIENCE_S
from flock_slam.ros.common.loop import Every, Loop, running
from flock_slam.ros.common.outlet import Outlet
from flock_slam.ros.options import prepare_out
from flock_slam.ros.player.cameras import PlayedCameras
from flock_slam.runtime.outputs import write_trajectory

_SAMPLE_DEPTH = 2000  # what can still be resent: ten seconds
_MATCHING_S = 0.5  # a subscriber that the player has seen may not yet have seen the player
_STALL_S = 0.25  # after a longer stall the player goes on from there, and does not catch up
_CLOCK_STEP_NS = NS_PER_S // 100
_LAST_ACKNOWLEDGEMENT = Duration(seconds=10)

_Event = tuple[int, Outlet, Any]  # a stamp, where to publish, and what


@dataclass(frozen=True)
class Playback:
    """How to play. `odometry` is another system's estimate, to publish beside the sensors."""

    image_topic: str
    imu_topic: str
    rate: float = 1.0
    clock: bool = False
    wait: bool = True
    odometry: Trajectory | None = None
    out: str = ""  # where the truth goes
    ranges: Ranges | None = None
    depth_topic: str = names.DEPTH_TOPIC
    subscribers: int = 1  # to wait for, on the first camera's topic


def run_player(
    recording: Recording, playback: Playback, namespace: str, ros_arguments: Sequence[str]
) -> None:
    """Publish `recording` with its own stamps, until its end or a signal."""
    with running("player", namespace, ros_arguments) as loop:
        Player(loop, recording, playback).run()


class Player:
    """Publishes reliably, in order of stamp, and waits for its last message to be received."""

    def __init__(self, loop: Loop, recording: Recording, playback: Playback) -> None:
        node = loop.node
        self._loop, self._recording, self._playback = loop, recording, playback
        self._name, self._log = names.agent_name(node.get_namespace()), node.get_logger()
        self._cameras = PlayedCameras(
            node, self._name, recording, playback.image_topic, playback.depth_topic
        )
        self._images, self._awaited = self._cameras.outlets[0], [*self._cameras.outlets]
        if recording.rig.has_imu:
            self._imu = Outlet(node, Imu, playback.imu_topic, _SAMPLE_DEPTH)
            self._awaited.append(self._imu)
        else:
            self._log.info("it plays no IMU, so its agent needs --no-imu")
        if playback.odometry is not None:
            self._poses = Outlet(node, Odometry, names.FRONT_END_TOPIC, _SAMPLE_DEPTH)
            self._awaited.append(self._poses)
        if playback.ranges is not None:
            from flock_slam_msgs.msg import Range

            self._ranges = Outlet(node, Range, names.RANGE_TOPIC, _SAMPLE_DEPTH)
            self._awaited.append(self._ranges)
        self._clock = Outlet(node, Clock, "/clock", 10) if playback.clock else None
        self._played = 0
        if recording.truth is not None and (out := prepare_out(playback.out)):
            write_trajectory(out, self._name, "truth", recording.truth)

    def run(self) -> None:
        self._warn()
        if self._playback.wait:
            self._wait_for_subscribers()
        self._log.info(f"playing {self._recording.path} at {self._playback.rate:g} x real time")
        try:
            with closing(self._image_events()) as images:
                streams = self._imu_events(), self._pose_events(), self._range_events(), images
                self._publish(heapq.merge(*streams, key=itemgetter(0)))
        finally:
            self._warn()
        if not self._loop.stopping:
            for each in self._awaited:
                each.publisher.wait_for_all_acked(_LAST_ACKNOWLEDGEMENT)
        self._log.info(f"played {self._played} images")

    def _warn(self) -> None:
        while self._recording.warnings:
            self._log.warning(self._recording.warnings.pop(0))

    def _wait_for_subscribers(self) -> None:
        reminders = Every(10.0)
        while not self._loop.stopping:
            unheard = [p.publisher.topic_name for p in self._awaited if not p.heard]
            if self._images.publisher.get_subscription_count() < self._playback.subscribers:
                unheard = unheard or [self._images.publisher.topic_name]
            if not unheard:
                time.sleep(_MATCHING_S)
                return
            if time.monotonic() - self._loop.started_s > PATIENCE_S and reminders.due():
                topics = " and ".join(unheard)
                self._log.info(f"waiting for a subscriber to {topics}; --no-wait plays regardless")
            self._loop.turn(0.05)

    def _publish(self, events: Iterator[_Event]) -> None:
        origin_s, tick_ns, serving = None, 0, Every(0.1)
        for stamp_ns, publisher, message in events:
            if self._loop.stopping:
                return
            due_s, now_s = stamp_ns / NS_PER_S / self._playback.rate, time.monotonic()
            if origin_s is None or now_s - (origin_s + due_s) > _STALL_S:
                origin_s = now_s - due_s
            while (early_s := origin_s + due_s - time.monotonic()) > 0 and not self._loop.stopping:
                time.sleep(min(early_s, _STALL_S))
            if self._clock is not None and stamp_ns >= tick_ns:
                self._clock.publish(Clock(clock=conversions.time_of(stamp_ns)))
                tick_ns = stamp_ns + _CLOCK_STEP_NS
            publisher.publish(message)
            self._played += publisher is self._images
            if serving.due():
                self._loop.turn(0.0)

    # Each stream is one event ahead of the clock, so it may reuse its message.

    def _imu_events(self) -> Iterator[_Event]:
        imu, message = self._recording.imu, Imu()
        message.header.frame_id = f"{self._name}/imu"
        message.orientation_covariance[0] = -1.0  # there is no orientation
        for stamp_ns, gyro, accel in zip(imu.stamps_ns.tolist(), imu.gyro, imu.accel, strict=True):
            message.header.stamp = conversions.time_of(stamp_ns)
            conversions.set_xyz(message.angular_velocity, gyro)
            conversions.set_xyz(message.linear_acceleration, accel)
            yield stamp_ns, self._imu, message

    def _image_events(self) -> Generator[_Event, None, None]:
        with closing(self._recording.frames()) as frames:
            for frame in frames:
                for outlet, message in self._cameras.messages(frame):
                    yield frame.stamp_ns, outlet, message

    def _range_events(self) -> Iterator[_Event]:
        if (ranges := self._playback.ranges) is None:
            return
        first_ns, last_ns = self._recording.frame_stamps_ns[[0, -1]]
        ranges = ranges[(ranges.stamps_ns >= first_ns) & (ranges.stamps_ns <= last_ns)]
        columns = (column.tolist() for column in vars(ranges).values())
        for stamp_ns, tag, other, metres, sigma in zip(*columns, strict=True):
            fields = {"tag": tag, "other": other, "range": metres, "sigma": sigma}
            yield stamp_ns, self._ranges, self._ranges.kind(stamp_ns=stamp_ns, **fields)

    def _pose_events(self) -> Iterator[_Event]:
        if (poses := self._playback.odometry) is None or not self._recording.rig.has_imu:
            return
        message, span_ns = (
            Odometry(child_frame_id=f"{self._name}/imu"),
            self._recording.imu.stamps_ns,
        )
        for stamp_ns, T_odom_imu in zip(poses.stamps_ns.tolist(), poses.poses, strict=True):
            if span_ns[0] <= stamp_ns <= span_ns[-1]:
                message.header = conversions.header_of(stamp_ns, f"{self._name}/front_end")
                conversions.set_pose(message.pose.pose, T_odom_imu)
                yield stamp_ns, self._poses, message
