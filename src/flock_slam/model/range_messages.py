"""What agents and the server say to each other about ranges.

Reports are resent until acknowledged. Their order does not matter and a repeat does no harm, since
each range and pose is known by its stamp.
"""

from dataclasses import dataclass

import numpy as np

from flock_slam.geometry.arrays import Array
from flock_slam.model.errors import MessageError
from flock_slam.model.ranges import Ranges
from flock_slam.model.wire import Message, array, scalar, text

MAX_NAME = 64
MAX_RADIOS = 256  # in one report
MAX_RANGE_M = 1e5
_MAX_STAMP_NS = 2**62
_MAX_POSITION_M = 1e8


def can_name_radio(name: str) -> bool:
    return 0 < len(name) <= MAX_NAME and name.isprintable()


@dataclass(frozen=True, eq=False)
class RangeReport(Message):
    """The ranges that an agent has measured and, on a thin link, its keyframes' odometry."""

    kind = 8

    agent: str = text()
    run_id: int = scalar("uint64")
    sequence: int = scalar("uint32")

    radios: str = text()  # their names, one a line
    range_stamps_ns: Array = array("int64", -1)
    range_radios: Array = array("uint8", -1, 2)  # indices among those names
    range_metres: Array = array("float32", -1)
    range_sigmas: Array = array("float32", -1)

    has_imu: bool = scalar("bool")  # if not, the poses have no scale and do not know gravity
    pose_stamps_ns: Array = array("int64", -1)
    pose_positions: Array = array("float64", -1, 3)
    pose_quaternions: Array = array("float32", -1, 4)
    version: int = scalar("uint32")  # of the last whole correction that it holds

    def __post_init__(self) -> None:
        super().__post_init__()
        self._same_length("range_stamps_ns", "range_radios", "range_metres", "range_sigmas")
        self._same_length("pose_stamps_ns", "pose_positions", "pose_quaternions")

    @property
    def ranges(self) -> Ranges:
        tags, others = np.array(self.radios.split("\n"))[self.range_radios].T
        metres, sigmas = (x.astype(np.float64) for x in (self.range_metres, self.range_sigmas))
        return Ranges(self.range_stamps_ns, tags, others, metres, sigmas)


@dataclass(frozen=True, eq=False)
class Correction(Message):
    """The answer to reports. On a thin link, it also says where the agent's odometry belongs."""

    kind = 9

    agent: str = text()
    run_id: int = scalar("uint64")
    acknowledged: Array = array("uint32", -1)  # the sequences that have come since the last answer

    map_id: int = scalar("uint32")
    metric: bool = scalar("bool")
    map_from_origin: Array = array("float64", 4, 4)  # as in `Feedback`
    # At each stamp, x of the odometry is at R (scale x) + shift in the map. A version of 0 gives
    # only the newest stamp; any other gives the whole run.
    version: int = scalar("uint32")
    stamps_ns: Array = array("int64", -1)
    shifts: Array = array("float64", -1, 3)
    quaternions: Array = array("float32", -1, 4)
    scales: Array = array("float32", -1)

    def __post_init__(self) -> None:
        super().__post_init__()
        self._same_length("stamps_ns", "shifts", "quaternions", "scales")


def check_report(report: RangeReport) -> None:
    """Raise `MessageError` if no robot could have meant `report`."""
    names, lengths = report.radios.split("\n"), np.append(report.range_metres, report.range_sigmas)
    sound = {
        "name": (report.range_radios < len(names)).all()
        and len(names) <= MAX_RADIOS
        and (not len(report.range_radios) or all(map(can_name_radio, names))),
        "range": ((lengths >= 0.0) & (lengths <= MAX_RANGE_M)).all(),
        "stamp": _are_stamps(np.append(report.range_stamps_ns, report.pose_stamps_ns)),
        "pose": _are_poses(report.pose_positions, report.pose_quaternions),
    }
    for part in (part for part, holds in sound.items() if not holds):
        raise MessageError(f"a range report of {report.agent} has an impossible {part}")


def check_correction(correction: Correction) -> None:
    """Raise `MessageError` if no server could have meant `correction`."""
    if not (
        _are_stamps(correction.stamps_ns)
        and (np.diff(correction.stamps_ns) > 0).all()
        and _are_poses(correction.shifts, correction.quaternions)
        and (correction.scales > 0.0).all()
        and np.linalg.det(correction.map_from_origin[:3, :3]) > 0.0
    ):
        raise MessageError("a correction has an impossible pose")


def _are_stamps(stamps_ns: Array) -> bool:
    return bool(((stamps_ns >= 0) & (stamps_ns < _MAX_STAMP_NS)).all())


def _are_poses(positions: Array, quaternions: Array) -> bool:
    unit = np.abs(np.linalg.norm(quaternions.astype(np.float64), axis=1) - 1.0) < 0.01
    return bool(unit.all() and (np.abs(positions) < _MAX_POSITION_M).all())
