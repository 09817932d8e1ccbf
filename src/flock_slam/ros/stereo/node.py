"""One UAV of a variable-baseline stereo pair, as a ROS 2 node. It talks only to its peer."""

from collections import deque
from collections.abc import Sequence
from difflib import get_close_matches
from functools import partial
from typing import Any

import numpy as np
from flock_slam_msgs.msg import Range
from geometry_msgs.msg import PoseStamped
from nav_msgs.msg import Odometry

from flock_slam.model.errors import CalibrationError, MessageError, RecordingError, SettingsError
from flock_slam.model.ranges import Ranges
from flock_slam.model.samples import Frame, ImuSamples
from flock_slam.model.wire import size_of
from flock_slam.pair.stereo.formation import Waypoint
from flock_slam.pair.stereo.messages import StereoConsensus, StereoKeyframe, StereoMessage
from flock_slam.pair.stereo.settings import StereoSettings
from flock_slam.pair.stereo.uav import StereoUav
from flock_slam.pair.stereo.warm_up import warm_up
from flock_slam.recordings.formats.images import StreamImage, decode_message
from flock_slam.report.stereo_log import StereoLog
from flock_slam.ros import names
from flock_slam.ros.common.clock import JumpWatch
from flock_slam.ros.common.conversions import transform_of_pose
from flock_slam.ros.common.diagnostics import OK, PERIOD_S, WARN, Diagnostics, Finding, Meter
from flock_slam.ros.common.inputs import Input
from flock_slam.ros.common.link import from_ros, ros_type, to_ros
from flock_slam.ros.common.loop import Every, Loop, running
from flock_slam.ros.common.outlet import Outlet
from flock_slam.ros.common.sensors import ImageInput, ImuInput, rig_for
from flock_slam.ros.common.transport import use_small_datagrams
from flock_slam.ros.options import prepare_out
from flock_slam.ros.parameters import declare
from flock_slam.ros.stereo.options import StereoOptions, link_topic
from flock_slam.ros.stereo.topics import StereoTopics
from flock_slam.runtime.stereo_outputs import write_paths

_KINDS: dict[type[StereoMessage], str] = {StereoKeyframe: "keyframes", StereoConsensus: "consensus"}
_LINK_DEPTH = 8  # older messages are of no use
_SAMPLE_DEPTH = 4500
_IDLE_S = 0.05


def run_stereo(
    namespace: str, options: StereoOptions, settings: StereoSettings, ros_arguments: Sequence[str]
) -> None:
    """Run until SIGINT or SIGTERM. ROS parameters override `options` and `settings`."""
    use_small_datagrams()
    with running("stereo", namespace, ros_arguments) as loop:
        options, settings = declare(loop.node, options), declare(loop.node, settings)
        for name in loop.node._parameter_overrides:
            if not loop.node.has_parameter(name):  # a misspelt least separation must not fly
                known = [*StereoOptions.model_fields, *StereoSettings.model_fields]
                nearest = get_close_matches(name, known, n=1, cutoff=0.0)[0]
                raise SettingsError(f"parameter {name} is unknown; did you mean {nearest}?")
        StereoNode(loop, options, settings).run()


