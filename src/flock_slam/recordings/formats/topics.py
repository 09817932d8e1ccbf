"""Which of a bag's topics are the camera, the IMU, the intrinsics and the truth."""

import re
from collections.abc import Mapping, Sequence
from difflib import SequenceMatcher
from os.path import commonprefix

from flock_slam.model.errors import RecordingError

IMAGE = "sensor_msgs/msg/Image"
COMPRESSED_IMAGE = "sensor_msgs/msg/CompressedImage"
IMU = "sensor_msgs/msg/Imu"
PX4_IMU = "px4_msgs/msg/SensorCombined"
FFMPEG_PACKET = "ffmpeg_image_transport_msgs/msg/FFMPEGPacket"
COMPRESSED_VIDEO = "foxglove_msgs/msg/CompressedVideo"
VIDEO = (FFMPEG_PACKET, COMPRESSED_VIDEO)
CAMERAS = (IMAGE, COMPRESSED_IMAGE, *VIDEO)
IMUS = (IMU, PX4_IMU)
CAMERA_INFO = "sensor_msgs/msg/CameraInfo"
TF = ("tf2_msgs/msg/TFMessage", "tf/msg/tfMessage")
POSE = "geometry_msgs/msg/PoseStamped"
_POSE_TYPES = (
    POSE,
    "geometry_msgs/msg/PoseWithCovarianceStamped",
    "geometry_msgs/msg/TransformStamped",
    "nav_msgs/msg/Odometry",
)
_TRANSPORTS = ("/compressed", "/ffmpeg", "/foxglove", "/h264", "/h265")  # after a camera's topic
_FIRST_OF_A_PAIR = re.compile(r"cam(era)?_?0|left|infra1|fisheye1|imu_?0")
# What drivers and data sets call a camera, and the one after it.
_NEXT = (
    ("left", "right"),
    ("Left", "Right"),
    ("front", "rear"),
    ("front", "back"),
    ("forward", "rear"),
)
_NUMBERED = re.compile(r"((?:cam|camera|infra|infrared|fisheye|image)_?)(\d+)", re.IGNORECASE)
_OAK_DEPTH = re.compile(r"oak[^/]*/stereo/image_raw")
_KITTI = re.compile(r"(^|/)kitti/camera_(gray|color)_(left|right)/")  # as kitti2bag names them
GO_WITHOUT_IMU = "; to go by the camera alone, give --no-imu"
_TRUTH_NAME = re.compile(r"truth|(^|[/_])gt($|[/_])")

# In each function `types` maps the bag's topics to their message types.


def camera_topic(
    types: Mapping[str, str], named: str | None, bag: str, warnings: list[str], insist: bool = False
) -> str:
    """If the bag lacks the `named` topic, its only camera stands in, unless we `insist`."""
    images = [topic for topic, kind in types.items() if kind in CAMERAS]
    cameras = _cameras(types)
    if images and not (cameras or named):
        raise RecordingError(f"{bag} has no camera topic, only depth; a run needs one")
    if kitti := sorted(filter(is_kitti, cameras), key=lambda t: ("right" in t, "color" in t)):
        cameras = kitti[:1]
    how = "give --image-topic, or set rostopic in cam0 of the camera chain"
    return _choose(images, [] if insist else cameras, named, "camera", how, bag, warnings)


def camera_topics(
    types: Mapping[str, str], first: str, named: Sequence[str | None], bag: str
) -> list[str]:
    """`first`, and as many cameras after it as are `named` or follow from their names."""
    images = [topic for topic, kind in types.items() if kind in CAMERAS]
    chosen, cameras = [first], {base_topic(topic): topic for topic in _cameras(types)}
    how = "give --image-topic FIRST,SECOND, or set each rostopic in the camera chain"
    for name in [*named, *[None] * len(cameras)]:
        unused = {base: t for base, t in cameras.items() if base not in map(base_topic, chosen)}
        if name:
            chosen.append(_choose(images, [], name, "camera", how, bag, []))
        elif found := [x for x in next_names(base_topic(chosen[-1])) if x in unused]:
            chosen.append(unused[found[0]])
        else:
            break
    return chosen


def left_of_pair(types: Mapping[str, str]) -> str | None:
    """The first camera of a bag's stereo pair; of several forms, the rectified and grey one."""
    cameras = {base_topic(topic): topic for topic in _cameras(types)}
    lefts = [base for base in cameras if any(x in cameras for x in next_names(base))]
    lefts = [base for base in lefts if not any(base in next_names(x) for x in lefts)]
    lefts.sort(key=lambda t: ("rect" not in t, not re.search("gr[ae]y|mono|infra", t), t))
    return cameras[lefts[0]] if lefts else None


