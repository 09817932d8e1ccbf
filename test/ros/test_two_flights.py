"""The two real flights through two players, two agents and the server, each a process."""

import json
import signal
from types import SimpleNamespace

import numpy as np
import pytest

pytest.importorskip("flock_slam_msgs.msg")

from diagnostic_msgs.msg import DiagnosticArray
from flock_slam_msgs.srv import SaveMap
from geometry_msgs.msg import PoseStamped
from nav_msgs.msg import Odometry, Path
from ros.harness import private_bench
from scipy.spatial.transform import Rotation
from sensor_msgs.msg import PointCloud2
from tf2_msgs.msg import TFMessage
from visualization_msgs.msg import MarkerArray

from flock_slam.geometry.lie import transform
from flock_slam.recordings.opening import open_recording
from flock_slam.recordings.tum import read_tum
from flock_slam.report.scores import true_positions
from flock_slam.ros.common.conversions import stamp_of

NAMES = ("red", "blue")


@pytest.fixture(scope="module")
def flown(tmp_path_factory, hall, euroc_files):
    with private_bench(tmp_path_factory.mktemp("two_flights")) as bench:
        out = bench.folder / "out"
        bench.listen(DiagnosticArray, "/diagnostics")
        bench.listen(TFMessage, "/tf")
        bench.listen(PointCloud2, "/flock/points", 1)
        bench.listen(MarkerArray, "/flock/markers", 1)
        for name in NAMES:
            bench.listen(Odometry, f"/{name}/odometry")
            bench.listen(PoseStamped, f"/{name}/pose")
        bench.listen(Path, "/blue/path", 1)
        bench.listen(Path, "/flock/path/blue", 1)
        bench.listen(PointCloud2, "/blue/local_points", 1)

        server = bench.start("server", "--out", out)
        # With so long a queue, a slow machine lags and drops nothing.
        flags = [*euroc_files, "--out", out, "--ros-args", "-p", "image_queue:=1000"]
        agents = [bench.start("agent", "--name", name, *flags) for name in NAMES]
        bench.until(lambda: all(" reads " in each.log for each in (server, *agents)))
        players = [
            bench.start("play", flight, "--name", name, "--rate", 0.7, "--out", out)
            for name, flight in zip(NAMES, hall, strict=True)
        ]
        bench.finish(players[1])
        bench.finish(agents[1], stop=signal.SIGTERM)
        bench.finish(players[0])
        bench.until(lambda: "blue has left" in server.log)
        saved = bench.call(SaveMap, "/flock/save_map", directory=str(bench.folder / "saved"))
        bench.finish(agents[0], stop=signal.SIGINT)
        bench.finish(server, stop=signal.SIGINT)
    return SimpleNamespace(bench=bench, heard=bench.heard, out=out, saved=saved, agents=agents)


def xyz(vector):
    return np.array([vector.x, vector.y, vector.z])


def matrix(translation, q):
    return transform(Rotation.from_quat([q.x, q.y, q.z, q.w]).as_matrix(), xyz(translation))


def poses_of(poses):
    return np.array([matrix(each.position, each.orientation) for each in poses])


def test_they_end_in_one_accurate_map(flown, flock_slam):
    assert json.loads((flown.out / "summary.json").read_text())["maps"] == 1
    (team,) = json.loads(flock_slam("eval", flown.out, "--json").stdout)["teams"]
    assert sorted(team["agents"]) == sorted(NAMES)
    assert team["final"]["ate_m"] <= 0.08


def test_every_frame_from_the_first_pose_to_the_last_image_reaches_the_map(flown, hall):
    for name, flight in zip(NAMES, hall, strict=True):
        stamps_ns = open_recording(flight).frame_stamps_ns
        tracked = read_tum(flown.out / name / "odometry.tum").stamps_ns
        assert tracked[0] - stamps_ns[0] <= 2.5e9
        assert np.array_equal(tracked, stamps_ns[stamps_ns >= tracked[0]])
        assert set(tracked) <= set(read_tum(flown.out / name / "final.tum").stamps_ns)


