"""The subscriptions of a rig with several cameras or depth."""

import time
from collections.abc import Callable
from functools import partial
from typing import Any

from rclpy.qos import DurabilityPolicy, QoSProfile
from sensor_msgs.msg import CameraInfo, CompressedImage, Image, Imu

from flock_slam.model.errors import RecordingError, SettingsError
from flock_slam.recordings.formats.images import StreamImage
from flock_slam.recordings.formats.topics import base_topic
from flock_slam.ros import names
from flock_slam.ros.common.clock import SteadyClock
from flock_slam.ros.common.conversions import stamp_of
from flock_slam.ros.common.diagnostics import ERROR, OK, WARN, Diagnostics, Finding
from flock_slam.ros.common.frames import Decoder, Joined, Joiner
from flock_slam.ros.common.inputs import PATIENCE_S, Input
from flock_slam.ros.common.loop import Every, Loop
from flock_slam.ros.common.rig_finder import FoundRig, RigFinder
from flock_slam.ros.common.sensors import ImageInput, installed_types
from flock_slam.ros.options import RigOptions

_SPARE_IMAGES = 40  # held by DDS beyond the queue, so that it is the node that counts the drops
_SEARCH_PERIOD_S = 0.05
_TF_QOS = QoSProfile(depth=100, durability=DurabilityPolicy.TRANSIENT_LOCAL)


class RigInputs:
    """`on_rig` is called once, perhaps at once; from then on `take` gives frames.

    `streams` are the cameras and then depth. `inputs` also has those that calibrate them, until
    the rig is known. The node opens and closes the `inputs`.
    """

    def __init__(
        self,
        loop: Loop,
        options: RigOptions,
        diagnostics: Diagnostics,
        on_rig: Callable[[FoundRig, Decoder], None],
        clock: SteadyClock | None = None,
    ) -> None:
        self._loop, self._diagnostics, self._on_rig, self._clock = loop, diagnostics, on_rig, clock
        self._finder = finder = RigFinder(options, loop.node.resolve_topic_name)
        self._joiner = Joiner(options.cameras, options.depth, options.image_queue)
        self._searches, self._all_heard_s = Every(_SEARCH_PERIOD_S), float("inf")
        self._lack: str | None = ""
        self._tf: Any = None
        depth = options.image_queue + _SPARE_IMAGES
        self.streams: list[Input] = []
        for index, topic in enumerate(finder.given_topics):
            self.streams.append(ImageInput(loop, topic, depth, partial(self._add, index), clock))
            self.streams[-1].parameter = _numbered("image_topic", index)
        if options.depth:
            topic, kinds = options.depth_topic, [Image, CompressedImage]
            kinds = kinds[::-1] if "/compressed" in topic else kinds
            self.streams.append(Input(loop, "depth_topic", topic, kinds, depth, self._on_depth))
        self.cameras = self.streams[: options.cameras]
        self._search()
        self._calibrating = [] if self._lack is None else self._calibrating_inputs(options)

    @property
    def inputs(self) -> list[Input]:
        return [*self._calibrating, *self.streams]

    def take(self, ended: bool = False) -> list[Joined]:
        """Call after each turn of the loop, and once more when the inputs are closed."""
        if self._lack is not None and not ended and self._searches.due():
            self._search()
            if self._lack is None:
                self._end_calibrating()
        return self._joiner.take(ended)

    def finding(self) -> Finding:
        if self._lack is not None:
            is_due = time.monotonic() - self._all_heard_s > 2 * PATIENCE_S
            message = f"waiting for {self._lack}"
            if "/tf_static" in message and self._tf is None:
                message += "; tf2_msgs is not installed, so /tf_static is not read"
            return Finding("rig", ERROR if is_due else WARN, message, logged=is_due)
        for stream, gap_s in self._joiner.apart_s.items():
            message = (
                f"the stamps of {self.streams[stream].topic} are {gap_s:+.1f} s from the first "
                "camera's, so it is left out; stamp every sensor by one clock"
            )
            return Finding("rig", ERROR, message)
        return Finding("rig", OK, "calibrated")

    def _search(self) -> None:
        firsts, now_s = self._finder.heard.firsts, time.monotonic()
        if all(each.topic in firsts for each in self.streams):
            self._all_heard_s = min(self._all_heard_s, now_s)
        try:
            found = self._finder.find(tf_may_come=now_s - self._all_heard_s < PATIENCE_S)
        except RecordingError as error:
            found = f"a depth image that can be read: {error}"
        if isinstance(found, str):
            self._lack = found
            return
        self._lack = None
        firsts.clear()
        self._joiner.begin(found)
        for assumption in found.assumptions:
            self._loop.node.get_logger().warning(assumption)
        self._on_rig(found, Decoder(found, self._complain))

    def _calibrating_inputs(self, options: RigOptions) -> list[Input]:
        loop, finder, heard = self._loop, self._finder, self._finder.heard

        def keeping(parameter: str, topic: str, kind: Any, held: dict[str, Any], key: str) -> Input:
            return Input(loop, parameter, topic, [kind], 1, lambda new, _: held.update({key: new}))

        def info(parameter: str, topic: str, images: str) -> Input:
            topic = topic or names.camera_info_topic(base_topic(images))
            return keeping(parameter, topic, CameraInfo, heard.infos, images)

        named = [*options.camera_info_topic.split(","), *[""] * options.cameras]
        inputs = [
            info(_numbered("camera_info_topic", index), named[index], finder.topics[index])
            for index, is_wanted in enumerate(finder.wants_infos)
            if is_wanted
        ]
        if finder.depth_topic and finder.wants_depth_info:
            inputs.append(info("depth_info_topic", options.depth_info_topic, finder.depth_topic))
        if len({each.topic for each in inputs if "camera" in each.parameter}) < sum(
            finder.wants_infos
        ):
            raise SettingsError(
                "two cameras would share one CameraInfo; give camera_info_topic as FIRST,SECOND"
            )
        if finder.imu_topic and finder.wants_imu_frame:
            inputs.append(
                keeping("the IMU's frame", options.imu_topic, Imu, heard.firsts, finder.imu_topic)
            )
        for kind in installed_types("tf2_msgs/msg/TFMessage"):
            self._tf = loop.subscribe(
                kind, "/tf_static", _TF_QOS, lambda message, _: heard.add_transforms(message)
            )
        return inputs

    def _end_calibrating(self) -> None:
        for each in self._calibrating:
            each.close()
        self._calibrating = []
        if self._tf is not None:
            self._loop.unsubscribe(self._tf)

    def _on_depth(self, message: Any, received_ns: int) -> None:
        stamp_ns = stamp_of(message)
        stamp_ns = self._clock.steady("depth", stamp_ns) if self._clock else stamp_ns
        self._add(len(self.cameras), stamp_ns, message, received_ns)

    def _add(self, stream: int, stamp_ns: int, message: Any, received_ns: int) -> None:
        if self._lack is not None:
            source = message.source if isinstance(message, StreamImage) else message
            self._finder.heard.firsts[self.streams[stream].topic] = source
        self._joiner.add(stream, stamp_ns, message, received_ns)

    def _complain(self, stream: int, reason: str) -> None:
        topic = self.streams[stream].topic
        self._diagnostics.warn(topic, f"dropped an image of {topic}: {reason}")


def _numbered(parameter: str, camera: int) -> str:
    return f"{parameter}[{camera}]" if camera else parameter
