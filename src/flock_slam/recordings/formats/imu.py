"""IMU samples out of tables and messages, also where gyro and accelerometer come apart."""

from collections import deque
from dataclasses import dataclass, replace
from math import isfinite, nan
from pathlib import Path
from typing import Any

import numpy as np

from flock_slam.geometry.arrays import Array
from flock_slam.model.errors import RecordingError
from flock_slam.model.samples import NS_PER_S, ImuSamples
from flock_slam.recordings.clock.timeline import Timeline
from flock_slam.recordings.recording import imu_of
from flock_slam.recordings.stamps import increasing
from flock_slam.recordings.table import read_table

Vector = tuple[float, ...]

_TITLES = [
    rf"^({names})\w*?[_. ]?{axis}\b"
    for names in ("w|g|omega|rotation_?rate|.*ang(ular)?_?(vel|rate)", r"a(?!ng)|.*lin(ear)?_?acc")
    for axis in "xyz"
]
_PX4_INVALID = 2**31 - 1  # as an accelerometer's relative stamp: it has no value
_FASTER = 1.2  # the accelerometer's stamps are used only if it is this much faster than the gyro
_LONGEST_BRIDGE_NS = NS_PER_S // 4  # a longer gap in one sensor is a gap in both
_RATE_SAMPLES = 16  # of each live sensor, to tell which is the faster
_MOST_WAITING = 4000


@dataclass(frozen=True)
class ImuRows:
    """Samples in the file's order. `accel_stamps_ns` is for an accelerometer with its own rows."""

    stamps_ns: Array
    gyro: Array
    accel: Array
    source: str
    accel_stamps_ns: Array | None = None

    def restamped(self, timeline: Timeline) -> "ImuRows":
        own_ns = self.stamps_ns if self.accel_stamps_ns is None else self.accel_stamps_ns
        turns, forces = timeline.kept(self.stamps_ns), timeline.kept(own_ns)
        return replace(
            self,
            stamps_ns=timeline.restamped(self.stamps_ns)[turns],
            gyro=self.gyro[turns],
            accel=self.accel[forces],
            accel_stamps_ns=None
            if own_ns is self.stamps_ns
            else timeline.restamped(own_ns)[forces],
        )

    def samples(self, warnings: list[str]) -> ImuSamples:
        """The sound ones in order of time. The slower of two sensors is interpolated."""
        if self.accel_stamps_ns is None:
            return imu_of(self.stamps_ns, np.hstack([self.gyro, self.accel]), self.source, warnings)
        sensors = []
        for stamps_ns, values in ((self.stamps_ns, self.gyro), (self.accel_stamps_ns, self.accel)):
            kept = increasing(stamps_ns, np.isfinite(values.sum(axis=1)), self.source, warnings)
            sensors.append((stamps_ns[kept], values[kept]))
        (gyro_ns, gyro), (accel_ns, accel) = sensors
        at_ns = accel_ns if len(accel_ns) > _FASTER * len(gyro_ns) else gyro_ns
        at_ns = at_ns[_bridged(gyro_ns, at_ns) & _bridged(accel_ns, at_ns)]
        if len(at_ns) < 2:
            raise RecordingError(
                f"{self.source}: the gyro's and the accelerometer's stamps do not overlap; stamp "
                "both by one clock"
            )
        return ImuSamples(at_ns, _at(gyro_ns, gyro, at_ns), _at(accel_ns, accel, at_ns))


def read_imu_rows(path: Path, unit_ns: int = 1) -> ImuRows:
    """A table of a stamp, the gyro and the accelerometer, or of those in its header's order."""
    table = read_table(path, _TITLES, "stamp, gyro x y z, acceleration x y z", unit_ns)
    numbers = table.numbers()
    return ImuRows(table.stamps_ns, numbers[:, :3], numbers[:, 3:], str(path))


def read_split_imu_rows(gyro: Path, accel: Path) -> ImuRows:
    """A table of a stamp and x, y, z for each sensor, as phones log them."""
    titles = [rf"(^|[^a-z]|^[agw]|gyro|acc|accel){axis}([^a-z]|$)" for axis in "xyz"]
    turns, forces = (read_table(path, titles, "stamp x y z", 1) for path in (gyro, accel))
    source = f"{gyro} and {accel.name}"
    return ImuRows(turns.stamps_ns, turns.numbers(), forces.numbers(), source, forces.stamps_ns)


