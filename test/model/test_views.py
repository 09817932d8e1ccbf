from dataclasses import replace

import numpy as np
import pytest
from synthetic import Circling, Room
from synthetic_rigs import FRONT, REAR, Behind

from flock_slam.geometry.equidistant import EquidistantCamera
from flock_slam.model.errors import MessageError
from flock_slam.model.link import decode_uplink
from flock_slam.model.views import View, rig_keyframe, views_of
from flock_slam.model.wire import encode

PARTNER = replace(FRONT, camera=EquidistantCamera(320, 240, 90.0, 91.0, 160.0, 120.0, (0.1,) * 4))


def made():
    front, rear = (next(Circling(1).keyframes(room, "a", [0.0])) for room in (Room(), Behind()))
    depths = np.random.default_rng(0).uniform(size=(len(rear.track_ids), 2))
    views = [View.of(0, front), View.of(2, rear, depths)]
    return views, rig_keyframe(views, (FRONT, PARTNER, REAR), (1, -1, -1), True)


def test_views_come_back_from_the_wire_as_they_were():
    views, message = made()
    received = decode_uplink(encode(message))
    assert [each.camera for each in received.cameras] == [x.camera for x in (FRONT, PARTNER, REAR)]
    assert received.partners.tolist() == [1, 0, 0]
    for sent, got in zip(views, views_of(received), strict=True):
        assert got.camera == sent.camera and np.allclose(got.depths, sent.depths)
        for name in ("track_ids", "pixel_steps", "descriptors", "odom_from_imu"):
            assert np.array_equal(getattr(got.keyframe, name), getattr(sent.keyframe, name))
    assert np.array_equal(got.keyframe.imu_from_camera, REAR.T_imu_cam)


@pytest.mark.parametrize(
    "change",
    [
        {"view_cameras": [3]},
        {"view_cameras": [0]},
        {"partners": [5, 0, 0]},
        {"partners": [1]},
        {"depths": []},
        {"view_counts": [1, 1, 1]},
        {"camera_models": "radtan"},
        {"camera_models": "radtan unheard_of"},
        {"intrinsics_counts": [14, 2]},
    ],
)
def test_parts_that_do_not_fit_each_other_are_refused(change):
    with pytest.raises(MessageError):
        views_of(replace(made()[1], **change))
