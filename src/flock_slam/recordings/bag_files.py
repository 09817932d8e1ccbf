"""The messages in a ROS 1 bag, or a ROS 2 bag in sqlite3 or MCAP, read with no ROS."""

import struct
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

from rosbags.highlevel import AnyReader
from rosbags.typesys import Stores, get_typestore

from flock_slam.model.errors import FlockError, RecordingError
from flock_slam.model.samples import NS_PER_S
from flock_slam.recordings.text import check_yaml_size, read_text

_LARGEST_METADATA_BYTES = 4_000_000  # a topic takes about 1,000


class Message(NamedTuple):
    """`recorded_ns` is when the recorder received it, which is not its stamp."""

    topic: str
    kind: str
    recorded_ns: int
    data: bytes


def is_bag(path: Path) -> bool:
    if path.is_dir():
        return (path / "metadata.yaml").is_file() or bool(_storage_files(path))
    is_ros1 = path.name.endswith((".bag", ".bag.active"))
    return is_ros1 or path.suffix in (".db3", ".mcap") or path.name == "metadata.yaml"


def _storage_files(folder: Path) -> list[Path]:
    return sorted(file for pattern in ("*.db3", "*.mcap") for file in folder.glob(pattern))


@contextmanager
def opened(path: Path) -> Iterator[AnyReader]:
    """Damage, found on opening or while reading, is raised as a `RecordingError`."""
    if path.name == "metadata.yaml":
        path = path.parent
    metadata = path / "metadata.yaml"
    try:
        if metadata.is_file():
            text = read_text(metadata, RecordingError, _LARGEST_METADATA_BYTES)
            check_yaml_size(text, metadata, RecordingError)
        files = _storage_files(path) if path.is_dir() and not metadata.is_file() else [path]
        types = get_typestore(Stores.ROS2_HUMBLE)  # for bags that carry no definitions
        with AnyReader(files, default_typestore=types) as bag:
            yield bag
    except (FlockError, PermissionError):
        raise
    except Exception as error:  # damage surfaces as any error of sqlite, struct or a decompressor
        is_ros1 = ".bag" in path.suffixes
        repair = "rosbag reindex" if is_ros1 else "ros2 bag reindex, or mcap recover"
        raise RecordingError(
            f"{path} cannot be read as a bag ({str(error).rstrip('.')}); if it was cut off, "
            f"repair it with {repair}"
        ) from None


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
            yield Message(connection.topic, connection.msgtype, recorded_ns, data)


def header_stamp_ns(data: bytes, is_ros2: bool) -> int:
    """The stamp follows ROS 1's sequence number, or the four bytes that give CDR's byte order."""
    layout = "<II" if not is_ros2 else "<iI" if data[1] & 1 else ">iI"
    seconds, nanoseconds = struct.unpack_from(layout, data, 4)
    return int(seconds * NS_PER_S + nanoseconds)


def xyz(vector: Any) -> tuple[float, ...]:
    return vector.x, vector.y, vector.z


def imu_row(sample: Any) -> tuple[float, ...]:
    return xyz(sample.angular_velocity) + xyz(sample.linear_acceleration)
