"""The filter with depths and with a rear camera, on tracks that are simply projected."""

from dataclasses import replace

import numpy as np
import pytest
from odometry_flights import Straight, drift
from synthetic import RIG, T_IMU_CAM, Circling, Room, ns, numeric_jacobian
from synthetic_rigs import FRONT, REAR, UNBIASED, Behind, depths_of

from flock_slam.agent.msckf.further_camera import FurtherCamera, extra_sigmas
from flock_slam.agent.msckf.odometry import VisualInertialOdometry
from flock_slam.agent.msckf.reprojection import by_extrinsics, observe_depth
from flock_slam.agent.msckf.state import FIRST_CLONE, FIRST_IMAGE_TERM, FilterState, Motion, Start
from flock_slam.frontend.layout import Layout
from flock_slam.geometry.lie import angle_of, exp_so3, inverse, transform
from flock_slam.model.calibration import DepthBias
from flock_slam.model.settings import AgentSettings

ROOM, BEHIND = Room(count=500), Behind(count=300)
POSES = Circling(1.0).pose(np.array([0.0, 0.6])) @ T_IMU_CAM


def moved(error):
    return transform(exp_so3(error[:3].copy()), error[3:6])


def test_the_jacobians_of_a_depth_and_of_further_extrinsics_match_numeric_ones():
    expected = 1.0 / (inverse(POSES[1]) @ POSES[0] @ (0.4, -0.8, 4.0, 1.0))[2]

    def linearised(d):
        anchor, camera = moved(d[3:9]) @ POSES[0] @ moved(d[11:]), POSES[1] @ moved(d[11:])
        J, measured = np.zeros((3, 18)), DepthBias(*d[9:11]).removed(expected)
        landmark = np.array([0.1, -0.2, 0.25]) + d[:3]
        assert observe_depth(anchor, camera, landmark, np.array([measured, 300.0]), J)
        by_extrinsics(anchor, camera, J)
        return J[0]

    numeric = -numeric_jacobian(lambda d: linearised(d)[0], 17)
    assert np.allclose(linearised(np.zeros(17))[1:], numeric, atol=1e-4)


def test_a_tracks_rows_by_further_extrinsics_are_those_of_a_landmark():
    layout, J = Layout.of((FRONT, REAR)), np.zeros((1, 18))
    start = Start(Motion(0, np.eye(3), *np.zeros((2, 3)), np.zeros(6), np.eye(15)), 0.0, 0.01)
    state = FilterState(start, 2, 1, extra_sigmas(layout))
    state.clones[:], J[0, 4:10] = POSES, np.arange(1.0, 7.0)
    camera = FurtherCamera(state, layout, 1)
    by_extrinsics(*camera.poses, J)
    row = camera.in_state(np.concatenate([J[0, :10], -J[0, 4:10]])[None, None])[0, 0]
    assert np.allclose(row[-8:], J[0, 10:])
    assert np.allclose(row[4 + FIRST_CLONE - FIRST_IMAGE_TERM :][:6], J[0, 4:10])


def flown(flight, seconds, layout, tracks_at):
    odometry, states = VisualInertialOdometry(RIG, AgentSettings(), None, layout), []
    for t in np.arange(0.0, seconds, 0.05):
        odometry.update(flight.imu, ns(t), tracks_at(t), False)
        assert not odometry.failure
        states += [(t, odometry.motion)] if odometry.motion else []
    return odometry, states


def ranged(flight, bias=UNBIASED):
    def tracks_at(t):
        tracks = flight.tracks(ROOM, t, 0.2)
        return replace(tracks, depths=depths_of(flight, t, ROOM.points[tracks.ids], bias))

    return Layout.of((FRONT,), has_depth=True), tracks_at


def test_with_depth_it_starts_at_once_at_a_steady_speed_and_is_to_scale():
    flight = Straight(4.0, lambda t: np.multiply.outer(t, (0.2, 0.8, 0.0)))
    _, states = flown(flight, 4.0, *ranged(flight))
    assert states[0][0] <= 0.25
    assert np.linalg.norm(states[-1][1].p - states[0][1].p) == pytest.approx(
        np.hypot(0.2, 0.8) * (states[-1][0] - states[0][0]), rel=0.015
    )


def test_an_offset_of_the_depths_is_learnt():
    flight = Circling(8.0)
    odometry, _ = flown(flight, 8.0, *ranged(flight, DepthBias(0.01)))
    assert odometry._filter.state.extras[0] == pytest.approx(0.01, abs=0.002)


def test_a_correction_stretches_the_covariance_only_once_depths_have_stopped():
    flight = Circling(4.0)
    layout, with_depths = ranged(flight)
    for until_s, stretched in ((4.0, False), (2.0, True)):

        def tracks_at(t, until_s=until_s):
            return with_depths(t) if t < until_s else flight.tracks(ROOM, t, 0.2)

        state = flown(flight, 4.0, layout, tracks_at)[0]._filter.state
        before, error = state.P.copy(), np.zeros(len(state.P))
        error[state.first_landmark + 2 :: 3] = 0.02
        state.correct(error)
        assert np.array_equal(state.P, before) != stretched


def test_a_rear_camera_is_refined_and_carries_on_when_the_front_one_is_blind():
    flight, error = Circling(9.0), moved(np.radians([1.0, 0.5, -1.0, 0, 0, 0]))
    layout = Layout.of((FRONT, replace(REAR, T_imu_cam=REAR.T_imu_cam @ error)))

    def tracks_at(t):
        front, rear = flight.tracks(ROOM, t, 0.2), flight.tracks(BEHIND, t, 0.2)
        return replace(front[np.full(len(front), t < 5.0)], others=(rear,))

    odometry, states = flown(flight, 9.0, layout, tracks_at)
    assert not odometry.health.coasting
    assert np.linalg.norm(drift(flight, states[-80], states[-1])[:3, 3]) < 0.08
    estimator = odometry._filter
    found = estimator.camera.T_imu_cam @ estimator._cameras[1].camera.T_first_cam
    assert np.degrees(angle_of(inverse(found) @ REAR.T_imu_cam)) < 0.5
