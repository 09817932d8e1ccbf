from dataclasses import replace

import numpy as np
import pytest
from synthetic import T_IMU_CAM, Circling, Room, ns, serve

from flock_slam.agent.external import ExternalOdometry
from flock_slam.agent.localiser import Localiser
from flock_slam.geometry.lie import inverse, transform, yaw_rotation
from flock_slam.model.features import Features
from flock_slam.model.messages import Status
from flock_slam.model.rig import MountedCamera, Rig
from flock_slam.model.samples import Trajectory
from flock_slam.model.settings import ServerSettings
from flock_slam.server.server import Server

ROOM, TIMES = Room(), np.arange(0.0, 4.0, 0.3)
NO_DESCRIPTORS = np.empty((0, 4), np.uint64)


@pytest.fixture
def flying():
    """A server with two agents in one map, the second's flight, and the rest of its keyframes."""
    server, flight = Server(ServerSettings()), Circling(4.0, 2, phase=0.1)
    keyframes = list(flight.keyframes(ROOM, "b", TIMES))
    serve(server, Circling(4.0, 1).keyframes(ROOM, "a", TIMES), keyframes[:9])
    return server, flight, keyframes


def feedback_at(server, seconds):
    server.receive(Status("b", 0, False))
    return next(each for each in server.feedback(ns(seconds)) if each.agent == "b")


def test_a_slip_of_the_odometry_is_taken_up_by_map_from_odom(flying):
    server, _, keyframes = flying
    localiser, keyframe = Localiser(T_IMU_CAM), keyframes[9]
    localiser.receive(feedback_at(server, 0))
    true = localiser.T_map_odom @ keyframe.odom_from_imu
    slipped = keyframe.odom_from_imu @ transform(yaw_rotation(0.005), np.array([0.04, -0.04, 0.02]))
    foreign = localiser.refine(
        keyframe.stamp_ns, Features.of(keyframe, NO_DESCRIPTORS), slipped, {}
    )
    assert foreign > 40
    assert np.linalg.norm((inverse(true) @ localiser.T_map_odom @ slipped)[:3, 3]) < 0.01


def test_feedback_sends_only_changes_and_begins_again_after_a_loss(flying):
    server, _, keyframes = flying
    localiser = Localiser(T_IMU_CAM)
    localiser.receive(first := feedback_at(server, 0))
    localiser.receive(idle := feedback_at(server, 1))
    assert len(first.keyframe_ids) == 10 and len(first.point_ids) > 80
    assert len(idle.point_ids) == len(idle.moved_point_ids) == len(idle.posed_keyframe_ids) == 0
    serve(server, keyframes[9:])
    assert len(feedback_at(server, 2).point_ids) > 0  # and is lost
    localiser.receive(feedback_at(server, 3))
    assert localiser.wants_whole_feedback
    server.receive(Status("b", 0, True))
    localiser.receive(whole := feedback_at(server, 4))
    assert not localiser.wants_whole_feedback
    assert localiser.local_map.ids.tolist() == whole.point_ids.tolist()
    assert sorted(localiser.local_map.keyframes) == sorted(whole.keyframe_ids)


def test_a_view_of_somewhere_else_moves_nothing(flying):
    server, _, keyframes = flying
    localiser = Localiser(T_IMU_CAM)
    localiser.receive(feedback := feedback_at(server, 0))
    elsewhere = replace(keyframes[9], descriptors=~keyframes[9].descriptors)
    assert (
        localiser.refine(0, Features.of(elsewhere, NO_DESCRIPTORS), elsewhere.odom_from_imu, {})
        == 0
    )
    assert np.array_equal(localiser.T_map_odom, feedback.map_from_odom)


def test_external_poses_gain_a_velocity_and_a_gyro_bias():
    flight, times = Circling(4.0), np.arange(0.0, 4.0, 0.1)
    source = ExternalOdometry(Rig((MountedCamera(None, T_IMU_CAM),)))
    source.add(Trajectory(np.array([ns(t) for t in times]), flight.pose(times)))
    for t in np.arange(0.53, 3.8, 0.05):
        source.update(flight.imu, ns(t), None, False)
    assert source.motion.T_odom_imu == pytest.approx(flight.pose(t), abs=0.003)
    assert source.motion.v == pytest.approx(flight.velocity(t), abs=0.03)
    assert source.motion.bias[:3] == pytest.approx(flight.bias(t)[:3], abs=0.002)
    source.update(flight.imu, ns(4.1), None, False)
    assert source.motion is None


def test_an_agent_that_missed_the_whole_map_still_learns_where_it_is(flying):
    server, _, _ = flying
    lost, localiser = feedback_at(server, 0), Localiser(T_IMU_CAM)
    localiser.receive(feedback_at(server, 1))
    assert localiser.wants_whole_feedback and len(localiser.local_map.ids) == 0
    assert localiser.map_id == lost.map_id
    assert np.array_equal(localiser.T_map_odom, lost.map_from_odom)
