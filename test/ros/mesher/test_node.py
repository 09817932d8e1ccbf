import signal
from array import array

import numpy as np
import pytest
from depth_scenes import BALL, CAMERA, RADIUS, errors_m, pose, positions, read_ply, sweep, view

pytest.importorskip("rclpy")
pytest.importorskip("flock_slam_msgs.srv")

from diagnostic_msgs.msg import DiagnosticArray
from flock_slam_msgs.srv import NearestSurface
from nav_msgs.msg import Odometry
from sensor_msgs.msg import CameraInfo, Image
from visualization_msgs.msg import Marker, MarkerArray

from flock_slam.ros.common.conversions import camera_info_of, header_of, set_pose

LEVER = pose(0.1, 0.0, -0.2)  # of the body, in the camera's frame


def test_the_mesher_publishes_answers_and_writes_the_surface(bench):
    mount = "base_from_depth:=[-0.1, 0.0, 0.2, 0.0, 0.0, 0.0, 1.0]"
    flags = "--name", "uav", "--voxel", 0.04, "--out", bench.folder
    mesher = bench.start("mesher", *flags, "--ros-args", "-p", mount)
    kinds = {"odometry": Odometry, "depth/camera_info": CameraInfo, "depth/image_raw": Image}
    outlets = [bench.node.create_publisher(kind, f"/uav/{t}", 20) for t, kind in kinds.items()]
    bench.listen(DiagnosticArray, "/diagnostics")
    bench.until(lambda: all(each.get_subscription_count() for each in outlets))
    assert "no surface" in bench.call(NearestSurface, "/uav/nearest_surface").message

    def send(stamp_ns, T, with_depth=True):
        odometry = Odometry(header=header_of(stamp_ns, "uav/odom"), child_frame_id="uav/base_link")
        set_pose(odometry.pose.pose, T @ LEVER)
        image = Image(header=header_of(stamp_ns, "optical"), width=160, height=120)
        image.encoding, image.step, image.data = "32FC1", 640, array("B", view(T)[0].tobytes())
        sent = odometry, camera_info_of(CAMERA), image
        for outlet, message in zip(outlets[: 3 if with_depth else 1], sent, strict=False):
            outlet.publish(message)

    for index, T in enumerate(sweep(5)):
        send((100 + index) * 10**8, T)
    bench.until(lambda: bench.latest("uav mesher: surface", "fused") == 5)

    arrays = bench.listen(MarkerArray, "/uav/mesh", 10)  # it comes late, and gets it all
    markers = [m for m in bench.until(lambda: arrays)[0].markers if m.action == Marker.ADD]
    corners = np.array([(p.x, p.y, p.z) for marker in markers for p in marker.points])
    assert len(corners) > 6000 and errors_m(corners).mean() < 0.004
    assert all(len(m.colors) == len(m.points) and m.header.frame_id == "uav/odom" for m in markers)

    answer = bench.call(NearestSurface, "/uav/nearest_surface", point=[0.1, 0.0, 0.5])
    assert answer.distance == pytest.approx(0.4, abs=0.005) and answer.normal[2] < -0.98
    answer, T = bench.call(NearestSurface, "/uav/nearest_surface", frame="uav/base_link"), T @ LEVER
    outward = (T[:3, 3] - BALL) @ T[:3, :3]
    assert answer.distance == pytest.approx(np.linalg.norm(outward) - RADIUS, abs=0.01)
    assert answer.normal @ outward / np.linalg.norm(outward) > 0.95
    assert "unknown frame" in bench.call(NearestSurface, "/uav/nearest_surface", frame="x").message

    send(105 * 10**8, pose(-5.0), with_depth=False)  # the agent has begun again
    bench.until(lambda: "a new surface begins" in mesher.log)
    bench.until(lambda: [m.action for m in arrays[-1].markers] == [Marker.DELETEALL])
    bench.finish(mesher, stop=signal.SIGINT)
    assert errors_m(positions(read_ply(bench.folder / "uav" / "mesh_1.ply")[0])).mean() < 0.004
