"""Flights written as ROS 1 or ROS 2 bags, with no ROS."""

import heapq
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
from rosbags import rosbag1, rosbag2
from rosbags.typesys import Stores, get_typestore

from flock_slam.geometry.camera import Camera
from flock_slam.model.errors import RecordingError
from flock_slam.model.samples import NS_PER_S, Frame, ImuSamples, Trajectory
from flock_slam.recordings.calibration.cameras import ros_distortion
from flock_slam.recordings.formats.images import encode
from flock_slam.recordings.formats.topics import CAMERA_INFO, COMPRESSED_IMAGE, IMAGE, IMU, POSE
from flock_slam.recordings.tum import quaternions_of

STORAGES = ("ros1", "sqlite3", "mcap")

_Entry = tuple[int, str, Any]  # stamp, topic, message


def write_bag(
    path: Path,
    imu: ImuSamples,
    frames: Iterable[Frame],
    truth: Trajectory | None = None,
    storage: str = "mcap",
    camera_topic: str = "/cam0/image_raw",
    imu_topic: str = "/imu0",
    truth_topic: str = "/ground_truth",
    camera: Camera | None = None,
    image_format: str | None = None,
    others: Mapping[str, Camera | None] | None = None,
) -> None:
    """Write a new bag: a `.bag` file for the storage "ros1", otherwise a folder.

    With `camera`, a CameraInfo goes beside each image. With an `image_format` of "png" or "jpg",
    images go compressed on `camera_topic`/compressed. `others` are the further cameras, by topic.
    """
    path, is_ros1 = Path(path), storage == "ros1"
    if storage not in STORAGES:
        raise RecordingError(f"unknown bag storage {storage!r}; choose {', '.join(STORAGES)}")
    if is_ros1 != (path.suffix == ".bag"):
        raise RecordingError(f"{path}: a ROS 1 bag's name ends in .bag, and a ROS 2 bag's does not")
    if path.exists():
        raise RecordingError(f"{path} exists already; remove it or choose another name")
    path.parent.mkdir(parents=True, exist_ok=True)
    make = _Messages(is_ros1)
    cameras = {camera_topic: camera, **(others or {})}
    streams = [make.imu(imu, imu_topic), make.images(frames, cameras, image_format)]
    if truth is not None:
        streams.append(make.poses(truth, truth_topic))
    serialise = make.store.serialize_ros1 if is_ros1 else make.store.serialize_cdr
    writer: rosbag1.Writer | rosbag2.Writer = (
        rosbag1.Writer(path)
        if is_ros1
        else rosbag2.Writer(path, version=8, storage_plugin=rosbag2.StoragePlugin[storage.upper()])
    )
    connections = {}
    with writer:
        for stamp_ns, topic, message in heapq.merge(*streams, key=lambda entry: entry[0]):
            kind = message.__msgtype__
            if topic not in connections:
                connections[topic] = writer.add_connection(topic, kind, typestore=make.store)
            writer.write(connections[topic], stamp_ns, serialise(message, kind))


class _Messages:
    """Messages of either ROS; their fields come in the same order."""

    def __init__(self, is_ros1: bool) -> None:
        self.store = get_typestore(Stores.ROS1_NOETIC if is_ros1 else Stores.ROS2_HUMBLE)
        self._sequence = (0,) if is_ros1 else ()

    def imu(self, imu: ImuSamples, topic: str) -> Iterator[_Entry]:
        unknown, absent = np.zeros(9), np.array([-1.0, *[0.0] * 8])
        no_orientation = self._new("geometry_msgs/msg/Quaternion", 0.0, 0.0, 0.0, 1.0), absent
        for stamp_ns, *vectors in zip(imu.stamps_ns.tolist(), imu.gyro, imu.accel, strict=True):
            gyro, accel = (self._new("geometry_msgs/msg/Vector3", *each) for each in vectors)
            fields = *no_orientation, gyro, unknown, accel, unknown
            yield stamp_ns, topic, self._stamped(IMU, stamp_ns, "imu", *fields)

    def poses(self, truth: Trajectory, topic: str) -> Iterator[_Entry]:
        rows = truth.stamps_ns.tolist(), truth.positions, quaternions_of(truth.poses)
        for stamp_ns, position, quaternion in zip(*rows, strict=True):
            pose = self._new(
                "geometry_msgs/msg/Pose",
                self._new("geometry_msgs/msg/Point", *position),
                self._new("geometry_msgs/msg/Quaternion", *quaternion),
            )
            yield stamp_ns, topic, self._stamped(POSE, stamp_ns, "world", pose)

    def images(
        self, frames: Iterable[Frame], cameras: Mapping[str, Camera | None], form: str | None
    ) -> Iterator[_Entry]:
        for frame in frames:
            stamp_ns, images = (
                frame.stamp_ns,
                zip(cameras, (frame.image, *frame.others), strict=False),
            )
            for index, (topic, image) in enumerate(images):
                if image is None:
                    continue
                (height, width), name = image.shape, f"cam{index}"
                if (camera := cameras[topic]) is not None:
                    beside = f"{topic.rpartition('/')[0]}/camera_info"
                    yield stamp_ns, beside, self._info(camera, stamp_ns, name)
                if form is None:
                    fields = height, width, "mono8", 0, width, image.ravel()
                    yield stamp_ns, topic, self._stamped(IMAGE, stamp_ns, name, *fields)
                else:
                    packed = (
                        form.replace("jpg", "jpeg"),
                        np.frombuffer(encode(image, form), np.uint8),
                    )
                    message = self._stamped(COMPRESSED_IMAGE, stamp_ns, name, *packed)
                    yield stamp_ns, f"{topic}/compressed", message

    def _info(self, camera: Camera, stamp_ns: int, frame_id: str) -> Any:
        model, coefficients = ros_distortion(camera)
        D = np.array(coefficients)
        P = np.array([[camera.fx, 0, camera.cx, 0], [0, camera.fy, camera.cy, 0], [0, 0, 1.0, 0]])
        whole = self._new("sensor_msgs/msg/RegionOfInterest", 0, 0, 0, 0, False)
        matrices = D, P[:, :3].ravel(), np.eye(3).ravel(), P.ravel()
        fields = camera.height, camera.width, model, *matrices, 0, 0, whole
        return self._stamped(CAMERA_INFO, stamp_ns, frame_id, *fields)

    def _stamped(self, kind: str, stamp_ns: int, frame_id: str, *fields: Any) -> Any:
        time = self._new("builtin_interfaces/msg/Time", *divmod(stamp_ns, NS_PER_S))
        header = self._new("std_msgs/msg/Header", *self._sequence, time, frame_id)
        return self._new(kind, header, *fields)

    def _new(self, kind: str, *fields: Any) -> Any:
        return self.store.types[kind](*fields)
