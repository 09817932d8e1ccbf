"""Whether ROS 2 can be used here. This module itself needs none of it."""

from importlib import import_module

from flock_slam.model.errors import FlockError

_STANDARD_INTERFACES = (
    "diagnostic_msgs.msg",
    "nav_msgs.msg",
    "rosgraph_msgs.msg",
    "sensor_msgs.msg",
    "std_srvs.srv",
    "trajectory_msgs.msg",
    "visualization_msgs.msg",
)


def require_ros(link_messages: bool = True) -> None:
    """Raise one clear line unless rclpy and the interface packages can be imported."""
    for module in ("rclpy", *_STANDARD_INTERFACES):
        _require(
            module,
            "source your ROS 2 installation's setup.bash or, "
            "with no ROS, run `pip install '.[ros]' ./msg` in the repository",
        )
    if link_messages:
        _require(
            "flock_slam_msgs.msg",
            "run install_ros.sh and source install/setup.bash or, "
            "with the ROS wheels, run `pip install ./msg` in the repository",
        )


def require_px4() -> None:
    """As `require_ros`, for the node that talks to PX4."""
    require_ros(link_messages=False)
    _require(
        "px4_msgs.msg",
        "build the branch of PX4/px4_msgs that matches your firmware, and source its workspace",
    )


def _require(module: str, remedy: str) -> None:
    try:
        import_module(module)
    except ImportError as error:
        cause = str(error).partition("\n")[0]
        package = module.partition(".")[0]
        raise FlockError(f"this command needs ROS 2's {package} ({cause}); {remedy}") from None