def next_names(name: str) -> list[str]:
    """What the camera after this one may be called, as a topic, a folder or a file."""
    swapped = [other.join(name.rsplit(own, 1)) for own, other in _NEXT if own in name]
    counted = [
        f"{name[: found.start(2)]}{int(found[2]) + 1:0{len(found[2])}d}{name[found.end() :]}"
        for found in reversed(list(_NUMBERED.finditer(name)))
    ]
    return swapped + counted


def is_depth(topic: str) -> bool:
    return "depth" in topic.lower() or bool(_OAK_DEPTH.search(topic))


def other_cameras(types: Mapping[str, str], used: Sequence[str]) -> list[str]:
    return sorted(t for t in _cameras(types) if base_topic(t) not in map(base_topic, used))


def _cameras(types: Mapping[str, str]) -> list[str]:
    """One camera recorded both raw and compressed is one camera."""
    images = [topic for topic, kind in types.items() if kind in CAMERAS]
    forms = sorted(images, key=lambda topic: CAMERAS.index(types[topic]), reverse=True)
    return list({base_topic(t): t for t in forms if not is_depth(t)}.values())


def imu_topic(
    types: Mapping[str, str], named: str | None, bag: str, warnings: list[str], insist: bool = False
) -> str:
    imus = [topic for topic, kind in types.items() if kind in IMUS]
    real = [topic for topic in imus if not _TRUTH_NAME.search(topic)]
    how = "give --imu-topic, or set rostopic in the IMU file"
    return _choose(imus, [] if insist else real or imus, named, "IMU", how, bag, warnings)


def imu_topics(
    types: Mapping[str, str],
    halves: Mapping[str, str],
    named: str | None,
    bag: str,
    warnings: list[str],
    insist: bool = False,
) -> tuple[str, str]:
    """The gyro's topic and the accelerometer's, which are mostly the same.

    `halves` says which topics hold only a "gyro" or an "accelerometer". `named` may name both,
    with a comma between.
    """
    if named and "," in named:
        first, second = (imu_topic(types, n.strip(), bag, [], True) for n in named.split(",", 1))
        return (second, first) if halves.get(second) == "gyro" else (first, second)
    if not any(named and _same(topic, named) for topic in halves):
        whole = [t for t, kind in types.items() if kind in IMUS and t not in halves]
        hidden = [t for t, half in halves.items() if whole or half != "gyro"]
        types = types if insist else {t: kind for t, kind in types.items() if t not in hidden}
    topic = imu_topic(types, named, bag, warnings, insist)
    if topic not in halves:
        return topic, topic
    others = sorted(other for other, half in halves.items() if half != halves[topic])
    if not others:
        raise RecordingError(
            f"{bag}: {topic} holds no acceleration, and no topic holds that alone; record the "
            "accelerometer too, or name both as in --imu-topic GYRO,ACCELEROMETER"
        )
    other = max(others, key=lambda each: SequenceMatcher(None, topic, each).ratio())
    return (topic, other) if halves[topic] == "gyro" else (other, topic)


def other_half(topic: str) -> str | None:
    """The accelerometer's topic for a gyro's, and the reverse, as drivers name such pairs."""
    for pair in (("gyroscope", "accelerometer"), ("gyro", "accel")):
        for own, other in (pair, pair[::-1]):
            if own in topic:
                return other.join(topic.rsplit(own, 1))
    return None


def base_topic(camera: str) -> str:
    """A camera's topic without the name of its transport."""
    return next((camera.removesuffix(end) for end in _TRANSPORTS if camera.endswith(end)), camera)


def is_kitti(topic: str) -> bool:
    return bool(_KITTI.search(topic))


def info_topic(types: Mapping[str, str], camera: str) -> str | None:
    """The `camera_info` beside the images, as ROS drivers publish it, or a RealSense's recorder."""
    beside = (
        re.sub(r"/image/data$", "/info/", base_topic(camera)).rpartition("/")[0] + "/camera_info"
    )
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
    how: str,
    bag: str,
    warnings: list[str],
) -> str:
    if not possible:
        fix = GO_WITHOUT_IMU if sensor == "IMU" else "; a run needs one"
        raise RecordingError(f"{bag} has no {sensor} topic{fix}")
    for wanted in (named + end for end in ("", *_TRANSPORTS)) if named else ():
        if found := [topic for topic in possible if _same(topic, wanted)]:
            return found[0]
    if len(likely) == 1:
        if named:
            warnings.append(f"{bag} has no {named}, so its only {sensor}, {likely[0]}, is used")
        return likely[0]
    first = [topic for topic in likely if _FIRST_OF_A_PAIR.search(topic)]
    if len(first) == 1 and not named:
        warnings.append(
            f"{bag} has several {sensor} topics and {first[0]} is used; for another, {how}"
        )
        return first[0]
    problem = f"no {named}" if named else f"no evident {sensor} topic"
    raise RecordingError(f"{bag} has {problem}; {how} to one of {', '.join(sorted(possible))}")
