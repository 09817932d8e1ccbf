"""A flight out of a bag's topics."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from flock_slam.model.errors import CalibrationError, RecordingError, SettingsError
from flock_slam.model.samples import Trajectory
from flock_slam.recordings.calibration.files import Calibration, read_calibration
from flock_slam.recordings.formats import topics
from flock_slam.recordings.formats.bag_files import (
    header_stamp_ns,
    messages,
    opened,
    pose_row,
    types_of,
)
from flock_slam.recordings.formats.bag_images import ImageTopic
from flock_slam.recordings.formats.bag_imu import ImuTopics, halves_of
from flock_slam.recordings.formats.bag_rig import BagRig
from flock_slam.recordings.formats.streams import assembled, optional_truth
from flock_slam.recordings.formats.topic_rig import rig_on_topics, with_mount
from flock_slam.recordings.recording import Holdings, Recording, check_cameras
from flock_slam.recordings.tum import trajectory_of


def read_bag(
    path: Path,
    calibration_files: Sequence[Path],
    use_imu: bool = True,
    index: int = 0,
    image_topic: str | None = None,
    imu_topic: str | None = None,
    cameras: int = 1,
) -> Recording:
    """One pass over the bag gives the IMU, the truth and the images' stamps.

    A KITTI bag is read without its IMU, unless the calibration puts the camera on one.
    `index` picks a camera of the calibration's chain. The topics replace those that it names;
    `image_topic` may give each camera's, with commas between.
    """
    warnings: list[str] = []
    given = [each.strip() for each in (image_topic or "").split(",")]
    calibration = read_calibration(calibration_files).chained(cameras)
    calibration = calibration.for_camera(index) if index else calibration.for_topic(given[0])
    if index and not (given[0] or calibration.camera_topic):
        raise CalibrationError(
            f"{path}: no calibration names the topic of cam{index}; give a camera chain with its "
            "rostopic"
        )
    with opened(path) as bag:
        types, own = types_of(bag), BagRig(path, bag)
        held = _camera_topics(path, types, calibration, given, cameras, warnings)
        topic, used = held[0], held[:cameras]
        if index and warnings:  # another camera's images must not stand in
            raise RecordingError(f"{path} has no {calibration.camera_topic}; choose another camera")
        imu = None
        if use_imu and (calibration.has_mount or not topics.is_kitti(topic)):
            named, insist = imu_topic or calibration.imu_topic, bool(imu_topic)
            pair = topics.imu_topics(types, halves_of(bag), named, str(path), warnings, insist)
            imu = ImuTopics(path, *pair)
        if imu:
            calibration = with_mount(calibration, own, imu.names[0], topic)
        if imu and not calibration.files:
            raise CalibrationError(
                f"{path}: a bag carries no camera-IMU calibration unless /tf_static joins the two; "
                "give Kalibr's camera chain and IMU files with --calibration"
            )
        info = None if calibration.describes(topic) else own.info(topic)
        rig = rig_on_topics(calibration, own, used, imu is not None, warnings)
        images, imu_names = {t: ImageTopic(path, t) for t in used}, imu.names if imu else []
        truth_topic = topics.truth_topic(types, [*imu_names, topic][0])
        truth_ns, truth_rows = [], []
        for message in messages(bag, [*used, truth_topic, *imu_names]):
            if message.topic == truth_topic:
                truth_ns.append(header_stamp_ns(message.data, bag.is2))
                truth_rows.append(pose_row(bag.deserialize(message.data, message.kind)))
            elif message.topic in images:
                images[message.topic].add(bag, message)
            elif imu:
                imu.add(bag, message)

    truth, source = None, f"{path}, {truth_topic}"
    if truth_rows:
        truth = optional_truth(lambda: _truth(truth_ns, truth_rows, source, warnings), warnings)
    if not imu:
        truth = calibration.camera_truth(truth, rig.cameras[0].camera)
    first, *others = (each.rows() for each in images.values())
    found = assembled(path, rig, first, imu.rows() if imu else None, truth, warnings, others)
    depth = any(topics.is_depth(t) and kind in topics.CAMERAS for t, kind in types.items())
    holds = Holdings(len(set(held)), depth, tuple(used))
    return replace(found, cropped=info is not None and bool(info.roi.width), holds=holds)


def _camera_topics(
    path: Path,
    types: Mapping[str, str],
    calibration: Calibration,
    given: list[str],
    cameras: int,
    warnings: list[str],
) -> list[str]:
    """Those of all the cameras that could be used, in order."""
    if len(given) > cameras:
        raise SettingsError(f"--image-topic names {len(given)} cameras; add --cameras {len(given)}")
    named = given[0] or calibration.camera_topic or (cameras > 1 and topics.left_of_pair(types))
    first = topics.camera_topic(types, named or None, str(path), warnings, bool(given[0]))
    further: list[str | None] = [*given[1:]]
    for index in range(len(given), max([cameras, *map(len, calibration.chains)])):
        name = calibration.topic_of(index)
        base = topics.base_topic(name or "").strip("/")
        is_there = any(topics.base_topic(each).strip("/") == base for each in types)
        further.append(base if is_there else None)
    held = topics.camera_topics(types, first, further, str(path))
    if len(set(map(topics.base_topic, held[:cameras]))) < len(held[:cameras]):
        raise SettingsError(f"{path}: {', '.join(held[:cameras])} names one camera twice")
    if len(held) < cameras and (left := topics.other_cameras(types, held)):
        if len(held) + len(left) == cameras and len(left) == 1:
            return held + left
        if len(held) + len(left) >= cameras:
            raise RecordingError(
                f"{path}: no camera evidently follows {held[-1]}; name them in order, as in "
                f"--image-topic {','.join([*held, *left][:cameras])}"
            )
        held += left
    check_cameras(path, cameras, len(held), f"its images are on {', '.join(held)}")
    return held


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


def _truth(
    stamps_ns: list[int], rows: list[tuple[float, ...]], source: str, warnings: list[str]
) -> Trajectory:
    numbers = np.array(rows)
    return trajectory_of(np.array(stamps_ns), numbers[:, :3], numbers[:, 3:], source, warnings)
