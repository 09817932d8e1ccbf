"""The PX4 node over DDS, heard as PX4's own subscription would hear it. No autopilot runs."""

import json
import signal

import numpy as np
import pytest

pytest.importorskip("flock_slam_msgs.msg")
pytest.importorskip("px4_msgs.msg")

from diagnostic_msgs.msg import DiagnosticArray, DiagnosticStatus, KeyValue
from nav_msgs.msg import Odometry
from px4_msgs.msg import VehicleOdometry
from rclpy.qos import DurabilityPolicy, QoSProfile, ReliabilityPolicy
from scipy.spatial.transform import Rotation

from flock_slam.recordings.opening import open_recording
from flock_slam.report.scores import true_positions
from flock_slam.ros.common import conversions

AS_PX4 = QoSProfile(depth=1000, reliability=ReliabilityPolicy.BEST_EFFORT)
TOPIC = "/uav/fmu/in/vehicle_visual_odometry"


def attitudes(heard):
    return Rotation.from_quat([np.roll(each.q, -1) for each in heard])


def test_a_known_pose_reads_in_px4s_axes_and_faults_are_named(bench):
    bench.listen(DiagnosticArray, "/diagnostics")
    bench.listen(VehicleOdometry, "/fmu/in/vehicle_visual_odometry", AS_PX4)
    latched = QoSProfile(depth=1, durability=DurabilityPolicy.TRANSIENT_LOCAL)
    status = bench.node.create_publisher(DiagnosticStatus, "/uav/odometry_status", latched)
    status.publish(DiagnosticStatus(message="coasting"))
    odometry = bench.node.create_publisher(Odometry, "/uav/odometry", 10)
    px4 = bench.start("px4", "--name", "uav")

    def said(text):
        return any(text in message for message, _ in bench.findings("uav: px4"))

    bench.until(lambda: said(f"{TOPIC} (px4_topic); PX4 reads /fmu/in/vehicle_visual_odometry"))
    heard = bench.listen(VehicleOdometry, TOPIC, AS_PX4)

    # 1 m ahead, 2 to the left and 3 up; turned left by 90 degrees, its nose 20 down, its right wing
    # 10 down. It moves forward, to its left and up, and turns left. Of the attitude, only that
    # about the parent's x axis is uncertain.
    message, T = Odometry(), np.eye(4)
    T[:3, :3] = Rotation.from_euler("ZYX", (90, 20, 10), degrees=True).as_matrix()
    T[:3, 3] = 1, 2, 3
    conversions.set_pose(message.pose.pose, T)
    conversions.set_xyz(message.twist.twist.linear, np.array([0.4, 0.5, 0.6]))
    conversions.set_xyz(message.twist.twist.angular, np.array([0.0, 0.0, 0.7]))
    message.pose.covariance[::7], message.twist.covariance[::7] = (1, 2, 3, 1, 0, 0), range(4, 10)
    stamps = iter(range(10**9, 10**12, 2 * 10**7))

    def send():
        message.header.stamp = conversions.time_of(next(stamps))
        odometry.publish(message)

    bench.until(lambda: send() or (heard and said("behind this computer's clock")))
    status.publish(DiagnosticStatus(values=[KeyValue(key="gravity_aligned", value="False")]))
    bench.until(lambda: said("its odometry is not level"))
    bench.finish(px4, stop=signal.SIGTERM)
    got = heard[0]
    assert (got.pose_frame, got.velocity_frame, got.quality, got.reset_counter) == (2, 3, 10, 0)
    assert got.timestamp_sample in range(10**6, 10**9, 20_000) and got.timestamp > 10**15
    assert np.allclose(got.position, (1, -2, -3))
    # In aviation's terms, heading grows to the right, and pitch with the nose up.
    assert np.allclose(attitudes([got]).as_euler("ZYX", degrees=True), (-90, -20, 10), atol=1e-3)
    assert abs(np.linalg.norm(got.q) - 1) < 1e-5  # or PX4 drops it
    assert np.allclose([*got.velocity, *got.angular_velocity], (0.4, -0.5, -0.6, 0, 0, -0.7))
    assert np.allclose([*got.position_variance, *got.velocity_variance], range(1, 7))
    rolled = np.radians(10)  # that axis lies along the wings, but for the roll
    expected = 0, np.cos(rolled) ** 2, np.sin(rolled) ** 2
    assert np.allclose(got.orientation_variance, expected, atol=1e-6)


def test_a_real_flight_agrees_with_its_truth_in_px4s_axes(bench, hall, euroc_files):
    truth = open_recording(hall[0], duration_s=6).truth
    R_base_imu = Rotation.from_matrix([[0, 0, 1], [0, -1, 0], [1, 0, 0]])  # this IMU has x up
    mount = json.dumps([0.0, 0.0, 0.0, *R_base_imu.as_quat().tolist()])
    heard = bench.listen(VehicleOdometry, TOPIC, AS_PX4)
    px4 = bench.start("px4", "--name", "uav", "--rate", 40)
    parameters = "--ros-args", "-p", "image_queue:=1000", "-p", f"base_from_imu:={mount}"
    agent = bench.start("agent", "--name", "uav", *euroc_files, *parameters)
    bench.until(lambda: bench.node.count_publishers(TOPIC) and " reads " in px4.log)
    bench.finish(bench.start("play", hall[0], "--name", "uav", "--duration", 6, "--rate", 0.7))
    bench.finish(agent, stop=signal.SIGINT)
    bench.finish(px4, stop=signal.SIGINT)

    heard = [each for each in heard if each.quality == 100]
    stamps_ns = np.array([1000 * each.timestamp_sample for each in heard])
    assert len(heard) > 100 and np.median(np.diff(stamps_ns)) == pytest.approx(25e6, rel=0.01)
    known, true = true_positions(truth, stamps_ns)
    position = np.array([each.position for each in heard])
    assert known.all() and np.ptp(true, axis=0).max() > 0.8

    # The true attitude of a forward-right-down body gives the turn between the two worlds. It must
    # take up to down, and the true path and velocity to these.
    R_true_imu = truth.poses[np.searchsorted(truth.stamps_ns, stamps_ns), :3, :3]
    forward, right, down = R_true_imu[..., 2], R_true_imu[..., 1], -R_true_imu[..., 0]
    turns = attitudes(heard) * Rotation.from_matrix(np.stack([forward, right, down], 2)).inv()
    turn = turns.mean()
    assert (turns * turn.inv()).magnitude().max() < 0.05 and turn.apply((0, 0, 1))[2] < -0.99
    assert np.abs(turn.apply(true - true.mean(0)) - (position - position.mean(0))).max() < 0.08
    true_velocity = turn.apply(np.gradient(true, (stamps_ns - stamps_ns[0]) / 1e9, axis=0))
    velocity = attitudes(heard).apply([each.velocity for each in heard])
    errors = np.linalg.norm(velocity - true_velocity, axis=1)
    assert np.median(errors) < 0.15 * np.median(np.linalg.norm(true_velocity, axis=1))


def test_without_px4_msgs_it_says_how_to_get_them(flock_slam, without, monkeypatch):
    monkeypatch.setenv("PYTHONPATH", without("px4_msgs"))
    (line,) = flock_slam("px4", check=False).stderr.splitlines()
    assert "needs ROS 2's px4_msgs" in line and "matches your firmware" in line
