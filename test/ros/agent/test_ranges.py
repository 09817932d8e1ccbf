import json
import signal

import pytest

pytest.importorskip("flock_slam_msgs.msg")

from flock_slam_msgs.msg import Range
from ranged import CLEAN, CORNERS

from flock_slam.model.ranges import Radios
from flock_slam.recordings.formats.ranges import write_radios, write_ranges
from flock_slam.recordings.opening import open_recording
from flock_slam.recordings.tum import read_tum
from flock_slam.report.scores import true_positions
from flock_slam.sim.ranges import simulate_ranges


def test_a_thin_agent_is_placed_by_the_ranges_on_its_topic(bench, hall, euroc_files):
    out, ranges, anchors = (bench.folder / name for name in ("out", "r.csv", "a.yaml"))
    truth = open_recording(hall[1]).truth
    write_ranges(ranges, simulate_ranges({"agent0": truth}, Radios(CORNERS), CLEAN))
    write_radios(anchors, Radios(CORNERS))
    server = bench.start("server", "--out", out, "--anchors", anchors)
    flags = (
        "--range-topic",
        "ranges",
        "--thin",
        "--out",
        out,
        "--ros-args",
        "-p",
        "image_queue:=999",
    )
    agent = bench.start("agent", *euroc_files, *flags)
    bench.until(lambda: " reads " in server.log)
    bench.finish(bench.start("play", hall[1], "--duration", 8, "--rate", 4, "--ranges", ranges))
    driver = bench.node.create_publisher(Range, "/agent0/ranges", 1)
    bench.until(lambda: driver.publish(Range(other="N", range=4300.0)) or "millim" in agent.log)
    bench.finish(agent, server, stop=signal.SIGINT)

    final = read_tum(out / "agent0" / "final.tum")
    known, positions = true_positions(truth, final.stamps_ns)
    assert len(final) > 10 and abs(final.positions[known] - positions).max() < 0.15
    assert len(json.loads((out / "summary.json").read_text())["ranges"]["links"]) == 4
    assert (out / "agent0" / "points.ply").stat().st_size > 1000
