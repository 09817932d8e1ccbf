"""`flock-slam run` on the real flights, with default settings."""

import json
import os
import shutil
import signal
import subprocess
import sys
from dataclasses import replace

import made_up
import numpy as np
import pytest

from flock_slam.recordings.config import read_settings
from flock_slam.recordings.formats.bag_writer import write_bag
from flock_slam.recordings.formats.euroc import write_euroc
from flock_slam.recordings.opening import open_recording
from flock_slam.recordings.tum import read_tum

FLIGHTS = {"agent0": "MH_01_flight", "agent1": "MH_03_flight"}
KINDS = ("odometry", "live", "final")


class Result:
    def __init__(self, flock_slam, folder, *arguments):
        self.folder = folder
        self.printed = flock_slam("run", *arguments, "--out", folder)
        self.summary = json.loads((folder / "summary.json").read_text())
        self.scores = json.loads(flock_slam("eval", folder, "--json").stdout)

    def poses(self, name, kind):
        return read_tum(self.folder / name / f"{kind}.tum")

    def bytes_of(self, name, kind):
        return (self.folder / name / f"{kind}.tum").read_bytes()

    def ate_m(self, name, kind):
        return self.scores["agents"][name][kind]["ate_m"]


@pytest.fixture(scope="module")
def run(flock_slam, tmp_path_factory):
    return lambda *arguments: Result(flock_slam, tmp_path_factory.mktemp("out"), *arguments)


@pytest.fixture(scope="module")
def flights(data):
    return {name: data / "euroc" / folder for name, folder in FLIGHTS.items()}


@pytest.fixture(scope="module")
def together(run, flights):
    return run(*flights.values())


@pytest.fixture(scope="module")
def blind(flights, tmp_path_factory):
    """Three seconds of a flight with the lens cap on."""
    flight, folder = open_recording(flights["agent0"], duration_s=3), tmp_path_factory.mktemp("cap")
    black = (replace(frame, image=np.zeros_like(frame.image)) for frame in flight.frames())
    write_euroc(folder, flight.rig, flight.imu, black)
    return folder


@pytest.mark.parametrize(("name", "openvins_m"), [("agent0", 0.070), ("agent1", 0.107)])
def test_odometry_is_as_accurate_as_openvins(together, name, openvins_m):
    assert together.ate_m(name, "odometry") <= openvins_m


@pytest.mark.parametrize("name", FLIGHTS)
def test_every_frame_has_a_pose_from_the_first_seconds_on(together, flights, name):
    frames_ns = open_recording(flights[name]).frame_stamps_ns
    first_ns = together.poses(name, "odometry").stamps_ns[0]
    assert first_ns - frames_ns[0] <= 1_500_000_000
    for kind in ("odometry", "live"):
        assert np.array_equal(
            together.poses(name, kind).stamps_ns, frames_ns[frames_ns >= first_ns]
        )
    assert np.array_equal(together.poses(name, "final").stamps_ns, frames_ns)
    assert together.summary["agents"][name]["frames"] == len(frames_ns)


def test_two_flights_become_one_accurate_map(together):
    assert (together.summary["maps"], together.summary["merges"]) == (1, 1)
    assert together.scores["teams"][0]["final"]["ate_m"] <= 0.06


def test_agents_use_each_others_points_in_flight(together):
    assert sum(each["matches_to_other_agents"] for each in together.summary["agents"].values()) > 0


@pytest.mark.parametrize("name", FLIGHTS)
def test_live_poses_are_no_worse_than_odometry(together, name):
    assert together.ate_m(name, "live") <= together.ate_m(name, "odometry")


@pytest.mark.parametrize("name", FLIGHTS)
def test_traffic_is_within_budget(together, name):
    entry = together.summary["agents"][name]
    assert 0 < entry["bytes_up"] / entry["duration_s"] <= 80_000
    assert 0 < entry["bytes_down"] / entry["duration_s"] <= 60_000


def test_the_result_holds_its_points_settings_and_report(together):
    assert set(together.summary) >= {"maps", "keyframes", "culled", "loops", "merges", "agents"}
    assert together.summary["points"] > 1000
    header = f"element vertex {together.summary['points']}\n".encode()
    assert header in (together.folder / "points.ply").read_bytes()
    assert read_settings(together.folder / "settings.yaml") == read_settings(None)
    team_ate = f"{together.scores['teams'][0]['final']['ate_m']:.3f}"
    assert team_ate in (together.folder / "report.html").read_text(encoding="utf-8")
    assert team_ate in together.printed.stdout
    assert together.printed.stdout.endswith(f"{together.folder / 'report.html'}\n")


def test_a_second_run_from_bags_without_truth_repeats_the_first_to_the_byte(
    together, flock_slam, flights, tmp_path
):
    """Any truth leaking into the estimators, and any dependence on timing, would show here too."""
    arguments = []
    for name, storage, bag in (("agent0", "ros1", "one.bag"), ("agent1", "mcap", "three")):
        flight = open_recording(flights[name])
        write_bag(tmp_path / bag, flight.imu, flight.frames(), storage=storage)
        arguments += [
            tmp_path / bag,
            "--calibration",
            f"{name}={flights[name]}/mav0/cam0/sensor.yaml",
        ]
    arguments += ["--calibration", flights["agent0"] / "mav0/imu0/sensor.yaml"]
    flock_slam("run", *arguments, "--out", tmp_path / "out")
    (tmp_path / "one.bag").unlink()
    shutil.rmtree(tmp_path / "three")
    for file in ["points.ply", *(f"{name}/{kind}.tum" for name in FLIGHTS for kind in KINDS)]:
        same = (tmp_path / "out" / file).read_bytes() == (together.folder / file).read_bytes()
        assert same, file


