import os
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import yaml

from flock_slam.model.errors import SettingsError
from flock_slam.recordings.calibration import read_rig
from flock_slam.ros.options import AgentOptions
from flock_slam.ros.team import Replayed, read_team, replay_team
from flock_slam.sim.rigs import RIGS

ROOT = Path(__file__).parents[2]
LAUNCHING = ROOT / "src" / "flock_slam" / "ros" / "launching.py"
CONFIG = ROOT / "config" / "ros"


def test_example_team_gives_each_agent_its_own_files_and_overrides():
    team = read_team(CONFIG / "team.yaml")
    assert team.server == {"out": str(CONFIG / "out/team"), "server.feedback_hz": 2.0}
    assert team.agents["uav1"]["image_topic"] == "camera/image_raw"
    assert team.agents["uav2"]["image_topic"] == "camera/image_raw/compressed"
    assert team.agents["uav2"]["calibration"][1] == str(CONFIG / "uav2" / "imu.yaml")
    assert team.agents["uav2"]["agent.corners"] == 120


def test_a_machine_starts_only_its_share():
    team = read_team(CONFIG / "team.yaml")
    assert team.only(["uav2"]).server is None and list(team.only(["uav2"]).agents) == ["uav2"]
    assert team.only(["server"]).server and not team.only(["server"]).agents
    with pytest.raises(SettingsError, match="no uav3; it has server, uav1, uav2"):
        team.only(["uav3"])


def test_nested_settings_get_the_names_that_ros_gives_them(tmp_path):
    file = tmp_path / "team.yaml"
    file.write_text("agents: {a: {agent: {corners: 90}, calibration: rig.yaml, odom_frame: }}")
    expected = {"agent.corners": 90, "calibration": [str(tmp_path / "rig.yaml")]}
    assert read_team(file).agents == {"a": expected}


def test_launch_files_need_none_of_the_numeric_libraries(without):
    """`ros2 launch` runs in the system's Python, and the nodes perhaps in a virtual environment."""
    sources = [*(ROOT / "launch").glob("*.py"), LAUNCHING]
    ours = {m for f in sources for m in re.findall(r"^from (flock_slam\S+)", f.read_text(), re.M)}
    program = "import " + ", ".join(ours - {"flock_slam.ros.launching"})
    hidden = os.pathsep.join(map(without, ("numpy", "pydantic", "typer")))
    subprocess.run([sys.executable, "-c", program], env={"PYTHONPATH": hidden}, check=True)


@pytest.mark.parametrize(
    ("text", "complaint"),
    [
        ("agents:", "no agents"),
        ("agent: {a: }", "unknown section agent"),
        ("agents: [a, b]", "should hold keys and values"),
        ("agents: {uav-1: }", "cannot name an agent"),
        ("agents: {server: }", "cannot be named server"),
    ],
)
def test_a_mistake_in_a_team_file_is_named(tmp_path, text, complaint):
    (tmp_path / "team.yaml").write_text(text)
    with pytest.raises(SettingsError, match=complaint):
        read_team(tmp_path / "team.yaml")


def test_a_replayed_folder_calibrates_its_agent(hall):
    team = replay_team({"a": Replayed(hall[0], odometry=Path("/vio.tum"))}, ["--rate=2"])
    assert read_rig(team.agents["a"]["calibration"]).cameras[0].camera.fx == 458.654
    assert team.players["a"] == [str(hall[0]), "--rate=2", "--odometry=/vio.tum"]
    assert team.agents["a"]["odometry_topic"] == "front_end/odometry"


def test_rotors_calibration_is_the_rig_that_the_simulator_renders():
    shipped, rendered = read_rig([CONFIG / "rotors_vi_sensor.yaml"]), RIGS["rotors"]
    points = np.array([[-0.7, 0.4, 1.0], [0.5, -0.3, 1.0]])
    for ours, theirs in zip(shipped.cameras, rendered.cameras, strict=True):
        assert np.allclose(ours.camera.project(points), theirs.camera.project(points), atol=0.01)
        assert np.allclose(ours.T_imu_cam, theirs.T_imu_cam)
    assert shipped.imu_noise == rendered.imu_noise


def test_gazebo_bridge_gives_each_firefly_the_topics_of_rotors():
    bridged = {
        each["ros_topic_name"] for each in yaml.safe_load((CONFIG / "gz_bridge.yaml").open())
    }
    scenario = yaml.safe_load((ROOT / "config" / "scenarios" / "rotors.yaml").read_text())
    for name in scenario["flights"]:
        assert {scenario["topics"][each].format(name=name) for each in ("image", "imu")} <= bridged


def test_manual_lists_every_parameter_and_launch_argument():
    manual = (ROOT / "docs" / "ros.md").read_text()
    pages, missing, count = [each.read_text() for each in (ROOT / "docs").glob("*.md")], [], 0
    for file in (*(ROOT / "launch").glob("*.py"), LAUNCHING):
        text = manual + "".join(page for page in pages if file.name in page)
        arguments = re.findall(r'"(\w+)": \(', file.read_text())
        missing += [(file.name, key) for key in arguments if f"`{key}`" not in text]
        count += len(arguments)
    assert count > 10 and missing == []
    assert [key for key in AgentOptions.model_fields if f"`{key}`" not in manual] == []


def test_a_replayed_kitti_sequence_gets_an_agent_with_no_imu(data, hall):
    flights = {"car": Replayed(data / "kitti/sequences/00"), "uav": Replayed(hall[0])}
    agents = replay_team(flights, []).agents
    assert agents["car"]["no_imu"] and "no_imu" not in agents["uav"]


def test_a_team_file_chooses_the_agents_that_get_a_px4_node(tmp_path):
    file = tmp_path / "team.yaml"
    file.write_text("defaults: {px4: true, px4_rate_hz: 30}\nagents: {a: , b: {px4: false}}")
    assert read_team(file).for_px4() == {"a": {"px4_rate_hz": 30}}
    file.write_text("agents: {a: {px4: true, no_imu: true}}")
    with pytest.raises(SettingsError, match="no scale"):
        read_team(file).for_px4()


def test_a_replayed_pair_calibrates_both_cameras_and_its_player_waits_for_the_mesher(data):
    folder = data / "euroc" / "MH_01_start"
    flights = {"a": Replayed(folder, cameras=2, mesh=True), "b": Replayed(folder, mesh=True)}
    team = replay_team(flights, [])
    assert read_rig(team.agents["a"]["calibration"], cameras=2).cameras[1].camera.fx == 457.587
    assert team.players["a"][1:] == ["--cameras=2", "--subscribers=2"] and not team.players["b"][1:]
    assert team.server == {"mesh": True} and list(team.for_mesh()) == ["a"]
    with pytest.raises(SettingsError, match="a mesh needs stereo or depth"):
        replay_team({"b": flights["b"]}, [])


def test_a_team_file_starts_a_mesher_on_the_agents_own_sensors(tmp_path):
    (file := tmp_path / "team.yaml").write_text(
        "agents: {a: {depth: true, depth_calibration: d.yaml, mesh: true}, b: {cameras: 2}}"
    )
    team = read_team(file)
    assert team.server == {"mesh": True} and AgentOptions(**team.agents["b"]).cameras == 2
    (mesher,) = team.for_mesh().values()
    assert mesher["depth_calibration"] == [str(tmp_path / "d.yaml")] and mesher["use_rig"]
    file.write_text("agents: {a: {cameras: 2, no_imu: true, px4: true}}")
    with pytest.raises(SettingsError, match="not level with no_imu"):
        read_team(file).for_px4()
