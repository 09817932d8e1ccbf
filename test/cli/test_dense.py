import json
import shutil

import numpy as np
import pytest
from depth_scenes import (
    BALL_RGB,
    errors_m,
    positions,
    read_ply,
    write_seven_scenes,
    write_tum_rgbd,
)
from scipy.spatial import cKDTree

from flock_slam.cli.dense import dense
from flock_slam.geometry.lie import apply
from flock_slam.model.errors import FlockError
from flock_slam.recordings.depth.opening import open_depth
from flock_slam.runtime.destination import check_destination, replacing


@pytest.mark.parametrize("write", [write_tum_rgbd, write_seven_scenes])
def test_a_folder_becomes_a_coloured_mesh(tmp_path, write):
    dense(write(tmp_path / "recording"), tmp_path / "out", voxel=0.02)
    vertices, triangles = read_ply(tmp_path / "out" / "mesh.ply")
    assert errors_m(positions(vertices)).mean() < 0.002
    assert triangles.max() == len(vertices) - 1 > 3000
    front = vertices[vertices["z"] < 1.0]
    assert (
        np.abs([front[c].mean() for c in ("red", "green", "blue")] - np.array(BALL_RGB)).max() < 9
    )
    assert front["nz"].mean() < -0.6


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"voxel": 10.0}, "--voxel is 10.*in metres"),
        ({"voxel": float("nan")}, "--voxel is nan"),
        ({"horizon": -1.0}, "--horizon is -1"),
        ({"depth_unit": 5000.0}, "--depth-unit is 5000.*0.0002"),
        ({"max_depth": 0.3}, "no surface within 0.3 m"),
        ({"depth_topic": "/depth"}, "not a bag"),
    ],
)
def test_a_bad_option_is_named_and_an_earlier_mesh_stays(tmp_path, options, message):
    (tmp_path / "mesh.ply").write_text("earlier")
    with pytest.raises(FlockError, match=message):
        dense(write_tum_rgbd(tmp_path / "recording"), tmp_path, **options)
    assert (tmp_path / "mesh.ply").read_text() == "earlier"


def test_real_frames_left_out_lie_on_the_mesh(tmp_path, data):
    source = data / "rgbd" / "seven_scenes"
    left_out = shutil.ignore_patterns("frame-000?90.*", "*.jpg")
    dense(shutil.copytree(source, tmp_path / "most", ignore=left_out), tmp_path)
    depth, (v, u), points = open_depth(source), np.mgrid[:480:8, :640:8], []
    frames = depth.recording.bare().frames(depth.path.stamps_ns[9::10])
    for frame, T in zip(frames, depth.path.poses[9::10], strict=True):
        z = frame.depth_m[v, u]
        points.append(apply(T, np.dstack([(u - 320) * z / 585, (v - 240) * z / 585, z])[z > 0]))
    vertices = positions(read_ply(tmp_path / "mesh.ply")[0])
    assert np.median(cKDTree(vertices).query(np.vstack(points))[0]) < 0.0074


def test_run_meshes_simulated_depth_and_owns_only_that_mesh(tmp_path, flock_slam):
    (tmp_path / "wall.yaml").write_text(
        "world: {walls_m: 1.5, clutter: 0}\ncamera: {rate_hz: 10, tilt_deg: 0}\n"
        "depth: {rate_hz: 4}\nflights:\n"
        "  uav: {rest_s: 1, waypoints: [[0, 0, 1, 90], [1.5, 0, 1.2, 90]]}\n"
    )
    flock_slam("simulate", "wall.yaml", "--jpeg", "--out", "sim", cwd=tmp_path)
    run, out = ("run", "sim/uav", "--no-server", "--out", "out"), tmp_path / "out"
    assert "Mesh: out/mesh.ply" in flock_slam(*run, cwd=tmp_path).stdout
    assert json.loads((out / "summary.json").read_text())["meshes"] == {"mesh.ply": 0}
    assert 'alt="The surface in mesh.ply"' in (out / "report.html").read_text()
    points = positions(read_ply(out / "mesh.ply")[0])
    middle = points.mean(axis=0)
    normal = np.linalg.svd(points - middle, full_matrices=False)[2][2]
    assert np.abs((points - middle) @ normal).mean() < 0.01 and abs(normal[2]) < 0.03
    assert abs(middle @ normal) == pytest.approx(1.55, abs=0.1)  # the agent starts at the origin

    check_destination(out, {"uav": False}, mesh=True)
    with replacing(out):
        pass
    assert not (out / "mesh.ply").exists()
    (out / "mesh.ply").write_text("the user's")
    with pytest.raises(FlockError, match="mesh.ply is in the way"):
        check_destination(out, {"uav": False}, mesh=True)
