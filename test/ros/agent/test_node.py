import json
import signal
from array import array

import numpy as np
import pytest

pytest.importorskip("flock_slam_msgs.msg")

import cv2
from diagnostic_msgs.msg import DiagnosticArray, DiagnosticStatus
from flock_slam_msgs.msg import Feedback, Keyframe
from geometry_msgs.msg import PoseStamped
from nav_msgs.msg import Odometry
from rcl_interfaces.srv import DescribeParameters, GetParameters
from rclpy.qos import QoSProfile, ReliabilityPolicy
from rosgraph_msgs.msg import Clock
from scipy.spatial.transform import Rotation
from sensor_msgs.msg import CameraInfo, CompressedImage, Image, Imu
from std_srvs.srv import Trigger

from flock_slam.model.settings import AgentSettings
from flock_slam.recordings.opening import open_recording
from flock_slam.recordings.tum import read_tum
from flock_slam.report.scores import ate, true_positions
from flock_slam.ros.common import conversions
from flock_slam.ros.common.conversions import stamp_of
from flock_slam.ros.options import AgentOptions

PATIENT = ("--ros-args", "-p", "image_queue:=1000")


def pose_parameter(T):
    return json.dumps([*T[:3, 3].tolist(), *Rotation.from_matrix(T[:3, :3]).as_quat().tolist()])


def test_best_effort_compressed_images_camera_info_and_a_body_frame(bench, hall, without):
    recording = open_recording(hall[0], duration_s=5)
    mount, imu = recording.rig.cameras[0], recording.imu
    T_base_imu = np.array([[0, 0, 1, 0.1], [0, -1, 0, 0], [1, 0, 0, 0.2], [0, 0, 0, 1.0]])
    lossy = QoSProfile(depth=1000, reliability=ReliabilityPolicy.BEST_EFFORT)
    images = bench.node.create_publisher(CompressedImage, "/front/jpeg", lossy)
    infos = bench.node.create_publisher(CameraInfo, "/front/camera_info", lossy)
    samples = bench.node.create_publisher(Imu, "/uav/imu0", lossy)
    bench.listen(DiagnosticArray, "/diagnostics")
    odometry = bench.listen(Odometry, "/uav/odometry")
    statuses = bench.listen(DiagnosticStatus, "/uav/odometry_status")
    pictures = bench.listen(Image, "/uav/tracks/image", 100)
    jpegs = bench.listen(CompressedImage, "/uav/tracks/image/compressed", 100)
    agent = bench.start(
        *(
            "agent",
            "--name",
            "uav",
            "--image-topic",
            "/front/jpeg",
            "--out",
            bench.folder,
            *PATIENT,
        ),
        *("-p", f"imu_from_camera:={pose_parameter(mount.T_imu_cam)}"),
        *("-p", f"base_from_imu:={pose_parameter(T_base_imu)}"),
        *("-p", "odom_frame:=odom", "-p", "base_frame:=base_link"),
        PYTHONPATH=without("tf2_msgs"),
    )
    bench.until(lambda: all(each.get_subscription_count() for each in (images, infos, samples)))
    bench.until(
        lambda: infos.publish(conversions.camera_info_of(mount.camera)) or "noise" in agent.log
    )
    sent_ns = 0
    for frame in recording.frames():
        fresh, sent_ns = (
            imu.between(sent_ns, frame.stamp_ns + 10_000_000),
            frame.stamp_ns + 10_000_000,
        )
        for stamp_ns, gyro, accel in zip(fresh.stamps_ns, fresh.gyro, fresh.accel, strict=True):
            sample = Imu(header=conversions.header_of(stamp_ns, "imu"))
            conversions.set_xyz(sample.angular_velocity, gyro)
            conversions.set_xyz(sample.linear_acceleration, accel)
            samples.publish(sample)
        colour = cv2.cvtColor(frame.image, cv2.COLOR_GRAY2BGR)
        image = CompressedImage(header=conversions.header_of(frame.stamp_ns, "cam"), format="jpeg")
        image.data = array("B", cv2.imencode(".jpg", colour)[1].tobytes())
        images.publish(image)
        bench.pause(0.05)
    bench.finish(agent, stop=signal.SIGINT)

    assert statuses[0].message == "starting"
    tracking = next(each for each in statuses if each.message == "tracking")
    assert tracking.level == DiagnosticStatus.OK and tracking.values[0].value == "0"
    of_imu = read_tum(bench.folder / "uav" / "odometry.tum")
    assert len(of_imu) > 40 and ate([(of_imu, recording.truth)]).ate_m < 0.07
    last = min(odometry, key=lambda each: abs(stamp_of(each) - of_imu.stamps_ns[-1]))
    assert (last.header.frame_id, last.child_frame_id) == ("odom", "base_link")
    T_odom_base = conversions.transform_of_pose(last.pose.pose)
    assert T_odom_base[2, 2] > 0.8  # the body's z is up, where this IMU has its x
    assert np.allclose(T_odom_base @ T_base_imu, of_imu.poses[-1], atol=0.05)
    picture = np.reshape(pictures[-1].data, (480, 752, 3)).astype(int)
    shown = next(each for each in recording.frames() if each.stamp_ns == stamp_of(pictures[-1]))
    inked = np.ptp(picture, axis=2) > 0
    assert 100 * 20 < inked.sum() < inked.size / 5 and pictures[-1].encoding == "bgr8"
    assert np.abs(picture[~inked][:, 0] - shown.image[~inked]).mean() < 2
    assert cv2.imdecode(np.array(jpegs[-1].data), cv2.IMREAD_COLOR).shape == picture.shape
    assert agent.log.count("tf2_msgs is not installed") == 1
    assert "did not reach a server" in agent.log


