import re
from pathlib import Path

import pytest

from flock_slam.model.errors import SettingsError
from flock_slam.ros.options import AgentOptions
from flock_slam.ros.team import Replayed, read_team, replay_team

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
