"""`relative.launch.py`, run by ROS's own `launch`, which has no wheel."""

import numpy as np
from ros.test_launch import prefix, ros2  # noqa: F401  (skips this file too, without launch)

from flock_slam.recordings.opening import open_recording
from flock_slam.recordings.tum import read_tum
from flock_slam.report.relative_log import true_relative


def test_two_recordings_play_through_both_nodes_and_it_ends(bench, ros2, hall):  # noqa: F811
    arguments = f"recordings:={hall[0]},{hall[0]}/mav0/cam0", "offset:=1", "duration:=5", "out:=out"
    bench.finish(ros2("launch", "flock_slam", "relative.launch.py", *arguments))
    found, flight = read_tum(bench.folder / "out/uav1/relative.tum"), open_recording(hall[0])
    true = true_relative(found.stamps_ns, [flight.truth] * 2, flight.rig.cameras[:1] * 2, 10**9)
    np.testing.assert_allclose(found.poses[-20:], true.poses[-20:], atol=0.05)