def test_a_waiting_agent_names_its_topic_and_similar_ones_and_describes_itself(bench, euroc_files):
    bench.node.create_publisher(Image, "/camera/left/image_raw", 1)
    bench.node.create_publisher(Image, "/agent0/imu0", 1)
    feedback = bench.node.create_publisher(Feedback, "/flock/feedback/agent0", 1)
    overrides = ("-p", "agent.corners:=90", "-p", "agent.cornres:=1", "-p", "use_sim_time:=true")
    agent = bench.start("agent", *euroc_files, "--ros-args", *overrides)
    bench.until(lambda: "waiting for /agent0/cam0/image_raw" in agent.log)
    bench.until(lambda: "nobody publishes it; similar topics: " in agent.log)
    # Its first warning can come before DDS has discovered the other topics.
    bench.until(lambda: "/camera/left/image_raw" in agent.log)
    mistyped = "/agent0/imu0 (imu_topic): it carries sensor_msgs/msg/Image, not"
    bench.until(lambda: mistyped in agent.log)
    assert "agent.cornres is unknown; did you mean agent.corners?" in agent.log

    names = [*AgentOptions.model_fields, *(f"agent.{each}" for each in AgentSettings.model_fields)]
    described = bench.call(DescribeParameters, "/agent0/agent/describe_parameters", names=names)
    assert [each.name for each in described.descriptors if each.description] == names
    got = bench.call(GetParameters, "/agent0/agent/get_parameters", names=["agent.corners"])
    assert got.values[0].integer_value == 90

    clock, reports = (
        bench.node.create_publisher(Clock, "/clock", 1),
        bench.listen(DiagnosticArray, "/diagnostics"),
    )
    now = Clock(clock=conversions.time_of(42 * 10**9))
    bench.until(lambda: clock.publish(now) or any(stamp_of(each) == 42e9 for each in reports))
    bench.until(lambda: feedback.publish(Feedback()) or "malformed Feedback" in agent.log)
    bench.finish(agent, stop=signal.SIGTERM)


def test_an_overloaded_agent_drops_images_but_no_imu_and_says_so(bench, hall, euroc_files):
    bench.listen(DiagnosticArray, "/diagnostics")
    agent = bench.start("agent", *euroc_files, "--ros-args", "-p", "agent.corners:=1000")
    bench.finish(bench.start("play", hall[0], "--rate", 20, "--duration", 10))
    samples = len(open_recording(hall[0], duration_s=10).imu)
    bench.until(lambda: bench.latest("agent0: imu_topic", "received") == samples)
    bench.until(lambda: "overloaded" in agent.log)
    bench.finish(agent, stop=signal.SIGINT)
    assert bench.latest("agent0: load", "dropped_images") > 0


