"""The SROS 2 policy against what nodes open. The ROS wheels have no security to enforce it with."""

from fnmatch import fnmatchcase
from pathlib import Path
from xml.etree import ElementTree

import pytest

POLICY = ElementTree.parse(Path(__file__).parents[2] / "config/ros/sros2_policy.xml")


def allows(enclave, verb, name):
    rules = POLICY.findall(f".//enclave[@path='{enclave}']//*[@{verb}='ALLOW']/*")
    return any(fnmatchcase(name, each.text) for each in rules)


def test_it_allows_all_that_our_running_nodes_open(bench, euroc_files):
    pytest.importorskip("flock_slam_msgs.msg")
    pytest.importorskip("px4_msgs.msg")
    nodes = {
        ("server", "/flock"): bench.start("server", "--web", 0),
        ("agent", "/uav1"): bench.start("agent", "--name=uav1", "--range-topic=uwb", *euroc_files),
        ("px4", "/uav1"): bench.start("px4", "--name=uav1"),
    }
    bench.until(lambda: all(" reads " in each.log for each in nodes.values()))
    last = "/flock/ranges", "/uav1/cam0/image_raw", "/uav1/odometry"  # that each subscribes to
    asks = {
        "publish": bench.node.get_publisher_names_and_types_by_node,
        "subscribe": bench.node.get_subscriber_names_and_types_by_node,
        "reply": bench.node.get_service_names_and_types_by_node,
    }
    bench.until(lambda: set(nodes) <= set(bench.node.get_node_names_and_namespaces()))
    bench.until(
        lambda: all(t in dict(asks["subscribe"](*n)) for n, t in zip(nodes, last, strict=True))
    )
    opened = [(n[1], verb, name) for n in nodes for verb in asks for name, _ in asks[verb](*n)]
    assert len(opened) > 50 and [each for each in opened if not allows(*each)] == []


@pytest.mark.parametrize(
    ("enclave", "verb", "name", "allowed"),
    [
        ("/flock", "subscribe", "/tf_static", True),
        ("/flock", "subscribe", "/uav1/tracks/image/compressed", True),
        ("/flock", "reply", "/rviz/get_parameters", True),
        ("/uav1", "publish", "/tf_static", True),
        ("/uav1", "subscribe", "/mavros/odometry/out", True),
        ("/uav1", "publish", "/uas1/mavlink_sink", True),
        ("/flock", "publish", "/uav1/odometry", False),
        ("/flock", "publish", "/mavros/odometry/out", False),
        ("/uav1", "publish", "/uav2/fmu/in/vehicle_visual_odometry", False),
        ("/uav1", "publish", "/flock/feedback/uav2", False),
        ("/uav1", "request", "/flock/save_map", False),
    ],
)
def test_it_admits_rviz_and_mavros_and_lets_nobody_steer_another(enclave, verb, name, allowed):
    assert allows(enclave, verb, name) == allowed
