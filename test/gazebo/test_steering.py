import numpy as np
import pytest
from gazebo.vehicle import STEP_S, Vehicle

from flock_slam.gazebo.scenario import read_gazebo_scenario
from flock_slam.gazebo.steering import Steering, has_arrived, has_passed, waypoint_of


def fly(vehicle, route, seconds):
    """Positions, and the commanded velocities in the world's frame."""
    steering, positions, commands = Steering(), [], []
    for _ in range(round(seconds / STEP_S)):
        while has_passed(vehicle.position, route):
            del route[0]
        twist = steering.command(vehicle.stamp_ns, vehicle.pose, route)
        commands.append(vehicle.pose[:3, :3] @ twist[:3])
        vehicle.step(twist)
        positions.append(vehicle.position)
    return np.array(positions), np.array(commands)


@pytest.mark.parametrize("speed", [0.5, 3.0])
def test_it_stops_at_a_goal_within_its_speed_and_acceleration(speed):
    vehicle, goal = Vehicle(yaw_rad=3.0), waypoint_of((8, 0, 0, -170), speed)
    positions, commands = fly(vehicle, [goal], 8 / speed + 6)
    assert has_arrived(vehicle.pose, goal) and positions[:, 0].max() < 8.1
    assert vehicle.yaw_rad == pytest.approx(np.radians(190), abs=0.01)  # the short way round
    assert np.linalg.norm(commands, axis=1).max() == pytest.approx(speed)
    assert np.linalg.norm(np.diff(commands, axis=0), axis=1).max() <= 2.0 * STEP_S + 1e-9


def test_with_no_yaw_it_faces_the_way_that_it_flew():
    vehicle = Vehicle()
    fly(vehicle, [waypoint_of((0, -6, 1), 1.0)], 12)
    assert vehicle.yaw_rad == pytest.approx(-np.pi / 2, abs=0.05)


@pytest.mark.parametrize("scenario, vehicles", [("ring", 2), ("ring", 7), ("warehouse", None)])
def test_shipped_missions_end_at_their_goals_and_keep_the_vehicles_apart(scenario, vehicles):
    scenario, paths = read_gazebo_scenario(scenario, vehicles), []
    for plan in scenario.missions.values():
        vehicle = Vehicle(plan.T_world_start[:3, 3], np.radians(plan.start[2]))
        paths.append(fly(vehicle, scenario.route(plan), 26)[0])
        assert vehicle.position == pytest.approx(plan.goals[-1][:3], abs=0.01)
    apart = np.linalg.norm(np.array(paths)[:, None] - paths, axis=3).min(axis=2)
    assert apart[~np.eye(len(paths), dtype=bool)].min() > 1.0