def test_a_reset_begins_a_new_run_and_a_late_server_gets_both(bench, hall, euroc_files):
    out = bench.folder / "out"
    poses = bench.listen(PoseStamped, "/agent0/pose")
    agent = bench.start("agent", *euroc_files, "--out", out, *PATIENT)
    bench.finish(bench.start("play", hall[0], "--duration", 4, "--rate", 2))
    last_ns = open_recording(hall[0], duration_s=4).frame_stamps_ns[-1]
    bench.until(lambda: poses and stamp_of(poses[-1]) > last_ns - 1e7)
    assert {each.header.frame_id for each in poses} == {"agent0/odom"}
    assert bench.call(Trigger, "/agent0/reset").success

    server = bench.start("server", "--out", out)
    bench.until(lambda: "agent0 has joined" in server.log)
    keyframes = bench.listen(Keyframe, "/flock/keyframes")
    bench.finish(bench.start("play", hall[0], "--start", 6, "--duration", 5, "--rate", 2))
    bench.finish(agent, stop=signal.SIGINT)
    bench.finish(server, stop=signal.SIGTERM)
    assert "did not reach" not in agent.log
    first, second = (read_tum(out / "agent0" / n) for n in ("odometry_1.tum", "odometry.tum"))
    assert first.stamps_ns[-1] == last_ns < second.stamps_ns[0]
    assert any(each.sequence == 0 and each.stamp_ns > last_ns for each in keyframes)


def test_another_systems_odometry_needs_only_its_topic(bench, data, hall, euroc_files):
    front_end, out = data / "odometry" / "MH03_vio_mono.tum", bench.folder / "out"
    server = bench.start("server", "--out", out)
    topic = ("-p", "odometry_topic:=front_end/odometry")
    agent = bench.start("agent", *euroc_files, "--out", out, *PATIENT, *topic)
    bench.until(lambda: " reads " in server.log)
    bench.finish(
        bench.start("play", hall[1], "--duration", 8, "--rate", 2, "--odometry", front_end)
    )
    bench.finish(agent, stop=signal.SIGINT)
    bench.finish(server, stop=signal.SIGINT)
    ours, theirs = read_tum(out / "agent0" / "odometry.tum"), read_tum(front_end)
    assert len(ours) > 150
    assert np.abs(true_positions(theirs, ours.stamps_ns)[1] - ours.positions).max() < 0.01
    final = read_tum(out / "agent0" / "final.tum")
    assert ate([(final, open_recording(hall[1]).truth)]).ate_m <= 0.06


@pytest.mark.parametrize(
    ("flags", "complaint"),
    [
        (["--name", "uav-1"], "cannot name an agent"),
        (["--image-topic", "a b"], "topic name"),
        (["--out", "/dev/null/out"], "cannot write to /dev/null/out"),
        (["--ros-args", "-p", "agent.corners:=3"], "parameter agent.corners is 3"),
        (["--ros-args", "-p", "base_from_imu:=[0, 0, 0, 0, 0, 0, 2]"], "unit quaternion"),
        (["--ros-args", "-p", "calibration:=nowhere.yaml"], "nowhere.yaml"),
        (["--ros-args", "-p", "odometry_topic:=odometry"], "own output"),
    ],
)
def test_a_bad_start_is_one_line(bench, flock_slam, euroc_files, flags, complaint):
    done = flock_slam("agent", *euroc_files, *flags, check=False)
    (line,) = done.stderr.splitlines()
    assert done.returncode == 1 and complaint in line


def test_a_first_start_reports_and_can_be_stopped_while_it_compiles(bench, euroc_files):
    agent = bench.start("agent", *euroc_files, NUMBA_CACHE_DIR=str(bench.folder / "cache"))
    bench.until(lambda: "waiting for /agent0/imu0" in agent.log)
    bench.finish(agent, stop=signal.SIGINT)
    assert " reads " not in agent.log


def test_odometry_comes_at_the_rate_that_is_asked_for(bench, hall, euroc_files):
    heard = bench.listen(Odometry, "/agent0/odometry")
    agent = bench.start("agent", *euroc_files, "--odometry-hz", 50, *PATIENT)
    bench.finish(bench.start("play", hall[0], "--duration", 5))
    bench.until(lambda: len(heard) > 80)
    bench.finish(agent, stop=signal.SIGINT)
    intervals_ms = np.diff([stamp_of(each) for each in heard]) / 1e6
    assert intervals_ms.min() > 14 and np.median(intervals_ms) == pytest.approx(20, abs=0.1)
