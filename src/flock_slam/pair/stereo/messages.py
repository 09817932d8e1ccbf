"""What the two UAVs say to each other. Nothing is resent: the next message makes up for a loss.

`map_id` names the frame that the poses are in; 0 means that the sender has no pose yet. Stamps are
on the IMU's clock, which both UAVs share.
"""

from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from flock_slam.geometry.arrays import Array
from flock_slam.geometry.lie import rotation_of, transform
from flock_slam.model.errors import MessageError
from flock_slam.model.messages import DESCRIPTOR_BYTES
from flock_slam.model.wire import Message, array, scalar, text

XY_STEPS = 8000  # to one unit of undistorted coordinates
MAX_POSES = 64  # in a consensus message: one bit for each
_MAX_FEATURES = 4000
_MAX_LEVEL = 16
_FARTHEST_M = 1e7
MAX_LEVER_M = 10.0


@dataclass(frozen=True, eq=False)
class StereoKeyframe(Message):
    """One view's features, and the pose that tracking gave it."""

    kind = 20

    sender: str = text()
    map_id: int = scalar("uint32")
    stamp_ns: int = scalar("int64")
    imu_from_camera: Array = array("float64", 4, 4)
    antenna: Array = array("float32", 3)  # in the IMU frame
    map_from_imu: Array = array("float64", 4, 4)
    focal_px: float = scalar("float32")
    xy_steps: Array = array("int16", -1, 2)
    levels: Array = array("uint8", -1)
    descriptors: Array = array("uint8", -1, DESCRIPTOR_BYTES)

    def __post_init__(self) -> None:
        super().__post_init__()
        self._same_length("xy_steps", "levels", "descriptors")
        _check_mounting(self)
        _require(self, _is_rigid(self.map_from_imu, _FARTHEST_M), "map_from_imu is not a pose")
        _require(self, self.focal_px >= 1.0, "focal_px is below 1")
        _require(self, len(self.levels) <= _MAX_FEATURES, "it has too many features")
        _require(self, bool((self.levels <= _MAX_LEVEL).all()), "a level is too high")


@dataclass(frozen=True, eq=False)
class StereoConsensus(Message):
    """One round of ADMM: the sender's poses of both UAVs, its duals, and its cost's outline."""

    kind = 21

    sender: str = text()
    map_id: int = scalar("uint32")
    stamp_ns: int = scalar("int64")
    imu_from_camera: Array = array("float64", 4, 4)
    antenna: Array = array("float32", 3)

    # For the formation: the sender's own motion at `stamp_ns`, and its scene's depth.
    position: Array = array("float64", 3)
    velocity: Array = array("float32", 3)
    depth: float = scalar("float32")

    # A row for each keyframe of either UAV, by increasing `window.key_of`.
    sides: Array = array("uint8", -1)  # 0 for the leader's
    stamps_ns: Array = array("int64", -1)
    positions: Array = array("float64", -1, 3)
    quaternions: Array = array("float32", -1, 4)
    duals: Array = array("float32", -1, 6)  # the cost's gradient by rotation, then position

    # The outline, from which the receiver shapes its penalty.
    weights: Array = array("float32", -1)  # of an observation from each keyframe
    points: Array = array("float32", -1, 3)  # a sample, relative to the first position
    seen_from: Array = array("uint8", -1, MAX_POSES // 8)  # a bit for each keyframe
    range_weight: float = scalar("float32")  # of all ranges together
    imu_noise: Array = array("float32", 4)  # in the order of `ImuNoise`
    prior: Array = array("float32", 11, 11)  # as `inertial.Prior.whiten`

    def __post_init__(self) -> None:
        super().__post_init__()
        self._same_length("sides", "stamps_ns", "positions", "quaternions", "duals", "weights")
        self._same_length("points", "seen_from")
        _check_mounting(self)
        lengths = np.linalg.norm(self.quaternions.astype(np.float64), axis=1)
        motion = np.concatenate([self.positions.ravel(), self.position, self.velocity])
        _require(self, 0 < len(self.sides) <= MAX_POSES, f"it needs 1 to {MAX_POSES} poses")
        _require(self, len(self.points) <= _MAX_FEATURES, "it has too many points")
        _require(self, bool((self.sides <= 1).all()), "a side is neither 0 nor 1")
        _require(self, bool((np.abs(lengths - 1.0) < 1e-3).all()), "a quaternion is not a unit")
        _require(self, np.abs(motion).max() < _FARTHEST_M, "a position is out of reach")
        _require(self, min(self.weights.min(), self.range_weight) >= 0, "a weight is negative")
        _require(self, min(self.imu_noise.min(), self.depth) > 0, "a noise or depth is not above 0")

    @property
    def poses(self) -> Array:
        return transform(rotation_of(self.quaternions.astype(np.float64)), self.positions)


StereoMessage: TypeAlias = StereoKeyframe | StereoConsensus


def _require(message: Message, condition: bool, complaint: str) -> None:
    if not condition:
        raise MessageError(f"{type(message).__name__}: {complaint}")


def _check_mounting(message: StereoMessage) -> None:
    rigid = _is_rigid(message.imu_from_camera, MAX_LEVER_M)
    _require(message, rigid, "imu_from_camera is not a pose")
    _require(message, np.abs(message.antenna).max() <= MAX_LEVER_M, "the antenna is too far out")


def _is_rigid(T: Array, farthest_m: float) -> bool:
    R = T[:3, :3]
    return bool(
        np.abs(T).max() <= farthest_m
        and np.abs(R @ R.T - np.eye(3)).max() < 1e-3
        and np.linalg.det(R) > 0
    )
