from types import SimpleNamespace

import numpy as np
import pytest
from depth_scenes import CAMERA

from flock_slam.model.depth import DepthCamera
from flock_slam.model.errors import RecordingError
from flock_slam.model.rig import MountedCamera, Rig
from flock_slam.ros.common.frames import Decoder, Joiner
from flock_slam.ros.common.rig_finder import FoundRig

PERIOD_NS, START_NS = 50_000_000, 10**18
FOUND = FoundRig(Rig((MountedCamera(CAMERA, np.eye(4)),) * 2), DepthCamera(CAMERA))


def joiner_of(has_depth=True):
    joiner = Joiner(2, has_depth, 5)
    joiner.begin(FOUND)
    return joiner


def had(frames):
    return [tuple(each and each.message for each in frame.images) for frame in frames]


def test_a_busy_node_that_takes_one_topic_after_another_loses_no_pair():
    joiner = joiner_of()
    for stream in (2, 0, 1):
        for n in range(40):
            joiner.add(stream, START_NS + n * PERIOD_NS + stream * 10**6, n, 0)
    assert had(joiner.take(ended=True)) == [(n, n, n) for n in range(40)]


@pytest.mark.parametrize("stopping", [0, 1, 2])
def test_the_rest_go_on_while_a_stream_is_silent_and_it_joins_them_again(stopping):
    joiner, frames, late = joiner_of(), [], []
    for n in range(60):
        for stream in (x for x in range(3) if x != stopping or not 20 <= n < 40):
            joiner.add(stream, START_NS + n * PERIOD_NS, n, n * PERIOD_NS)
        frames += joiner.take()
        late.append(n + 1 - len(frames))
    expected = [
        tuple(None if x == stopping and 20 <= n < 40 else n for x in range(3)) for n in range(60)
    ]
    del frames[40], expected[40]  # it is not waited for until it has been heard again
    assert had(frames) == expected and max(late) <= 5 and not any(late[27:])


def test_a_camera_on_another_clock_is_left_out_and_named():
    joiner, frames = joiner_of(False), []
    for n in range(30):
        joiner.add(1, START_NS + 3600 * 10**9 + n * PERIOD_NS, n, n * PERIOD_NS)
        joiner.add(0, START_NS + n * PERIOD_NS, n, n * PERIOD_NS)
        frames += joiner.take()
    assert had(frames) == [(n, None) for n in range(30)] and joiner.apart_s == {1: 3600.0}


def test_until_the_rig_is_known_only_the_newest_images_wait():
    joiner = Joiner(2, False, 5)
    for n, stream in np.ndindex(30, 2):
        joiner.add(stream, START_NS + n * PERIOD_NS, n, 0)
        assert not joiner.take()
    joiner.begin(FOUND)
    assert had(joiner.take()) == [(n, n) for n in range(25, 30)]


def test_an_unreadable_image_costs_only_its_own_camera():
    def message(encoding, image):
        layout = {"width": 160, "height": 120, "step": image.strides[0], "is_bigendian": 0}
        return SimpleNamespace(data=image.tobytes(), encoding=encoding, **layout)

    grey, said = np.full((120, 160), 7, np.uint8), []
    good, bad = message("mono8", grey), message("smoke", grey)
    depth, joiner = message("16UC1", np.full((120, 160), 1500, np.uint16)), joiner_of()
    for n, messages in enumerate([(bad, good, depth), (bad, bad, depth)]):
        for stream, each in enumerate(messages):
            joiner.add(stream, START_NS + n * PERIOD_NS, each, 0)
    (first, second), decoder = joiner.take(), Decoder(FOUND, lambda *x: said.append(x))
    frame = decoder.frame(first.stamp_ns, first)
    assert not frame.image.any() and np.array_equal(frame.others[0], grey)
    assert np.allclose(frame.depth.depth_m, 1.5) and said[0][0] == 0 and "smoke" in said[0][1]
    with pytest.raises(RecordingError, match="no camera's picture"):
        decoder.frame(second.stamp_ns, second)
