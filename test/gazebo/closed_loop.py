"""A live flight in Gazebo with the real nodes, judged by the truth. A benchmark uses it too."""

import json
import os
import signal
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from diagnostic_msgs.msg import DiagnosticStatus
from nav_msgs.msg import Odometry
from rclpy.qos import DurabilityPolicy, QoSProfile
from std_msgs.msg import Float64

from flock_slam.gazebo.firefly import SIDES, T_BASE_IMU
from flock_slam.gazebo.installation import find_gazebo, private_transport
from flock_slam.gazebo.live import write_live_files
from flock_slam.geometry.lie import inverse
from flock_slam.model.samples import NS_PER_S
from flock_slam.recordings.tum import read_tum
from flock_slam.report.scores import score_folder
from flock_slam.ros.common.conversions import stamp_of, transform_of_pose

ROOT = Path(__file__).parents[2]
LATCHED = QoSProfile(depth=100, durability=DurabilityPolicy.TRANSIENT_LOCAL)
BLACKOUT_S, HOVER_S = 2.0, 2.0
_AFTERMATH_S = 1.5  # of a blackout: sight returns, and the filter takes its correction
_LONGEST_S = 120.0
# A background job inherits an ignored SIGINT, and launch would leave it so.
_ROS2 = (
    sys.executable,
    "-c",
    "import signal, sys, ros2cli.cli; signal.signal(signal.SIGINT, signal.default_int_handler); "
    "sys.exit(ros2cli.cli.main())",
)


@dataclass(frozen=True)
class Outcome:
    """A step is the odometry's motion from one message to the next, less the true motion."""

    goal_errors_m: dict[str, float]  # the largest of the hover that follows arrival
    maps: int
    team_ate_m: float | None
    restarts: int
    coasted: bool
    blackout_speed_m_s: float
    blackout_gap_s: float
    blackout_step_m: float
    other_step_m: float


def start_by_hand(bench, scenario, out):
    """What gazebo.launch.py starts, for where there is no `launch`. They stop in this order."""
    folder, gazebo = bench.folder / "world", find_gazebo()
    write_live_files(scenario, folder)
    nodes, variables = ("--ros-args", "--params-file", folder / "nodes.yaml"), private_transport()
    server = bench.start("server", "--out", out)
    agents = [bench.start("agent", "--name", n, "--out", out, *nodes) for n in scenario.missions]
    followers = [bench.start("follower", "--name", name, *nodes) for name in scenario.missions]
    bench.until(lambda: all(" reads " in each.log for each in (server, *agents)))
    bridge = bench.start("gz-bridge", folder / "bridge.yaml", "--out", out, **variables)
    start_gazebo(bench, gazebo, folder / "world.sdf", variables)
    return [[*followers, bridge], agents, [server]]


def start_gazebo(bench, gazebo, world, variables):
    environment = gazebo.environment() | variables
    unset = [f"--unset={name}" for name in os.environ.keys() - environment.keys()]
    return bench.start(*unset, *gazebo.server_command(world), program=["env"], **environment)


def start_by_launch(bench, *arguments, prefixes=()):
    prefix = bench.folder / "prefix"
    command = [sys.executable, "setup.py", "--quiet", "install_data", "--install-dir", prefix]
    subprocess.run(command, cwd=ROOT, check=True, capture_output=True)
    paths = {"AMENT_PREFIX_PATH": [prefix, *prefixes], "PATH": [Path(sys.executable).parent]}
    environment = {
        name: os.pathsep.join(map(str, [*first, *filter(None, [os.environ.get(name)])]))
        for name, first in paths.items()
    }
    words = "launch", "flock_slam", "gazebo.launch.py", *arguments
    return bench.start(*words, program=_ROS2, PYTHONUNBUFFERED="1", **environment)


def value(status, key):
    return next(pair.value for pair in status.values if pair.key == key)


