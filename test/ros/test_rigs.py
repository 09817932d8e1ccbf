"""Stereo and depth through the real nodes."""

import json
import signal
from pathlib import Path

import numpy as np
import pytest
from depth_scenes import CAMERA, positions, read_ply, sweep, view, write_tum_rgbd

pytest.importorskip("flock_slam_msgs.msg")
pytest.importorskip("tf2_msgs.msg")

from diagnostic_msgs.msg import DiagnosticArray, DiagnosticStatus
from flock_slam_msgs.msg import RigKeyframe as RigKeyframeMessage
from rclpy.qos import DurabilityPolicy, QoSProfile
from ros.realsense import MockRealSense
from ros.test_policy import allows
from scipy.spatial import cKDTree
from visualization_msgs.msg import Marker, MarkerArray

from flock_slam.geometry.lie import inverse
from flock_slam.model.messages import RigKeyframe
from flock_slam.recordings.opening import cut, playable, read_recording
from flock_slam.recordings.tum import read_tum
from flock_slam.report.scores import ate
from flock_slam.ros.common.diagnostics import Diagnostics
from flock_slam.ros.common.link import from_ros
from flock_slam.ros.common.rig_inputs import RigInputs
from flock_slam.ros.options import RigOptions

CONFIG = Path(__file__).parents[2] / "config" / "ros"
PATIENT = "-p", "image_queue:=1000"


def test_the_realsense_configuration_needs_no_file_and_outlasts_its_first_camera(bench, data):
    whole = read_recording(data / "euroc" / "MH_01_start", cameras=2)
    recording = playable(cut(whole, 6, 3.5))
    camera = MockRealSense(bench.node, "uav1", recording)
    bench.listen(DiagnosticArray, "/diagnostics")
    statuses = bench.listen(DiagnosticStatus, "/uav1/odometry_status")
    keyframes = bench.listen(RigKeyframeMessage, "/flock/rig_keyframes")
    ready = "--ros-args", "--params-file", CONFIG / "realsense_d435i.yaml", *PATIENT
    agent = bench.start("agent", "--name", "uav1", "--out", bench.folder, *ready)
    bench.until(lambda: camera.imu.get_subscription_count() == 2)  # one is for its frame
    bench.until(lambda: all(each.get_subscription_count() for each in camera.images))
    bench.pause(0.5)
    frames, sent_ns = list(recording.frames()), 0
    for index, frame in enumerate(frames):
        camera.send_imu(recording.imu.between(sent_ns, sent_ns := frame.stamp_ns + 40_000_000))
        camera.send_images(frame, (0, 1) if index < 45 else (1,))
        bench.pause(0.02)
        if index == 5:
            bench.until(lambda: "calibrated" in dict(bench.findings("uav1: rig")))
    bench.until(lambda: bench.latest("uav1: load", "processed_images") >= len(frames) - 1)
    bench.until(lambda: "infra1/image_rect_raw (image_topic): it has stopped" in agent.log)
    agent.signal()
    bench.pause(1.2)
    bench.finish(agent, stop=signal.SIGINT)  # a second signal: nobody will acknowledge
    assert "camera 0 gives no new picture" in agent.log and "by a check" not in agent.log
    assert "corners are tracked" not in agent.log

    poses = read_tum(bench.folder / "uav1" / "odometry.tum")
    assert poses.stamps_ns[-1] == frames[-1].stamp_ns and len(poses) > len(frames) - 10
    assert ate([(poses, recording.truth)]).errors_m[0].max() < 0.03
    left, right = (each.T_imu_cam for each in from_ros(RigKeyframe, keyframes[0]).cameras)
    assert np.allclose(left, camera.T_imu_left, atol=2e-3)
    assert np.allclose((inverse(left) @ right)[:3, 3], (camera.baseline_m, 0, 0), atol=1e-3)
    assert {pair.key: pair.value for pair in statuses[-1].values}["metric"] == "True"


