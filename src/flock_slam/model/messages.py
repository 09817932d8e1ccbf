"""What agents and the server say to each other.

Every message names a trajectory by (`agent`, `run_id`): an agent that starts again draws a new
run id. Keyframes are numbered from 0 and kept until acknowledged, so a resend is harmless.
"""

from dataclasses import dataclass

import numpy as np

from flock_slam.geometry.arrays import Array
from flock_slam.geometry.camera import Camera
from flock_slam.model.errors import MessageError
from flock_slam.model.range_messages import RangeReport
from flock_slam.model.rig import CAMERA_MODELS, ImuNoise, MountedCamera, Rig
from flock_slam.model.samples import ImuSamples
from flock_slam.model.wire import Message, array, scalar, text

DESCRIPTOR_BYTES = 32
LEVEL_SCALE = 1.3  # each level of the feature pyramid is this much smaller than the last
MAX_LOCAL_POINTS = 700  # that an agent holds, whatever the size of the map
PIXEL_STEPS = 65535  # pixels travel as fractions of the image's longer side


def camera_of(model: str, size: Array, intrinsics: Array) -> Camera:
    if model not in CAMERA_MODELS or len(intrinsics) < 4:
        raise MessageError(f"Keyframe has an unknown camera: {model!r}")
    (width, height), (fx, fy, cx, cy, *distortion) = size.tolist(), intrinsics.tolist()
    return CAMERA_MODELS[model](width, height, fx, fy, cx, cy, tuple(distortion))


def intrinsics_of(camera: Camera) -> Array:
    return np.array([camera.fx, camera.fy, camera.cx, camera.cy, *camera.distortion])


@dataclass(frozen=True, eq=False)
class Keyframe(Message):
    """One view with its state and the raw IMU since the last, and updates to what went before."""

    kind = 1

    agent: str = text()
    run_id: int = scalar("uint64")
    sequence: int = scalar("uint32")
    # The image's own stamp. It was taken `time_offset_s` later on the IMU's clock.
    stamp_ns: int = scalar("int64")
    time_offset_s: float = scalar("float64")

    # The rig travels with every keyframe, so that the server needs no configuration.
    camera_model: str = text()
    image_size: Array = array("uint32", 2)  # width, height
    intrinsics: Array = array("float64", -1)  # fx, fy, cx, cy, then the distortion
    imu_from_camera: Array = array("float64", 4, 4)
    imu_noise: Array = array("float64", 4)  # in the order of `ImuNoise`

    # The state at the instant of the image.
    odom_from_imu: Array = array("float64", 4, 4)
    velocity: Array = array("float64", 3)  # in the odometry frame
    bias: Array = array("float64", 6)  # gyro, then accelerometer
    pose_covariance: Array = array("float32", 6, 6)  # as in `Odometry`
    at_rest: bool = scalar("bool")  # it has not moved since the keyframe before

    # Tracked corners come first, one for each track id; multi-scale ORB follows. Descriptors are
    # those of the last features: any before them keep the one they had in the keyframe before.
    track_ids: Array = array("uint32", -1)
    pixel_steps: Array = array("uint16", -1, 2)
    levels: Array = array("uint8", -1)
    descriptors: Array = array("uint8", -1, DESCRIPTOR_BYTES)

    # Map points, in this keyframe's camera frame: each when it is new, and again if it moves.
    point_track_ids: Array = array("uint32", -1)
    point_positions: Array = array("float32", -1, 3)

    # Earlier keyframes whose odometry the filter has since refined.
    updated_sequences: Array = array("uint32", -1)
    updated_odom_from_imu: Array = array("float64", -1, 4, 4)

    # IMU samples, and the stamps of the tracked frames, that no earlier keyframe carried.
    imu_stamps_ns: Array = array("int64", -1)
    imu_gyro: Array = array("float32", -1, 3)
    imu_accel: Array = array("float32", -1, 3)
    frame_stamps_ns: Array = array("int64", -1)

    # With no IMU, "imu" means the camera, lengths are of unknown scale, and each of those frames
    # comes with its pose, since the server cannot work it out.
    has_imu: bool = scalar("bool", True)
    keyframe_from_frames: Array = array("float32", -1, 4, 4, default=())

    def __post_init__(self) -> None:
        super().__post_init__()
        self._same_length("pixel_steps", "levels")
        self._same_length("point_track_ids", "point_positions")
        self._same_length("updated_sequences", "updated_odom_from_imu")
        self._same_length("imu_stamps_ns", "imu_gyro", "imu_accel")
        if not self.has_imu:
            self._same_length("frame_stamps_ns", "keyframe_from_frames")
        if len(self.track_ids) > len(self.levels):
            raise MessageError("Keyframe has more track ids than features")
        if not 0 <= self.carried <= len(self.track_ids):
            raise MessageError("Keyframe's features and descriptors differ in length")
        camera_of(self.camera_model, self.image_size, self.intrinsics)

    @property
    def rig(self) -> Rig:
        camera = camera_of(self.camera_model, self.image_size, self.intrinsics)
        mounted = MountedCamera(camera, self.imu_from_camera, self.time_offset_s)
        return Rig((mounted,), ImuNoise(*self.imu_noise.tolist()), self.has_imu)

    @property
    def carried(self) -> int:
        """How many features come without a descriptor."""
        return len(self.levels) - len(self.descriptors)

    @property
    def pixels(self) -> Array:
        return self.pixel_steps * (float(self.image_size.max()) / PIXEL_STEPS)

    @property
    def imu(self) -> ImuSamples:
        gyro, accel = self.imu_gyro.astype(np.float64), self.imu_accel.astype(np.float64)
        return ImuSamples(self.imu_stamps_ns, gyro, accel)


