"""Faults over real DDS, on the start of the real flights. benchmarks/faults.py flies them whole."""

import signal
from pathlib import Path

import pytest

pytest.importorskip("flock_slam_msgs.msg")

from diagnostic_msgs.msg import DiagnosticArray
from flock_slam_msgs.srv import SaveMap
from nav_msgs.msg import Path as RosPath
from ros import outings
from ros.air import NoNamespaces, far_host
from sensor_msgs.msg import PointCloud2

from flock_slam.store.map_file import Contents, read_map_file, write_map_file


def test_a_partition_heavy_loss_and_a_killed_server_lose_nothing(bench, data, unavailable):
    try:
        with far_host() as air:
            air.loss, air.delay_s = 0.3, 0.3
            outing = outings.take_off(outings.Outing(bench, data, 9, air))
            air.cut = True
            bench.pause(2)
            air.cut, air.loss = False, 0.05  # a new server is found slowly through heavy loss
            outing.kill_and_restart_server()
            verdict = outing.land()
    except NoNamespaces as error:
        unavailable(str(error))
    assert air.bytes_carried > 10_000 * verdict.keyframes > 0
    assert (verdict.maps, verdict.runs, verdict.keyframes_lost, verdict.poses_lost) == (1, 2, 0, 0)
    assert verdict.ate_m < 0.1


def test_the_server_shows_and_saves_a_map_that_it_was_given(bench):
    arrays = read_map_file(Path(__file__).parents[1] / "store/version_1/map.flock").arrays
    arrays["runs.agent"][0] = "uav-1.b"  # no name for a topic
    write_map_file(given := bench.folder / "map.flock", Contents(arrays))
    before = given.read_bytes()
    bench.listen(DiagnosticArray, "/diagnostics")
    paths = bench.listen(RosPath, "/flock/path/bravo", 1)
    bench.listen(PointCloud2, "/flock/points", 1)
    server = bench.start("server", "--map", given, "--ros-args", "-p", "localize_only:=true")
    bench.until(lambda: paths and bench.latest("server: maps", "keyframes") == 16)
    assert "localises in" in server.log and "merged" not in server.log
    refused = bench.call(SaveMap, "/flock/save_map", directory=str(bench.folder))
    assert not refused.success and "never altered" in refused.message
    assert bench.call(SaveMap, "/flock/save_map", directory=str(bench.folder / "copy")).success
    bench.finish(server, stop=signal.SIGINT)
    copy = read_map_file(bench.folder / "copy" / "map.flock").arrays
    assert (copy["points.position"] == arrays["points.position"]).all()
    assert given.read_bytes() == before