def fly(bench, scenario, out, groups):
    """Black out the first vehicle's cameras a third of the way, and stop once all have arrived."""
    missions = scenario.missions
    first = next(iter(missions))
    odometry = bench.listen(Odometry, f"/{first}/odometry")
    progress, tracking = (
        {name: bench.listen(DiagnosticStatus, f"/{name}/{topic}", LATCHED) for name in missions}
        for topic in ("follower_status", "odometry_status")
    )
    blackouts = [
        bench.node.create_publisher(Float64, f"/{first}/vi_sensor/{side}/blackout", 1)
        for side in SIDES[: len(scenario.rig.cameras)]
    ]

    def until(condition):
        """Its patience is in simulated time, so the machine may be as slow as it likes."""
        while not condition():
            since_ns = now_ns()
            bench.until(lambda: condition() or now_ns() > since_ns + NS_PER_S)  # noqa: B023
            told = {name: each[-1:] for name, each in progress.items()}
            assert not odometry or now_ns() - stamp_of(odometry[0]) < _LONGEST_S * NS_PER_S, told
        return now_ns()

    def now_ns():
        return stamp_of(odometry[-1]) if odometry else 0

    left = len(scenario.route(missions[first])) * 2 // 3
    until(
        lambda: any(
            each.message == "flying" and int(value(each, "waypoints_left")) <= left
            for each in progress[first]
        )
    )
    for each in blackouts:
        each.publish(Float64(data=BLACKOUT_S))
    dark_ns = now_ns()
    arrived_ns = until(lambda: all(each[-1].message == "arrived" for each in progress.values()))
    until(lambda: now_ns() > arrived_ns + HOVER_S * NS_PER_S)
    states = {name: list(each) for name, each in tracking.items()}
    for group in groups:
        bench.finish(*group, stop=signal.SIGINT)

    truths = {name: read_tum(out / name / "truth.tum") for name in missions}
    errors = {}
    for name, truth in truths.items():
        hover = np.abs((truth.stamps_ns - arrived_ns) / NS_PER_S - HOVER_S / 2) <= HOVER_S / 2
        positions = (truth.poses[hover] @ inverse(T_BASE_IMU))[:, :3, 3]
        errors[name] = np.linalg.norm(positions - missions[name].goals[-1][:3], axis=1).max()
    stamps_ns, steps_m, true_m = _steps(odometry, truths[first])
    since_s, gaps_s = (stamps_ns[1:] - dark_ns) / NS_PER_S, np.diff(stamps_ns) / NS_PER_S
    dark = (since_s >= 0) & (since_s <= BLACKOUT_S + _AFTERMATH_S)
    teams = [each for each in score_folder(out).teams if len(each.agents) == len(missions)]
    return Outcome(
        errors,
        json.loads((out / "summary.json").read_text())["maps"],
        teams[0].estimates["final"].ate_m if teams else None,
        sum(int(value(each[-1], "restarts")) for each in states.values()),
        any(each.message == "coasting" for each in states[first]),
        true_m[dark].sum() / gaps_s[dark].sum(),
        gaps_s[dark].max(),
        steps_m[dark].max(),
        steps_m[~dark].max(),
    )


def _steps(messages, truth):
    """Stamps (N,), and between them the odometry's step and the true distance (N - 1,)."""
    messages = [m for m in messages if truth.stamps_ns[0] <= stamp_of(m) <= truth.stamps_ns[-1]]
    stamps_ns = np.array([stamp_of(each) for each in messages])
    poses = np.array([transform_of_pose(each.pose.pose) for each in messages])
    true = truth.poses[np.searchsorted(truth.stamps_ns, stamps_ns)] @ inverse(T_BASE_IMU)
    for axis in range(3):
        bodies = (truth.poses @ inverse(T_BASE_IMU))[:, axis, 3]
        true[:, axis, 3] = np.interp(stamps_ns, truth.stamps_ns, bodies)
    moves, true_moves = ((inverse(each[:-1]) @ each[1:])[:, :3, 3] for each in (poses, true))
    return stamps_ns, np.linalg.norm(moves - true_moves, axis=1), np.linalg.norm(true_moves, axis=1)