@dataclass(frozen=True, eq=False)
class RigKeyframe(Keyframe):
    """That of an agent with several cameras or depth. `model.views` packs and unpacks it."""

    kind = 5

    metric: bool = scalar("bool", True)  # its odometry is in metres

    # The cameras after the first, as the agent now has them.
    camera_models: str = text("")  # with a space between two
    image_sizes: Array = array("uint32", -1, 2, default=())
    intrinsics_counts: Array = array("uint8", -1, default=())
    joined_intrinsics: Array = array("float64", -1, default=())
    imu_from_cameras: Array = array("float64", -1, 4, 4, default=())
    # By camera, from the first: its stereo partner, or 0 if it has none.
    partners: Array = array("uint8", -1, default=())

    # The views of those that are tracked, one after another, each like the first camera's.
    view_cameras: Array = array("uint8", -1, default=())
    view_counts: Array = array("uint32", -1, 3, default=())  # tracks, features, descriptors
    view_track_ids: Array = array("uint32", -1, default=())
    view_pixel_steps: Array = array("uint16", -1, 2, default=())
    view_levels: Array = array("uint8", -1, default=())
    view_descriptors: Array = array("uint8", -1, DESCRIPTOR_BYTES, default=())

    # For each tracked corner of every view, from the first camera's: its inverse depth by the
    # stereo partner or the depth camera, and one over the sigma of that; or zeros.
    depths: Array = array("float32", -1, 2, default=())

    def __post_init__(self) -> None:
        super().__post_init__()
        self._same_length("image_sizes", "intrinsics_counts", "imu_from_cameras")
        self._same_length("view_cameras", "view_counts")
        self._same_length("view_pixel_steps", "view_levels")
        parts = self.view_track_ids, self.view_levels, self.view_descriptors
        count = len(self.image_sizes) + 1
        if (
            self.view_counts.sum(axis=0).tolist() != list(map(len, parts))
            or len(self.depths) != len(self.track_ids) + len(self.view_track_ids)
            or self.intrinsics_counts.sum() != len(self.joined_intrinsics)
            or not len(self.camera_models.split()) + 1 == len(self.partners) == count
            or (np.diff([0, *self.view_cameras.tolist(), count]) <= 0).any()
            or (self.partners >= count).any()
        ):
            raise MessageError("RigKeyframe's cameras, views and depths do not fit each other")

    @property
    def cameras(self) -> tuple[MountedCamera, ...]:
        """All that are in use, from the first."""
        intrinsics = np.split(self.joined_intrinsics, np.cumsum(self.intrinsics_counts))
        others = map(camera_of, self.camera_models.split(), self.image_sizes, intrinsics)
        mounted = zip(others, self.imu_from_cameras, strict=True)
        return (self.rig.cameras[0], *(MountedCamera(*x, self.time_offset_s) for x in mounted))


@dataclass(frozen=True, eq=False)
class KeyframeImage(Message):
    """A keyframe's whole image, at any size. It is sent once: a map can do without any one."""

    kind = 4

    agent: str = text()
    run_id: int = scalar("uint64")
    sequence: int = scalar("uint32")  # of the keyframe
    jpeg: Array = array("uint8", -1)
    camera: int = scalar("uint8", 0)


@dataclass(frozen=True, eq=False)
class Status(Message):
    """An agent's heartbeat. It is never resent; the next one replaces it."""

    kind = 2

    agent: str = text()
    run_id: int = scalar("uint64")
    wants_whole_feedback: bool = scalar("bool")  # a feedback went missing, so changes won't do


@dataclass(frozen=True, eq=False)
class Feedback(Message):
    """The acknowledgement, and the changes to the piece of map that an agent holds."""

    kind = 3

    agent: str = text()
    run_id: int = scalar("uint64")
    sequence: int = scalar("uint32")
    acknowledged: int = scalar("uint32")  # every keyframe with a lower sequence has arrived
    whole: bool = scalar("bool")  # it replaces the local map, rather than changing it

    map_id: int = scalar("uint32")
    # For an agent with no IMU, the next two also scale.
    # The product of the merges so far: from the map in which this trajectory began to this one.
    map_from_origin: Array = array("float64", 4, 4)
    # Where the server puts the odometry frame, going by the newest keyframe.
    map_from_odom: Array = array("float64", 4, 4)

    # The covisible keyframes to hold, and the poses of those that are new to it or have moved.
    keyframe_ids: Array = array("uint32", -1)
    posed_keyframe_ids: Array = array("uint32", -1)
    posed_map_from_camera: Array = array("float32", -1, 4, 4)

    # Their points, in the map frame: new ones in full, moved ones by position, dropped ones by id.
    point_ids: Array = array("uint32", -1)
    point_positions: Array = array("float32", -1, 3)
    point_descriptors: Array = array("uint8", -1, DESCRIPTOR_BYTES)
    point_from_other_agent: Array = array("bool", -1)
    moved_point_ids: Array = array("uint32", -1)
    moved_point_positions: Array = array("float32", -1, 3)
    dropped_point_ids: Array = array("uint32", -1)

    metric: bool = scalar("bool", True)  # the map's unit is the metre

    def __post_init__(self) -> None:
        super().__post_init__()
        self._same_length("posed_keyframe_ids", "posed_map_from_camera")
        self._same_length(
            "point_ids", "point_positions", "point_descriptors", "point_from_other_agent"
        )
        self._same_length("moved_point_ids", "moved_point_positions")


Uplink = Keyframe | KeyframeImage | Status | RangeReport
