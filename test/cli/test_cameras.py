"""The commands on a rendered stereo flight towards the wall of an empty room."""

import json

import numpy as np
import pytest
from depth_scenes import positions, read_ply

from flock_slam.model.samples import Trajectory
from flock_slam.recordings.opening import read_truth
from flock_slam.recordings.tum import write_tum

ROOM = """
cameras: 2
camera: {tilt_deg: 0}
world: {clutter: 0, walls_m: 1.5, ceiling_m: 1.2}
flights: {a: {speed_m_s: 0.6, waypoints: [[0, 0, 1, 0], [0.4, 0.8, 1.3, 0], [0.5, 0, 1, 0]]}}
"""


@pytest.fixture(scope="module")
def flight(tmp_path_factory, flock_slam):
    folder = tmp_path_factory.mktemp("stereo")
    (folder / "room.yaml").write_text(ROOM)
    done = flock_slam("simulate", folder / "room.yaml", "--jpeg", "--out", folder)
    assert "--cameras 2" in done.stdout
    return folder / "a"


def test_agents_of_one_folder_differ_by_their_flags_and_stereo_gives_a_mesh(
    flight, flock_slam, tmp_path
):
    agents = f"two={flight}", f"one={flight}", "--cameras", "two=2", "--no-server"
    done = flock_slam("run", *agents, "--out", tmp_path)
    summary = json.loads((tmp_path / "summary.json").read_text())
    assert {name: x["cameras"] for name, x in summary["agents"].items()} == {"two": 2, "one": 1}
    assert done.stderr.count("could use more") == 1 and "one could use more" in done.stderr
    assert summary["meshes"] == {"mesh.ply": summary["agents"]["two"]["map"]}
    assert not summary["warnings"]


def test_check_reports_the_epipolar_error(flight, flock_slam):
    done = flock_slam("check", flight, "--cameras", 2, "--quick", "--no-imu")
    row = next(line for line in done.stdout.splitlines() if line.startswith("cam0 and cam1"))
    assert row.split()[3] == "0.110" and float(row.split()[6]) < 0.2
    assert "in metres" in done.stdout and "no warnings" in done.stdout


def test_dense_meshes_the_wall_from_stereo(flight, flock_slam, tmp_path):
    poses = tmp_path / "poses.tum"
    truth = read_truth(flight, [])
    write_tum(poses, Trajectory(truth.stamps_ns[:120], truth.poses[:120]))
    assert "stereo pairs" in flock_slam("dense", flight, "--poses", poses, "--out", tmp_path).stdout
    vertices = positions(read_ply(tmp_path / "mesh.ply")[0])
    facing = vertices[(np.abs(vertices[:, 1:] - (0.2, 1.1)) < 0.7).all(axis=1)]
    wall_m = truth.positions[:, 0].max() + 1.5
    assert len(facing) > 1000 and np.median(np.abs(facing[:, 0] - wall_m)) < 0.015
