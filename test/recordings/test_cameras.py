"""Recordings with several cameras, and with depth."""

from dataclasses import replace

import cv2
import foreign
import made_up
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from flock_slam.geometry.lie import inverse
from flock_slam.model.errors import FlockError
from flock_slam.model.samples import Frame
from flock_slam.recordings.calibration import write_kalibr
from flock_slam.recordings.formats.bag_writer import write_bag
from flock_slam.recordings.formats.euroc import write_euroc
from flock_slam.recordings.opening import Sources, more_offered, open_recording, read_recording

T_LEFT_RIGHT = made_up.pose((0.01, 0.02, 0.0), (0.12, 0.0, 0.001))
LEFT = made_up.rig().cameras[0]
RIGHT = replace(LEFT, camera=replace(LEFT.camera, cx=49.0), T_imu_cam=LEFT.T_imu_cam @ T_LEFT_RIGHT)
RIG = replace(made_up.rig(), cameras=(LEFT, RIGHT))


def grey(level):
    return np.full((64, 96), level, np.uint8)


def pairs(count=20):
    """Frame i is of grey i on the left, and 100 + i on the right."""
    stamps_ns = [each.stamp_ns for each in made_up.frames(count)]
    return [Frame(ns, grey(i), (grey(100 + i),)) for i, ns in enumerate(stamps_ns)]


def levels(recording):
    frames = list(recording.frames())
    return [[None if x is None else x[0, 0] for x in (f.image, *f.others)] for f in frames]


def assert_is_the_pair(recording, T_left_right=T_LEFT_RIGHT):
    left, right = recording.rig.cameras
    assert recording.cameras == 2 and levels(recording) == [[i, 100 + i] for i in range(20)]
    assert right.camera.cx == 49.0
    np.testing.assert_allclose(inverse(left.T_imu_cam) @ right.T_imu_cam, T_left_right, atol=1e-9)


@pytest.fixture
def euroc(tmp_path):
    write_euroc(tmp_path, RIG, made_up.imu(), pairs(), made_up.spiral(), cameras=2)
    return tmp_path


def relisted(camera, change):
    header, *rows = (camera / "data.csv").read_text().splitlines()
    rows = change([(int(row.split(",")[0]), row.split(",")[1]) for row in rows])
    (camera / "data.csv").write_text("\n".join([header, *(f"{ns},{name}" for ns, name in rows)]))


@pytest.mark.parametrize("use_imu", [True, False])
def test_a_euroc_folder_gives_one_camera_unless_asked_for_more(euroc, use_imu):
    mono, stereo = (open_recording(euroc, use_imu=use_imu, cameras=count) for count in (1, 2))
    assert levels(mono) == [[i] for i in range(20)]
    assert (more_offered(mono), more_offered(stereo)) == ("2 cameras (--cameras 2)", None)
    assert_is_the_pair(stereo)
    assert use_imu or np.array_equal(stereo.rig.cameras[0].T_imu_cam, np.eye(4))


def test_what_one_camera_lacks_the_other_fills_in(euroc):
    relisted(euroc / "mav0/cam0", lambda rows: rows[:3] + rows[4:])
    relisted(euroc / "mav0/cam1", lambda rows: [(ns + 900_000, x) for ns, x in rows[2:15]])
    (euroc / f"mav0/cam0/data/{pairs()[7].stamp_ns}.png").unlink()
    (euroc / f"mav0/cam1/data/{pairs()[9].stamp_ns}.png").write_bytes(b"no image")
    expected = [
        [i * (i not in (3, 7)), 100 + i if 2 <= i < 15 and i != 9 else None] for i in range(20)
    ]
    recording = read_recording(euroc, cameras=2)
    assert levels(recording) == expected
    assert ["cam1" in each for each in recording.warnings] == [False, True]


@pytest.mark.parametrize(
    ("options", "harm", "cause"),
    [
        ({"cameras": 3}, None, "has 2 cameras, not 3: .*cam2/data.csv is missing"),
        ({"cameras": 0}, None, "--cameras is 0"),
        ({"depth": True}, None, "has no depth images"),
        ({"cameras": 2}, "clock", "cam1.*stamp both by one clock"),
        ({"cameras": 2}, "file", "no intrinsics for cam1"),
        ({"cameras": 2}, "size", "cam1.* are 96x64, but the calibration is for 96x48"),
    ],
)
def test_asking_for_more_than_there_is_names_what_is_missing(euroc, options, harm, cause):
    sensor = euroc / "mav0/cam1/sensor.yaml"
    if harm == "clock":
        relisted(sensor.parent, lambda rows: [(ns + 37 * 10**9, x) for ns, x in rows])
    elif harm == "file":
        sensor.unlink()
    elif harm == "size":
        sensor.write_text(sensor.read_text().replace("96, 64", "96, 48"))
    with pytest.raises(FlockError, match=cause):
        open_recording(euroc, **options)
    assert open_recording(euroc).cameras == 1


