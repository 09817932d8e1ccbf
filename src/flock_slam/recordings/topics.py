"""Which of a bag's topics are the camera, the IMU, the intrinsics and the truth."""

import re
from collections.abc import Mapping
from os.path import commonprefix

from flock_slam.model.errors import RecordingError

IMAGE = "sensor_msgs/msg/Image"
COMPRESSED_IMAGE = "sensor_msgs/msg/CompressedImage"
IMU = "sensor_msgs/msg/Imu"
CAMERA_INFO = "sensor_msgs/msg/CameraInfo"
POSE = "geometry_msgs/msg/PoseStamped"
_POSE_TYPES = (
    POSE,
    "geometry_msgs/msg/PoseWithCovarianceStamped",
    "geometry_msgs/msg/TransformStamped",
    "nav_msgs/msg/Odometry",
)
_FIRST_OF_A_PAIR = re.compile(r"cam(era)?_?0|left|infra1|fisheye1|imu_?0")
_KITTI = re.compile(r"(^|/)kitti/camera_(gray|color)_(left|right)/")  # as kitti2bag names them
GO_WITHOUT_IMU = "; to go by the camera alone, give --no-imu"
_TRUTH_NAME = re.compile(r"truth|(^|[/_])gt($|[/_])")

# In each function `types` maps the bag's topics to their message types.


def camera_topic(types: Mapping[str, str], named: str | None, bag: str, warnings: list[str]) -> str:
    images = [topic for topic, kind in types.items() if kind in (IMAGE, COMPRESSED_IMAGE)]
    # One camera recorded both raw and compressed is one camera.
    cameras = [
        t for t in images if t == (raw := t.removesuffix("/compressed")) or raw not in images
    ]
    cameras = [topic for topic in cameras if "depth" not in topic.lower()]
    if images and not (cameras or named):
        raise RecordingError(f"{bag} has no camera topic, only depth; a run needs one")
    if kitti := sorted(filter(is_kitti, cameras), key=lambda t: ("right" in t, "color" in t)):
        cameras = kitti[:1]
    return _choose(images, cameras, named, "camera", "cam0 of the camera chain", bag, warnings)


def imu_topic(types: Mapping[str, str], named: str | None, bag: str, warnings: list[str]) -> str:
    imus = [topic for topic, kind in types.items() if kind == IMU]
    real = [topic for topic in imus if not _TRUTH_NAME.search(topic)]
    return _choose(imus, real or imus, named, "IMU", "the IMU file", bag, warnings)


def is_kitti(topic: str) -> bool:
    return bool(_KITTI.search(topic))


def info_topic(types: Mapping[str, str], camera: str) -> str | None:
    """The `camera_info` beside the images, as ROS drivers publish it."""
    beside = camera.removesuffix("/compressed").rpartition("/")[0] + "/camera_info"
    found = (t for t, kind in types.items() if kind == CAMERA_INFO and _same(t, beside))
    return next(found, None)


def truth_topic(types: Mapping[str, str], imu: str) -> str | None:
    """Poses that are named as truth; of several, those whose name is nearest the IMU's."""
    found = [t for t, kind in types.items() if kind in _POSE_TYPES and _TRUTH_NAME.search(t)]
    return max(sorted(found), key=lambda topic: len(commonprefix([topic, imu])), default=None)


def _same(topic: str, other: str) -> bool:
    return topic.strip("/") == other.strip("/")


def _choose(
    possible: list[str],
    likely: list[str],
    named: str | None,
    sensor: str,
    file: str,
    bag: str,
    warnings: list[str],
) -> str:
    if not possible:
        fix = GO_WITHOUT_IMU if sensor == "IMU" else "; a run needs one"
        raise RecordingError(f"{bag} has no {sensor} topic{fix}")
    for wanted in (named, f"{named}/compressed") if named else ():
        if found := [topic for topic in possible if _same(topic, wanted)]:
            return found[0]
    if len(likely) == 1:
        if named:
            warnings.append(f"{bag} has no {named}, so its only {sensor}, {likely[0]}, is used")
        return likely[0]
    first = [topic for topic in likely if _FIRST_OF_A_PAIR.search(topic)]
    if len(first) == 1 and not named:
        warnings.append(
            f"{bag} has several {sensor} topics and {first[0]} is used; for another, "
            f"set rostopic in {file}"
        )
        return first[0]
    problem = f"no {named}" if named else f"no evident {sensor} topic"
    raise RecordingError(
        f"{bag} has {problem}; set rostopic in {file} to one of {', '.join(sorted(possible))}"
    )
