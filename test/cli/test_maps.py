"""`--map`, `--localize-only` and `export`, on the real flights."""

import json

import cv2
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from flock_slam.recordings.opening import open_recording
from flock_slam.recordings.tum import read_tum
from flock_slam.report.scores import ate


def summary_of(folder):
    return json.loads((folder / "summary.json").read_text())


@pytest.fixture(scope="module")
def first(flock_slam, data, tmp_path_factory):
    out = tmp_path_factory.mktemp("first")
    flock_slam("run", data / "euroc" / "MH_01_flight", "--duration", 15, "--out", out)
    return out


@pytest.fixture(scope="module")
def exported(flock_slam, first):
    flock_slam("export", first / "map.flock", "--out", first / "export")
    return first / "export" / "map_0"


@pytest.fixture(scope="module")
def visit(flock_slam, data, first, tmp_path_factory):
    def visit(*options):
        out, before = tmp_path_factory.mktemp("visit"), (first / "map.flock").read_bytes()
        flight = data / "euroc" / "MH_03_flight", "--duration", 7
        flock_slam("run", *flight, "--map", first / "map.flock", *options, "--out", out)
        assert (first / "map.flock").read_bytes() == before
        return out

    return visit


@pytest.fixture(scope="module")
def localised(visit):
    return visit("--localize-only")


def pair(folder):
    return tuple(read_tum(folder / "agent0" / f"{kind}.tum") for kind in ("final", "truth"))


def test_another_flight_localises_within_three_seconds_of_its_first_pose(localised):
    assert summary_of(localised)["agents"]["agent0"]["localised_s"] <= 3.0


def test_localising_gives_poses_in_the_maps_frame_and_adds_nothing(first, localised):
    alone = ate([pair(first)]).ate_m
    assert ate([pair(first), pair(localised)]).ate_m < alone + 0.05
    assert pair(localised)[0].stamps_ns[0] > pair(first)[0].stamps_ns[-1]  # its own frames alone
    assert (localised / "points.ply").read_bytes() == (first / "points.ply").read_bytes()
    assert summary_of(localised)["keyframes"] == summary_of(first)["keyframes"]


def test_continuing_adds_to_a_copy_of_the_map(flock_slam, first, visit):
    out = visit()
    before, after = summary_of(first), summary_of(out)
    made = after["agents"]["agent0"]["keyframes_made"]
    assert (after["maps"], after["merges"], after["warnings"]) == (1, 1, [])
    assert after["keyframes"] + after["culled"] == before["keyframes"] + before["culled"] + made
    flock_slam("export", out / "map.flock", "--format", "tum", "--out", out / "export")
    files = sorted((out / "export" / "map_0").iterdir())
    assert [each.name for each in files] == ["agent0.tum", "agent0_2.tum"]
    truths = pair(first)[1], pair(out)[1]
    joint = ate(list(zip(map(read_tum, files), truths, strict=True)))
    assert joint.ate_m < ate([pair(first)]).ate_m + 0.05


def test_tum_and_ply_are_those_of_the_run(first, exported):
    ours, theirs = read_tum(exported / "agent0.tum"), pair(first)[0]
    assert np.array_equal(ours.stamps_ns, theirs.stamps_ns)
    np.testing.assert_allclose(ours.poses, theirs.poses, atol=1e-7)
    assert (exported / "points.ply").read_bytes() == (first / "points.ply").read_bytes()


def test_kitti_holds_the_cameras_poses_as_evo_reads_them(first, exported, data):
    from evo.tools.file_interface import read_kitti_poses_file

    poses = read_kitti_poses_file(exported / "kitti" / "agent0" / "poses.txt").poses_se3
    T_imu_cam = open_recording(data / "euroc" / "MH_01_flight").rig.cameras[0].T_imu_cam
    final = pair(first)[0]
    np.testing.assert_allclose(poses, final.poses @ T_imu_cam, atol=5e-3)
    times_s = np.loadtxt(exported / "kitti" / "agent0" / "times.txt")
    np.testing.assert_allclose(times_s, final.stamps_ns / 1e9, rtol=0, atol=1e-6)


def test_colmaps_points_project_onto_its_observations_by_opencv(first, exported):
    def rows(name):
        return [line.split() for line in (exported / "colmap" / name).read_text().splitlines()]

    ((_, model, width, height, *numbers),) = rows("cameras.txt")
    fx, fy, cx, cy, *lens = map(float, numbers)
    assert (model, width, height, cx) == ("OPENCV", "752", "480", pytest.approx(367.215 + 0.5))
    points, images, errors = {row[0]: row for row in rows("points3D.txt")}, rows("images.txt"), []
    assert (len(points), len(images) / 2) == tuple(
        map(summary_of(first).get, ("points", "keyframes"))
    )
    for image, seen in zip(images[::2], images[1::2], strict=True):
        w, x, y, z, *t = map(float, image[1:8])
        world = np.array([points[key][1:4] for key in seen[2::3]], float)
        K = np.array([[fx, 0, cx], [0, fy, cy], [0, 0, 1]])
        turn = Rotation.from_quat([x, y, z, w]).as_rotvec()
        pixels = cv2.projectPoints(world, turn, np.array(t), K, np.array(lens))[0][:, 0]
        errors.append(pixels - np.array([seen[0::3], seen[1::3]], float).T)
        for index, key in enumerate(seen[2::3]):
            assert [image[0], str(index)] in np.reshape(points[key][8:], (-1, 2)).tolist()
    errors = np.concatenate(errors)
    assert np.linalg.norm(errors, axis=1).mean() < 1.0 and np.abs(errors.mean(axis=0)).max() < 0.1


def test_colmap_gets_a_workspace_whose_points_have_the_shade_of_its_images(exported):
    model = exported / "colmap" / "sparse" / "0"
    points, images = (
        [line.split() for line in (model / name).read_text().splitlines()]
        for name in ("points3D.txt", "images.txt")
    )
    shades, pairs = {row[0]: int(row[4]) for row in points}, []
    for image, seen in zip(images[::2], images[1::2], strict=True):
        grey = cv2.imread(str(exported / "colmap" / "images" / image[9]), cv2.IMREAD_GRAYSCALE)
        x, y = np.array([seen[0::3], seen[1::3]], float).astype(int).clip(0, [[751], [479]])
        pairs += zip(grey[y, x], map(shades.get, seen[2::3]), strict=True)
    assert grey.shape == (480, 752) and len(images) > 10 and len(points) > 300
    assert np.corrcoef(np.transpose(pairs))[0, 1] > 0.9


def test_what_cannot_work_gets_one_line_and_no_result(flock_slam, data, first, tmp_path):
    whole, out = first / "map.flock", tmp_path / "out"
    (cut := tmp_path / "cut.flock").write_bytes(whole.read_bytes()[:300_000])
    run = "run", data / "euroc" / "MH_03_flight", "--duration", 3
    for arguments, why in [
        (("export", cut, "--out", out), "cut short"),
        ((*run, "--localize-only", "--out", out), "give --map"),
        ((*run, "--map", whole, "--out", first), "never altered"),
        ((*run, "--link-outage", "20", "--out", out), "such as 10:20"),
    ]:
        done = flock_slam(*arguments, check=False)
        assert done.returncode == 1 and done.stderr.count("\n") == 1 and why in done.stderr
    assert not out.exists()
