"""The follower node over DDS, with the test as its agent and its vehicle."""

import signal

import numpy as np
import pytest

pytest.importorskip("rclpy")

from diagnostic_msgs.msg import DiagnosticStatus
from gazebo.closed_loop import LATCHED
from gazebo.vehicle import Vehicle
from geometry_msgs.msg import PoseStamped, Transform, Twist, Vector3
from nav_msgs.msg import Odometry
from trajectory_msgs.msg import MultiDOFJointTrajectory, MultiDOFJointTrajectoryPoint

from flock_slam.geometry.lie import transform, yaw_rotation
from flock_slam.recordings.formats.bag_files import xyz
from flock_slam.ros.common.conversions import header_of, pose_stamped, set_pose

T_MAP_ODOM = transform(yaw_rotation(1.0), np.array([1.0, 0.0, 0.0]))


def test_it_flies_to_goals_from_topics_and_stops_when_the_odometry_does(bench):
    follower, vehicle = bench.start("follower", "--name", "uav"), Vehicle()
    twists = bench.listen(Twist, "/uav/cmd_vel")
    status = bench.listen(DiagnosticStatus, "/uav/follower_status", LATCHED)
    kinds = {"odometry": Odometry, "pose": PoseStamped, "command/pose": PoseStamped}
    kinds["command/trajectory"] = MultiDOFJointTrajectory
    to = {key: bench.node.create_publisher(kind, f"/uav/{key}", 10) for key, kind in kinds.items()}
    bench.until(lambda: status and all(each.get_subscription_count() for each in to.values()))

    def tell():
        odometry = Odometry(header=header_of(vehicle.stamp_ns, "uav/odom"))
        set_pose(odometry.pose.pose, vehicle.pose)
        to["pose"].publish(pose_stamped(vehicle.stamp_ns, "map", T_MAP_ODOM @ vehicle.pose))
        to["odometry"].publish(odometry)

    def fly(steps):
        """In lockstep, so that the machine's load does not matter."""
        for _ in range(steps):
            count = len(twists)
            vehicle.step(np.array([*xyz(twists[-1].linear), *xyz(twists[-1].angular)]))
            tell()
            bench.loop.turn(0.2)
            bench.until(lambda count=count: len(twists) > count)
        return (T_MAP_ODOM @ vehicle.pose)[:3, 3]

    def rest():
        for _ in range(5):
            vehicle.step(None)
            tell()

    bench.until(lambda: rest() or "for a goal" in follower.log)
    assert twists == []
    to["command/pose"].publish(pose_stamped(0, "", transform(np.eye(3), np.array([2.0, 0, 0.5]))))
    bench.until(lambda: twists or rest())
    assert fly(400) == pytest.approx([2, 0, 0.5], abs=0.02)
    assert vehicle.yaw_rad == pytest.approx(-1.0, abs=0.02)
    bench.until(lambda: status[-1].message == "arrived")

    places = [Transform(translation=Vector3(x=2.0, y=y, z=0.5)) for y in (1.0, 20.0)]
    points = [MultiDOFJointTrajectoryPoint(transforms=[each]) for each in places]
    to["command/trajectory"].publish(MultiDOFJointTrajectory(points=points))
    bench.until(lambda: "got 2 new waypoints in map" in follower.log)
    assert fly(200)[1] > 2
    bench.until(lambda: status[-1].message == "holding" and twists[-1] == Twist())

    heard = bench.node.get_subscriber_names_and_types_by_node("follower", "/uav")
    assert {topic for topic, _ in heard} == {f"/uav/{key}" for key in kinds}
    bench.finish(follower, stop=signal.SIGINT)


def test_a_malformed_waypoint_is_refused_in_one_line(flock_slam):
    refused = flock_slam("follower", "--waypoint", "1,2", check=False)
    assert refused.returncode == 1 and refused.stderr.count("\n") == 1
    assert "a point is x,y,z" in refused.stderr
