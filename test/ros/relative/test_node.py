"""Two relative-pose nodes over real DDS, with no server."""

import signal

import numpy as np
import pytest

pytest.importorskip("flock_slam_msgs.msg")

from geometry_msgs.msg import PoseWithCovarianceStamped
from two_views import swinging, views

from flock_slam.pair.relative.views import PairView
from flock_slam.recordings.opening import open_recording
from flock_slam.recordings.tum import read_tum
from flock_slam.report.relative_log import true_relative
from flock_slam.ros.common.conversions import stamp_of, transform_of_pose
from flock_slam.ros.common.link import to_ros


def test_each_uav_publishes_the_others_pose_with_its_covariance(bench, hall, euroc_files):
    heard = [bench.listen(PoseWithCovarianceStamped, f"/{name}/relative_pose") for name in "ab"]
    common = "pair", "relative-node", *euroc_files, "--out", bench.folder
    more = "--ros-args", "-p", "image_queue:=200"
    nodes = [
        bench.start(*common, "--name=a", "--peer=b", *more),
        bench.start(*common, "--name=b", "--peer=a", *more, "-p", "offset_s:=1"),
    ]
    bench.until(lambda: all(" reads " in node.log for node in nodes))
    malformed = to_ros(views(swinging, 0.01, 0)[0])
    malformed.xy = malformed.xy[:3]
    outlet = bench.node.create_publisher(type(malformed), "/flock/relative/b/views", 1)
    bench.until(lambda: outlet.publish(malformed) or f"b's: {PairView.__name__}" in nodes[0].log)
    plays = (("--name=a", "--start=0"), ("--name=b", "--start=1"))
    bench.finish(*(bench.start("play", hall[0], "--duration=4.5", *each) for each in plays))
    bench.until(lambda: min(map(len, heard)) >= 30)
    bench.finish(*nodes, stop=signal.SIGINT)

    flight = open_recording(hall[0])
    for name, messages, offset_ns in zip("ab", heard, (10**9, -(10**9)), strict=True):
        last = messages[-1]
        stamps_ns, mounts = np.array([stamp_of(last)]), flight.rig.cameras[:1] * 2
        true = true_relative(stamps_ns, [flight.truth] * 2, mounts, offset_ns).poses[0]
        np.testing.assert_allclose(transform_of_pose(last.pose.pose), true, atol=0.05)
        assert stamps_ns[0] in flight.frame_stamps_ns
        assert last.header.frame_id == f"{name}/camera_optical"
        covariance = last.pose.covariance.reshape(6, 6)
        assert np.linalg.eigvalsh(covariance)[0] > 0 and np.trace(covariance) < 0.05**2
        assert read_tum(bench.folder / name / "relative.tum").stamps_ns[-1] == stamps_ns[0]
