import numpy as np
import pytest
from depth_scenes import pose

from flock_slam.model.depth import DepthCorrection
from flock_slam.sim.tof import TofCamera
from flock_slam.sim.world import textured_world

MIDDLE = np.s_[66:106, 92:132]


def shot(distance_m, grey=128, correction=None):
    wall = np.array([[[-9.0, -9.0, 0.0], [0.0, 18.0, 0.0], [18.0, 0.0, 0.0]]])
    camera = TofCamera(
        textured_world(wall, [np.full((64, 64), grey, np.uint8)]), 0.003, 4, correction
    )
    return camera.shoot(0, pose(z=-distance_m), np.random.default_rng(0))


def test_noise_grows_as_the_echo_fades_and_the_sensor_reports_it():
    near, far, dark = shot(1.0), shot(2.0), shot(1.0, grey=32)
    assert near.depth_m[MIDDLE].mean() == pytest.approx(1.0, abs=3e-4)
    for frame, sigma_m in ((near, 0.003), (far, 0.003 * 10**0.5), (dark, 0.003 * 10**0.5)):
        assert frame.depth_m[MIDDLE].std() == pytest.approx(sigma_m, rel=0.07)
        assert np.median(frame.noise_m[MIDDLE]) == pytest.approx(sigma_m, rel=0.07)
    assert not shot(4.1).depth_m.any()


def test_its_error_is_the_one_that_the_correction_undoes():
    depth_m = shot(1.0, correction=DepthCorrection((0.02, 0.05, 0, 0, 0, 0))).depth_m
    assert depth_m[MIDDLE].mean() == pytest.approx(0.98 / 1.05, abs=5e-4)
