"""A server, and an agent on the VI sensor of each RotorS firefly, live or from bags."""

from pathlib import Path

from launch.actions import OpaqueFunction
from launch_ros.actions import Node

from flock_slam.cli.named import count_for_each
from flock_slam.model.errors import SettingsError
from flock_slam.ros.launching import PLAYING, WEB, describe, listed, playing
from flock_slam.ros.team import Replayed, Team, check_names, replay_team
from flock_slam.shipped import shipped_folder

ARGUMENTS = {
    "names": ("firefly1,firefly2", "The vehicles' namespaces."),
    "recordings": ("", "A bag for each vehicle, in order; empty reads live topics."),
    "calibration": ("", "Kalibr files for all vehicles; empty is RotorS's stock VI sensor."),
    "gz_bridge": ("", "A ros_gz_bridge file, such as config/ros/gz_bridge.yaml, to start it with."),
    "use_sim_time": ("true", "Follow /clock."),
    **PLAYING,
    **WEB,
    "cameras": ("", "[NAME=]2,... uses the right camera too."),
}
TOPICS = {"image_topic": "vi_sensor/left/image_raw", "imu_topic": "vi_sensor/imu"}


def plan(given):
    names, bags = listed(given["names"]), listed(given["recordings"])
    check_names(names)
    files = [Path(each).expanduser() for each in listed(given["calibration"])]
    files = files or [shipped_folder("config") / "ros" / "rotors_vi_sensor.yaml"]
    cameras = count_for_each("cameras", listed(given["cameras"]), names)
    if not bags:
        own = {name: {"cameras": count} for name, count in cameras.items()}
        common = {**TOPICS, "calibration": list(map(str, files))}
        return Team({}, {name: common | own.get(name, {}) for name in names})
    if len(bags) != len(names):
        raise SettingsError(f"{len(bags)} recordings for {len(names)} names; give one for each")
    flights = {
        name: Replayed(
            Path(bag).expanduser(), files, parameters=TOPICS, cameras=cameras.get(name, 1)
        )
        for name, bag in zip(names, bags, strict=True)
    }
    return replay_team(flights, playing(given))


def bridge(context):
    if not (file := context.launch_configurations["gz_bridge"]):
        return []
    parameters = [{"config_file": str(Path(file).expanduser().absolute())}]
    return [Node(package="ros_gz_bridge", executable="parameter_bridge", parameters=parameters)]


def generate_launch_description():
    return describe(ARGUMENTS, plan, OpaqueFunction(function=bridge))