def px4_reading(message: Any) -> tuple[int, Vector, int, Vector]:
    """The stamp and values of a `SensorCombined`'s gyro, then those of its accelerometer."""
    stamp_us = int(message.timestamp)
    relative_us = int(getattr(message, "accelerometer_timestamp_relative", 0))
    gyro, accel = tuple(map(float, message.gyro_rad)), tuple(map(float, message.accelerometer_m_s2))
    if relative_us == _PX4_INVALID:
        relative_us, accel = 0, (nan,) * 3
    return 1000 * stamp_us, gyro, 1000 * (stamp_us + relative_us), accel


def is_blank(values: Vector) -> bool:
    """Whether a driver left this half of an `Imu` message unfilled."""
    return not any(value and isfinite(value) for value in values)


class ImuMerger:
    """Joins a gyro's and an accelerometer's samples as they arrive, as `ImuRows` does a file's."""

    def __init__(self) -> None:
        self._held: list[deque[tuple[int, Vector]]] = [deque(maxlen=_MOST_WAITING) for _ in "ga"]
        self._lead: int | None = None  # the sensor at whose stamps samples are given

    def add_gyro(self, stamp_ns: int, values: Vector) -> list[tuple[int, Vector]]:
        """The samples, each a stamp and six values, that this one completes."""
        return self._add(0, stamp_ns, values)

    def add_accel(self, stamp_ns: int, values: Vector) -> list[tuple[int, Vector]]:
        return self._add(1, stamp_ns, values)

    def _add(self, sensor: int, stamp_ns: int, values: Vector) -> list[tuple[int, Vector]]:
        held = self._held[sensor]
        if held and stamp_ns < held[-1][0] - _LONGEST_BRIDGE_NS:  # the clock went back
            for each in self._held:
                each.clear()
        if isfinite(sum(values)) and not (held and stamp_ns <= held[-1][0]):
            held.append((stamp_ns, values))
        if self._lead is None:
            if min(map(len, self._held)) < _RATE_SAMPLES:
                return []
            gyro_ns, accel_ns = (
                (each[-1][0] - each[0][0]) / (len(each) - 1) for each in self._held
            )
            self._lead = int(gyro_ns > _FASTER * accel_ns)
        return self._complete(self._held[self._lead], self._held[1 - self._lead])

    def _complete(
        self, lead: deque[tuple[int, Vector]], other: deque[tuple[int, Vector]]
    ) -> list[tuple[int, Vector]]:
        samples = []
        while lead and other and lead[0][0] <= other[-1][0]:
            stamp_ns, own = lead.popleft()
            while len(other) > 1 and other[1][0] <= stamp_ns:
                other.popleft()
            before_ns, values = other[0]
            if before_ns > stamp_ns:
                continue
            if before_ns < stamp_ns:
                after_ns, after = other[1]
                if after_ns - before_ns > _LONGEST_BRIDGE_NS:
                    continue
                share = (stamp_ns - before_ns) / (after_ns - before_ns)
                values = tuple(a + share * (b - a) for a, b in zip(values, after, strict=True))
            samples.append((stamp_ns, values + own if self._lead else own + values))
        return samples


def _bridged(stamps_ns: Array, at_ns: Array) -> Array:
    """Which of `at_ns` lie on one of `stamps_ns`, or between two that are near each other."""
    before = np.searchsorted(stamps_ns, at_ns, side="right") - 1
    after = np.searchsorted(stamps_ns, at_ns)
    inside = (before >= 0) & (after < len(stamps_ns))
    return inside & (stamps_ns[after % len(stamps_ns)] - stamps_ns[before] <= _LONGEST_BRIDGE_NS)


def _at(stamps_ns: Array, values: Array, at_ns: Array) -> Array:
    times, wanted = stamps_ns - stamps_ns[0], at_ns - stamps_ns[0]  # small enough for floats
    return np.column_stack([np.interp(wanted, times, axis) for axis in values.T])
