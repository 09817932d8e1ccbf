import pytest
import yaml

from flock_slam.model.errors import SettingsError
from flock_slam.ros.overrides import without

FILE = """
/**:
  ros__parameters: {out: a, agent: {corners: 90, window: 9}, odom_frame: 'on', gain: 1e-3}
uav1:
  agent:
    ros__parameters: {agent.corners: 80}
"""


def test_what_a_launch_file_sets_leaves_the_parameter_file_wherever_it_stands(tmp_path):
    (file := tmp_path / "p.yaml").write_text(FILE)
    assert without(file, ["corners", "uav1"]) == file
    text = without(file, ["out", "agent.corners"]).read_text()
    left = {"agent": {"window": 9}, "odom_frame": "on", "gain": "1e-3"}
    assert yaml.safe_load(text) == {"/**": {"ros__parameters": left}}
    assert "gain: 1e-3" in text  # unquoted, so that it is still a number to ROS
    assert file.read_text() == FILE


def test_a_file_that_is_not_yaml_is_named(tmp_path):
    (file := tmp_path / "p.yaml").write_text("a: [")
    with pytest.raises(SettingsError, match="p.yaml is not YAML"):
        without(file, [])
