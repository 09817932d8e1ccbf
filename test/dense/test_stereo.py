from dataclasses import replace

import made_up
import numpy as np
import pytest

from flock_slam.dense.stereo import DISPARITY_SIGMA_PX, QUICK_PIXELS, StereoMatcher, stereo_pairs
from flock_slam.model.errors import CalibrationError
from flock_slam.sim.renderer import Renderer
from flock_slam.sim.rigs import R_FORWARD_CAM, RIGS
from flock_slam.sim.scenario import WorldPlan
from flock_slam.sim.world import build_world

LEFT, RIGHT = RIGS["euroc"].cameras
FISHEYES = RIGS["fisheye"].cameras
BELOW = replace(RIGHT, T_imu_cam=LEFT.T_imu_cam @ made_up.pose((0.05, 0, 0), (0, 0.11, 0)))


@pytest.fixture(scope="module")
def world():
    return build_world(WorldPlan(walls_m=2.0, ceiling_m=1.5), [np.eye(3)], seed=0)


@pytest.mark.parametrize(
    "pair",
    [(LEFT, RIGHT), (RIGHT, LEFT), (LEFT, BELOW), FISHEYES, (LEFT, FISHEYES[1])],
    ids=["pinholes", "right first", "stacked", "fisheyes", "unlike"],
)
def test_depth_is_the_renderers_within_the_noise_that_is_assumed(world, pair):
    T_world_left = made_up.pose((0, 0, 0), (0, 0, 0.5))
    T_world_left[:3, :3] = R_FORWARD_CAM
    T_world_imu = T_world_left @ np.linalg.inv(LEFT.T_imu_cam)
    views = [Renderer(world, x.camera).render(T_world_imu @ x.T_imu_cam).light for x in pair]
    images = [(gain * x).clip(0, 255).astype("u1") for gain, x in zip((1, 0.7), views, strict=True)]
    matcher = StereoMatcher(*pair, QUICK_PIXELS)
    sensor, depth_m = matcher.sensor, matcher.depth_m(*images)
    true_m = (
        Renderer(world, sensor.camera).render(T_world_imu @ sensor.T_body_depth, None, True).depth_m
    )
    found = depth_m > 0
    errors_px = sensor.camera.fx * matcher.baseline_m * (1 / depth_m[found] - 1 / true_m[found])
    assert found.mean() > 0.4 and abs(np.median(errors_px)) < 0.1
    assert np.mean(np.abs(errors_px) < 2 * DISPARITY_SIGMA_PX) > 0.85


def test_only_cameras_side_by_side_are_a_pair():
    rear = RIGS["front_rear"].cameras[1]
    assert stereo_pairs([LEFT, rear, RIGHT, rear]) == [(0, 2), (1, 3)]
    ahead = replace(LEFT, T_imu_cam=LEFT.T_imu_cam @ made_up.pose((0, 0, 0), (0, 0, 0.2)))
    with pytest.raises(CalibrationError, match="side by side"):
        StereoMatcher(LEFT, ahead, QUICK_PIXELS)
