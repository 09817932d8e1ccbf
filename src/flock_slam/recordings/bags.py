"""ROS 1 bags, and ROS 2 bags in sqlite3 or MCAP, read with no ROS."""

import struct
from collections.abc import Generator, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from rosbags.highlevel import AnyReader, AnyReaderError
from rosbags.typesys import Stores, get_typestore

from flock_slam.geometry.arrays import Array
from flock_slam.geometry.camera import Camera
from flock_slam.model.errors import CalibrationError, FlockError, RecordingError
from flock_slam.model.samples import NS_PER_S, Trajectory
from flock_slam.recordings import topics
from flock_slam.recordings.calibration import read_calibration
from flock_slam.recordings.calibration_values import camera_from_info
from flock_slam.recordings.images import decode_message
from flock_slam.recordings.recording import Recording, imu_of
from flock_slam.recordings.stamps import increasing
from flock_slam.recordings.tum import trajectory_of

_MOST_HELD_IMAGES = 100  # images are put in order by holding the early ones back


def is_bag(path: Path) -> bool:
    if path.is_dir():
        return (path / "metadata.yaml").is_file() or bool(_storage_files(path))
    return path.suffix in (".bag", ".db3", ".mcap") or path.name == "metadata.yaml"


def read_bag(path: Path, calibration_files: Sequence[Path]) -> Recording:
    """One pass over the bag gives the IMU, the truth and the images' stamps."""
    warnings: list[str] = []
    calibration = read_calibration(calibration_files)
    with _opened(path) as bag:
        types = _types(bag)
        imu_topic = topics.imu_topic(types, calibration.imu_topic, str(path), warnings)
        camera_topic = topics.camera_topic(types, calibration.camera_topic, str(path), warnings)
        if not calibration_files:
            raise CalibrationError(
                f"{path}: a bag carries no camera-IMU calibration; give Kalibr's camera chain "
                "and IMU files with --calibration"
            )
        camera = None if calibration.has_intrinsics else _camera_in(bag, camera_topic)
        rig = calibration.rig(camera, warnings)
        truth_topic = topics.truth_topic(types, imu_topic)
        stamps: dict[str | None, list[int]] = {imu_topic: [], camera_topic: [], truth_topic: []}
        imu_rows, truth_rows = [], []
        for topic, kind, data in _messages(bag, imu_topic, camera_topic, truth_topic):
            stamps[topic].append(_header_stamp_ns(data, bag.is2))
            if topic == imu_topic:
                sample: Any = bag.deserialize(data, kind)
                imu_rows.append(_xyz(sample.angular_velocity) + _xyz(sample.linear_acceleration))
            elif topic == truth_topic:
                truth_rows.append(_pose_row(bag.deserialize(data, kind)))

    imu = imu_of(np.array(stamps[imu_topic]), np.array(imu_rows), f"{path}, {imu_topic}", warnings)
    image_stamps_ns, source = np.array(stamps[camera_topic]), f"{path}, {camera_topic}"
    order = increasing(image_stamps_ns, image_stamps_ns >= 0, source, warnings)
    if np.abs(np.argsort(order) - np.arange(len(order))).max() > _MOST_HELD_IMAGES:
        raise RecordingError(f"{source}: its clock jumps back; cut the bag in two at the jump")
    truth = None
    try:
        if truth_rows:
            truth = _truth(stamps[truth_topic], truth_rows, f"{path}, {truth_topic}", warnings)
    except RecordingError as error:
        warnings.append(f"the truth is left out: {error}")
    read_images = partial(_read_images, path, camera_topic)
    return Recording(path, rig, imu, image_stamps_ns[order], truth, read_images, warnings)


def read_bag_truth(path: Path, warnings: list[str]) -> Trajectory | None:
    """The truth alone, which needs no calibration."""
    with _opened(path) as bag:
        types = _types(bag)
        imu = next((topic for topic, kind in types.items() if kind == topics.IMU), "")
        topic = topics.truth_topic(types, imu)
        if topic is None:
            return None
        stamps_ns, rows = [], []
        for _, kind, data in _messages(bag, topic):
            stamps_ns.append(_header_stamp_ns(data, bag.is2))
            rows.append(_pose_row(bag.deserialize(data, kind)))
    return _truth(stamps_ns, rows, f"{path}, {topic}", warnings)


