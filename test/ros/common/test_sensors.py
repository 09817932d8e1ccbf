from array import array
from types import SimpleNamespace

import foreign
import made_up
import numpy as np
import pytest
import yaml

pytest.importorskip("flock_slam_msgs.msg")

import rclpy
from sensor_msgs.msg import CompressedImage, Image, Imu

from flock_slam.model.settings import AgentSettings
from flock_slam.recordings.formats.images import decode_message
from flock_slam.ros.agent.node import AgentNode
from flock_slam.ros.common import conversions
from flock_slam.ros.common.inputs import similar_topics
from flock_slam.ros.common.sensors import ImageInput, ImuInput, rig_for
from flock_slam.ros.options import AgentOptions

FIRST_NS = made_up.FIRST_NS // 1000 * 1000


def ramp(stamp_ns):
    return 1.0 + np.array([1, 2, 3, 4, -5, 6]) * (stamp_ns - FIRST_NS) / 1e9


@pytest.mark.parametrize(
    ("topic", "accel_topic", "accel_ms"),
    [
        ("/d/gyro/sample", "", 16),
        ("/d/accel/sample", "", 16),
        ("/d/gyro/sample", "/d/accel/sample", 2),
    ],
)
def test_a_gyros_and_an_accelerometers_topics_are_joined(bench, topic, accel_topic, accel_ms):
    got = []
    ImuInput(bench.loop, topic, 500, lambda *sample: got.append(sample), accel_topic).open()
    gyro, accel = (
        bench.node.create_publisher(Imu, f"/d/{x}/sample", 500) for x in ("gyro", "accel")
    )

    def publish(milliseconds):
        for ms in milliseconds:
            for publisher, every_ms, first in ((gyro, 5, 0), (accel, accel_ms, 3)):
                if ms % every_ms == 0:
                    stamp_ns = FIRST_NS + ms * 10**6
                    message = Imu(header=conversions.header_of(stamp_ns, ""))
                    half = message.linear_acceleration if first else message.angular_velocity
                    conversions.set_xyz(half, ramp(stamp_ns)[first : first + 3])
                    publisher.publish(message)

    bench.until(lambda: gyro.get_subscription_count() or accel.get_subscription_count())
    publish(range(100))
    bench.until(lambda: gyro.get_subscription_count() and accel.get_subscription_count())
    publish(range(100, 801))
    bench.until(lambda: got and got[-1][0] == FIRST_NS + 800 * 10**6)
    stamps_ns, rows = zip(*got, strict=True)
    assert len(got) > 130 and set(np.diff(stamps_ns)) == {min(5, accel_ms) * 10**6}
    np.testing.assert_allclose(rows, [ramp(each) for each in stamps_ns], atol=1e-9)


def test_px4s_message_gives_samples_at_the_gyros_stamps(bench):
    got = []
    px4 = ImuInput(bench.loop, "/fmu/out/sensor_combined", 9, lambda *sample: got.append(sample))
    for stamp_ns in range(FIRST_NS, FIRST_NS + 200 * 10**6, 4 * 10**6):
        message = SimpleNamespace(
            timestamp=stamp_ns // 1000,
            gyro_rad=ramp(stamp_ns)[:3],
            accelerometer_timestamp_relative=-1000,
            accelerometer_m_s2=ramp(stamp_ns - 10**6)[3:],
        )
        px4._hear(message, 0)  # px4_msgs is built with a firmware, and has no package to install
    assert [stamp_ns for stamp_ns, _ in got] == [FIRST_NS + 4 * 10**6 * i for i in range(49)]
    np.testing.assert_allclose([row for _, row in got], [ramp(ns) for ns, _ in got], atol=1e-9)


def test_a_video_topic_is_decoded_from_its_first_keyframe(bench):
    frames, got = foreign.panning(), []
    ImageInput(bench.loop, "/cam/compressed", 50, lambda *image: got.append(image)).open()
    publisher = bench.node.create_publisher(CompressedImage, "/cam/compressed", 50)
    bench.until(publisher.get_subscription_count)
    for number, packet in foreign.encoded(frames)[3:]:
        header = conversions.header_of(frames[number].stamp_ns, "")
        publisher.publish(CompressedImage(header=header, format="h264", data=array("B", packet)))
    bench.until(lambda: len(got) == 12)
    for (stamp_ns, image, _), frame in zip(got, frames[8:], strict=True):
        assert stamp_ns == frame.stamp_ns
        assert np.abs(decode_message(image) - frame.image.astype(float)).mean() < 4


@pytest.mark.parametrize(("topic", "fx"), [("/cam/image_raw", 400), ("/cam/image_rect", 350)])
def test_nodes_take_the_intrinsics_of_their_topic_as_bags_do(bench, topic, fx):
    keys = {"width": 752, "height": 480, "d": [-0.3, 0.1, 0, 0, 0]}
    keys |= {
        "k": [400, 0, 370, 0, 400, 250, 0, 0, 1],
        "p": [350, 0, 360, 0, 0, 350, 245, 0, 0, 0, 1, 0],
    }
    files = {"info.yaml": keys, "imu.yaml": {"T_imu_cam": np.eye(4).tolist()}}
    for name, values in files.items():
        (bench.folder / name).write_text(yaml.safe_dump(values))
    paths = [str(bench.folder / name) for name in files]
    options = AgentOptions(calibration=paths, image_topic=topic)
    agent = AgentNode(bench.loop, options, AgentSettings())
    for rig in (agent._flight.rig, rig_for(bench.loop, paths, topic)):
        camera = rig.cameras[0].camera
        assert (camera.fx, any(camera.distortion)) == (fx, fx == 400)


def test_another_uavs_camera_is_never_offered_as_a_similar_topic(bench):
    own, teammate = (rclpy.create_node("agent", namespace=name) for name in ("uav1", "blue"))
    topics = (
        "/uav1/front/image",
        "/camera/image_raw",
        "/uav2/cam0/image_raw",
        "/blue/cam0/image_raw",
    )
    for topic in topics:
        bench.node.create_publisher(Image, topic, 1)
    bench.until(lambda: all(map(own.count_publishers, topics)) and len(own.get_node_names()) == 3)
    assert set(similar_topics(own, "/uav1/cam0/image_raw", [Image])) == set(topics[:2])
    for node in (own, teammate):
        node.destroy_node()
