import shlex
from dataclasses import replace

import cv2
import numpy as np
import pytest
from rosbags.highlevel import AnyReader

from flock_slam.geometry.equidistant import EquidistantCamera
from flock_slam.model.rig import Rig
from flock_slam.recordings.calibration import write_kalibr
from flock_slam.recordings.opening import open_recording
from flock_slam.report.scores import score_folder
from flock_slam.sim.rigs import RIGS

# An empty room with a wall at x = -3 m, seen squarely by a camera at rest.
EMPTY_ROOM = """
camera: {tilt_deg: 0}
world: {clutter: 0, walls_m: 3}
flights: {a: {rest_s: 3, sway: 0, waypoints: [[0, 0, 1, 180], [1, 0, 1, 180]]}}
"""


@pytest.fixture
def room(tmp_path):
    (tmp_path / "room.yaml").write_text(EMPTY_ROOM)
    return tmp_path / "room.yaml"


def test_depth_files_hold_the_distance_to_a_known_wall_in_millimetres(flock_slam, room, tmp_path):
    flock_slam("simulate", room, "--out", tmp_path / "out", "--duration", 0.2, "--depth")
    recording = open_recording(tmp_path / "out/a")
    assert np.diff(recording.frame_stamps_ns).tolist() == [50_000_000] * 3
    file = tmp_path / f"out/a/mav0/depth0/data/{recording.frame_stamps_ns[0]}.png"
    depth_mm = cv2.imread(str(file), cv2.IMREAD_UNCHANGED)
    camera_x = (recording.truth.poses[0] @ recording.rig.cameras[0].T_imu_cam)[0, 3]
    assert depth_mm.dtype == np.uint16
    assert np.abs(depth_mm[100:300, 200:550] / 1000 - (3 + camera_x)).max() < 0.002
    assert np.linalg.norm(recording.imu.accel.mean(axis=0)) == pytest.approx(9.81, abs=0.2)


def test_a_users_rig_sets_the_lens_and_the_cameras_clock(flock_slam, room, tmp_path):
    lens = EquidistantCamera(330, 250, 150.0, 150.0, 165.0, 125.0, (0.01, 0.0, 0.0, 0.0))
    late = replace(RIGS["rotors"].cameras[0], camera=lens, time_offset_s=0.02)
    write_kalibr(Rig((late,)), tmp_path)
    room.write_text(EMPTY_ROOM + "rig: [camchain-imucam.yaml, imu.yaml]")
    flock_slam("simulate", room, "--out", tmp_path / "out", "--duration", 0.1, "--format", "mcap")
    files = [tmp_path / "out/a" / name for name in ("camchain-imucam.yaml", "imu.yaml")]
    recording = open_recording(tmp_path / "out/a/a", files)
    assert recording.rig.cameras[0].camera == lens
    assert next(recording.frames()).image.shape == (250, 330)
    assert recording.frame_stamps_ns[0] + 20_000_000 == recording.imu.stamps_ns[10]


def test_only_an_earlier_simulation_is_replaced(flock_slam, room, tmp_path):
    out = tmp_path / "out"
    flock_slam("simulate", room, "--out", out, "--duration", 0.2)
    (out / "a/notes.txt").write_text("mine")
    flock_slam("simulate", room, "--out", out, "--duration", 0.1, "--jpeg")
    images = sorted((out / "a/mav0/cam0/data").iterdir())
    assert [image.suffix for image in images] == [".jpg"] * 2
    assert (out / "a/notes.txt").read_text() == "mine"

    (out / "a/simulated.yaml").unlink()  # now it could be a real recording
    refused = flock_slam("simulate", room, "--out", out, check=False)
    assert refused.returncode == 1 and refused.stderr.count("\n") == 1
    assert "was not simulated" in refused.stderr
    assert sorted((out / "a/mav0/cam0/data").iterdir()) == images


def test_two_fireflies_on_the_topics_of_rotors_give_one_accurate_map(flock_slam, tmp_path):
    printed = flock_slam("simulate", "rotors", "--out", tmp_path).stdout
    with AnyReader([tmp_path / "firefly2/firefly2.bag"]) as bag:
        rates = {each.topic: each.msgcount / bag.duration * 1e9 for each in bag.connections}
    assert rates["/firefly2/vi_sensor/left/image_raw"] == pytest.approx(30, abs=0.3)
    assert rates["/firefly2/vi_sensor/imu"] == pytest.approx(100, abs=0.3)

    flock_slam(*shlex.split(printed.splitlines()[-1])[1:])
    (team,) = score_folder(tmp_path / "result").teams
    assert team.agents == ("firefly1", "firefly2")
    assert team.estimates["final"].ate_m <= 0.05
