"""Two simulated fireflies on RotorS's topics. Their truth is exact, which real flights' is not."""

import json
import signal
from pathlib import Path

import numpy as np
import pytest

pytest.importorskip("flock_slam_msgs.msg")

from nav_msgs.msg import Odometry

from flock_slam.recordings.tum import read_tum
from flock_slam.report.scores import true_positions
from flock_slam.ros.common.conversions import stamp_of

SENSOR = Path(__file__).parents[2] / "config" / "ros" / "rotors_vi_sensor.yaml"
NAMES = ("firefly1", "firefly2")


def test_two_fireflies_share_one_map_and_report_a_true_twist(bench, flock_slam):
    bags, out = bench.folder / "bags", bench.folder / "out"
    flock_slam("simulate", "rotors", "--out", bags)
    flags = ["--calibration", SENSOR, "--out", out]
    flags += ["--image-topic", "vi_sensor/left/image_raw", "--imu-topic", "vi_sensor/imu"]
    odometry = bench.listen(Odometry, "/firefly1/odometry")
    server = bench.start("server", "--out", out)
    patient = ("--ros-args", "-p", "image_queue:=1000")
    agents = [bench.start("agent", "--name", name, *flags, *patient) for name in NAMES]
    bench.until(lambda: " reads " in server.log)
    bench.finish(*(bench.start("play", bags / n / f"{n}.bag", "--name", n, *flags) for n in NAMES))
    bench.finish(*agents, stop=signal.SIGINT)
    bench.finish(server, stop=signal.SIGINT)

    (team,) = json.loads(flock_slam("eval", out, "--json").stdout)["teams"]
    assert sorted(team["agents"]) == list(NAMES) and team["final"]["ate_m"] <= 0.05

    truth, messages = read_tum(out / "firefly1" / "truth.tum"), odometry[300:-100]
    stamps_ns = np.array([stamp_of(each) for each in messages])
    ahead, behind = (true_positions(truth, stamps_ns + ns)[1] for ns in (10_000_000, -10_000_000))
    R_world_imu = truth.poses[np.searchsorted(truth.stamps_ns, stamps_ns), :3, :3]
    true_speeds = np.einsum("nji,nj->ni", R_world_imu, (ahead - behind) / 0.02)
    twists = [each.twist for each in messages]
    errors = [(t.twist.linear.x, t.twist.linear.y, t.twist.linear.z) for t in twists] - true_speeds
    variances = np.array([each.covariance[[0, 7, 14]] for each in twists])
    assert np.sqrt(np.mean(errors**2)) < 0.1 * np.sqrt(np.mean(true_speeds**2))
    assert 1 / 3 < np.sqrt(np.mean(errors**2 / variances)) < 3
