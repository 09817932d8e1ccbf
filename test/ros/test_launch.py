"""The launch files, run by ROS's own `launch`, which has no wheel."""

import json
import os
import re
import signal
import subprocess
import sys
from pathlib import Path

import pytest

pytest.importorskip("launch_ros")
pytest.importorskip("ros2launch")
pytest.importorskip("flock_slam_msgs.msg")

from rcl_interfaces.srv import GetParameters

ROOT = Path(__file__).parents[2]
ROS2 = (sys.executable, "-c", "import sys, ros2cli.cli; sys.exit(ros2cli.cli.main())")


@pytest.fixture(scope="module")
def prefix(tmp_path_factory):
    """What setup.py installs for ROS, in a prefix of its own."""
    folder = tmp_path_factory.mktemp("prefix")
    command = [sys.executable, "setup.py", "--quiet", "install_data", "--install-dir", folder]
    subprocess.run(command, cwd=ROOT, check=True, capture_output=True)
    return folder


@pytest.fixture
def ros2(bench, prefix, monkeypatch):
    monkeypatch.chdir(bench.folder)
    for name, first in (("AMENT_PREFIX_PATH", prefix), ("PATH", Path(sys.executable).parent)):
        monkeypatch.setenv(name, str(first), prepend=os.pathsep)
    return lambda *arguments: bench.start(*arguments, program=ROS2, PYTHONUNBUFFERED="1")


def parameter(bench, node, name):
    return bench.call(GetParameters, f"{node}/get_parameters", names=[name]).values[0]


def stop(bench, launch):
    bench.finish(launch, stop=signal.SIGINT)
    assert "process has died" not in launch.log, launch.log


def test_replay_ends_by_itself_with_a_result_that_eval_scores(bench, ros2, hall, data, flock_slam):
    arguments = [f"recordings:=red={hall[0]},{hall[1]}", "duration:=6", "out:=out"]
    arguments += [f"odometry:=agent1={data}/odometry/MH03_vio_mono.tum", "use_sim_time:=true"]
    bench.finish(ros2("launch", "flock_slam", "replay.launch.py", *arguments))
    agents = json.loads(flock_slam("eval", "out", "--json").stdout)["agents"]
    assert sorted(agents) == ["agent1", "red"]
    assert all(each["final"]["ate_m"] < 0.07 for each in agents.values())


def test_replay_fails_as_a_whole_when_a_player_does(bench, ros2):
    launch = ros2("launch", "flock_slam", "replay.launch.py", "recordings:=.")
    bench.until(lambda: launch.ended, expect_failure=True)
    assert launch.child.returncode == 1 and "failed; its own message is above" in launch.log


def test_agent_takes_its_arguments_over_its_parameter_file(bench, ros2, hall):
    Path("p.yaml").write_text(
        "/**: {ros__parameters: {imu_topic: /a, image_topic: /b, use_sim_time: true}}\n"
        "/uav7/agent: {ros__parameters: {imu_topic: /c}}\n"
        "/**/agent: {ros__parameters: {no_imu: true}}\n"
    )
    files = ",".join(f"{hall[0]}/mav0/{sensor}/sensor.yaml" for sensor in ("cam0", "imu0"))
    arguments = ["namespace:=uav7", f"calibration:={files}", "imu_topic:=imu", "params:=p.yaml"]
    launch = ros2("launch", "flock_slam", "agent.launch.py", *arguments, "no_imu:=false")
    bench.until(lambda: "uav7 reads" in launch.log)
    assert "uav7 reads /uav7/imu, /b" in launch.log
    assert parameter(bench, "/uav7/agent", "use_sim_time").bool_value
    stop(bench, launch)


def test_px4_starts_beside_its_agent(bench, ros2, hall):
    pytest.importorskip("px4_msgs.msg")
    arguments = f"calibration:={hall[0]}/mav0/cam0/sensor.yaml", "px4:=true", "px4_topic:=/fmu/in/x"
    launch = ros2("launch", "flock_slam", "agent.launch.py", *arguments)
    bench.until(lambda: "px4 reads /agent0/odometry, and sends /fmu/in/x" in launch.log)
    bench.until(lambda: "agent0 reads" in launch.log)
    stop(bench, launch)


def test_one_team_file_serves_each_machine(bench, ros2, hall):
    Path("team.yaml").write_text(
        f"server: {{server: {{feedback_hz: 1}}, use_sim_time: true}}\n"
        f"defaults: {{calibration: {hall[0]}/mav0/cam0/sensor.yaml, imu_topic: '/{{name}}_imu'}}\n"
        "agents: {uav1: , uav2: {base_from_imu: [0, 0, 0.1, 0, 0, 0, 1]}}\n"
    )
    launch = ros2("launch", "flock_slam", "team.launch.py", "team:=team.yaml", "only:=server,uav2")
    bench.until(lambda: "uav2 reads /uav2_imu" in launch.log)
    assert parameter(bench, "/flock/server", "server.feedback_hz").integer_value == 1
    assert parameter(bench, "/flock/server", "use_sim_time").bool_value
    assert parameter(bench, "/uav2/agent", "base_from_imu").double_array_value[2] == 0.1
    stop(bench, launch)
    assert "uav1" not in launch.log


def test_rotors_listens_to_each_fireflys_vi_sensor(bench, ros2):
    launch = ros2("launch", "flock_slam", "rotors.launch.py")
    for name in ("firefly1", "firefly2"):
        topics = f"reads /{name}/vi_sensor/imu, /{name}/vi_sensor/left/image_raw"
        bench.until(lambda topics=topics: topics in launch.log)
    assert parameter(bench, "/firefly1/agent", "use_sim_time").bool_value
    stop(bench, launch)


@pytest.mark.parametrize("how", [("launch", "server.launch.py"), ("run", "server")])
def test_server_starts_by_launch_and_by_run(bench, ros2, how):
    server = ros2(how[0], "flock_slam", how[1])
    bench.until(lambda: "the server reads /flock/keyframes" in server.log)
    stop(bench, server)


def test_a_server_that_dies_is_started_again_with_its_page(bench, ros2):
    launch = ros2("launch", "flock_slam", "server.launch.py", "out:=out", "web:=0")
    bench.until(lambda: "the server reads" in launch.log)
    os.kill(int(re.search(r"started with pid \[(\d+)", launch.log)[1]), signal.SIGKILL)
    bench.until(lambda: launch.log.count("the server reads") == 2)
    assert launch.log.count("the live page is at") == 2
    bench.finish(launch, stop=signal.SIGINT)
    assert launch.log.count("died; restarting") == 1


@pytest.mark.parametrize("how", [("server.launch.py", "web:=http"), ("agent.launch.py",)])
def test_a_node_that_refuses_its_arguments_fails_the_launch(bench, ros2, how):
    launch = ros2("launch", "flock_slam", *how)
    bench.until(lambda: launch.ended, expect_failure=True)
    assert launch.child.returncode == 1 and launch.log.count("error: ") == 1
