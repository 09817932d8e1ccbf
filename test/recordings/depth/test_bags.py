import struct
from types import SimpleNamespace

import cv2
import numpy as np
import pytest
from depth_scenes import CAMERA, pose, sweep, view
from rosbags.rosbag2 import Writer
from rosbags.typesys import Stores, get_typestore
from scipy.spatial.transform import Rotation

from flock_slam.geometry.lie import inverse
from flock_slam.model.errors import FlockError
from flock_slam.recordings.depth.bags import Topics
from flock_slam.recordings.depth.images import depth_of_message
from flock_slam.recordings.depth.opening import open_depth
from flock_slam.recordings.formats.bag_files import messages, opened

STORE = get_typestore(Stores.ROS2_HUMBLE)
MOUNT = pose(0.1, 0.0, 0.05, (-1.2, 1.2, -1.2))


def new(kind, *fields):
    return STORE.types[kind.replace("/", "/msg/")](*fields)


def header(stamp_ns, frame):
    return new("std_msgs/Header", new("builtin_interfaces/Time", *divmod(stamp_ns, 10**9)), frame)


def stamped(stamp_ns, parent, child, T):
    turn = new("geometry_msgs/Quaternion", *Rotation.from_matrix(T[:3, :3]).as_quat())
    motion = new("geometry_msgs/Transform", new("geometry_msgs/Vector3", *T[:3, 3]), turn)
    return new("geometry_msgs/TransformStamped", header(stamp_ns, parent), child, motion)


def depth_message(head, depth, encoding):
    if encoding == "compressedDepth":
        a, b = 100.0 * 101, 1 - 100.0 * 101 / 10
        png = cv2.imencode(".png", np.round(a / depth + b).astype(np.uint16))[1].tobytes()
        data = np.frombuffer(struct.pack("<iff", 0, a, b) + png, np.uint8)
        return new("sensor_msgs/CompressedImage", head, "32FC1; compressedDepth png", data)
    stored = np.round(depth * 1000).astype(">u2") if encoding == "16UC1" else depth.astype(">f4")
    fields = 120, 160, encoding, 1, stored.strides[0], stored.view(np.uint8).ravel()
    return new("sensor_msgs/Image", head, *fields)


def write_bag(path, encoding="16UC1", pose_topics=("/tf",), scale=1.0):
    K = np.array([CAMERA.fx, 0, CAMERA.cx, 0, CAMERA.fy, CAMERA.cy, 0, 0, 1])
    lens = 120, 160, "plumb_bob", np.zeros(5), K, np.eye(3).ravel(), np.zeros(12), 0, 0
    region = new("sensor_msgs/RegionOfInterest", 0, 0, 0, 0, False)
    with Writer(path, version=8) as bag:
        known = {}

        def write(topic, message):
            kind = message.__msgtype__
            known[topic] = known.get(topic) or bag.add_connection(topic, kind, typestore=STORE)
            bag.write(known[topic], stamp_ns, STORE.serialize_cdr(message, kind))

        for index, T in enumerate(sweep()):
            stamp_ns, (depth, colour) = (1000 + index) * 10**8, view(T)
            head, body = (
                header(stamp_ns, "optical"),
                stamped(stamp_ns, "odom", "base", T @ inverse(MOUNT)),
            )
            transport = "/compressedDepth" * (encoding == "compressedDepth")
            write(f"/cam/depth/image{transport}", depth_message(head, depth * scale, encoding))
            write("/cam/depth/camera_info", new("sensor_msgs/CameraInfo", head, *lens, region))
            bgr = 120, 160, "bgr8", 0, 480, colour[..., ::-1].ravel()
            write("/cam/rgb/image", new("sensor_msgs/Image", head, *bgr))
            write("/tf_static", new("tf2_msgs/TFMessage", [stamped(0, "base", "/optical", MOUNT)]))
            for topic in pose_topics:
                write(topic, new("tf2_msgs/TFMessage", [body]) if topic == "/tf" else body)
    return path


@pytest.mark.parametrize(
    ("encoding", "poses"), [("16UC1", "/tf"), ("32FC1", "/vicon"), ("compressedDepth", "/tf")]
)
def test_a_bag_gives_depth_colour_and_the_optical_frames_poses(tmp_path, encoding, poses):
    depth = open_depth(write_bag(tmp_path / "bag", encoding, [poses]))
    np.testing.assert_allclose(depth.path.poses, sweep(), atol=1e-9)
    for frame, T in zip(depth.recording.frames(depth.path.stamps_ns), sweep(), strict=True):
        np.testing.assert_allclose(frame.depth_m, view(T)[0], atol=0.0006)
        np.testing.assert_array_equal(frame.colour.image, view(T)[1])
    assert not depth.recording.warnings


def test_floats_in_millimetres_and_a_choice_of_poses_are_named(tmp_path):
    bag = write_bag(tmp_path / "bag", "32FC1", ["/a", "/b"], scale=1000.0)
    with pytest.raises(FlockError, match="several pose topics.*--pose-topic: /a, /b"):
        open_depth(bag)
    with pytest.raises(FlockError, match="--depth-unit 0.001"):
        open_depth(bag, topics=Topics(poses="b"))


def test_a_real_image_is_the_same_in_all_three_transports(data):
    images = []
    for name, ending in (("raw", ""), ("compressed", "/"), ("compressedDepth", "/")):
        with opened(data / "bags" / f"ros1_spot_{name}.bag") as bag:
            found = next(messages(bag, ["/spot/depth/frontleft/image" + (ending and f"/{name}")]))
            images.append(depth_of_message(bag.deserialize(found.data, found.kind)))
    assert images[0].max() > 500 and all((each == images[0]).all() for each in images)


def test_a_realsense_recording_opens_with_its_own_intrinsics(data, tmp_path):
    (tmp_path / "still.txt").write_text("360.7 0 0 0 0 0 0 1\n360.9 0 0 0 0 0 0 1\n")
    depth = open_depth(data / "bags" / "ros1_realsense_depth_color.bag", tmp_path / "still.txt")
    assert depth.recording.sensor.camera.fx == pytest.approx(390.43, abs=0.01)
    assert depth.recording.colours.camera.fx == pytest.approx(613.2, abs=0.01)


def test_rvl_is_decoded_and_damage_is_named():
    # Two zeros; two values, +500 and -1; a last two zeros, and no values.
    nibbles = "2" + "2" + "8df1" + "1" + "2" + "0"
    words = [int(nibbles.ljust(16, "0")[at : at + 8], 16) for at in (0, 8)]
    data = bytes(12) + struct.pack("<4I", 3, 2, *words)
    message = SimpleNamespace(format="16UC1; compressedDepth rvl", data=data)
    assert depth_of_message(message).tolist() == [[0, 0, 500], [499, 0, 0]]
    with pytest.raises(FlockError, match="cut off"):
        depth_of_message(SimpleNamespace(format=message.format, data=data[:20]))
