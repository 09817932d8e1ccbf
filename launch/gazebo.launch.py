"""Multicopters in Gazebo, each steered by its own agent's odometry, and the team's server."""

import os
import subprocess
from pathlib import Path
from tempfile import TemporaryDirectory

import yaml
from launch.actions import ExecuteProcess, LogInfo, OpaqueFunction, RegisterEventHandler, Shutdown
from launch.event_handlers import OnProcessExit
from launch_ros.actions import Node

from flock_slam.gazebo.installation import find_gazebo, private_transport
from flock_slam.model.errors import FlockError, SettingsError
from flock_slam.ros.launching import WEB, describe, is_true
from flock_slam.ros.team import Team

ARGUMENTS = {
    "scenario": ("ring", "A YAML file, or ring or warehouse."),
    "vehicles": ("", "The number of vehicles around a ring."),
    "stereo": ("false", "Use the right camera too."),
    "climb": ("", "The speed of the lift-off, in m/s."),
    "seed": ("", "Another hall, and other IMU biases."),
    "follow": ("true", "Start the waypoint followers. Without them, publish /NAME/cmd_vel."),
    "bridge": ("auto", "ros_gz, own, or auto for ros_gz_bridge where it is installed."),
    "gui": ("false", "Open Gazebo's window."),
    "use_sim_time": ("true", "Follow /clock."),
    **WEB,
}
BRIDGES = ("auto", "ros_gz", "own")
STOP_PATIENCE_S = "60"  # launch's own 5 are too few on a machine that Gazebo keeps busy


def prefix_of(package):
    from ament_index_python.packages import PackageNotFoundError, get_package_prefix

    try:
        return Path(get_package_prefix(package))
    except PackageNotFoundError:
        return None


def uses_ros_gz(bridge):
    if bridge not in BRIDGES:
        raise SettingsError(f"bridge is {bridge!r}; give {', '.join(BRIDGES)}")
    installed = prefix_of("ros_gz_bridge") is not None
    if bridge == "ros_gz" and not installed:
        raise SettingsError("ros_gz_bridge is not installed; install it, or give bridge:=own")
    # Humble's own package is built for Gazebo Fortress, and hears no later one.
    suits = installed and os.environ.get("ROS_DISTRO") != "humble"
    return bridge == "ros_gz" or (bridge == "auto" and suits)


def stop_if_ended(event, context):
    if context.is_shutdown:
        return []
    if event.returncode:
        raise FlockError(f"{event.process_name} failed; its own message is above")
    return [Shutdown(reason=f"{event.process_name} ended")]


class Simulation:
    """The world is written by our own command, since this Python may lack our libraries."""

    def plan(self, given):
        self.given, self.ros_gz = given, uses_ros_gz(given["bridge"])
        self.gazebo = find_gazebo(bindings=not self.ros_gz)
        self.temporary = TemporaryDirectory(prefix="flock_slam-")  # removed when launch ends
        self.folder = Path(self.temporary.name)
        flags = [f"--{key}={given[key]}" for key in ("vehicles", "climb", "seed") if given[key]]
        flags += ["--stereo"] * is_true(given, "stereo") + ["--world-only", f"--out={self.folder}"]
        command = [prefix_of("flock_slam") / "lib/flock_slam/gazebo", given["scenario"], *flags]
        written = subprocess.run(command, capture_output=True, text=True)
        if written.returncode:
            raise SettingsError(written.stderr.strip().rpartition("\n")[2].removeprefix("error: "))
        nodes = yaml.safe_load((self.folder / "nodes.yaml").read_text())
        agents = {
            node.split("/")[1]: section["ros__parameters"]
            for node, section in nodes.items()
            if node.endswith("/agent")
        }
        self.names = list(agents)
        return Team({}, agents)

    def start(self, context):
        # The user's own GZ_IP or GZ_PARTITION stays in force.
        variables = {key: os.environ.get(key, own) for key, own in private_transport().items()}
        shown = {"env": self.gazebo.environment() | variables, "output": "screen"}
        server = self.gazebo.server_command(self.folder / "world.sdf")
        needed = [ExecuteProcess(cmd=server, name="gazebo", **shown), *self.bridges(variables)]
        if is_true(self.given, "follow"):
            files = [self.folder / "nodes.yaml"]
            needed += [ours("follower", namespace=name, parameters=files) for name in self.names]
        words = " ".join(f"{key}={value}" for key, value in variables.items())
        actions = [LogInfo(msg=f"To reach this Gazebo, give {self.gazebo.gz} {words}")]
        for each in needed:
            actions += [
                RegisterEventHandler(OnProcessExit(target_action=each, on_exit=stop_if_ended)),
                each,
            ]
        if is_true(self.given, "gui"):
            window = [str(self.gazebo.gz), "sim", "-g"]
            actions.append(ExecuteProcess(cmd=window, name="gazebo_gui", **shown))
        return actions

    def bridges(self, variables):
        topics, out = str(self.folder / "bridge.yaml"), self.given["out"]
        flags = [topics, *[f"--out={out}"] * bool(out)]
        if not self.ros_gz:
            return [ours("gz_bridge", arguments=flags, additional_env=variables)]
        theirs = Node(
            package="ros_gz_bridge",
            executable="parameter_bridge",
            parameters=[{"config_file": topics}],
            additional_env=variables,
            output="screen",
        )
        return [theirs, ours("gz_bridge", arguments=[*flags, "--truth-only"])] if out else [theirs]


def ours(executable, **options):
    options |= {"output": "screen", "sigterm_timeout": STOP_PATIENCE_S}
    return Node(package="flock_slam", executable=executable, **options)


def generate_launch_description():
    simulation = Simulation()
    return describe(ARGUMENTS, simulation.plan, OpaqueFunction(function=simulation.start))