def _storage_files(folder: Path) -> list[Path]:
    return sorted(file for pattern in ("*.db3", "*.mcap") for file in folder.glob(pattern))


@contextmanager
def _opened(path: Path) -> Iterator[AnyReader]:
    if path.name == "metadata.yaml":
        path = path.parent
    bare = path.is_dir() and not (path / "metadata.yaml").is_file()
    try:
        types = get_typestore(Stores.ROS2_HUMBLE)  # for bags that carry no definitions
        with AnyReader(_storage_files(path) if bare else [path], default_typestore=types) as bag:
            yield bag
    except (FlockError, PermissionError):
        raise
    except Exception as error:  # damage surfaces as any error of sqlite, struct or a decompressor
        repair = "rosbag reindex" if path.suffix == ".bag" else "ros2 bag reindex, or mcap recover"
        raise RecordingError(
            f"{path} cannot be read as a bag ({str(error).rstrip('.')}); if it was cut off, "
            f"repair it with {repair}"
        ) from None


def _types(bag: AnyReader) -> dict[str, str]:
    return {each.topic: each.msgtype for each in bag.connections if each.msgcount}


def _messages(bag: AnyReader, *wanted: str | None) -> Iterator[tuple[str, str, bytes]]:
    """Topic, type and bytes of each message on the `wanted` topics, of which one must exist."""
    for connection, _, data in bag.messages([c for c in bag.connections if c.topic in wanted]):
        yield connection.topic, connection.msgtype, data


def _header_stamp_ns(data: bytes, is_ros2: bool) -> int:
    """The stamp follows ROS 1's sequence number, or the four bytes that give CDR's byte order."""
    layout = "<II" if not is_ros2 else "<iI" if data[1] & 1 else ">iI"
    seconds, nanoseconds = struct.unpack_from(layout, data, 4)
    return int(seconds * NS_PER_S + nanoseconds)


def _xyz(vector: Any) -> tuple[float, ...]:
    return vector.x, vector.y, vector.z


def _pose_row(message: Any) -> tuple[float, ...]:
    if hasattr(message, "transform"):
        position, rotation = message.transform.translation, message.transform.rotation
    else:
        pose = getattr(message.pose, "pose", message.pose)
        position, rotation = pose.position, pose.orientation
    return *_xyz(position), *_xyz(rotation), rotation.w


def _truth(
    stamps_ns: list[int], rows: list[tuple[float, ...]], source: str, warnings: list[str]
) -> Trajectory:
    numbers = np.array(rows)
    return trajectory_of(np.array(stamps_ns), numbers[:, :3], numbers[:, 3:], source, warnings)


def _camera_in(bag: AnyReader, camera_topic: str) -> Camera | None:
    topic = topics.info_topic(_types(bag), camera_topic)
    if topic is None:
        return None
    _, kind, data = next(_messages(bag, topic))
    return camera_from_info(bag.deserialize(data, kind), camera_topic)


def _read_images(
    path: Path, topic: str, stamps_ns: Array
) -> Generator[Array | RecordingError, None, None]:
    unread = set(stamps_ns.tolist())
    held: dict[int, tuple[str, bytes]] = {}
    with _opened(path) as bag:
        messages = _messages(bag, topic)
        for wanted_ns in stamps_ns.tolist():
            while wanted_ns not in held:
                _, kind, data = next(messages)
                if (stamp_ns := _header_stamp_ns(data, bag.is2)) in unread:
                    unread.remove(stamp_ns)
                    held[stamp_ns] = kind, data
            kind, data = held.pop(wanted_ns)
            try:
                image: Array | RecordingError = decode_message(bag.deserialize(data, kind))
            except (RecordingError, AnyReaderError) as error:
                image = RecordingError(f"{topic} at {wanted_ns}: {error}")
            yield image
