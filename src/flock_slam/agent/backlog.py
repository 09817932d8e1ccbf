"""Frames that were tracked before the odometry started, which the server is told of afterwards."""

from dataclasses import dataclass

from flock_slam.agent.msckf.state import Motion
from flock_slam.frontend.tracker import Tracks
from flock_slam.geometry.arrays import Array
from flock_slam.model.samples import Frame


@dataclass(frozen=True)
class EarlierFrame:
    """It stands in for the odometry as that would have been. With a `frame`, it is a keyframe.

    The others only have their stamps noted, and hold the state of a frame close by.
    """

    stamp_ns: int
    frame: Frame | None
    tracks: Tracks
    motion: Motion
    time_offset_s: float
    at_rest: bool
    landmarks: tuple[Array, Array]

    def landmarks_cam(self) -> tuple[Array, Array]:
        return self.landmarks

    def past_poses(self) -> dict[int, Array]:
        return {}
