"""What one UAV tells the other about each of its images."""

from dataclasses import dataclass

import numpy as np

from flock_slam.frontend.describer import Describer
from flock_slam.frontend.tracker import Tracks
from flock_slam.geometry.arrays import Array
from flock_slam.geometry.lie import exp_so3, transform
from flock_slam.model.errors import MessageError
from flock_slam.model.messages import DESCRIPTOR_BYTES, LEVEL_SCALE
from flock_slam.model.results import AgentOutput
from flock_slam.model.rig import MountedCamera
from flock_slam.model.samples import NS_PER_S, Frame
from flock_slam.model.wire import Message, array, scalar, text

_DESCRIBE_NS = NS_PER_S // 2
_ORB_FEATURES = 300
_MOST_CORNERS = 2000  # twice what a tracker can be set to follow
_WIDEST_XY = 4.0  # 76 degrees off the axis; beyond, undistorted coordinates run away
_FARTHEST_XY = 100.0
_FARTHEST_M = 1e7


@dataclass(frozen=True, eq=False)
class PairView(Message):
    """One image's corners and odometry. It is never resent, and needs no earlier one."""

    kind = 10

    agent: str = text()
    run_id: int = scalar("uint64")  # a new one means a new odometry frame
    stamp_ns: int = scalar("int64")
    odom_from_camera: Array = array("float64", 4, 4)  # at the instant of the image

    # The tracked corners come first. A few views a second have further corners, at several
    # scales, and a descriptor for each corner of both kinds.
    track_ids: Array = array("uint32", -1)  # increasing
    xy: Array = array("float32", -1, 2)  # undistorted
    pixel_sizes: Array = array("float32", -1)  # of a pixel at that corner's scale, in those units
    descriptors: Array = array("uint8", -1, DESCRIPTOR_BYTES)

    def __post_init__(self) -> None:
        super().__post_init__()
        self._same_length("xy", "pixel_sizes")
        self._same_length("xy", "descriptors" if len(self.descriptors) else "track_ids")
        if len(self.track_ids) > len(self.xy):
            raise MessageError("PairView has more track ids than corners")
        if len(self.xy) > _MOST_CORNERS:
            raise MessageError(f"PairView has more than {_MOST_CORNERS} corners")
        if (self.track_ids[1:] <= self.track_ids[:-1]).any():
            raise MessageError("PairView.track_ids do not increase")
        sizes = self.pixel_sizes
        if (np.abs(self.xy) > _FARTHEST_XY).any() or ((sizes < 1e-6) | (sizes > 1.0)).any():
            raise MessageError("PairView.xy or pixel_sizes are not those of a camera")
        T = self.odom_from_camera
        R = T[:3, :3]
        if (
            np.abs(T).max() > _FARTHEST_M
            or np.abs(R @ R.T - np.eye(3)).max() > 1e-4
            or np.linalg.det(R) < 0
            or T[3].tolist() != [0.0, 0.0, 0.0, 1.0]
        ):
            raise MessageError("PairView.odom_from_camera is not a rigid transform")

    @property
    def up_cam(self) -> Array:
        """The direction against gravity, in the camera's frame."""
        return self.odom_from_camera[2, :3]


class ViewMaker:
    """Turns what an agent has made of an image into a `PairView`."""

    def __init__(self, name: str, mount: MountedCamera) -> None:
        self._name, self._mount = name, mount
        self._describer = Describer(mount.camera, _ORB_FEATURES)
        self._period: int | None = None

    def make(
        self, frame: Frame, tracks: Tracks, output: AgentOutput, time_offset_s: float = 0.0
    ) -> PairView:
        """`time_offset_s` is how much later than its stamp the image was taken."""
        odometry = output.odometry
        T_stamped_taken = transform(
            exp_so3(odometry.angular_velocity_imu * time_offset_s),
            odometry.velocity_imu * time_offset_s,
        )
        T_odom_cam = odometry.T_odom_imu @ T_stamped_taken @ self._mount.T_imu_cam
        xy, sizes, descriptors = tracks.xy, _pixel_sizes(tracks.pixel_jacobians), np.empty(0)
        # By the clock, so that both UAVs describe at about the same instants.
        if (period := frame.stamp_ns // _DESCRIBE_NS) != self._period:
            self._period, camera = period, self._mount.camera
            pixels, levels, descriptors = self._describer.describe(
                frame.image, tracks.pixels, T_odom_cam[2, :3]
            )
            xy = camera.undistort(pixels)
            usable = np.hypot(*xy.T) < _WIDEST_XY
            usable[: len(tracks)] = True
            xy, descriptors = xy[usable], descriptors[usable]
            sizes = _pixel_sizes(camera.pixel_jacobians(xy)) * LEVEL_SCALE ** levels[usable]
        return PairView(
            self._name,
            output.run_id,
            frame.stamp_ns,
            T_odom_cam,
            tracks.ids,
            xy,
            np.minimum(sizes, 1.0),
            descriptors,
        )


def _pixel_sizes(J: Array) -> Array:
    return np.maximum(np.abs(J[:, 0, 0] * J[:, 1, 1] - J[:, 0, 1] * J[:, 1, 0]), 1.0) ** -0.5
