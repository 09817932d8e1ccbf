"""The streams in a recording as they are, whether or not they would make a run."""

from collections import defaultdict
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from rosbags.highlevel import AnyReader, AnyReaderError

from flock_slam.geometry.arrays import Array
from flock_slam.model.errors import FlockError
from flock_slam.model.samples import NS_PER_S, ImuSamples
from flock_slam.recordings.calibration.cameras import camera_from_info
from flock_slam.recordings.formats import topics
from flock_slam.recordings.formats.bag_files import (
    Message,
    imu_row,
    messages,
    opened,
    stamp_in,
    types_of,
)
from flock_slam.recordings.formats.bag_storage import is_bag
from flock_slam.recordings.formats.euroc import (
    euroc_root,
    read_euroc_truth,
    read_image_list,
    read_imu,
)
from flock_slam.recordings.formats.image_files import read_image
from flock_slam.recordings.formats.images import decode_message
from flock_slam.recordings.formats.imu import px4_reading
from flock_slam.recordings.formats.kitti import (
    cameras_from,
    kitti_images,
    read_kitti_image_list,
    read_kitti_truth,
)
from flock_slam.recordings.formats.video import codec_of
from flock_slam.recordings.recording import Recording
from flock_slam.recordings.validation.imu_faults import acceleration_unit, forces

_STAMPED = (*topics.CAMERAS, *topics.IMUS, topics.CAMERA_INFO)


@dataclass(frozen=True)
class Stream:
    """A topic, or a sensor's folder. Its stamps increase, and may repeat."""

    name: str
    kind: str
    stamps_ns: Array
    notes: list[str]

    @property
    def duration_s(self) -> float:
        return float(np.ptp(self.stamps_ns)) / NS_PER_S if len(self.stamps_ns) else 0.0

    @property
    def rate_hz(self) -> float | None:
        return (len(self.stamps_ns) - 1) / self.duration_s if self.duration_s else None

    @property
    def longest_gap_s(self) -> float | None:
        return float(np.diff(self.stamps_ns).max()) / NS_PER_S if self.duration_s else None


def survey(path: Path) -> list[Stream]:
    """Those of a bag, or of a EuRoC or KITTI folder, which may hold more than a run takes."""
    if root := euroc_root(path):
        return _folder_streams(root)
    if images := kitti_images(path):
        return _kitti_streams(images)
    return _bag_streams(path) if is_bag(path) else []


def streams_of(recording: Recording) -> list[Stream]:
    """Those that a run would take."""
    names = [f"cam{i}" for i in range(recording.cameras)] if recording.others else ["camera"]
    streams = [
        Stream(name, "images", x.stamps_ns, [])
        for name, x in zip(names, recording.footage, strict=True)
    ]
    if recording.depth is not None:
        streams.append(Stream("depth", "images", recording.depth.depth.stamps_ns, []))
    if recording.rig.has_imu:
        streams.append(Stream("imu", "IMU", recording.imu.stamps_ns, _imu_notes(recording.imu)))
    if recording.truth is not None:
        streams.append(Stream("truth", "poses", recording.truth.stamps_ns, []))
    return streams


def _folder_streams(root: Path) -> list[Stream]:
    """A table that cannot be read is left out: opening the recording says what is wrong."""
    streams = []
    for camera in [*sorted(root.glob("cam[0-9]")), *root.glob("depth0")]:
        with suppress(FlockError):
            files = read_image_list(camera / "data.csv", [])
            paths = {stamp_ns: camera / "data" / name for stamp_ns, name in files.items()}
            streams.append(_image_stream(camera.name, paths))
    with suppress(FlockError):
        imu = read_imu(root / "imu0/data.csv", [])
        streams.append(Stream("imu0", "IMU", imu.stamps_ns, _imu_notes(imu)))
    with suppress(FlockError):
        if truth := read_euroc_truth(root, []):
            streams.append(Stream("truth", "poses", truth.stamps_ns, []))
    return streams


