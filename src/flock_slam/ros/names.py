"""The names of topics and frames on which agents, the server and launch files agree."""

import re

from flock_slam.model.errors import SettingsError

TEAM = "/flock"
KEYFRAMES_TOPIC = f"{TEAM}/keyframes"
RIG_KEYFRAMES_TOPIC = f"{TEAM}/rig_keyframes"
IMAGES_TOPIC = f"{TEAM}/images"
STATUS_TOPIC = f"{TEAM}/status"
RANGES_TOPIC = f"{TEAM}/ranges"
POSES_TOPIC = f"{TEAM}/poses"
MARKERS_TOPIC = f"{TEAM}/markers"
SUB_VOLUMES_TOPIC = f"{TEAM}/sub_volumes"
MESH_TOPIC = f"{TEAM}/mesh"
DEFAULT_AGENT = "agent0"

# In an agent's namespace. The sensors' are those of the EuRoC bags.
IMAGE_TOPIC = "cam0/image_raw"
IMU_TOPIC = "imu0"
DEPTH_TOPIC = "depth/image_raw"
RANGE_TOPIC = "ranges"
BACKLOG_TOPIC = "backlog"
FRONT_END_TOPIC = "front_end/odometry"
PX4_TOPIC = "fmu/in/vehicle_visual_odometry"


def check_agent_name(name: str) -> str:
    """`name`, if it can be part of a topic."""
    if not re.fullmatch(r"[A-Za-z][A-Za-z0-9_]{0,63}", name) or "__" in name:
        raise SettingsError(
            f"{name[:80]!r} cannot name an agent in ROS; "
            "use a letter, then up to 63 letters, digits and single underscores"
        )
    return name


def agent_name(namespace: str) -> str:
    """An agent is named after its namespace: `/team/uav1` is `team_uav1`."""
    return namespace.strip("/").replace("/", "_") or DEFAULT_AGENT


def feedback_topic(agent: str) -> str:
    """A topic for each agent, so that none receives what is meant for the others."""
    return f"{TEAM}/feedback/{agent}"


def correction_topic(agent: str) -> str:
    return f"{TEAM}/correction/{agent}"


def receipt_topic(agent: str) -> str:
    return f"{TEAM}/receipts/{agent}"


def path_topic(agent: str) -> str:
    """A saved map may hold names that were never meant for ROS."""
    word = re.sub(r"[^A-Za-z0-9]+", "_", agent)
    return f"{TEAM}/path/{word if word[:1].isalpha() else 'agent' + word}"


def points_topic(map_id: int) -> str:
    return f"{TEAM}/{map_frame('points', map_id)}"


def map_frame(first_map_frame: str, map_id: int) -> str:
    """Maps that have not merged share no transform, so each has a frame: map, map_1, map_2..."""
    return f"{first_map_frame}_{map_id}" if map_id else first_map_frame


def map_id_of(first_map_frame: str, frame: str) -> int | None:
    """The reverse of `map_frame`; None if `frame` is no map's."""
    found = re.fullmatch(rf"{re.escape(first_map_frame)}(?:_([0-9]{{1,9}}))?", frame)
    return int(found[1] or 0) if found else None


def camera_info_topic(image_topic: str) -> str:
    """Where image_transport puts the CameraInfo of an image topic."""
    folder, slash, _ = re.sub(r"/compressed(Depth)?$", "", image_topic).rpartition("/")
    return f"{folder}{slash}camera_info"
