"""The follower's logic, with no ROS. The vehicle's odometry frame is the world."""

import numpy as np
import pytest
from gazebo.vehicle import STEP_NS, STEP_S, Vehicle

from flock_slam.gazebo.steering import waypoint_of
from flock_slam.geometry.lie import apply, inverse, transform, yaw_rotation
from flock_slam.ros.follower.frames import Frames
from flock_slam.ros.follower.mission import Mission

T_MAP_ODOM = transform(yaw_rotation(2.0), np.array([5.0, -3.0, 0.4]))


class Flight:
    def __init__(self, *legs):
        self.vehicle, self.frames, self.twists = Vehicle((1, 2, 0), 0.5), Frames(), []
        self.mission = Mission(self.frames, [(f, waypoint_of(p, 1.0)) for f, p in legs], 1.0, 0.5)

    def go(self, seconds, frame, T_map_odom):
        vehicle = self.vehicle
        for _ in range(round(seconds / STEP_S)):
            self.frames.add_odometry(vehicle.stamp_ns, "uav/odom", vehicle.pose)
            self.frames.add_pose(vehicle.stamp_ns, frame, T_map_odom @ vehicle.pose)
            self.twists.append(self.mission.command(vehicle.stamp_ns, vehicle.pose))
            vehicle.step(self.twists[-1])
        return self.mission.progress


def test_it_holds_at_its_last_waypoint_until_a_merge_places_the_goal():
    flight = Flight(("start", (2, 0, 1)), ("other/start", (1, 0, 1.5)))
    T_map_other = transform(yaw_rotation(-1.0), np.array([3.0, 0.0, 0.4]))
    flight.frames.add_start("other", 5, "map", T_map_other)
    flight.frames.add_start("other", 6, "map", np.eye(4))  # of a path that has been thinned
    progress = flight.go(10, "map_1", np.eye(4))
    assert (progress.state, progress.waypoints_left) == ("holding", 1)
    assert "other/start" in progress.reason
    assert flight.vehicle.position == pytest.approx(
        [1 + 2 * np.cos(0.5), 2 + 2 * np.sin(0.5), 1], abs=0.01
    )

    assert flight.go(12, "map", T_MAP_ODOM).state == "arrived"
    goal = apply(inverse(T_MAP_ODOM) @ T_map_other, np.array([[1, 0, 1.5]]))[0]
    assert flight.vehicle.position == pytest.approx(goal, abs=0.01)


def test_a_correction_of_the_map_moves_the_goal_and_jolts_no_command():
    flight = Flight(("map", (3, 0, 1.4)))
    assert flight.go(14, "map", T_MAP_ODOM).state == "arrived"
    corrected = transform(np.eye(3), np.array([0.0, 1.0, 0.0])) @ T_MAP_ODOM
    assert flight.go(0.1, "map", corrected).state == "flying"
    assert flight.go(8, "map", corrected).state == "arrived"
    assert (corrected @ flight.vehicle.pose)[:3, 3] == pytest.approx([3, 0, 1.4], abs=0.01)
    assert np.abs(np.diff([t for t in flight.twists if t is not None], axis=0)).max() < 0.06


def test_the_motors_stay_off_until_there_is_a_goal_that_it_can_place():
    flight = Flight()
    assert flight.go(1, "map_1", T_MAP_ODOM).reason == "for a goal"
    flight.mission.replace([("map", waypoint_of((0, 0, 1), 1.0))])
    assert flight.go(1, "map_1", T_MAP_ODOM).state == "waiting"
    assert set(flight.twists) == {None}


def test_a_new_goal_that_it_cannot_place_stops_it_where_it_is():
    flight = Flight(("start", (9, 0, 1)))
    flight.go(6, "map", T_MAP_ODOM)
    there = flight.vehicle.position
    flight.mission.replace([("mapp", waypoint_of((0, 0, 1), 1.0))])
    assert flight.go(8, "map", T_MAP_ODOM).reason == "for its map to join the frame mapp"
    assert flight.vehicle.position == pytest.approx(there, abs=0.01)


def test_a_pose_between_two_samples_waits_for_the_second():
    def pose(share):
        return transform(yaw_rotation(3.1 + 0.1 * share), np.array([share, 0.0, 1.0]))

    frames = Frames()
    frames.add_odometry(0, "uav/odom", pose(0))
    frames.add_pose(STEP_NS // 4, "map", T_MAP_ODOM @ pose(0.25))
    assert frames.T_odom("map") is None
    frames.add_odometry(STEP_NS, "uav/odom", pose(1))
    assert frames.T_odom("map") == pytest.approx(inverse(T_MAP_ODOM))