def test_a_stereo_agent_with_no_imu_is_metric_and_its_server_makes_the_mesh(bench, data):
    folder, out = data / "euroc" / "MH_01_start", ("--out", bench.folder)
    server = bench.start("server", "--mesh", *out)
    bench.listen(DiagnosticArray, "/diagnostics")
    statuses = bench.listen(DiagnosticStatus, "/uav1/odometry_status")
    latched = QoSProfile(depth=1, durability=DurabilityPolicy.TRANSIENT_LOCAL)
    shown = bench.listen(MarkerArray, "/flock/mesh", latched)
    rig = "--name=uav1", "--cameras=2", "--no-imu", *out  # calibrated by the player's CameraInfo
    agent = bench.start("agent", *rig, "--ros-args", *PATIENT)
    own = [x for p in ("use_rig", "share", "no_imu") for x in ("-p", f"{p}:=true")]
    own = "--voxel=0.1", "--ros-args", *own, "-p", "cameras:=2", "-p", "team_voxel_m:=0.08"
    mesher = bench.start("mesher", "--name=uav1", *own, *PATIENT)
    bench.until(lambda: "the server reads" in server.log)
    clip = "--start=6", "--duration=2", "--subscribers=2"
    bench.finish(bench.start("play", folder, *rig, *clip))
    bench.until(lambda: bench.latest("uav1: load", "processed_images") == 40)
    for node in ("agent", "mesher"):
        asks = {
            "publish": bench.node.get_publisher_names_and_types_by_node,
            "subscribe": bench.node.get_subscriber_names_and_types_by_node,
        }
        opened = [(verb, name) for verb, ask in asks.items() for name, _ in ask(node, "/uav1")]
        assert len(opened) > 8 and all(allows("/uav1", *each) for each in opened), opened
    bench.finish(agent, stop=signal.SIGINT)
    bench.finish(mesher, stop=signal.SIGINT)
    assert "did not reach" not in agent.log + mesher.log
    (marker,) = (m for m in bench.until(lambda: shown)[0].markers if m.action == Marker.ADD)
    assert marker.header.frame_id == "map" and len(marker.points) == len(marker.colors) > 0
    bench.finish(server, stop=signal.SIGINT)

    values = {pair.key: pair.value for pair in statuses[-1].values}
    assert (values["metric"], values["gravity_aligned"]) == ("True", "False")
    summary = json.loads((bench.folder / "summary.json").read_text())
    assert summary["agents"]["uav1"]["metric"] and summary["agents"]["uav1"]["metric_odometry"]
    assert summary["meshes"] == {"mesh.ply": 0}
    final, truth = (read_tum(bench.folder / "uav1" / f"{x}.tum") for x in ("final", "truth"))
    assert len(final) > 35 and ate([(final, truth)]).errors_m[0].max() < 0.02
    # The map's points come of sparse tracks, and the mesh of dense matching.
    surface = positions(read_ply(bench.folder / "mesh.ply")[0])
    header, body = (bench.folder / "points.ply").read_bytes().split(b"end_header\n", 1)
    count = int(header.split(b"element vertex ")[1].split()[0])
    kind = "<f8" if b"double x" in header else "<f4"
    rows = np.frombuffer(body, np.uint8).reshape(count, -1)
    points = rows[:, : 3 * np.dtype(kind).itemsize].copy().view(kind)
    near = points[np.linalg.norm(points, axis=1) < 5]
    assert len(near) > 50 and np.median(cKDTree(surface).query(near)[0]) < 0.08


def test_played_depth_arrives_in_metres_with_its_frames_and_its_camera(bench):
    folder = write_tum_rgbd(bench.folder / "desk")
    pinhole = CAMERA.fx, CAMERA.fy, CAMERA.cx, CAMERA.cy
    (lens := bench.folder / "lens.yaml").write_text(
        f"cam0: {{resolution: [160, 120], intrinsics: {list(pinhole)}, camera_model: pinhole}}"
    )
    known, options = [], RigOptions(depth=True, no_imu=True, image_queue=100)
    inputs = RigInputs(
        bench.loop, options, Diagnostics(bench.node, "bench"), lambda *x: known.extend(x)
    )
    for each in inputs.inputs:
        each.open()
    there = "--image-topic=/cam0/image_raw", "--depth-topic=/depth/image_raw"
    player, joined = bench.start("play", folder, "--calibration", lens, *there), []
    bench.until(lambda: joined.extend(inputs.take()) or len(joined) == 8)
    bench.finish(player)
    found, decoder = known
    assert found.metric and found.depth.camera.fx == CAMERA.fx
    assert np.allclose(found.depth.T_body_depth, np.eye(4))
    for each, T in zip(joined, sweep(), strict=True):
        frame = decoder.frame(each.stamp_ns, each)
        assert frame.image.any() and np.allclose(frame.depth.depth_m, view(T)[0], atol=2e-4)
