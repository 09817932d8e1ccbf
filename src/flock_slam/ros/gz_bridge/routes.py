"""Which topics the bridge carries, from a file in ros_gz_bridge's format. It needs no ROS."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import yaml

from flock_slam.model.errors import SettingsError
from flock_slam.recordings.text import LARGEST_YAML_BYTES, check_yaml_size, read_text

TWIST = "Twist"
# By Gazebo's type: ROS's, and the one direction in which it is carried.
_CARRIED = {
    "Clock": ("rosgraph_msgs/msg/Clock", "GZ_TO_ROS"),
    "Image": ("sensor_msgs/msg/Image", "GZ_TO_ROS"),
    "CameraInfo": ("sensor_msgs/msg/CameraInfo", "GZ_TO_ROS"),
    "IMU": ("sensor_msgs/msg/Imu", "GZ_TO_ROS"),
    "Odometry": ("nav_msgs/msg/Odometry", "GZ_TO_ROS"),
    TWIST: ("geometry_msgs/msg/Twist", "ROS_TO_GZ"),
}
_USUAL_QUEUE, _LONGEST_QUEUE = 10, 4000


@dataclass(frozen=True)
class Route:
    """`kind` is the type's name in gz.msgs."""

    ros_topic: str
    gz_topic: str
    kind: str
    queue: int


def read_routes(path: Path) -> list[Route]:
    text = read_text(path, SettingsError, LARGEST_YAML_BYTES)
    try:
        check_yaml_size(text, path, SettingsError)
        entries = yaml.load(text, yaml.BaseLoader)
    except (yaml.YAMLError, ValueError, OverflowError):
        raise SettingsError(f"{path} is not a YAML file") from None
    if not (entries and isinstance(entries, list) and all(isinstance(e, dict) for e in entries)):
        raise SettingsError(f"{path} should list topics, as ros_gz_bridge's config_file does")
    return [_route(entry, f"{path}, entry {index}") for index, entry in enumerate(entries, 1)]


def _route(entry: dict[str, Any], where: str) -> Route:
    either = entry.get("topic_name") or entry.get("ros_topic_name") or entry.get("gz_topic_name")
    topics = [entry.get(f"{side}_topic_name") or either for side in ("ros", "gz")]
    if not all(isinstance(each, str) for each in topics):
        raise SettingsError(f"{where} names no topic; give topic_name")
    kind = str(entry.get("gz_type_name")).removeprefix("gz.msgs.")
    ros_type, direction = _CARRIED.get(kind, ("", ""))
    given = entry.get("direction", "BIDIRECTIONAL")
    if (
        not ros_type
        or entry.get("ros_type_name") != ros_type
        or given not in (direction, "BIDIRECTIONAL")
    ):
        outward = ", ".join(each for each in _CARRIED if each != TWIST)
        raise SettingsError(
            f"{outward} to ROS and {TWIST} to "
            "Gazebo, each with its usual ROS type; use ros_gz_bridge for others"
        )
    queue = str(entry.get("publisher_queue", _USUAL_QUEUE))
    if not (queue.isascii() and queue.isdecimal() and len(queue) < 9 and int(queue) > 0):
        raise SettingsError(f"{where}: publisher_queue is {queue[:40]!r}; give a number above 0")
    ros_topic, gz_topic = map(str, topics)
    return Route(ros_topic, f"/{gz_topic.lstrip('/')}", kind, min(int(queue), _LONGEST_QUEUE))
