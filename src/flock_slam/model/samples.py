"""What sensors measure and what estimators report. Time is integer nanoseconds; units are SI."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from flock_slam.geometry.arrays import Array
from flock_slam.geometry.preintegration import imu_steps
from flock_slam.model.errors import RecordingError

if TYPE_CHECKING:
    from flock_slam.model.depth import DepthFrame

NS_PER_S = 1_000_000_000
GRAVITY_M_S2 = 9.81  # along -z in every odometry and map frame


def advancing(stamps_ns: Array, earlier_ns: Array) -> Array:
    """Which stamps are later than all before them, and than the last of `earlier_ns`."""
    floor = earlier_ns[-1] if len(earlier_ns) else np.iinfo(np.int64).min
    return stamps_ns > np.maximum.accumulate(np.append(floor, stamps_ns))[:-1]


@dataclass(frozen=True)
class Frame:
    """One grey image, (height, width) uint8, stamped by the camera's clock.

    `others` are those of the rig's further cameras at that instant, in its order, with None for
    any that gave none. If it is the first camera that gave none, `image` is black.
    """

    stamp_ns: int
    image: Array
    others: tuple[Array | None, ...] = ()
    depth: "DepthFrame | None" = None


@dataclass(frozen=True)
class ImuSamples:
    """Increasing int64 stamps (N,), with rad/s (N, 3) and specific force in m/s^2 (N, 3).

    Lists are made arrays, and one sample may be given as a stamp and two triples.
    """

    stamps_ns: Array
    gyro: Array
    accel: Array

    if TYPE_CHECKING:

        def __init__(self, stamps_ns: ArrayLike, gyro: ArrayLike, accel: ArrayLike) -> None: ...

    def __post_init__(self) -> None:
        if all(isinstance(each, np.ndarray) for each in (self.stamps_ns, self.gyro, self.accel)):
            return
        stamps_ns = np.ravel(self.stamps_ns)
        if len(stamps_ns) and stamps_ns.dtype.kind not in "iu":
            raise RecordingError(f"an IMU stamp is {stamps_ns[0]}; give integer nanoseconds")
        object.__setattr__(self, "stamps_ns", stamps_ns.astype(np.int64))
        for name in ("gyro", "accel"):
            values = np.asarray(getattr(self, name), float)
            if values.size != 3 * len(stamps_ns) or (values.size and values.shape[-1] != 3):
                raise RecordingError(
                    f"{name} has shape {values.shape} for {len(stamps_ns)} IMU stamp(s); "
                    "give x, y and z for each"
                )
            object.__setattr__(self, name, values.reshape(-1, 3))

    def __len__(self) -> int:
        return len(self.stamps_ns)

    def __getitem__(self, which: slice | Array) -> "ImuSamples":
        return ImuSamples(self.stamps_ns[which], self.gyro[which], self.accel[which])

    def between(self, after_ns: int, until_ns: int) -> "ImuSamples":
        """The samples with `after_ns < stamp <= until_ns`."""
        first, end = self.stamps_ns.searchsorted((after_ns, until_ns), "right").tolist()
        return self[first:end]

    def steps(self, start_ns: int, end_ns: int) -> Array:
        """The interval as rows for `geometry.preintegration`; it may run backwards in time.

        There must be at least one sample.
        """
        return imu_steps(self.stamps_ns, self.gyro, self.accel, start_ns, end_ns)

    def extended(self, more: "ImuSamples") -> "ImuSamples":
        """These samples, then those of `more` that are finite and later than all before them."""
        finite = np.isfinite(more.gyro.sum(axis=1) + more.accel.sum(axis=1))
        more = more if finite.all() else more[finite]
        later = advancing(more.stamps_ns, self.stamps_ns)
        return ImuSamples.join([self, more if later.all() else more[later]])

    @staticmethod
    def join(parts: Sequence["ImuSamples"]) -> "ImuSamples":
        """The parts one after another; no parts give no samples."""
        return ImuSamples(
            np.concatenate([np.empty(0, np.int64), *(part.stamps_ns for part in parts)]),
            np.concatenate([np.empty((0, 3)), *(part.gyro for part in parts)]),
            np.concatenate([np.empty((0, 3)), *(part.accel for part in parts)]),
        )


@dataclass(frozen=True)
class Trajectory:
    """Poses `T_world_imu` (N, 4, 4) at increasing int64 stamps (N,)."""

    stamps_ns: Array
    poses: Array

    def __len__(self) -> int:
        return len(self.stamps_ns)

    @property
    def positions(self) -> Array:
        return self.poses[:, :3, 3]


@dataclass(frozen=True)
class Odometry:
    """The IMU's motion in the odometry frame, at `stamp_ns` on the IMU's clock.

    `pose_covariance` (6, 6) is of position, then rotation about the fixed axes, both in the
    odometry frame. `velocity_imu`, `angular_velocity_imu` and `twist_covariance` (6, 6, in that
    order) are in the IMU frame. These are the conventions of `nav_msgs/Odometry`.
    """

    stamp_ns: int
    T_odom_imu: Array
    velocity_imu: Array
    angular_velocity_imu: Array
    pose_covariance: Array
    twist_covariance: Array
