from copy import deepcopy

import numpy as np
import pytest
from scipy.stats import chi2
from synthetic import NOISE, RIG, T_IMU_CAM, Circling, Room, ns, numeric_jacobian

from flock_slam.agent.msckf.filter import PIXEL_SIGMA, Filter
from flock_slam.agent.msckf.noise_meter import NoiseMeter
from flock_slam.agent.msckf.reprojection import observe
from flock_slam.agent.msckf.state import FIRST_CLONE, TIME_OFFSET, Motion, Start
from flock_slam.agent.odometry import odometry_at
from flock_slam.geometry.lie import exp_so3, inverse, log_so3, transform
from flock_slam.model.settings import AgentSettings

ROOM = Room()
START_SIGMAS = np.repeat([0.005, 0.03, 0.01, 0.002, 0.03], 3)


def moved(T, error):
    return transform(exp_so3(error[:3]), error[3:]) @ T


def started(flight, meter):
    """A filter whose first error is drawn from its first covariance."""
    error, T = flight.random.normal(size=15) * START_SIGMAS, flight.pose(0.0)
    turn = exp_so3(error[:3])
    R, v, p = (
        turn @ T[:3, :3],
        turn @ flight.velocity(0.0) + error[3:6],
        turn @ T[:3, 3] + error[6:9],
    )
    start = Motion(ns(0.0), R, v, p, flight.bias(0.0) + error[9:], np.diag(START_SIGMAS**2))
    return Filter(Start(start, 0.0, 0.01), RIG.cameras[0], meter, AgentSettings())


def fly(flight, seconds, offset_s=0.0, spoil=lambda t, tracks: tracks):
    meter = NoiseMeter(NOISE)
    estimator = started(flight, meter)
    for t in np.arange(0.05, seconds, 0.05):
        meter.listen(flight.imu, ns(t))
        estimator.propagate(flight.imu, ns(t))
        tracks = spoil(t, flight.tracks(ROOM, t + offset_s, PIXEL_SIGMA))
        yield t, estimator, estimator.update(tracks, False)


def test_reprojection_jacobians_match_numeric_ones():
    flight, view = Circling(1.0), np.array([0.1, 0.2, 500.0, 20.0, -10.0, 450.0])
    anchor, camera, landmark = (
        flight.pose(0.0) @ T_IMU_CAM,
        flight.pose(0.6) @ T_IMU_CAM,
        np.array([0.1, -0.2, 0.25]),
    )

    def rows(d):
        out = np.empty((3, 10))
        assert observe(moved(anchor, d[3:9]), moved(camera, d[9:]), landmark + d[:3], view, out)
        return out[:2]

    J = rows(np.zeros(15))[:, 1:]
    assert np.hstack([J, -J[:, 3:]]) == pytest.approx(
        -numeric_jacobian(lambda d: rows(d)[:, 0], 15), abs=1e-3
    )


def test_moving_an_anchor_carries_the_covariance_by_the_true_jacobian():
    *_, (_, estimator, _) = fly(Circling(2.0), 2.0)
    state = estimator.state
    old = int(state.anchors.max())
    new = (old + 3) % len(state.clones)
    first, shifted = state.first_landmark, deepcopy(state)
    shifted.move_anchors(old, new)

    def landmarks(d):
        clones = [moved(T, d[FIRST_CLONE + 6 * i :][:6]) for i, T in enumerate(state.clones)]
        result = state.landmarks + d[first:].reshape(-1, 3)
        for slot in np.flatnonzero(state.anchors == old):
            x, y, rho = result[slot]
            X = inverse(clones[new]) @ clones[old] @ (x, y, 1.0, rho)
            result[slot] = X[0] / X[2], X[1] / X[2], rho / X[2]
        return result.ravel()

    J = np.eye(len(state.P))
    J[first:] = numeric_jacobian(landmarks, len(J))
    assert shifted.landmarks.ravel() == pytest.approx(landmarks(np.zeros(len(J))))
    assert np.abs(shifted.P - J @ state.P @ J.T).max() < 1e-9 < np.abs(shifted.P - state.P).max()


def test_the_filter_is_consistent_over_seeded_runs():
    runs, nees = 20, []
    for seed in range(runs):
        flight = Circling(10.0, seed, phase=seed)
        for t, estimator, _ in fly(flight, 10.0):
            if round(t * 20) % 40 == 39:
                odometry, T = (
                    odometry_at(estimator.state.motion, flight.imu, ns(t), NOISE),
                    flight.pose(t),
                )
                ours = odometry.T_odom_imu
                error = np.append(T[:3, 3] - ours[:3, 3], log_so3(T[:3, :3] @ ours[:3, :3].T))
                slip = flight.velocity(t) @ T[:3, :3] - odometry.velocity_imu
                nees.append(
                    error @ np.linalg.solve(odometry.pose_covariance, error)
                    + slip @ np.linalg.solve(odometry.twist_covariance[:3, :3], slip)
                )
    # A run's errors are correlated in time, so it counts as one sample of nine dimensions.
    low, high = chi2.ppf([0.005, 0.995], 9 * runs) / runs
    assert low < np.mean(nees) < high


