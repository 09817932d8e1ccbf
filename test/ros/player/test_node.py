import numpy as np
import pytest

pytest.importorskip("sensor_msgs.msg")

from rosgraph_msgs.msg import Clock
from sensor_msgs.msg import CameraInfo, Image, Imu

from flock_slam.model.rig import CAMERA_MODELS
from flock_slam.recordings.calibration.cameras import camera_from_info
from flock_slam.recordings.opening import open_recording
from flock_slam.ros.common.conversions import camera_info_of, stamp_of


def test_a_late_subscriber_gets_the_whole_clip_as_it_was_recorded(bench, hall):
    topics = ("--image-topic", "vi_sensor/left/image_raw", "--imu-topic", "vi_sensor/imu")
    clip = ("--start", 3, "--duration", 1, "--rate", 3)
    player = bench.start("play", hall[0], "--name", "firefly1", "--clock", *topics, *clip)
    ticks = bench.listen(Clock, "/clock")
    infos = bench.listen(CameraInfo, "/firefly1/vi_sensor/left/camera_info")
    bench.until(lambda: "waiting for a subscriber" in player.log)
    assert not ticks and not infos
    images = bench.listen(Image, "/firefly1/vi_sensor/left/image_raw", 100)
    samples = bench.listen(Imu, "/firefly1/vi_sensor/imu")
    bench.finish(player)

    recording = open_recording(hall[0], start_s=3, duration_s=1)
    for frame, image in zip(recording.frames(), images, strict=True):
        assert (stamp_of(image), image.data.tobytes()) == (frame.stamp_ns, frame.image.tobytes())
    assert [stamp_of(each) for each in samples] == recording.imu.stamps_ns.tolist()
    assert [each.angular_velocity.y for each in samples] == recording.imu.gyro[:, 1].tolist()
    assert [each.linear_acceleration.z for each in samples] == recording.imu.accel[:, 2].tolist()
    points, camera = np.array([[0.5, -0.4, 1.0]]), recording.rig.cameras[0].camera
    assert np.allclose(camera_from_info(infos[0], "").project(points), camera.project(points))
    assert ticks[-1].clock.sec == samples[-1].header.stamp.sec


def test_with_no_wait_it_plays_to_nobody(bench, flock_slam, hall):
    done = flock_slam("play", hall[0], "--no-wait", "--duration", 0.5, "--rate", 10)
    assert "played 10 images" in done.stderr


@pytest.mark.parametrize("model", CAMERA_MODELS)
def test_camera_info_carries_every_lens(model):
    distortion = (0.9, -0.2, 0.05, 0.001, 0.002)[model != "mei" :]
    camera = CAMERA_MODELS[model](640, 480, 400.0, 401.0, 320.0, 240.0, distortion)
    points = np.array([[0.5, -0.4, 1.0]])
    assert np.allclose(
        camera_from_info(camera_info_of(camera), "").project(points), camera.project(points)
    )