class StereoNode:
    def __init__(self, loop: Loop, options: StereoOptions, settings: StereoSettings) -> None:
        node = loop.node
        self._loop, self._options, self._say = loop, options, node.get_logger()
        self._name = names.check_agent_name(names.agent_name(node.get_namespace()))
        if not options.peer:
            raise SettingsError("the node has no peer; give the other UAV's name with --peer")
        if not options.calibration:
            raise CalibrationError(
                "the node has no calibration; give Kalibr's files with --calibration"
            )
        self._radios = set(options.radios or (self._name, names.check_agent_name(options.peer)))
        if options.radios and len(self._radios) != 2:
            raise SettingsError(f"parameter radios is {options.radios}; give two different names")
        rig = rig_for(loop, options.calibration, options.image_topic)
        self._topics, self._diagnostics = (
            StereoTopics(node, self._name, options),
            Diagnostics(node, self._name),
        )
        body = self._topics.body.T_imu_base
        self._new_uav = partial(
            StereoUav, self._name, options.peer, rig, settings, options.antenna, body
        )
        self._uav, self._log, self._out = (
            self._new_uav(),
            StereoLog(self._name),
            prepare_out(options.out),
        )
        self._images: deque[tuple[int, StreamImage]] = deque(maxlen=options.image_queue)
        self._imu: deque[tuple[int, tuple[float, ...]]] = deque(maxlen=_SAMPLE_DEPTH)
        self._ranges: deque[tuple[int, float, float]] = deque(maxlen=_SAMPLE_DEPTH)
        self._imu_ns, self._frames, self._dropped, self._sent = -1, 0, 0, Meter()
        self._jumps = JumpWatch()
        self._outlets = {
            kind: Outlet(node, ros_type(kind), link_topic(self._name, word), _LINK_DEPTH)
            for kind, word in _KINDS.items()
        }
        self._inputs = [
            ImuInput(loop, options.imu_topic, _SAMPLE_DEPTH, self._on_imu),
            Input(loop, "range_topic", options.range_topic, [Range], _SAMPLE_DEPTH, self._on_range),
            ImageInput(loop, options.image_topic, options.image_queue + 40, self._on_image),
        ]
        if topic := options.autopilot_topic:
            self._inputs.append(
                Input(
                    loop,
                    "autopilot_topic",
                    topic,
                    [Odometry],
                    _SAMPLE_DEPTH,
                    self._topics.hear_autopilot,
                )
            )

    def run(self) -> None:
        loop, reports = self._loop, Every(PERIOD_S)
        loop.prepare(warm_up, lambda: None)
        for kind, word in _KINDS.items():
            topic = link_topic(self._options.peer, word)
            loop.subscribe(ros_type(kind), topic, _LINK_DEPTH, partial(self._on_peer, kind))
        loop.subscribe(PoseStamped, self._options.goal_topic, 1, self._on_goal)
        for each in self._inputs:
            each.open()
        self._say.info(f"{self._name} reads {', '.join(each.topic for each in self._inputs)}")
        try:
            while not loop.stopping:
                loop.turn(0.0 if self._ready else _IDLE_S)
                if self._ready:
                    self._process(*self._images.popleft())
                if reports.due():
                    self._report()
        finally:
            self._write()
        self._say.info(f"processed {self._frames} images and dropped {self._dropped}")

    @property
    def _ready(self) -> bool:
        return bool(self._images) and self._imu_ns >= self._uav.imu_wanted_ns(self._images[0][0])

    def _process(self, stamp_ns: int, image: StreamImage) -> None:
        uav, was = self._uav, self._uav.state
        try:
            frame = Frame(stamp_ns, decode_message(image))
        except RecordingError as error:
            self._diagnostics.warn("image", f"dropped an image: {error}")
            return
        if self._imu:
            stamps_ns, values = map(np.array, zip(*self._imu, strict=True))
            uav.add_imu(ImuSamples(stamps_ns, values[:, :3], values[:, 3:]))
        if self._ranges:
            stamps_ns, metres, sigmas = map(np.array, zip(*self._ranges, strict=True))
            ranges = Ranges.between(uav.name, uav.peer, stamps_ns, metres)
            ranges.sigmas[:] = sigmas
            uav.add_ranges(ranges)
        self._imu.clear()
        self._ranges.clear()
        output, self._frames = uav.process(frame), self._frames + 1
        if output is not None:
            self._topics.publish(output)
        for each in uav.outgoing():
            self._outlets[type(each)].publish(to_ros(each))
            self._sent.add(size_of(each))
        for warning in uav.take_warnings():
            self._say.warning(warning)
        if was != uav.state == "paired":
            self._say.info(f"paired with {uav.peer}")
        if self._out is not None:
            self._log.add(frame.stamp_ns, output, 0, [])

    def _report(self) -> None:
        uav, findings = self._uav, []
        for each in self._inputs:
            each.follow_publishers()
            complaint, rate = each.complaint(), {"rate_hz": each.meter.rate()}
            level, logged = WARN if complaint else OK, not (complaint and each.excused)
            findings.append(Finding(each.parameter, level, complaint or "ok", rate, logged))
        text = uav.state if uav.state == "paired" else f"{uav.state}; waiting for {uav.awaited}"
        if self._topics.lacks_autopilot:
            text += "; no setpoints, since no pose of the autopilot's is within 0.1 s of the image"
        values = {
            "images": self._frames,
            "dropped": self._dropped,
            "sent_kB_s": self._sent.rate() / 1000,
        }
        findings.append(
            Finding("stereo", OK if text == "paired" else WARN, text, values, self._frames > 0)
        )
        self._diagnostics.publish(findings)

    def _write(self) -> None:
        if self._out is not None and self._log.stamps_ns:
            write_paths(self._out, self._log)

    def _on_imu(self, stamp_ns: int, gyro_accel: tuple[float, ...]) -> None:
        newest_ns = {"imu": self._imu_ns} if self._imu_ns >= 0 else {}
        if jump := self._jumps.jump_in("imu", stamp_ns, newest_ns):
            how = "time has gone back" if stamp_ns < self._imu_ns else f"the stamps {jump}"
            self._say.warning(f"{how}; starting again, with no goal")
            self._write()
            self._uav, self._log, self._imu_ns = self._new_uav(), StereoLog(self._name), -1
            for queue in (self._images, self._imu, self._ranges):
                queue.clear()
        self._imu.append((stamp_ns, gyro_accel))
        self._imu_ns = max(self._imu_ns, stamp_ns)

    def _on_image(self, stamp_ns: int, image: StreamImage, received_ns: int) -> None:
        self._dropped += len(self._images) == self._images.maxlen
        self._images.append((stamp_ns, image))

    def _on_range(self, message: Any, received_ns: int) -> None:
        if {message.tag, message.other} == self._radios:
            self._ranges.append((message.stamp_ns, message.range, message.sigma))

    def _on_goal(self, message: Any, received_ns: int) -> None:
        pose, frame = transform_of_pose(message.pose), self._options.map_frame
        if pose is None or message.header.frame_id not in ("", frame):
            self._diagnostics.warn("goal", f"ignored a goal; it must be a finite pose in {frame}")
        else:
            self._uav.formation.goal = Waypoint.of(pose)

    def _on_peer(self, kind: type[StereoMessage], message: Any, received_ns: int) -> None:
        try:
            self._uav.receive(from_ros(kind, message))
        except MessageError as error:
            self._diagnostics.warn("peer", f"ignored a message from {self._uav.peer}: {error}")