@pytest.fixture(scope="module")
def shaken():
    """Speed over true speed, and squared velocity error in reported variances, with a rough IMU."""
    figures = []
    for seed in range(6):
        flight = Circling(12.0, seed, phase=seed, accel_shape=(14, 5, 14))
        for t, estimator, _ in fly(flight, 12.0):
            if t > 4.0:
                odometry = odometry_at(estimator.reported_motion(), flight.imu, ns(t), NOISE)
                true, ours = flight.velocity(t) @ flight.pose(t)[:3, :3], odometry.velocity_imu
                weighed = (ours - true) ** 2 / np.diag(odometry.twist_covariance)[:3]
                figures.append((ours @ true / (true @ true), weighed.mean()))
    return np.mean(figures, axis=0)


def test_accelerometer_noise_does_not_swell_the_path(shaken):
    assert shaken[0] == pytest.approx(1.0, abs=0.015)


def test_the_reported_velocity_deviation_is_true_under_vibration_that_nobody_configured(shaken):
    assert 0.7 < np.sqrt(shaken[1]) < 1.4


def test_steady_flight_teaches_nothing_of_scale():
    class Steady(Circling):
        def pose(self, t):
            level = np.broadcast_to(np.eye(3), (*np.shape(t), 3, 3))
            return transform(level, np.multiply.outer(t, [0, 0.7, 0]))

    flight = Steady(3.0)
    doubt = np.diag(START_SIGMAS**2)
    doubt[4, 4] = 0.14**2
    start = Motion(ns(0.0), np.eye(3), np.array([0, 0.6, 0]), np.zeros(3), flight.bias(0.0), doubt)
    estimator = Filter(Start(start, 0.0, 0.01), RIG.cameras[0], NoiseMeter(NOISE), AgentSettings())
    for t in np.arange(0.05, 3.0, 0.05):
        estimator.propagate(flight.imu, ns(t))
        estimator.update(flight.tracks(ROOM, t, 0.2), False)
    motion = estimator.state.motion
    assert np.sqrt(motion.covariance[4, 4]) > 0.12 * motion.v[1]


def test_images_teach_nothing_of_heading():
    *_, (_, estimator, _) = fly(Circling(8.0), 8.0)
    tilt_x, tilt_y, heading = np.sqrt(np.diag(estimator.state.P)[:3])
    assert heading > 0.9 * START_SIGMAS[2] and max(tilt_x, tilt_y) < 0.6 * START_SIGMAS[0]


def test_the_camera_time_offset_is_learnt():
    *_, (_, estimator, _) = fly(Circling(8.0), 8.0, offset_s=0.015)
    assert estimator.state.time_offset_s == pytest.approx(0.015, abs=0.002)
    assert estimator.state.P[TIME_OFFSET, TIME_OFFSET] < 0.002**2


def test_tracks_that_slide_are_rejected_and_do_no_harm():
    def spoil(t, tracks):
        tracks.xy[tracks.ids % 5 == 0] += 0.03 * np.array([np.sin(7 * t), np.cos(7 * t)])
        return tracks

    flight = Circling(6.0)
    steps = list(fly(flight, 6.0, spoil=spoil))
    rejected, (t, estimator, _) = np.concatenate([ids for *_, ids in steps]), steps[-1]
    assert np.mean(rejected % 5 == 0) > 0.7
    assert np.linalg.norm(estimator.state.motion.p - flight.pose(t)[:3, 3]) < 0.1


def test_a_still_image_does_not_stop_a_robot_that_is_known_to_move():
    flight = Circling(4.0)
    *_, (t, estimator, _) = fly(flight, 3.0)
    estimator.propagate(flight.imu, ns(t + 0.05))
    estimator.update(flight.tracks(ROOM, t + 0.05, PIXEL_SIGMA), True)
    assert not estimator.at_rest
    assert estimator.state.motion.v == pytest.approx(flight.velocity(t + 0.05), abs=0.05)


def test_the_covariance_stays_symmetric_and_positive_in_flight():
    *_, (_, estimator, _) = fly(Circling(15.0), 15.0)
    P = estimator.state.P
    assert np.abs(P - P.T).max() < 1e-16 and np.linalg.eigvalsh(P)[0] > -1e-15
