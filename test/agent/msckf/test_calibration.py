from dataclasses import replace

import numpy as np
import pytest
from miscalibrated import RIGHT, ROUGH, Swaying, errors_of
from scipy.stats import chi2
from synthetic import CAMERA, NOISE, T_IMU_CAM, Circling, Room, ns, numeric_jacobian

from flock_slam.agent.msckf.calibration import rim_weights
from flock_slam.agent.msckf.filter import PIXEL_SIGMA, Filter
from flock_slam.agent.msckf.noise_meter import NoiseMeter
from flock_slam.agent.msckf.reprojection import IMAGE_TERMS, linearise_tracks, observe
from flock_slam.agent.msckf.state import CALIBRATION, FIRST_CLONE, Motion, Start
from flock_slam.frontend.tracker import Tracks
from flock_slam.geometry.image_warp import centred
from flock_slam.geometry.lie import inverse, log_so3, transform
from flock_slam.model.calibration import READOUT, ROUGH_SIGMAS, SIZE, extrinsics_of
from flock_slam.model.samples import ImuSamples
from flock_slam.model.settings import AgentSettings

ROOM = Room()


def started(flight, meter=None):
    T, covariance = flight.pose(0.0), np.diag(np.repeat([0.005, 0.03, 0.01, 0.002, 0.03], 3) ** 2)
    R, p = T[:3, :3].copy(), T[:3, 3].copy()
    motion = Motion(ns(0.0), R, flight.velocity(0.0), p, flight.bias(0.0), covariance)
    return Filter(Start(motion, 0.0, 0.01), RIGHT, meter or NoiseMeter(NOISE), AgentSettings())


def flown(flight, seconds, sigma_px=PIXEL_SIGMA, meter=None, still=False):
    """The filter at the end, and its distance from the truth."""
    meter = meter or NoiseMeter(NOISE)
    estimator = started(flight, meter)
    for t in np.arange(0.05, seconds, 0.05):
        meter.listen(flight.imu, ns(t))
        estimator.propagate(flight.imu, ns(t))
        estimator.update(flight.tracks(ROOM, t, sigma_px), still)
    motion = estimator.state.motion
    true = flight.pose((motion.stamp_ns - ns(0.0)) / 1e9)
    return estimator, np.linalg.norm(motion.p - true[:3, 3])


def test_jacobians_by_readout_time_and_intrinsics_match_numeric_ones():
    estimator, pose = started(Circling(1.0)), np.eye(4)
    estimator.state.twists[0] = 0.3, -0.5, 0.2, 1.0, 0.4, -0.6
    landmark = np.array([0.5, -0.4, 0.25])

    def rows(change):
        estimator.state.calibration[READOUT:] = change
        view = estimator.camera.views(landmark[None, :2], np.zeros(1, int))[0]
        out = np.empty((3, 10 + IMAGE_TERMS))
        assert observe(pose, pose, landmark, view, out)
        return out[:2]

    numeric = -numeric_jacobian(lambda change: rows(change)[:, 0], IMAGE_TERMS)
    assert rows(np.zeros(IMAGE_TERMS))[:, 10:] == pytest.approx(numeric, rel=1e-3, abs=1e-2)


def test_a_clones_covariance_follows_the_extrinsics_by_the_true_jacobian():
    state = started(Circling(1.0)).state
    state.clone(0, T_IMU_CAM, np.zeros(3))

    def error(change):
        moved = (
            state.motion.T_odom_imu @ extrinsics_of(T_IMU_CAM, change) @ inverse(state.clones[0])
        )
        return np.append(log_so3(moved[:3, :3].copy()), moved[:3, 3])

    J = state.P[FIRST_CLONE : FIRST_CLONE + 6, CALIBRATION] / np.diag(state.P)[CALIBRATION]
    assert J[:, 1:] == pytest.approx(numeric_jacobian(error, SIZE)[:, 1:], abs=1e-6)


def test_pixel_noise_does_not_push_the_focal_length():
    flight, times = Circling(1.0), np.arange(11) * 0.1
    camera, poses = started(flight).camera, flight.pose(times) @ T_IMU_CAM
    views = [dict(zip(*ROOM.seen_from(flight.pose(t)), strict=True)) for t in times]
    pixels = np.array([[each[i] for each in views] for i in set.intersection(*map(set, views))])
    noise, score = flight.random.normal(size=pixels.shape) * PIXEL_SIGMA, 0.0
    for sign in (1, -1):  # which leaves only what is even in the noise
        xy = CAMERA.undistort((pixels + sign * noise).reshape(-1, 2))
        noisy = camera.views(xy, np.zeros(len(xy), int)).reshape(*pixels.shape[:2], -1)
        seen, anchors = np.ones(pixels.shape[:2], bool), np.zeros(len(pixels), int)
        rows = linearise_tracks(poses, noisy, seen, anchors)[1][:, 3:]
        score += (rows[:, :, 0] * rows[:, :, 5]).sum() / (2 * len(pixels))
    assert abs(score) < 0.2  # with Jacobians at the measurements it is -1.4, and worth 0.6%


