"""The IMU of a bag: one `Imu` topic, one for each sensor, or PX4's `SensorCombined`."""

from itertools import islice
from pathlib import Path

import numpy as np
from rosbags.highlevel import AnyReader

from flock_slam.model.errors import RecordingError
from flock_slam.recordings.formats import topics
from flock_slam.recordings.formats.bag_files import Message, imu_row, messages, stamp_in, types_of
from flock_slam.recordings.formats.imu import ImuRows, Vector, is_blank, px4_reading

_GLANCE = 50  # messages that show which sensors a topic holds


def halves_of(bag: AnyReader) -> dict[str, str]:
    """The topics that hold only a "gyro" or only an "accelerometer", told by their values."""
    halves = {}
    for topic in (topic for topic, kind in types_of(bag).items() if kind == topics.IMU):
        first = islice(messages(bag, [topic]), _GLANCE)
        rows = [imu_row(bag.deserialize(each.data, each.kind)) for each in first]
        if all(is_blank(row[3:]) for row in rows):
            halves[topic] = "gyro"
        elif all(is_blank(row[:3]) for row in rows):
            halves[topic] = "accelerometer"
    # A simulated gyro at rest reads zero too; then no topic holds the gyro alone.
    return halves if "gyro" in halves.values() else {}


class ImuTopics:
    """Give it each message of `gyro_topic` and `accel_topic`, which may be one topic."""

    def __init__(self, path: Path, gyro_topic: str, accel_topic: str) -> None:
        self.names = list(dict.fromkeys((gyro_topic, accel_topic)))
        self._source = f"{path}, {' and '.join(self.names)}"
        self._gyro: list[tuple[int, Vector]] = []
        self._accel: list[tuple[int, Vector]] = []

    def add(self, bag: AnyReader, message: Message) -> None:
        body = bag.deserialize(message.data, message.kind)
        if message.kind == topics.PX4_IMU:
            gyro_ns, gyro, accel_ns, accel = px4_reading(body)
        else:
            gyro_ns = accel_ns = stamp_in(bag, message)
            row = imu_row(body)
            gyro, accel = row[:3], row[3:]
        if message.topic == self.names[0]:
            self._gyro.append((gyro_ns, gyro))
        is_held = len(self.names) == 1 and accel_ns != gyro_ns and self._accel[-1:]
        if message.topic == self.names[-1] and not (is_held and self._accel[-1][0] == accel_ns):
            self._accel.append((accel_ns, accel))

    def rows(self) -> ImuRows:
        if not (self._gyro and self._accel):
            raise RecordingError(f"{self._source} holds no samples")
        gyro_ns, gyro = map(np.array, zip(*self._gyro, strict=True))
        accel_ns, accel = map(np.array, zip(*self._accel, strict=True))
        own_ns = None if np.array_equal(gyro_ns, accel_ns) else accel_ns
        return ImuRows(gyro_ns, gyro, accel, self._source, own_ns)
