"""A flight out of a bag's topics."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from rosbags.highlevel import AnyReader

from flock_slam.model.errors import CalibrationError, RecordingError
from flock_slam.model.rig import Rig
from flock_slam.model.samples import Trajectory
from flock_slam.recordings.calibration.cameras import camera_from_info
from flock_slam.recordings.calibration.files import read_calibration
from flock_slam.recordings.formats import topics
from flock_slam.recordings.formats.bag_files import header_stamp_ns, messages, opened, types_of, xyz
from flock_slam.recordings.formats.bag_images import ImageTopic
from flock_slam.recordings.formats.bag_imu import ImuTopics, halves_of
from flock_slam.recordings.formats.streams import assembled, optional_truth
from flock_slam.recordings.recording import Recording
from flock_slam.recordings.tum import trajectory_of


def read_bag(
    path: Path,
    calibration_files: Sequence[Path],
    use_imu: bool = True,
    index: int = 0,
    image_topic: str | None = None,
    imu_topic: str | None = None,
) -> Recording:
    """One pass over the bag gives the IMU, the truth and the images' stamps.

    A KITTI bag is read without its IMU, unless the calibration puts the camera on one.
    `index` picks a camera of the calibration's chain. The topics replace those that it names.
    """
    warnings: list[str] = []
    calibration = read_calibration(calibration_files)
    calibration = calibration.for_camera(index) if index else calibration.for_topic(image_topic)
    if index and not (image_topic or calibration.camera_topic):
        raise CalibrationError(
            f"{path}: no calibration names the topic of cam{index}; give a camera chain with its "
            "rostopic"
        )
    with opened(path) as bag:
        types, named = types_of(bag), image_topic or calibration.camera_topic
        topic = topics.camera_topic(types, named, str(path), warnings, bool(image_topic))
        if index and warnings:  # another camera's images must not stand in
            raise RecordingError(f"{path} has no {calibration.camera_topic}; choose another camera")
        imu = None
        if use_imu and (calibration.has_mount or not topics.is_kitti(topic)):
            named, insist = imu_topic or calibration.imu_topic, bool(imu_topic)
            pair = topics.imu_topics(types, halves_of(bag), named, str(path), warnings, insist)
            imu = ImuTopics(path, *pair)
        if imu and not calibration_files:
            raise CalibrationError(
                f"{path}: a bag carries no camera-IMU calibration; give Kalibr's camera chain "
                "and IMU files with --calibration"
            )
        info = None if calibration.describes(topic) else _first_info(bag, topic)
        camera = None if info is None else camera_from_info(info, topic)
        if imu:
            rig = calibration.rig(camera, warnings, topic)
        else:
            rig = Rig.camera_only(calibration.camera(camera, topic, warnings))
        images, imu_names = ImageTopic(path, topic), imu.names if imu else []
        truth_topic = topics.truth_topic(types, [*imu_names, topic][0])
        truth_ns, truth_rows = [], []
        for message in messages(bag, [topic, truth_topic, *imu_names]):
            if message.topic == truth_topic:
                truth_ns.append(header_stamp_ns(message.data, bag.is2))
                truth_rows.append(pose_row(bag.deserialize(message.data, message.kind)))
            else:
                (imu if imu and message.topic != topic else images).add(bag, message)

    truth, source = None, f"{path}, {truth_topic}"
    if truth_rows:
        truth = optional_truth(lambda: _truth(truth_ns, truth_rows, source, warnings), warnings)
    if not imu:
        truth = calibration.camera_truth(truth, rig.cameras[0].camera)
    found = assembled(path, rig, images.rows(), imu.rows() if imu else None, truth, warnings)
    return replace(found, cropped=info is not None and bool(info.roi.width))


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


def _first_info(bag: AnyReader, camera_topic: str) -> Any:
    topic = topics.info_topic(types_of(bag), camera_topic)
    if topic is None:
        return None
    _, kind, _, data = next(messages(bag, [topic]))
    return bag.deserialize(data, kind)