def test_kitti_takes_the_baseline_from_p1(tmp_path):
    for index in range(2):
        (tmp_path / f"image_{index}").mkdir()
        for i in range(20):
            cv2.imwrite(str(tmp_path / f"image_{index}/{i:06d}.png"), grey(100 * index + i))
    (tmp_path / "times.txt").write_text("".join(f"{0.1 * i:e}\n" for i in range(20)))
    (tmp_path / "calib.txt").write_text(
        "P0: 70 0 49 0 0 70 31 0 0 0 1 0\nP1: 70 0 49 -35 0 70 31 0 0 0 1 0\n"
    )
    assert_is_the_pair(open_recording(tmp_path, cameras=2), made_up.pose((0, 0, 0), (0.5, 0, 0)))


@pytest.mark.parametrize(
    "names", [("left", "right"), ("cam0/images", "cam1/images"), ("front", "rear")]
)
def test_plain_folders_are_cameras_and_depth_by_their_names(tmp_path, names):
    for frame in pairs():
        images = (
            frame.image,
            frame.others[0],
            np.full((64, 96), 1500 + frame.image[0, 0].item(), "u2"),
        )
        for name, image in zip(
            (*names, names[0].replace(names[0].split("/")[-1], "depth")), images, strict=True
        ):
            (tmp_path / name).mkdir(parents=True, exist_ok=True)
            cv2.imwrite(str(tmp_path / f"{name}/{frame.stamp_ns}.png"), image)
    files = write_kalibr(RIG, tmp_path)
    assert "(--cameras 2) and depth" in more_offered(open_recording(tmp_path, files, use_imu=False))
    recording = open_recording(tmp_path, files, use_imu=False, cameras=2, depth=True)
    assert_is_the_pair(recording)
    assert [round(1000 * f.depth.depth_m[0, 0]) for f in recording.frames()] == [*range(1500, 1520)]


def test_a_bag_has_the_cameras_that_the_chain_names(tmp_path):
    write_bag(tmp_path / "bag", made_up.imu(), pairs(), camera_topic="/b", others={"/a": None})
    files = write_kalibr(RIG, tmp_path, "/b,/a")
    assert_is_the_pair(open_recording(tmp_path / "bag", files, cameras=2))
    files = write_kalibr(RIG, tmp_path)
    named = Sources(image_topic="/b,/a")
    assert_is_the_pair(open_recording(tmp_path / "bag", files, cameras=2, sources=named))
    with pytest.raises(FlockError, match="has 2 cameras, not 3"):
        open_recording(tmp_path / "bag", files, cameras=3, sources=named)


