from dataclasses import replace

import cv2
import numpy as np
import pytest
from synthetic import Circling, Room

from flock_slam.agent.link.images import ImageQueue
from flock_slam.frontend.jpeg import decode_jpeg

NOISE = np.random.default_rng(0).integers(0, 256, (480, 640), np.uint8)
IMAGE = cv2.normalize(cv2.GaussianBlur(NOISE, (0, 0), 3.0), None, 0, 255, cv2.NORM_MINMAX)


@pytest.fixture(scope="module")
def keyframes():
    return list(Circling(120.0).keyframes(Room(count=30), "a", np.arange(0.0, 120.0, 0.3)))


def drained(queue):
    return [image for second in range(200) for image in queue.due(second * 10**9, 0)]


def test_images_come_about_once_a_second_within_their_bytes(keyframes):
    queue = ImageQueue(True)
    for keyframe in keyframes[:100]:
        queue.offer(keyframe, IMAGE)
    images = drained(queue)
    assert 27 <= len(images) <= 34 and sum(len(each.jpeg) for each in images) < 30 * 23_000
    back = cv2.resize(decode_jpeg(images[-1].jpeg.tobytes()), IMAGE.shape[::-1])
    assert np.abs(back.astype(int) - IMAGE).mean() < 6


@pytest.mark.parametrize(("enabled", "count"), [(True, 1), (False, 0)])
def test_a_view_that_does_not_change_is_sent_once_if_at_all(keyframes, enabled, count):
    queue = ImageQueue(enabled)
    for keyframe in keyframes[:30]:
        queue.offer(replace(keyframe, odom_from_imu=np.eye(4)), IMAGE)
    assert len(drained(queue)) == count


def test_images_wait_for_keyframes_and_a_long_wait_thins_them_out(keyframes):
    queue = ImageQueue(True)
    for index, keyframe in enumerate(keyframes):
        queue.offer(keyframe, IMAGE[:48, :64])
        assert len(queue) <= 100 and not queue.due(keyframe.stamp_ns, 7 + index)
    sequences = [each.sequence for each in drained(queue)]
    assert sequences[0] == 0 and sequences[-1] > 390 and np.diff(sequences).max() <= 6
