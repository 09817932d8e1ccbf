import numpy as np
import pytest
from odometry_flights import Straight, flown, reaching, room

from flock_slam.agent.msckf import rest


def climbed(speed, scene, lag_s=0.37):
    """When the rest ended, and the last height over the true one."""
    flight, ended_s = Straight(6.0, reaching(speed, 2.0, lag_s)), 0.0
    for t, odometry in flown(flight, 6.0, scene):
        ended_s = t if odometry.at_rest else ended_s
        assert not odometry.failure
    return ended_s, odometry.motion.p[2] / flight.pose(t)[2, 3], odometry.time_offset_s


@pytest.mark.parametrize("speed", [0.1, 0.3])
def test_a_gentle_lift_off_keeps_its_scale_and_its_time_offset(speed):
    ended_s, scale, offset_s = climbed(speed, room())
    assert 1.9 < ended_s < 2.2 and scale == pytest.approx(1.0, abs=0.15) and abs(offset_s) < 0.01


def test_the_scale_is_lost_unless_the_last_rest_updates_are_taken_back(monkeypatch):
    assert climbed(0.1, room(), 1.2)[1] == pytest.approx(1.0, abs=0.15)
    monkeypatch.setattr(rest.RestHistory, "revised", lambda self, imu, estimator, pushed: estimator)
    assert climbed(0.1, room(), 1.2)[1] < 0.6


def test_the_imu_ends_a_rest_that_a_far_scene_would_not():
    assert 1.9 < climbed(0.1, room(8.0))[0] < 2.3


def test_a_slow_drift_high_up_is_not_rest():
    flight = Straight(9.0, lambda t: np.multiply.outer(t, (0, 0.08, 0)))
    resting = [t for t, odometry in flown(flight, 9.0, room(8.0)) if odometry.at_rest]
    assert max(resting, default=0.0) < 2.0


@pytest.mark.parametrize("scale", [1.0, 8.0])
def test_a_true_rest_lasts_and_holds_its_place(scale):
    flight = Straight(6.0, reaching(0.0, 0.0))
    states = [(each.at_rest, each.motion) for t, each in flown(flight, 6.0, room(scale)) if t > 0.5]
    assert np.mean([at_rest for at_rest, _ in states]) > 0.98
    assert np.linalg.norm(states[-1][1].p) < 0.005
