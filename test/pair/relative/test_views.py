from dataclasses import replace

import numpy as np
import pytest
from made_up import pose, rig
from two_views import swinging, views

from flock_slam.frontend.tracker import Tracks
from flock_slam.model.errors import MessageError
from flock_slam.model.results import AgentOutput
from flock_slam.model.samples import Frame, Odometry
from flock_slam.model.wire import decode, encode
from flock_slam.pair.relative.views import PairView, ViewMaker

VIEW = views(swinging, 0.01, 0)[0]


@pytest.mark.parametrize(
    "change",
    [
        {"track_ids": VIEW.track_ids[::-1]},
        {"track_ids": np.arange(len(VIEW.xy) + 1)},
        {"descriptors": VIEW.descriptors[1:]},
        {"pixel_sizes": 0 * VIEW.pixel_sizes},
        {"xy": 450 * VIEW.xy},
        {"xy": np.nan * VIEW.xy},
        {"odom_from_camera": np.diag([2.0, 1, 1, 1])},
        {"odom_from_camera": np.diag([-1.0, 1, 1, 1])},
    ],
)
def test_a_view_that_no_camera_could_give_is_refused(change):
    with pytest.raises(MessageError):
        replace(VIEW, **change)


def test_a_view_has_the_cameras_pose_when_the_image_was_taken_even_of_a_blank_wall():
    mount, none = rig().cameras[0], np.empty(0, np.int64)
    speed, turn = np.array([2.0, 0, 0]), np.array([0, 0, 1.0])
    odometry = Odometry(0, pose((0, 0, 0), (5, 0, 0)), speed, turn, np.eye(6), np.eye(6))
    output = AgentOutput(odometry, None, np.eye(4), np.eye(4), False, False, 3)
    tracks = Tracks.at(mount.camera, none, np.empty((0, 2)), none)
    made = ViewMaker("a", mount).make(Frame(0, np.zeros((64, 96), np.uint8)), tracks, output, 0.02)
    view = decode(encode(made), PairView)
    expected = pose((0, 0, 0.02), (5.04, 0, 0)) @ mount.T_imu_cam
    np.testing.assert_allclose(view.odom_from_camera, expected, atol=1e-9)
    assert view.run_id == 3 and len(view.xy) == 0
