import numpy as np
import pytest

from flock_slam.pair.stereo.formation import Formation, Peer, Waypoint
from flock_slam.pair.stereo.settings import StereoSettings


def fly(positions, goal, depth_m, **settings):
    """Two UAVs that each go a tenth of the way to their setpoints, again and again."""
    formations = [Formation(leads, StereoSettings(**settings)) for leads in (True, False)]
    path = [np.array(positions, float)]
    for step in range(300):
        setpoints = []
        for formation, own, other in zip(formations, path[-1], path[-1][::-1], strict=True):
            formation.goal = goal
            setpoints.append(
                formation.setpoint(step * 10**8, Waypoint(own, 0.0), Peer(other, depth_m))
            )
        path.append(0.9 * path[-1] + 0.1 * np.array([each.position for each in setpoints]))
    return np.array(path), setpoints


def test_the_ground_under_the_goal_sees_the_pair_at_the_chosen_angle():
    goal = Waypoint(np.array([30.0, -10.0, 5.0]), np.pi / 2)
    path, setpoints = fly([[0, -1, 0], [0, 1, 0]], goal, 80.0, angle_deg=12.0)
    a, b = path[-1] - (goal.position - (0, 0, 80.0))
    assert np.degrees(np.arccos(a @ b / np.linalg.norm(a) / np.linalg.norm(b))) == pytest.approx(12)
    assert np.allclose(path[-1].mean(axis=0), goal.position)
    assert a[0] > 0 and abs(a[1]) < 1e-6  # facing y, the leader is on the right
    assert [each.yaw_rad for each in setpoints] == pytest.approx([np.pi / 2] * 2)


@pytest.mark.parametrize(
    ("depth_m", "fixed_m", "apart_m"), [(1, 0, 1.5), (99, 2, 2), (99, 0.5, 1.5)]
)
def test_a_fixed_baseline_ignores_depth_and_none_is_under_the_least(depth_m, fixed_m, apart_m):
    path, _ = fly([[0, -2, 0], [0, 2, 0]], None, depth_m, baseline_m=fixed_m)
    assert np.allclose(path[-1], [[0, -apart_m / 2, 0], [0, apart_m / 2, 0]])


def test_told_to_turn_about_they_circle_and_never_cross():
    path, _ = fly([[0, -0.8, 0], [0, 0.8, 0]], Waypoint(np.zeros(3), 3.1), 5.0)
    assert path[-1, 0, 1] > 0.7
    assert np.linalg.norm(path[:, 0] - path[:, 1], axis=1).min() > 1.4


def test_no_setpoint_is_near_a_peer_that_does_not_move():
    rng = np.random.default_rng(0)
    for own, other, goal in rng.normal(0, 2, (300, 3, 3)):
        formation = Formation(True, StereoSettings(min_separation_m=2.0))
        formation.goal = Waypoint(goal, rng.uniform(-3, 3))
        setpoint = formation.setpoint(10**9, Waypoint(own, 0.0), Peer(other, 5.0))
        assert np.linalg.norm(setpoint.position - other) > 2.0 - 1e-9


def test_a_far_goal_is_approached_by_the_reach_with_no_lunge():
    path, _ = fly([[0, -1, 0], [0, 1, 0]], Waypoint(np.array([1e4, 0, 0]), 0.0), 5.0, reach_m=3.0)
    speeds = np.diff(path[:, :, 0], axis=0) / 0.1
    assert np.allclose(speeds[20:], 3.0, atol=1e-3)
    assert np.diff(speeds, axis=0, prepend=0).max() / 0.1 < 2.6


def test_alone_it_holds_its_last_setpoint():
    formation = Formation(True, StereoSettings())
    formation.goal = Waypoint(np.full(3, 50.0), 0.0)
    last = formation.setpoint(10**9, Waypoint(np.zeros(3), 0.0), Peer(np.array([0, 3.0, 0]), 20.0))
    held = formation.setpoint(2 * 10**9, Waypoint(np.ones(3), 1.0), None)
    assert last.position.any() and np.array_equal(held.pose, last.pose)


def test_a_setpoint_asks_for_the_same_move_in_the_autopilots_frame():
    here, there = Waypoint(np.array([1.0, 2, 3]), 0.4), Waypoint(np.array([-7.0, 5, 9]), 2.9)
    setpoint = Waypoint(np.array([4.0, 2, 4]), 1.0)
    restated = setpoint.restated(here, there)
    assert np.allclose(
        np.linalg.solve(there.pose, restated.pose), np.linalg.solve(here.pose, setpoint.pose)
    )
