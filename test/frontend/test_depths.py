"""Depths of tracks, by a stereo partner and by a depth camera, of a textured wall."""

from dataclasses import replace

import cv2
import numpy as np
import pytest

from flock_slam.frontend.depth_lookup import depths_of
from flock_slam.frontend.layout import Layout
from flock_slam.frontend.stereo import StereoMatcher
from flock_slam.frontend.tracker import Tracker
from flock_slam.geometry.lie import angle_of, exp_so3, inverse, transform
from flock_slam.geometry.radtan import RadTanCamera
from flock_slam.model.calibration import DepthBias
from flock_slam.model.depth import DepthCamera, DepthFrame
from flock_slam.sim.rigs import RIGS

WALL = np.array([0.1, 0.05, 0.4])  # its points X have WALL @ X = 1, in the first camera's frame
TEXTURE = cv2.GaussianBlur(np.random.default_rng(0).uniform(-500, 750, (900, 900)), (0, 0), 2.0)


def wall_from(camera, T_first_cam):
    """Each pixel's point in the first camera's frame, and its depth in this one."""
    pixels = np.indices((camera.width, camera.height)).T.reshape(-1, 2)
    xy = np.nan_to_num(camera.undistort(pixels))
    rays = np.column_stack([xy, np.ones(len(xy))]) @ T_first_cam[:3, :3].T
    depths = (1.0 - WALL @ T_first_cam[:3, 3]) / np.maximum(rays @ WALL, 0.05)
    points = T_first_cam[:3, 3] + rays * depths[:, None]
    return points.reshape(camera.height, -1, 3), depths.reshape(camera.height, -1)


def picture(camera, T_first_cam, texture=TEXTURE):
    x, y, _ = (450 + 70 * wall_from(camera, T_first_cam)[0]).astype(np.float32).transpose(2, 0, 1)
    image = cv2.remap(texture, x, y, cv2.INTER_CUBIC, borderMode=cv2.BORDER_REFLECT)
    return image.clip(0, 255).astype(np.uint8)


def matched(own, partner, given=None, texture=TEXTURE, times=1):
    """The matcher, and for each match its error in sigmas."""
    tracker, matcher = Tracker(own.camera, 150), StereoMatcher(own, given or partner)
    tracks = tracker.track(picture(own.camera, np.eye(4), texture), np.eye(3))
    image = picture(partner.camera, inverse(own.T_imu_cam) @ partner.T_imu_cam, texture)
    for _ in range(times):
        found, weights = matcher.measure(tracker, (0.8 * image + 10).astype(np.uint8)).T
    true = tracks.xy @ WALL[:2] + WALL[2]
    return matcher, ((found - true) * weights)[weights > 0]


@pytest.mark.parametrize("rig", ["euroc", "fisheye"])
def test_unrectified_pairs_give_the_true_depths(rig):
    matcher, errors = matched(*RIGS[rig].cameras)
    assert matcher.share > 0.6 and abs(np.median(errors)) < 0.1
    assert np.quantile(np.abs(errors), 0.95) < 1.5


def test_a_partner_that_is_a_degree_off_is_found_and_refined():
    own, partner = RIGS["euroc"].cameras
    error = transform(exp_so3(np.radians([1.0, 0.0, 0.4])), np.zeros(3))
    matcher, errors = matched(
        own, partner, replace(partner, T_imu_cam=partner.T_imu_cam @ error), times=4
    )
    assert matcher.share > 0.8 and np.quantile(np.abs(errors), 0.9) < 1.5
    assert np.degrees(angle_of(inverse(matcher.partner.T_imu_cam) @ partner.T_imu_cam)) < 0.05


def test_the_offset_that_a_turned_partner_causes_gives_that_turn_back():
    own, partner = RIGS["rotors"].cameras
    turned = partner.T_imu_cam @ transform(exp_so3(np.array([0.0, 0.003, 0.0])), np.zeros(3))
    matcher, errors = matched(own, replace(partner, T_imu_cam=turned), partner)
    offset = np.median(errors / matcher.matches.depths[:, 1])
    found = own.T_imu_cam @ DepthBias(offset).true_partner(
        inverse(own.T_imu_cam) @ partner.T_imu_cam
    )
    assert angle_of(inverse(found) @ turned) < 0.001


def test_a_repeated_pattern_gives_no_depth_rather_than_a_wrong_one():
    tiles = np.tile(cv2.GaussianBlur(np.tile(TEXTURE[:, :9], 3), (0, 0), 1.0)[:, 9:18], 100)
    _, errors = matched(*RIGS["rotors"].cameras, texture=tiles)
    assert np.count_nonzero(np.abs(errors) > 5.0) <= 8  # of 150


def test_cameras_are_partners_only_if_they_share_a_view_and_a_baseline():
    left, right = RIGS["euroc"].cameras
    rear = RIGS["front_rear"].cameras[1]
    beside = replace(rear, T_imu_cam=rear.T_imu_cam @ transform(np.eye(3), [0.2, 0, 0]))
    assert Layout.of((left, rear, right, beside)).partners == (2, 3, -1, -1)
    assert Layout.of((left, rear, right, beside)).tracked == [0, 1]
    assert not Layout.of((left, left)).has_depth and not Layout.of((left, rear)).has_depth


def test_depth_that_is_not_registered_is_looked_up_and_edges_and_holes_are_left():
    sensor = DepthCamera(RadTanCamera(320, 240, 290.0, 290.0, 160.0, 120.0))
    T_cam_depth = transform(exp_so3(np.array([0.02, -0.03, 0.01])), np.array([0.08, 0.01, 0.0]))
    depth_m = wall_from(sensor.camera, T_cam_depth)[1].astype(np.float32)
    xy = np.mgrid[-0.3:0.3:7j, -0.3:0.3:7j].reshape(2, -1).T
    found, weights = depths_of(xy, T_cam_depth, sensor, DepthFrame(0, depth_m)).T
    assert (weights > 0).all() and np.allclose(found, xy @ WALL[:2] + WALL[2], rtol=0.002)

    depth_m[:120, ::3], depth_m[120:] = 1.0, np.nan
    assert not depths_of(xy, T_cam_depth, sensor, DepthFrame(0, depth_m)).any()
    assert not depths_of(xy + 3.0, np.eye(4), sensor, DepthFrame(0, depth_m + 1.0)).any()
