from types import SimpleNamespace as Plain

import numpy as np
import pytest

from flock_slam.geometry.lie import inverse
from flock_slam.model.errors import CalibrationError, SettingsError
from flock_slam.recordings.calibration import read_rig
from flock_slam.ros.common.rig_finder import RigFinder, camera_topics
from flock_slam.ros.options import RigOptions, validate


def finder_of(**options):
    return RigFinder(RigOptions(**options), lambda t: t if t.startswith("/") else f"/uav1/{t}")


def info(tx=0.0):
    k, p = [400, 0, 320, 0, 400, 240, 0, 0, 1], [400, 0, 320, tx, 0, 400, 240, 0, 0, 0, 1, 0]
    lens = {"distortion_model": "plumb_bob", "d": [0.0] * 5, "r": np.eye(3).ravel()}
    return Plain(width=640, height=480, k=k, p=p, **lens)


def message_in(frame):
    return Plain(header=Plain(frame_id=frame))


def edge(parent, child, x=0.0, quaternion=(0.0, 0.0, 0.0, 1.0)):
    pose = Plain(
        translation=Plain(x=x, y=0.0, z=0.0),
        rotation=Plain(**dict(zip("xyzw", quaternion, strict=True))),
    )
    header = Plain(frame_id=parent, stamp=None)
    return Plain(transforms=[Plain(header=header, child_frame_id=child, transform=pose)])


@pytest.mark.parametrize(
    ("first", "second"),
    [
        ("cam0/image_raw", "cam1/image_raw"),
        ("/camera/camera/infra1/image_rect_raw", "/camera/camera/infra2/image_rect_raw"),
        ("/oak/left/image_raw/compressed", "/oak/right/image_raw/compressed"),
        ("/zed/zed_node/left/gray/rect/image", "/zed/zed_node/right/gray/rect/image"),
        ("zed_node/left_gray/image_rect_gray", "zed_node/right_gray/image_rect_gray"),
    ],
)
def test_the_second_camera_follows_from_the_name_of_the_first(first, second):
    assert camera_topics(first, 2) == [first, second]


@pytest.mark.parametrize(
    ("options", "complaint"),
    [
        ({"image_topic": "eye/raw", "cameras": 2}, "no camera evidently follows eye/raw"),
        ({"image_topic": "a,b"}, "names 2 cameras; set cameras"),
        ({"image_topic": "a,a/compressed", "cameras": 2}, "one camera twice"),
        ({"image_topic": "a,,b", "cameras": 3}, "a comma between two"),
        ({"cameras": 0}, "cameras is 0"),
    ],
)
def test_a_mistake_in_the_topics_is_named(options, complaint):
    with pytest.raises(SettingsError, match=complaint):
        RigFinder(validate(RigOptions, options, ""), str)


def test_files_that_say_all_need_no_topic_and_give_the_rig_of_a_replay(data):
    files = [data / f"calibration/euroc/{x}_sensor.yaml" for x in ("cam0", "cam1", "imu0")]
    finder = finder_of(calibration=list(map(str, files)), cameras=2)
    assert finder.wants_infos == [False, False] and not finder.wants_imu_frame
    for own, read in zip(
        finder.find().rig.cameras, read_rig(files, cameras=2).cameras, strict=True
    ):
        assert own.camera == read.camera and np.array_equal(own.T_imu_cam, read.T_imu_cam)


def test_a_chain_names_the_second_topic_only_if_it_names_the_first(tmp_path):
    (file := tmp_path / "chain.yaml").write_text(
        "".join(
            f"cam{i}: {{rostopic: {topic}, resolution: [64, 48], intrinsics: [50, 50, 32, 24]}}\n"
            for i, topic in enumerate(("/nose/raw", "/tail/raw"))
        )
    )
    given = {"calibration": [str(file)], "cameras": 2}
    assert finder_of(image_topic="/nose/raw", **given).topics == ["/nose/raw", "/tail/raw"]
    assert finder_of(**given).topics[1] == "/uav1/cam1/image_raw"


def test_it_says_what_it_lacks_until_topics_give_a_rear_camera_and_the_imu():
    finder = finder_of(image_topic="front/raw", cameras=2)
    heard, (front, rear) = finder.heard, finder.topics
    assert f"intrinsics of {front}" in finder.find()
    heard.infos = {front: info(), rear: info()}
    assert "a first message on /uav1/imu0" in finder.find()
    heard.firsts = {front: message_in("front_optical"), rear: message_in("rear_optical")}
    heard.firsts["/uav1/imu0"] = message_in("imu")
    assert f"/uav1/imu0 (frame imu) to {front} (frame front_optical)" in finder.find()
    heard.add_transforms(edge("imu", "front_optical", 0.1))
    assert f"to {rear} (frame rear_optical)" in finder.find()
    heard.add_transforms(edge("imu", "rear_optical", -0.2, (0.0, 1.0, 0.0, 0.0)))
    first, second = (each.T_imu_cam for each in finder.find().rig.cameras)
    assert np.allclose([first[0, 3], second[0, 3], second[2, 2]], [0.1, -0.2, -1])


@pytest.mark.parametrize("shifts", [(0.0, -30.0), (30.0, 0.0)], ids=["usual", "OAK-D"])
def test_the_baseline_may_be_in_either_cameras_projection(shifts):
    finder = finder_of(cameras=2, no_imu=True)
    finder.heard.infos = dict(zip(finder.topics, map(info, shifts), strict=True))
    found = finder.find()
    left, right = (each.T_imu_cam for each in found.rig.cameras)
    assert found.metric and np.allclose((inverse(left) @ right)[:3, 3], (0.075, 0, 0))


def test_a_baseline_in_millimetres_is_named():
    finder = finder_of(cameras=2, no_imu=True)
    finder.heard.infos = dict(zip(finder.topics, (info(), info(-400 * 50.0)), strict=True))
    with pytest.raises(CalibrationError, match="50.0, so it seems to be in centimetres or milli"):
        finder.find()


@pytest.mark.parametrize("topic", ["depth/image_rect_raw", "aligned_depth_to_color/image_raw"])
def test_depth_is_placed_by_tf_or_else_by_a_name_that_says_it_is_registered(topic):
    finder = finder_of(image_topic="color/image_raw", depth=True, depth_topic=topic, no_imu=True)
    heard, topics = finder.heard, (*finder.topics, finder.depth_topic)
    heard.infos = {each: info() for each in topics}
    heard.firsts = dict(zip(topics, map(message_in, ("colour", "depth")), strict=True))
    assert "T_body_depth in depth_calibration" in finder.find(tf_may_come=True)
    if "aligned" in topic:
        assert np.array_equal(finder.find().depth.T_body_depth, np.eye(4))
    else:
        assert "T_body_depth in depth_calibration" in finder.find()
    heard.add_transforms(edge("depth", "colour", 0.015))
    assert finder.find().depth.T_body_depth[0, 3] == pytest.approx(-0.015)
