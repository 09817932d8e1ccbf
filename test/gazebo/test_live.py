"""The real nodes in a real Gazebo, steered by their own odometry."""

import os
import signal
import sys
from pathlib import Path

import pytest

pytest.importorskip("flock_slam_msgs.msg")

from gazebo import closed_loop
from sensor_msgs.msg import CameraInfo

from flock_slam.gazebo.scenario import read_gazebo_scenario

SMALL = Path(__file__).with_name("small.yaml")


def test_two_vehicles_reach_goals_in_the_shared_map_through_a_blackout(gazebo, bench):
    # Small images come faster than a busy machine's agents could take them.
    scenario, out = read_gazebo_scenario(SMALL, real_time_factor=0.5), bench.folder / "out"
    infos = bench.listen(CameraInfo, "/red/vi_sensor/left/camera_info")
    flown = closed_loop.fly(bench, scenario, out, closed_loop.start_by_hand(bench, scenario, out))
    assert flown.maps == 1 and flown.restarts == 0 and flown.coasted, flown
    assert max(flown.goal_errors_m.values()) <= 0.15, flown
    assert infos[0].k[0] == pytest.approx(scenario.rig.cameras[0].camera.fx, abs=0.01)


def test_launch_prefers_ros_gz_bridge_and_ends_if_that_does(gazebo, bench):
    """Our own bridge stands in for theirs, which has no wheel."""
    pytest.importorskip("ros2launch")
    theirs = bench.folder / "ros_gz"
    index = theirs / "share/ament_index/resource_index/packages/ros_gz_bridge"
    program = theirs / "lib/ros_gz_bridge/parameter_bridge"
    for file in (index, program):
        file.parent.mkdir(parents=True)
        file.touch(0o755)
    program.write_text(
        f"#!{sys.executable}\nimport os, sys, yaml\n"
        "(node,) = yaml.load(open(sys.argv[-1]), yaml.BaseLoader).values()\n"
        f"open({str(bench.folder / 'pid')!r}, 'w').write(str(os.getpid()))\n"
        "words = '-m', 'flock_slam', 'gz-bridge', node['ros__parameters']['config_file']\n"
        "os.execl(sys.executable, sys.executable, *words)\n"
    )
    arguments = f"scenario:={SMALL}", f"out:={bench.folder / 'out'}"
    launch = closed_loop.start_by_launch(bench, *arguments, prefixes=[theirs])
    bench.until(lambda: launch.log.count("follower]: flying") == 2)
    os.kill(int((bench.folder / "pid").read_text()), signal.SIGKILL)
    bench.until(lambda: launch.ended, expect_failure=True)
    assert launch.child.returncode == 1 and "failed; its own message is above" in launch.log
    assert (bench.folder / "out" / "blue" / "truth.tum").is_file()
