"""The messages in a ROS 1 bag, or a ROS 2 bag in sqlite3 or MCAP, read with no ROS."""

import struct
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

from rosbags.highlevel import AnyReader
from rosbags.typesys import Stores, get_types_from_msg, get_typestore
from rosbags.typesys.store import Typestore

from flock_slam.model.errors import FlockError, RecordingError
from flock_slam.model.samples import NS_PER_S
from flock_slam.recordings.formats import topics
from flock_slam.recordings.formats.bag_storage import ZSTD_MARK, storage_of, zstd
from flock_slam.recordings.formats.imu import px4_reading

# Bags from before ROS 2 Iron carry no definitions. Later PX4s add three bytes, which are not read.
_FIELDS = {
    topics.PX4_IMU: "uint64 timestamp, float32[3] gyro_rad, uint32 gyro_integral_dt, "
    "int32 accelerometer_timestamp_relative, float32[3] accelerometer_m_s2, "
    "uint32 accelerometer_integral_dt, uint8 accelerometer_clipping",
    topics.FFMPEG_PACKET: "std_msgs/Header header, int32 width, int32 height, string encoding, "
    "uint64 pts, uint8 flags, bool is_bigendian, uint8[] data",
    topics.COMPRESSED_VIDEO: "builtin_interfaces/Time timestamp, string frame_id, uint8[] data, "
    "string format",
}
_SEAM_NS = 10 * NS_PER_S  # the parts of a split recording follow each other more closely


class Message(NamedTuple):
    """`recorded_ns` is when the recorder received it, which is not its stamp."""

    topic: str
    kind: str
    recorded_ns: int
    data: bytes


@contextmanager
def opened(path: Path) -> Iterator[AnyReader]:
    """Damage, found on opening or while reading, is raised as a `RecordingError`."""
    if path.name == "metadata.yaml":
        path = path.parent
    files = [path]
    try:
        files = storage_of(path)
        with AnyReader(files, default_typestore=_usual_types()) as bag:
            _refuse_strangers(path, files, bag)
            yield bag
    except (FlockError, PermissionError):
        raise
    except Exception as error:  # damage surfaces as any error of sqlite, struct or a decompressor
        is_ros1 = ".bag" in files[0].suffixes
        repair = "rosbag reindex" if is_ros1 else "ros2 bag reindex, or mcap recover"
        raise RecordingError(
            f"{path} cannot be read as a bag ({str(error).rstrip('.')}); if it was cut off, "
            f"repair it with {repair}"
        ) from None


@cache
def _usual_types() -> Typestore:
    store = get_typestore(Stores.ROS2_HUMBLE)
    for name, fields in _FIELDS.items():
        store.register(get_types_from_msg(fields.replace(", ", "\n"), name))
    return store


def _refuse_strangers(folder: Path, files: list[Path], bag: AnyReader) -> None:
    """ROS 1 bags in one folder make one recording only if each topic runs on from file to file."""
    if bag.is2:
        return
    readers: list[Any] = list(bag.readers)
    parts = [each for each in zip(readers, files, strict=True) if each[0].message_count]
    parts.sort(key=lambda each: each[0].start_time)
    for (earlier, first), (later, second) in zip(parts, parts[1:], strict=False):
        seam_ns = later.start_time - earlier.end_time
        overlap_ns = min(_SEAM_NS, min(earlier.duration, later.duration) // 2)
        if seam_ns > _SEAM_NS or (
            seam_ns < -overlap_ns and set(earlier.topics) >= set(later.topics)
        ):
            raise RecordingError(
                f"{folder} holds several recordings: {second.name} does not go on where "
                f"{first.name} ends; name one bag, or put the parts of one in a folder of their own"
            )


def types_of(bag: AnyReader) -> dict[str, str]:
    """The type of each topic that has messages."""
    return {each.topic: each.msgtype for each in bag.connections if each.msgcount}


def messages(
    bag: AnyReader,
    topics: Collection[str | None],
    start_ns: int | None = None,
    stop_ns: int | None = None,
) -> Iterator[Message]:
    """Those on `topics` that were recorded from `start_ns` until before `stop_ns`."""
    if connections := [each for each in bag.connections if each.topic in topics]:
        for connection, recorded_ns, data in bag.messages(connections, start_ns, stop_ns):
            if bag.is2 and data[:4] == ZSTD_MARK:  # only metadata.yaml would have said so
                data = zstd().decompress(data)
            yield Message(connection.topic, connection.msgtype, recorded_ns, data)


def stamp_in(bag: AnyReader, message: Message) -> int:
    """The stamp of a message that has a header, or of one of the kinds that do without."""
    if message.kind == topics.PX4_IMU:
        return px4_reading(bag.deserialize(message.data, message.kind))[0]
    if message.kind == topics.COMPRESSED_VIDEO and not bag.is2:  # no sequence number comes first
        return header_stamp_ns(bytes(4) + message.data[:8], False)
    return header_stamp_ns(message.data, bag.is2)


def header_stamp_ns(data: bytes, is_ros2: bool) -> int:
    """The stamp follows ROS 1's sequence number, or the four bytes that give CDR's byte order."""
    layout = "<II" if not is_ros2 else "<iI" if data[1] & 1 else ">iI"
    seconds, nanoseconds = struct.unpack_from(layout, data, 4)
    return int(seconds * NS_PER_S + nanoseconds)


def xyz(vector: Any) -> tuple[float, ...]:
    return vector.x, vector.y, vector.z


def pose_row(message: Any) -> tuple[float, ...]:
    if hasattr(message, "transform"):
        position, rotation = message.transform.translation, message.transform.rotation
    else:
        pose = getattr(message.pose, "pose", message.pose)
        position, rotation = pose.position, pose.orientation
    return *xyz(position), *xyz(rotation), rotation.w


def imu_row(sample: Any) -> tuple[float, ...]:
    return xyz(sample.angular_velocity) + xyz(sample.linear_acceleration)
