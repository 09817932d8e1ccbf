from dataclasses import replace

import numpy as np
import pytest
from synthetic import CAMERA, T_IMU_CAM, Circling, Room, ns
from synthetic_rigs import depths_of

from flock_slam.agent.visual.odometry import VisualOdometry
from flock_slam.frontend.layout import Layout
from flock_slam.frontend.tracker import Tracks
from flock_slam.geometry.lie import apply, inverse
from flock_slam.geometry.rolling_shutter import row_shares
from flock_slam.model.rig import Rig
from flock_slam.model.samples import ImuSamples

ROOM = Room(count=700)


class Panning(Circling):
    """Swings to and fro, at up to 1.5 rad/s."""

    def pose(self, t):
        return super().pose(0.75 * np.sin(2.0 * np.asarray(t)))


def rolled(flight, t, readout_s):
    ids, pixels = ROOM.seen_from(flight.pose(t))
    for _ in range(2):
        poses = inverse(flight.pose(t + readout_s * row_shares(CAMERA, pixels)) @ T_IMU_CAM)
        pixels = CAMERA.project(
            (poses[:, :3, :3] @ ROOM.points[ids, :, None])[..., 0] + poses[:, :3, 3]
        )
    tracks = Tracks.at(
        CAMERA, ids, pixels + flight.random.normal(0, 0.2, pixels.shape), ids * 0 + 5
    )
    return replace(tracks, depths=depths_of(flight, t, ROOM.points[ids]))


@pytest.mark.parametrize("readout_s", [0.0, 0.025])
def test_with_depth_and_no_imu_the_readout_time_is_found(readout_s):
    flight = Panning(4.0, rate=1.0, radius=1.0)
    layout = Layout.of(Rig.camera_only(CAMERA).cameras, has_depth=True)
    odometry, poses, times = VisualOdometry(CAMERA, None, layout), [], np.arange(0, 4, 1 / 30)
    for t in times:
        odometry.update(ImuSamples.join([]), ns(t), rolled(flight, t, readout_s), False)
        poses.append(odometry.motion.T_odom_imu)
    assert odometry._shutter.readout_s == pytest.approx(readout_s, abs=0.004)
    true = flight.pose(times) @ T_IMU_CAM
    ours = apply(true[60] @ inverse(poses[60]), np.array(poses)[60:, :3, 3])
    assert np.abs(ours - true[60:, :3, 3]).max() < 0.05
