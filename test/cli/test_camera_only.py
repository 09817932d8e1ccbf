import json
import shutil

from flock_slam.report.scores import score_folder


def part(sequence, folder, frames):
    (folder / "image_0").mkdir(parents=True)
    for name in ("calib.txt", "times.txt"):
        shutil.copy(sequence / name, folder)
    shutil.copy(sequence.parent.parent / "poses/00.txt", folder / "poses.txt")
    for k in frames:
        (folder / f"image_0/{k:06d}.jpg").symlink_to(sequence / f"image_0/{k:06d}.jpg")
    return folder


def test_the_kitti_clip_is_tracked_by_the_camera_alone_and_says_so(flock_slam, data, tmp_path):
    done = flock_slam("run", data / "kitti/sequences/00", "--out", tmp_path)
    entry = json.loads((tmp_path / "summary.json").read_text())["agents"]["agent0"]
    assert "camera alone" in done.stderr and "not metric" in done.stderr
    assert not entry["metric"] and entry["poses"] >= 0.95 * entry["frames"] == 152
    assert score_folder(tmp_path).agents["agent0"].estimates["final"].ate_scaled_m <= 0.4
    flock_slam("export", tmp_path / "map.flock", "--format", "tum", "--out", tmp_path / "export")
    exported, final = (tmp_path / name for name in ("export/map_0/agent0.tum", "agent0/final.tum"))
    assert len(exported.read_text().splitlines()) == len(final.read_text().splitlines())


def test_two_overlapping_parts_of_it_make_one_map(flock_slam, data, tmp_path):
    sequence = data / "kitti/sequences/00"
    parts = (
        part(sequence, tmp_path / "a", range(100)),
        part(sequence, tmp_path / "b", range(60, 160)),
    )
    flock_slam("run", *parts, "--out", tmp_path / "out")
    (team,) = score_folder(tmp_path / "out").teams
    assert team.estimates["final"].ate_scaled_m <= 0.5