def test_a_rough_calibration_and_a_rolling_shutter_are_learnt():
    estimator, error_m = flown(Swaying(8.0, ROUGH), 8.0)
    focal, turn_deg, readout_s = errors_of(estimator.camera.estimate(NOISE).corrected(), ROUGH)
    assert focal < 0.003 and turn_deg < 0.2 and readout_s < 0.002 and error_m < 0.1


class AsModelled(Swaying):
    """Its noise grows toward the image's corners, as the filter assumes."""

    def tracks(self, room, t, sigma_px):
        exact = super().tracks(room, t, 0.0)
        sigmas = sigma_px / rim_weights(centred(CAMERA, exact.pixels))[:, None]
        pixels = exact.pixels + self.random.normal(size=exact.pixels.shape) * sigmas
        return Tracks.at(CAMERA, exact.ids, pixels, exact.ages)


def test_the_calibration_is_consistent_over_seeded_runs():
    runs, nees = 8, []
    for seed in range(runs):
        estimate = flown(AsModelled(5.0, seed=seed, phase=seed), 5.0)[0].camera.estimate(NOISE)
        nees.append(estimate.correction @ np.linalg.solve(estimate.covariance, estimate.correction))
    low, high = chi2.ppf([0.001, 0.999], SIZE * runs) / runs
    assert low < np.mean(nees) < high


class Hovering(Circling):
    def pose(self, t):
        return transform(
            np.broadcast_to(np.eye(3), (*np.shape(t), 3, 3)), np.zeros((*np.shape(t), 3))
        )


def test_the_calibration_holds_exactly_still_at_rest():
    state = flown(Hovering(3.0), 3.0, still=True)[0].state
    assert not state.calibration.any()
    assert np.sqrt(np.diag(state.P)[CALIBRATION][1:]) == pytest.approx(ROUGH_SIGMAS[1:])


def test_a_hover_moves_the_calibration_by_less_than_its_prior_and_teaches_it_little():
    state = flown(Hovering(8.0), 8.0, sigma_px=0.2)[0].state
    assert (np.abs(state.calibration) < 0.5 * ROUGH_SIGMAS).all()
    assert (np.sqrt(np.diag(state.P)[CALIBRATION][1:]) > 0.5 * ROUGH_SIGMAS[1:]).all()


def test_a_wandering_time_offset_is_followed():
    def latency(t):
        return 0.012 * np.sin(0.5 * t)

    estimator, error_m = flown(Swaying(9.0, latency=latency), 9.0)
    assert estimator.state.time_offset_s == pytest.approx(latency(9.0), abs=0.002)
    assert error_m < 0.1


@pytest.mark.parametrize(("true_px", "assumed_px"), [(0.1, PIXEL_SIGMA), (1.5, 1.5)])
def test_pixel_noise_is_measured_where_it_is_above_the_usual(true_px, assumed_px):
    estimator, _ = flown(Swaying(3.0), 3.0, true_px)
    assert estimator.camera.pixel_noise.sigma == pytest.approx(assumed_px, rel=0.12)
    assert estimator.failed < 0.25 * estimator.tested


def test_a_knock_that_clips_the_accelerometer_is_named_and_does_no_harm():
    flight, meter = Circling(5.0), NoiseMeter(NOISE)
    flight.imu.accel[600:604, 0] += 120.0
    flight.imu.accel[604:620, 0] -= 30.0
    np.clip(flight.imu.accel, -39.24, 39.24, out=flight.imu.accel)
    assert flown(flight, 5.0, meter=meter)[1] < 0.08
    assert "x axis is clipped at 39.2" in meter.faults["clipped accelerometer"]


def test_vibration_that_has_aliased_to_a_few_hertz_is_weighed_and_named():
    flight = Circling(10.0)
    t = (flight.imu.stamps_ns - ns(0.0)) / 1e9
    tones = 0.02 * np.sin(np.outer(t + 0.3 * np.sin(t), [9.0, 11.0, 13.0]))
    flight.imu = ImuSamples(flight.imu.stamps_ns, flight.imu.gyro + tones, flight.imu.accel)
    estimator, error_m = flown(flight, 10.0)
    assert "aliased" in estimator.adaptation.faults["aliasing"] and error_m < 0.2
    assert not flown(Circling(6.0), 6.0)[0].adaptation.faults


def test_noise_that_is_given_hundreds_of_times_too_large_changes_nothing_but_is_named():
    meter = NoiseMeter(replace(NOISE, gyro_density=0.15, accel_density=0.05, gyro_walk=0.008))
    assert flown(Circling(2.0), 2.0, meter=meter)[1] == flown(Circling(2.0), 2.0)[1]
    assert list(meter.faults) == ["overstated"]
