"""A camera's and an IMU's topics, in each of the forms that drivers publish."""

from collections.abc import Callable, Sequence
from importlib import import_module
from pathlib import Path
from typing import Any

from sensor_msgs.msg import CompressedImage, Image, Imu

from flock_slam.model.errors import RecordingError
from flock_slam.model.rig import Rig
from flock_slam.recordings.calibration import read_rig
from flock_slam.recordings.formats import topics
from flock_slam.recordings.formats.images import BitDepth, StreamImage
from flock_slam.recordings.formats.imu import ImuMerger, Vector, is_blank, px4_reading
from flock_slam.recordings.formats.video import VideoDecoder, codec_of
from flock_slam.ros.common.clock import SteadyClock
from flock_slam.ros.common.conversions import stamp_of
from flock_slam.ros.common.inputs import Input
from flock_slam.ros.common.loop import Loop
from flock_slam.ros.common.serialised import imu_reading

_BLANKS = 5  # samples in a row with no acceleration: the topic is a gyro's alone


def rig_for(loop: Loop, files: Sequence[str], image_topic: str) -> Rig:
    """The rig whose camera publishes on this topic. What had to be assumed is logged."""
    paths, assumptions = [Path(each).expanduser() for each in files], list[str]()
    rig = read_rig(paths, loop.node.resolve_topic_name(image_topic), assumptions)
    for assumption in assumptions:
        loop.node.get_logger().warning(assumption)
    return rig


def installed_types(*types: str) -> list[Any]:
    """The classes of those message types whose packages are there."""
    found = []
    for package, _, name in (each.split("/") for each in types):
        try:
            found.append(getattr(import_module(f"{package}.msg"), name))
        except (ImportError, AttributeError):
            continue
    return found


class ImuInput(Input):
    """`Imu` or PX4's `SensorCombined`, or an `Imu` topic each for gyro and accelerometer.

    `deliver` gets a stamp and six values. With no `accel_topic`, a topic that turns out to hold one
    sensor alone is joined by the other's, if its name tells which that is.
    """

    def __init__(
        self,
        loop: Loop,
        topic: str,
        depth: int,
        deliver: Callable[[int, Vector], None],
        accel_topic: str = "",
        clock: SteadyClock | None = None,
    ) -> None:
        kinds = [Imu, *installed_types(topics.PX4_IMU)]
        super().__init__(
            loop, "imu_topic", topic, kinds, depth, self._on_message, [topics.PX4_IMU], Imu
        )
        self._deliver, self._clock, self._merger = deliver, clock, ImuMerger()
        self._partner: Input | None = None
        self._is_gyro, self._blanks, self._opened = True, 0, False
        if accel_topic:
            self._pair_with(accel_topic)

    @property
    def subscriptions(self) -> list[Any]:
        return super().subscriptions + (self._partner.subscriptions if self._partner else [])

    def open(self) -> None:
        super().open()
        if self._partner is not None and not self._opened:
            self._partner.open()
            self._opened = True

    def close(self) -> None:
        super().close()
        if self._partner is not None and self._opened:
            self._partner.close()
            self._opened = False

    def follow_publishers(self) -> None:
        super().follow_publishers()
        if self._partner is not None:
            self._partner.follow_publishers()

    def complaint(self) -> str | None:
        if self._partner is not None:
            return super().complaint() or self._partner.complaint()
        if self._blanks >= _BLANKS:
            return f"{self.topic} holds no acceleration; name the accelerometer's as accel_topic"
        return super().complaint()

    def _pair_with(self, topic: str) -> None:
        handler = self._on_partner
        self._partner = Input(
            self._loop, "accel_topic", topic, [Imu], self._depth, handler, (), Imu
        )

    def _on_message(self, message: Any, received_ns: int) -> None:
        if not isinstance(message, bytes):
            gyro_ns, gyro, accel_ns, accel = px4_reading(message)
            steady_ns = self._steady(self.topic, gyro_ns)
            self._merge(self._merger.add_accel(steady_ns + accel_ns - gyro_ns, accel))
            return self._merge(self._merger.add_gyro(steady_ns, gyro))
        given_ns, gyro, accel = imu_reading(message)
        stamp_ns = self._steady(self.topic, given_ns)
        if self._partner is not None:
            return self._take_half(stamp_ns, gyro, accel, self._is_gyro)
        # A simulated gyro at rest reads zero too, so there the name must say it as well.
        is_half = is_blank(accel) or (is_blank(gyro) and "accel" in self.topic)
        self._blanks = self._blanks + 1 if is_half else 0
        if not is_half:
            self._deliver(stamp_ns, gyro + accel)
        elif self._blanks >= _BLANKS and (other := topics.other_half(self.topic)):
            self._is_gyro = is_blank(accel)
            self._pair_with(other)
            assert self._partner is not None
            self._partner.open()
            self._opened = True
            self._loop.node.get_logger().info(f"{self.topic} is joined with {other}")

    def _on_partner(self, message: Any, received_ns: int) -> None:
        given_ns, gyro, accel = imu_reading(message)
        self._take_half(self._steady("partner", given_ns), gyro, accel, not self._is_gyro)

    def _take_half(self, stamp_ns: int, gyro: Vector, accel: Vector, is_gyro: bool) -> None:
        merger = self._merger
        self._merge(
            merger.add_gyro(stamp_ns, gyro) if is_gyro else merger.add_accel(stamp_ns, accel)
        )

    def _merge(self, samples: list[tuple[int, Vector]]) -> None:
        for sample in samples:
            self._deliver(*sample)

    def _steady(self, stream: str, stamp_ns: int) -> int:
        return stamp_ns if self._clock is None else self._clock.steady(stream, stamp_ns)


class ImageInput(Input):
    """Raw or compressed images, or H.264 or H.265 packets.

    `deliver` gets a stamp, what `decode_message` takes, and the time of arrival. Still images are
    decoded only when their turn comes; video at once, since each packet builds on the last.
    """

    def __init__(
        self,
        loop: Loop,
        topic: str,
        depth: int,
        deliver: Callable[[int, StreamImage, int], None],
        clock: SteadyClock | None = None,
    ) -> None:
        kinds = [Image, CompressedImage]
        if loop.node.resolve_topic_name(topic).endswith("/compressed"):
            kinds.reverse()
        kinds += installed_types(*topics.VIDEO)
        super().__init__(loop, "image_topic", topic, kinds, depth, self._on_message, topics.VIDEO)
        self._deliver, self._clock, self._depth_of_bits = deliver, clock, BitDepth()
        self._decoder: VideoDecoder | None = None
        self._problem: str | None = None

    def complaint(self) -> str | None:
        return self._problem or super().complaint()

    def _on_message(self, message: Any, received_ns: int) -> None:
        stamp_ns = stamp_of(message)
        try:
            pictures = self._pictures(stamp_ns, message)
        except RecordingError as error:
            self._problem = f"{self.topic}: {error}"
            return
        self._problem = None
        for stamp_ns, picture in pictures:
            steady_ns = self._clock.steady(self.topic, stamp_ns) if self._clock else stamp_ns
            self._deliver(steady_ns, StreamImage(picture, self._depth_of_bits), received_ns)

    def _pictures(self, stamp_ns: int, message: Any) -> list[tuple[int, Any]]:
        if (codec := codec_of(message)) is None:
            return [(stamp_ns, message)]
        if self._decoder is None or self._decoder.codec != codec:
            self._decoder = VideoDecoder(codec)
        return self._decoder.decode(bytes(message.data), stamp_ns)
