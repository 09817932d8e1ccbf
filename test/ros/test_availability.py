import os

import pytest

from flock_slam.model.errors import FlockError
from flock_slam.ros.availability import require_ros


@pytest.fixture
def ros(unavailable):
    """The other modules here skip without ROS. In CI, this makes that a failure."""
    try:
        require_ros()
    except FlockError as error:
        unavailable(str(error))


@pytest.mark.parametrize("command", [["agent"], ["server"], ["play", "flight"]])
def test_without_rclpy_a_node_says_so_in_one_line(flock_slam, without, command):
    done = flock_slam(*command, check=False, env={**os.environ, "PYTHONPATH": without("rclpy")})
    (line,) = done.stderr.splitlines()
    assert done.returncode == 1
    assert "rclpy" in line and "setup.bash" in line and "pip install" in line


def test_without_the_messages_a_node_says_how_to_build_them(ros, flock_slam, without):
    environment = {**os.environ, "PYTHONPATH": without("flock_slam_msgs")}
    (line,) = flock_slam("server", check=False, env=environment).stderr.splitlines()
    assert "flock_slam_msgs" in line and "install_ros.sh" in line
