"""All that a live flight needs, in one folder: the world, the bridge's topics, and parameters."""

import shutil
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import yaml

from flock_slam.gazebo.firefly import T_BASE_IMU, Topics
from flock_slam.gazebo.installation import MARK
from flock_slam.gazebo.scenario import GazeboScenario
from flock_slam.gazebo.steering import waypoint_of
from flock_slam.gazebo.world import WORLD_FILE, write_world
from flock_slam.geometry.arrays import Array
from flock_slam.geometry.lie import inverse, quaternion_of
from flock_slam.model.errors import SettingsError
from flock_slam.recordings.calibration import write_kalibr
from flock_slam.recordings.text import write_yaml

BRIDGE_FILE, NODES_FILE = "bridge.yaml", "nodes.yaml"
_IMAGE_QUEUE, _SAMPLE_QUEUE = 30, 1000


def write_live_files(scenario: GazeboScenario, folder: Path, threads: int = 1) -> None:
    """Files of the same names are replaced only if they are of an earlier world of ours."""
    folder = folder.absolute()
    folder.mkdir(parents=True, exist_ok=True)
    world = folder / WORLD_FILE
    ours = world.is_file() and MARK in world.read_text(errors="replace")
    with TemporaryDirectory(prefix=".gazebo-", dir=folder) as temporary:
        draft = Path(temporary)
        write_world(scenario, draft, threads)
        calibration = [str(folder / file.name) for file in write_kalibr(scenario.rig, draft)]
        write_yaml(draft / NODES_FILE, _parameters(scenario, calibration))
        entries = yaml.safe_dump(_bridged(scenario), sort_keys=False)
        (draft / BRIDGE_FILE).write_text(entries, encoding="utf-8")
        files = sorted(draft.iterdir())
        for file in files:
            if not ours and (folder / file.name).exists():
                raise SettingsError(f"{folder / file.name} is in the way; choose another --out")
        for file in files:
            shutil.move(file, folder / file.name)


def _bridged(scenario: GazeboScenario) -> list[dict[str, Any]]:
    """In ros_gz_bridge's format. What is lazy costs nothing until it has a subscriber."""

    def entry(topic: str, ros_type: str, gz_type: str, **more: Any) -> dict[str, Any]:
        types = {
            "ros_type_name": ros_type.replace("/", "/msg/"),
            "gz_type_name": f"gz.msgs.{gz_type}",
        }
        return {
            "ros_topic_name": topic,
            "gz_topic_name": topic,
            **types,
            "direction": "GZ_TO_ROS",
        } | more

    entries = [entry("/clock", "rosgraph_msgs/Clock", "Clock")]
    for name in scenario.missions:
        topics, samples = Topics(name), {"lazy": True, "publisher_queue": _SAMPLE_QUEUE}
        for camera in range(len(scenario.rig.cameras)):
            images = {"lazy": True, "publisher_queue": _IMAGE_QUEUE}
            entries.append(entry(topics.image(camera), "sensor_msgs/Image", "Image", **images))
            info = topics.camera_info(camera)
            entries.append(entry(info, "sensor_msgs/CameraInfo", "CameraInfo", lazy=True))
        entries.append(entry(topics.imu, "sensor_msgs/Imu", "IMU", **samples))
        for truth in (topics.imu_truth, topics.body_truth):
            entries.append(entry(truth, "nav_msgs/Odometry", "Odometry", **samples))
        commands = {"gz_topic_name": topics.twist, "direction": "ROS_TO_GZ"}
        entries.append(entry(f"/{name}/cmd_vel", "geometry_msgs/Twist", "Twist", **commands))
    return entries


def _parameters(scenario: GazeboScenario, calibration: list[str]) -> dict[str, Any]:
    """A ROS parameter file. It does not tell any node where its vehicle is in the world."""
    missions, cameras, nodes = scenario.missions, len(scenario.rig.cameras), {}
    mount = np.append(T_BASE_IMU[:3, 3], quaternion_of(T_BASE_IMU[:3, :3].copy()))
    for name, plan in missions.items():
        topics, common = Topics(name), {"use_sim_time": True}
        agent: dict[str, Any] = {"calibration": list(calibration), "cameras": cameras}
        agent |= {"image_topic": ",".join(map(topics.image, range(cameras)))}
        agent |= {"imu_topic": topics.imu, "base_from_imu": mount.round(9).tolist()}
        nodes[f"/{name}/agent"] = {"ros__parameters": agent | common}
        follower: dict[str, Any] = {"waypoints": _relative(plan.waypoints, plan.T_world_start)}
        if plan.goals and plan.goals_from:
            follower["goals"] = _relative(plan.goals, missions[plan.goals_from].T_world_start)
            follower["goal_frame"] = f"{plan.goals_from}/start"
        follower |= {"speed_m_s": scenario.speed_m_s, "climb_m_s": scenario.climb_m_s}
        follower |= {"wait_for": list(missions), "base_from_imu": mount.round(9).tolist()}
        nodes[f"/{name}/follower"] = {"ros__parameters": follower | common}
    return nodes


def _relative(points: tuple[tuple[float, ...], ...], T_world_start: Array) -> list[str]:
    texts = []
    for point in points:
        moved = waypoint_of(point, 0.0).moved(inverse(T_world_start))
        yaw_deg = [] if moved.yaw_rad is None else [np.degrees(moved.yaw_rad)]
        texts.append(",".join(f"{each:.3f}" for each in (*moved.position, *yaw_deg)))
    return texts
