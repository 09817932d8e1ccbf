"""A flight out of a bag's topics."""

from collections.abc import Callable, Generator, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from rosbags.highlevel import AnyReader, AnyReaderError

from flock_slam.geometry.arrays import Array
from flock_slam.geometry.camera import Camera
from flock_slam.model.errors import CalibrationError, RecordingError
from flock_slam.model.rig import Rig
from flock_slam.model.samples import NS_PER_S, ImuSamples, Trajectory
from flock_slam.recordings import topics
from flock_slam.recordings.bag_files import (
    Message,
    header_stamp_ns,
    imu_row,
    messages,
    opened,
    types_of,
    xyz,
)
from flock_slam.recordings.calibration import read_calibration
from flock_slam.recordings.calibration_values import camera_from_info
from flock_slam.recordings.images import decode_message
from flock_slam.recordings.recording import Recording, imu_of
from flock_slam.recordings.stamps import increasing
from flock_slam.recordings.tum import trajectory_of

_MOST_HELD_IMAGES = 100  # images are put in order by holding the early ones back
_SEEK_NS = NS_PER_S // 2  # a longer stretch of unwanted images is jumped, not read


def read_bag(
    path: Path, calibration_files: Sequence[Path], use_imu: bool = True, index: int = 0
) -> Recording:
    """One pass over the bag gives the IMU, the truth and the images' stamps.

    A KITTI bag is read without its IMU, unless the calibration mounts the camera on one.
    `index` picks a camera of the calibration's chain.
    """
    warnings: list[str] = []
    calibration = read_calibration(calibration_files).for_camera(index)
    if index and not calibration.camera_topic:
        raise CalibrationError(
            f"{path}: no calibration names the topic of cam{index}; give a camera chain with its "
            "rostopic"
        )
    with opened(path) as bag:
        types = types_of(bag)
        camera_topic = topics.camera_topic(types, calibration.camera_topic, str(path), warnings)
        if index and warnings:  # another camera's images must not stand in
            raise RecordingError(f"{path} has no {calibration.camera_topic}; choose another camera")
        imu_topic = None
        if use_imu and (calibration.has_mount or not topics.is_kitti(camera_topic)):
            imu_topic = topics.imu_topic(types, calibration.imu_topic, str(path), warnings)
        if imu_topic and not calibration_files:
            raise CalibrationError(
                f"{path}: a bag carries no camera-IMU calibration; give Kalibr's camera chain "
                "and IMU files with --calibration"
            )
        camera = None if calibration.has_intrinsics else _camera_in(bag, camera_topic)
        if imu_topic:
            rig = calibration.rig(camera, warnings, camera_topic)
        else:
            rig = Rig.camera_only(calibration.camera(camera, camera_topic))
        truth_topic = topics.truth_topic(types, imu_topic or camera_topic)
        stamps: dict[str | None, list[int]] = {imu_topic: [], camera_topic: [], truth_topic: []}
        imu_rows, truth_rows = [], []
        recorded_ns: dict[int, int] = {}  # of the image at each stamp
        for topic, kind, at_ns, data in messages(bag, stamps):
            stamps[topic].append(header_stamp_ns(data, bag.is2))
            if topic == imu_topic:
                imu_rows.append(imu_row(bag.deserialize(data, kind)))
            elif topic == truth_topic:
                truth_rows.append(pose_row(bag.deserialize(data, kind)))
            else:
                recorded_ns.setdefault(stamps[topic][-1], at_ns)

    imu, source = ImuSamples.join([]), f"{path}, {imu_topic}"
    if imu_topic:
        imu = imu_of(np.array(stamps[imu_topic]), np.array(imu_rows), source, warnings)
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
    if not imu_topic:
        truth = calibration.camera_truth(truth, rig.cameras[0].camera)
    read_images = partial(read_stamped, path, camera_topic, recorded_ns)
    return Recording(path, rig, imu, image_stamps_ns[order], truth, read_images, warnings)


def read_bag_truth(path: Path, warnings: list[str]) -> Trajectory | None:
    """The truth alone, which needs no calibration."""
    with opened(path) as bag:
        types = types_of(bag)
        imu = next((topic for topic, kind in types.items() if kind == topics.IMU), "")
        topic = topics.truth_topic(types, imu)
        if topic is None:
            return None
        stamps_ns, rows = [], []
        for _, kind, _, data in messages(bag, [topic]):
            stamps_ns.append(header_stamp_ns(data, bag.is2))
            rows.append(pose_row(bag.deserialize(data, kind)))
    return _truth(stamps_ns, rows, f"{path}, {topic}", warnings)


def pose_row(message: Any) -> tuple[float, ...]:
    if hasattr(message, "transform"):
        position, rotation = message.transform.translation, message.transform.rotation
    else:
        pose = getattr(message.pose, "pose", message.pose)
        position, rotation = pose.position, pose.orientation
    return *xyz(position), *xyz(rotation), rotation.w


def _truth(
    stamps_ns: list[int], rows: list[tuple[float, ...]], source: str, warnings: list[str]
) -> Trajectory:
    numbers = np.array(rows)
    return trajectory_of(np.array(stamps_ns), numbers[:, :3], numbers[:, 3:], source, warnings)


def _camera_in(bag: AnyReader, camera_topic: str) -> Camera | None:
    topic = topics.info_topic(types_of(bag), camera_topic)
    if topic is None:
        return None
    _, kind, _, data = next(messages(bag, [topic]))
    return camera_from_info(bag.deserialize(data, kind), camera_topic)


def read_stamped(
    path: Path,
    topic: str,
    recorded_ns: dict[int, int],
    stamps_ns: Array,
    decode: Callable[[Any], Array] = decode_message,
) -> Generator[Array | RecordingError, None, None]:
    """The images with these distinct stamps, each recorded at `recorded_ns` of its stamp."""
    unread = set(stamps_ns.tolist())
    held: dict[int, Message] = {}
    with opened(path) as bag:
        for run in np.split(stamps_ns, 1 + np.flatnonzero(np.diff(stamps_ns) > _SEEK_NS)):
            times_ns = [recorded_ns[stamp_ns] for stamp_ns in run.tolist()]
            found = messages(bag, [topic], min(times_ns, default=0), max(times_ns, default=0) + 1)
            for wanted_ns in run.tolist():
                while wanted_ns not in held:
                    message = next(found)
                    if (stamp_ns := header_stamp_ns(message.data, bag.is2)) in unread:
                        unread.remove(stamp_ns)
                        held[stamp_ns] = message
                _, kind, _, data = held.pop(wanted_ns)
                try:
                    image: Array | RecordingError = decode(bag.deserialize(data, kind))
                except (RecordingError, AnyReaderError) as error:
                    image = RecordingError(f"{topic} at {wanted_ns}: {error}")
                yield image