def _kitti_streams(images: Path) -> list[Stream]:
    streams = []
    with suppress(FlockError):
        for folder in cameras_from(images, images, 1):
            streams.append(_image_stream(folder.name, read_kitti_image_list(folder, [])))
        if truth := read_kitti_truth(images, []):
            streams.append(Stream("truth", "poses", truth.stamps_ns, []))
    return streams


def _image_stream(name: str, files: dict[int, Path]) -> Stream:
    first = next(iter(files.values()))
    image = read_image(first)
    note = str(image) if isinstance(image, FlockError) else _size(image, first.suffix[1:])
    return Stream(name, "images", np.array(list(files)), [note])


def _bag_streams(path: Path) -> list[Stream]:
    times_ns: dict[str, list[tuple[int, int]]] = defaultdict(list)  # stamped, and recorded
    imu_rows: dict[str, list[tuple[float, ...]]] = defaultdict(list)
    notes: dict[str, list[str]] = {}
    with opened(path) as bag:
        types = types_of(bag)
        for message in messages(bag, types):
            topic, kind, recorded_ns, data = message
            stamp_ns = stamp_in(bag, message) if kind in _STAMPED else recorded_ns
            times_ns[topic].append((stamp_ns, recorded_ns))
            if topic not in notes:
                notes[topic] = _notes_on_first(bag, message)
            if kind == topics.IMU:
                imu_rows[topic].append(imu_row(bag.deserialize(data, kind)))
            elif kind == topics.PX4_IMU:
                _, gyro, _, accel = px4_reading(bag.deserialize(data, kind))
                imu_rows[topic].append(gyro + accel)
    streams = []
    for topic in sorted(times_ns):
        stamps_ns, recorded_ns = np.array(times_ns[topic]).T
        if (zeros := int((stamps_ns == 0).sum())) and types[topic] in _STAMPED:
            notes[topic].append(f"header stamps are zero in {zeros}, so times are the recorder's")
            stamps_ns = recorded_ns
        if topic in imu_rows:
            rows = np.array(imu_rows[topic])
            imu = ImuSamples(stamps_ns, rows[:, :3], rows[:, 3:])[np.argsort(stamps_ns)]
            notes[topic] += _imu_notes(imu[np.isfinite(imu.gyro + imu.accel).all(axis=1)])
        streams.append(Stream(topic, types[topic].split("/")[-1], np.sort(stamps_ns), notes[topic]))
    return streams


def _notes_on_first(bag: AnyReader, message: Message) -> list[str]:
    if message.kind not in _STAMPED or message.kind in topics.IMUS:
        return []
    try:
        body: Any = bag.deserialize(message.data, message.kind)
        if message.kind == topics.CAMERA_INFO:
            camera = camera_from_info(body, message.topic.rpartition("/")[0])
            return [f"{camera.width}x{camera.height} {camera.model}, focal length {camera.fx:.1f}"]
        if codec := codec_of(body):
            return [f"{codec} video"]
        form = body.encoding if message.kind == topics.IMAGE else body.format
        if topics.is_depth(message.topic + " " + form):
            return [f"depth as {form}"]
        return [_size(decode_message(body), form)]
    except (FlockError, AnyReaderError) as error:
        return [str(error)]


def _size(image: Array, form: str) -> str:
    return f"{image.shape[1]}x{image.shape[0]} {form}"


def _imu_notes(imu: ImuSamples) -> list[str]:
    if not len(imu):
        return ["no sample holds valid numbers"]
    if not imu.accel.any():
        return [f"gyro alone, up to {np.quantile(np.linalg.norm(imu.gyro, axis=1), 0.99):.2f}"]
    force, unit = float(np.median(forces(imu))), acceleration_unit(imu)
    meaning = unit or ("(gravity removed?)" if force < 5 else "(unknown unit)")
    peak = np.quantile(np.linalg.norm(imu.gyro, axis=1), 0.99)
    return [f"acceleration typically {force:.2f} {meaning}", f"gyro up to {peak:.2f}"]