def test_an_agent_in_another_room_stays_in_a_map_of_its_own(run, flights, data):
    result = run(*flights.values(), f"room={data / 'euroc/V1_01_short'}")
    maps = {name: entry["map"] for name, entry in result.summary["agents"].items()}
    assert result.summary["maps"] == 2 and maps["room"] is not None
    assert maps["agent0"] == maps["agent1"] != maps["room"]
    assert [team["agents"] for team in result.scores["teams"]] == [list(FLIGHTS)]


@pytest.mark.parametrize(("folder", "start_s"), [("V1_01_still", 0), ("MH_01_start", 21)])
def test_a_robot_at_rest_has_poses_that_stay_within_a_centimetre(run, data, folder, start_s):
    result = run(data / "euroc" / folder, "--start", start_s)
    for kind in KINDS:
        positions = result.poses("agent0", kind).positions
        assert len(positions) > result.summary["agents"]["agent0"]["frames"] / 2
        assert np.linalg.norm(positions[:, None] - positions, axis=2).max() < 0.01


def test_another_systems_odometry_serves_as_the_front_end(run, flights, data):
    files = {"agent0": "MH01_vio_mono.tum", "agent1": "MH03_vio_mono.tum"}
    options = [f"--odometry={name}={data / 'odometry' / file}" for name, file in files.items()]
    result = run(*flights.values(), *options)
    assert result.summary["maps"] == 1
    assert result.scores["teams"][0]["final"]["ate_m"] <= 0.06


def test_with_no_server_every_trajectory_is_the_same_causal_odometry(run, together, flights):
    result = run(flights["agent0"], "--no-server", "--duration", 5)
    odometry = result.bytes_of("agent0", "odometry")
    assert result.bytes_of("agent0", "live") == result.bytes_of("agent0", "final") == odometry
    # Neither feedback nor later images may have reached the longer run's odometry.
    assert odometry.count(b"\n") > 50 and together.bytes_of("agent0", "odometry").startswith(
        odometry
    )
    assert result.summary["keyframes"] > 0 and result.summary["agents"]["agent0"]["bytes_down"] == 0


def test_an_agent_that_never_starts_is_reported_and_the_rest_fly(run, flights, blind):
    result = run(flights["agent0"], f"capped={blind}", "--duration", 4)
    assert "warning: capped never started" in result.printed.stderr
    assert result.summary["maps"] == 1 and result.summary["agents"]["capped"]["map"] is None
    assert "capped has no poses" in result.scores["notes"]


@pytest.fixture
def earlier(together, tmp_path):
    """A folder that holds a result, which must be the same when the test ends."""
    yield shutil.copytree(together.folder, tmp_path / "out")
    assert made_up.contents(tmp_path / "out") == made_up.contents(together.folder)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("{flight} {tmp}/absent.bag", "absent.bag: no such file"),
        ("{flight} --calibration {tmp}/absent.yaml", "absent.yaml: no such file"),
        ("{flight} --calibration {tmp}/warp.yaml", "unknown camera model 'warp'"),
        ("{data}/bags/ros1_spot_raw.bag", "has no IMU"),
        ("{flight} --config {tmp}/warp.yaml", "unknown setting cam0"),
        ("{flight} --odometry {data}/odometry/MH05_vio_mono.tum", "no pose during its images"),
        ("../up={flight}", "cannot name an agent"),
        ("agent1={flight} {flight}", "two agents are named agent1"),
        ("{blind}", "agent0 never started"),
    ],
)
def test_bad_input_gets_one_line_and_leaves_the_earlier_result(
    flock_slam, earlier, data, flights, blind, tmp_path, arguments, cause
):
    (tmp_path / "warp.yaml").write_text(
        "cam0: {camera_model: warp, resolution: [752, 480], intrinsics: [1, 2, 3, 4, 5]}"
    )
    paths = {"flight": flights["agent0"], "tmp": tmp_path, "data": data, "blind": blind}
    words = [word.format(**paths) for word in arguments.split()]
    done = flock_slam("run", *words, "--out", earlier, check=False)
    assert done.returncode == 1 and done.stderr.count("\n") == 1 and cause in done.stderr


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_run_stopped_in_flight_leaves_the_earlier_result(earlier, flights, number):
    command = [sys.executable, "-m", "flock_slam", "run", flights["agent0"], "--out", earlier]
    with subprocess.Popen(
        command,
        stderr=subprocess.PIPE,
        env={**os.environ, "FORCE_COLOR": "1", "TERM": "xterm"},  # shows the bar through a pipe
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as process:
        shown = b""
        while b"flying" not in shown and (more := process.stderr.read1()):
            shown += more
        process.send_signal(number)
        # The worker shares this pipe, so its end shows that the worker has ended too.
        shown += process.communicate(timeout=60)[1]
    assert process.returncode == 128 + number and b"Traceback" not in shown