def test_odometry_is_what_it_would_be_with_no_server_while_the_map_moves(flown, hall, flock_slam):
    alone, map_steps = flown.out.with_name("alone"), []
    flights = (f"{name}={flight}" for name, flight in zip(NAMES, hall, strict=True))
    flock_slam("run", *flights, "--no-server", "--out", alone)
    for name in NAMES:
        expected, messages = (
            read_tum(alone / name / "odometry.tum"),
            flown.heard[f"/{name}/odometry"],
        )
        assert np.allclose(
            read_tum(flown.out / name / "odometry.tum").poses, expected.poses, atol=1e-4
        )
        stamps_ns = np.array([stamp_of(each) for each in messages])
        assert np.diff(stamps_ns).min() > 0
        assert np.median(np.diff(stamps_ns)) == pytest.approx(5e6, rel=0.01)
        # Between images the IMU alone carries it on, so the two differ by the filter's corrections.
        known, positions = true_positions(expected, stamps_ns)
        published = poses_of(each.pose.pose for each in messages)[known, :3, 3]
        assert np.linalg.norm(published - positions, axis=1).max() < 0.1
        edges = [each.transforms[-1] for each in flown.heard["/tf"]]
        T_map_odom = [
            matrix(each.transform.translation, each.transform.rotation)
            for each in edges
            if each.child_frame_id == f"{name}/odom"
        ]
        map_steps.append(np.linalg.norm(np.diff(T_map_odom, axis=0) @ [5, 0, 0, 1], axis=1).max())
    assert max(map_steps) > 0.2  # five metres from the start


def test_tf_composes_to_the_map_pose_and_each_unmerged_map_has_a_frame(flown):
    chains = [each.transforms for each in flown.heard["/tf"] if len(each.transforms) == 2]
    first_frames = set()
    for name in NAMES:
        own = [chain for chain in chains if chain[0].child_frame_id == f"{name}/base_link"]
        first_frames.add(own[0][1].header.frame_id)
        body, odom = own[-1]
        odometry = flown.heard[f"/{name}/odometry"][-1]
        assert (odometry.header.frame_id, odometry.child_frame_id) == (
            f"{name}/odom",
            body.child_frame_id,
        )
        assert (odom.header.frame_id, odom.child_frame_id) == ("map", body.header.frame_id)
        pose = next(p for p in flown.heard[f"/{name}/pose"] if stamp_of(p) == stamp_of(body))
        T_map_odom, T_odom_base = (
            matrix(each.transform.translation, each.transform.rotation) for each in (odom, body)
        )
        assert np.allclose(T_map_odom @ T_odom_base, poses_of([pose.pose])[0])
    assert first_frames == {"map", "map_1"}


def test_views_show_the_map_that_was_written(flown):
    heard, final = flown.heard, read_tum(flown.out / "blue" / "final.tum")
    for topic in ("/flock/path/blue", "/blue/path"):
        path = heard[topic][-1]
        rows = np.searchsorted(final.stamps_ns, [stamp_of(each) for each in path.poses])
        shown = poses_of(each.pose for each in path.poses)[:, :3, 3]
        assert path.header.frame_id == "map" and len(rows) > 20
        assert np.median(np.linalg.norm(shown - final.positions[rows], axis=1)) < 0.3
    for topic in ("/flock/points", "/blue/local_points"):
        cloud = heard[topic][-1]
        points = np.frombuffer(cloud.data, "<f4").reshape(cloud.width, 3)
        assert cloud.header.frame_id == "map" and len(points) > 50
        assert 1 < np.median(np.linalg.norm(points - final.positions[-1], axis=1)) < 20
    markers = heard["/flock/markers"][-1].markers
    assert {each.text for each in markers if each.ns == "names"} == set(NAMES)
    assert {"trajectories", "merges"} <= {each.ns for each in markers}


def test_diagnostics_tell_of_rates_latency_tracking_link_and_queues(flown):
    def median(name, key):
        return np.median([float(v[key]) for _, v in flown.bench.findings(name) if key in v])

    assert median("red: imu_topic", "rate_hz") / median("red: image_topic", "rate_hz") == (
        pytest.approx(10, rel=0.1)
    )
    assert median("red: load", "latency_p95_ms") > 1
    assert flown.bench.latest("red: load", "dropped_images") == 0
    assert median("red: tracking", "tracks") > 50
    assert "connected" in dict(flown.bench.findings("red: link"))
    assert flown.bench.latest("server: maps", "maps") == 1
    assert flown.bench.latest("server: link", "waiting_keyframes") >= 0
    assert list(dict(flown.bench.findings("server: agent blue"))) == ["connected", "left"]


def test_save_map_writes_a_result_while_the_server_runs(flown):
    assert flown.saved.success
    saved = read_tum(flown.bench.folder / "saved" / "blue" / "final.tum")
    assert np.array_equal(saved.stamps_ns, read_tum(flown.out / "blue" / "final.tum").stamps_ns)