def driver_bag(path, left, right, depth, other, baseline_in):
    """As a camera's driver records: CameraInfo, and a tf tree with depth 2 cm to the side."""
    make, rows = foreign.Messages(), []
    T_sideways = made_up.pose((0, 0, 0), (0.12, 0, 0))
    places = {"left_optical": LEFT.T_imu_cam, "right_optical": LEFT.T_imu_cam @ T_sideways}
    places["depth_optical"] = LEFT.T_imu_cam @ made_up.pose((0, 0, 0), (0.02, 0, 0))
    images = {
        left: ("left_optical", pairs()),
        right: ("right_optical", [Frame(f.stamp_ns + 300, f.others[0]) for f in pairs()]),
        depth: (
            "depth_optical",
            [Frame(f.stamp_ns, np.full((64, 96), 2000, "u2")) for f in pairs()],
        ),
        other: ("colour_optical", pairs()),
    }
    for topic, (frame, frames) in images.items():
        P = np.array([[80.0, 0, 49, 0], [0, 80, 31, 0], [0, 0, 1, 0]])
        P[0, 3] = -80 * 0.12 * (topic == right and baseline_in == "P")
        lens = (
            64,
            96,
            "plumb_bob",
            np.zeros(5),
            P[:, :3].ravel(),
            np.eye(3).ravel(),
            P.ravel(),
            0,
            0,
        )
        whole = make.new("sensor_msgs/msg/RegionOfInterest", 0, 0, 0, 0, False)
        info = make.new("sensor_msgs/msg/CameraInfo", make.header(made_up.FIRST_NS), *lens, whole)
        own = [
            *make.images(frames, topic),
            (made_up.FIRST_NS, f"{topic.rpartition('/')[0]}/camera_info", info),
        ]
        for _, _, message in own:
            message.header.frame_id = (
                frame if baseline_in == "tf" or topic != right else "left_optical"
            )
        rows += own
    imu = made_up.imu()
    for row in make.samples(imu.stamps_ns, imu.gyro, imu.accel, "/imu"):
        row[2].header.frame_id = "imu"
        rows.append(row)
    fixed = []
    for child, T in places.items():
        turn = make.new("geometry_msgs/msg/Quaternion", *Rotation.from_matrix(T[:3, :3]).as_quat())
        motion = make.new(
            "geometry_msgs/msg/Transform", make.new("geometry_msgs/msg/Vector3", *T[:3, 3]), turn
        )
        header = replace(make.header(0), frame_id="imu")
        fixed.append(make.new("geometry_msgs/msg/TransformStamped", header, child, motion))
    rows.append((made_up.FIRST_NS, "/tf_static", make.new("tf2_msgs/msg/TFMessage", fixed)))
    return make.write(path, rows), T_sideways, places["depth_optical"]


@pytest.mark.parametrize(
    ("prefix", "topics", "baseline_in"),
    [
        (
            "/camera/camera",
            "infra1/image_rect_raw infra2/image_rect_raw depth/image_rect_raw color/image_raw",
            "P",
        ),
        ("/oak", "left/image_raw right/image_raw stereo/image_raw rgb/image_raw", "tf"),
        (
            "/zed/zed_node",
            "left/image_rect_gray right/image_rect_gray depth/depth_registered rgb/image_raw",
            "P",
        ),
    ],
)
def test_a_drivers_bag_needs_no_file(tmp_path, prefix, topics, baseline_in):
    topics = [f"{prefix}/{each}" for each in topics.split()]
    bag, T_left_right, T_imu_depth = driver_bag(tmp_path / "bag", *topics, baseline_in)
    recording = read_recording(bag, cameras=2, depth=True)
    assert_is_the_pair(recording, T_left_right)
    np.testing.assert_allclose(recording.rig.cameras[0].T_imu_cam, LEFT.T_imu_cam, atol=1e-9)
    np.testing.assert_allclose(recording.depth_camera.T_body_depth, T_imu_depth, atol=1e-9)
    assert all(each.depth.depth_m[0, 0] == 2 for each in recording.frames())
    alone = read_recording(bag, use_imu=False, depth=True)
    np.testing.assert_allclose(alone.depth_camera.T_body_depth[:3, 3], (0.02, 0, 0), atol=1e-9)
    assert more_offered(alone) == "2 cameras (--cameras 2)"


def test_tum_rgbd_uses_its_depth_unless_told_not_to(tmp_path):
    folder = tmp_path / "rgbd_dataset_freiburg1_desk"
    for name, lag_s, kind in (("rgb", 0.0, "u1"), ("depth", 0.012, "u2")):
        (folder / name).mkdir(parents=True)
        stamps = [f"{1305031229.5 + i / 30 + lag_s:.6f}" for i in range(4) if i != 2 or not lag_s]
        for stamp in stamps:
            image = np.full((480, 640), 7500 if lag_s else 90, kind)
            cv2.imwrite(str(folder / f"{name}/{stamp}.png"), image)
        (folder / f"{name}.txt").write_text("".join(f"{x} {name}/{x}.png\n" for x in stamps))
    recording = open_recording(folder)
    found = [
        f.depth and (f.depth.stamp_ns - f.stamp_ns, f.depth.depth_m[0, 0])
        for f in recording.frames()
    ]
    assert found == [
        each and pytest.approx(each) for each in [(12e6, 1.5)] * 2 + [None, (12e6, 1.5)]
    ]
    assert recording.depth_camera.camera == recording.rig.cameras[0].camera
    assert recording.depth_camera.camera.fx == 517.3 and not recording.warnings
    assert more_offered(open_recording(folder, depth=False)) == "depth (--depth)"
