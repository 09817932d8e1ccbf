"""Two nodes in two processes, on rendered images, with nothing between them but DDS."""

import signal

import numpy as np
import pytest

pytest.importorskip("flock_slam_msgs.msg")

from flock_slam_msgs.msg import Range, StereoKeyframe
from geometry_msgs.msg import PoseStamped
from nav_msgs.msg import Odometry
from sensor_msgs.msg import Image, Imu
from trajectory_msgs.msg import MultiDOFJointTrajectory

from flock_slam.geometry.lie import transform, yaw_rotation
from flock_slam.recordings.calibration import write_kalibr
from flock_slam.recordings.tum import read_tum
from flock_slam.ros.common import conversions
from flock_slam.sim.missions import plan_mission
from flock_slam.sim.pair_flight import RIG, PairFlight

T_AUTOPILOT_WORLD = transform(yaw_rotation(np.pi / 2), np.array([100.0, 200.0, 0.0]))
KINDS = {"cam0/image_raw": Image, "imu0": Imu, "ranges": Range, "autopilot": Odometry}


class Sensors:
    """Publishes a hovering craft's sensors, in step with the keyframes that its node sends."""

    def __init__(self, bench, craft):
        self.bench, self.craft, self.slots = bench, craft, set()
        self.topics = {
            topic: bench.node.create_publisher(kind, f"/{craft.name}/{topic}", 2000)
            for topic, kind in KINDS.items()
        }
        self.keyframes = bench.listen(StereoKeyframe, f"/flock/stereo/{craft.name}/keyframes")

    def publish_frame(self, ranges):
        imu, frame = self.craft.take()
        for stamp_ns, gyro, accel in zip(imu.stamps_ns, imu.gyro, imu.accel, strict=True):
            message = Imu(header=conversions.header_of(stamp_ns, ""))
            conversions.set_xyz(message.angular_velocity, gyro)
            conversions.set_xyz(message.linear_acceleration, accel)
            self.topics["imu0"].publish(message)
        for stamp_ns, metres in zip(ranges.stamps_ns.tolist(), ranges.metres.tolist(), strict=True):
            for other, read in (("uav2", metres), ("anchor", 30.0)):
                self.topics["ranges"].publish(
                    Range(stamp_ns=stamp_ns, tag="uav1", other=other, range=read)
                )
        believed = Odometry(header=conversions.header_of(frame.stamp_ns, "local"))
        conversions.set_pose(believed.pose.pose, T_AUTOPILOT_WORLD @ self.craft.truth.poses[-1])
        self.topics["autopilot"].publish(believed)
        self.topics["cam0/image_raw"].publish(conversions.image_of(frame, ""))
        self.slots.add(frame.stamp_ns // 250_000_000)
        self.bench.until(lambda: len(self.keyframes) >= len(self.slots))


def test_two_nodes_pair_up_and_steer_and_one_holds_when_the_other_stops(bench):
    flight = PairFlight(plan_mission("climb", 0), duration_s=5.0)
    files = [f"--calibration={each}" for each in write_kalibr(RIG, bench.folder, "/a", "/b")]
    nodes = []
    for craft, peer in zip(flight.craft, flight.craft[::-1], strict=True):
        flags = ["--name", craft.name, "--peer", peer.name, "--out", bench.folder / "out", *files]
        parameters = [f"antenna:={craft.antenna_m.tolist()}", "image_queue:=20", "angle_deg:=20"]
        parameters += ["autopilot_topic:=autopilot"] * (craft.name == "uav1")
        ros = [word for each in parameters for word in ("-p", each)]
        nodes.append(bench.start("pair", "stereo-node", *flags, "--ros-args", *ros))
    sensors = [Sensors(bench, craft) for craft in flight.craft]
    odometry = [bench.listen(Odometry, f"/uav{n}/stereo/odometry") for n in (1, 2)]
    setpoints = [bench.listen(PoseStamped, f"/uav{n}/setpoint/pose") for n in (1, 2)]
    trajectories = bench.listen(MultiDOFJointTrajectory, "/uav1/setpoint/trajectory")
    goals = bench.node.create_publisher(PoseStamped, "/flock/stereo/goal", 1)
    bench.until(
        lambda: all(each.topics["cam0/image_raw"].get_subscription_count() for each in sensors)
    )
    bench.pause(1.0)
    goals.publish(conversions.pose_stamped(0, "", transform(np.eye(3), np.array([0.0, 0.0, 1.5]))))

    def place(pose):
        return conversions.transform_of_pose(pose)[:3, 3]

    for _ in range(66):
        ranges = flight.new_ranges(0)
        for each in sensors:
            each.publish_frame(ranges)
    bench.finish(nodes[1], stop=signal.SIGINT)
    true = [craft.truth.positions[-1] for craft in flight.craft]
    believed = [place(each[-1].pose.pose) for each in odometry]
    assert np.allclose(believed[1] - believed[0], true[1] - true[0], atol=0.3)
    half_m = 10.0 * np.tan(np.radians(10))
    assert setpoints[1][-1].header.frame_id == "stereo_map"
    assert np.allclose(place(setpoints[1][-1].pose), (0, half_m, 1.5), atol=0.15)
    assert setpoints[0][-1].header.frame_id == "local"
    assert np.allclose(place(setpoints[0][-1].pose), (100 + half_m, 200, 11.5), atol=0.4)

    for _ in range(32):
        sensors[0].publish_frame(flight.new_ranges(0))
    bench.finish(nodes[0], stop=signal.SIGINT)
    assert "paired with uav2" in nodes[0].log and "goes on alone and holds" in nodes[0].log
    assert (
        np.ptp(read_tum(bench.folder / "out/uav1/setpoints.tum").positions[-4:], axis=0).max() == 0
    )
    aim, same = trajectories[-1].points[0].transforms[0].translation, setpoints[0][-1].pose.position
    assert (aim.x, aim.y, aim.z) == (same.x, same.y, same.z)


def test_a_misspelt_parameter_stops_the_node(bench):
    node = bench.start(
        "pair", "stereo-node", "--peer", "b", "--ros-args", "-p", "min_seperation_m:=5"
    )
    bench.until(lambda: node.ended, expect_failure=True)
    assert "did you mean min_separation_m?" in node.log and "Traceback" not in node.log
