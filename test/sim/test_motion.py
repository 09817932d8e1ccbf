from dataclasses import replace

import numpy as np
import pytest
from scipy.integrate import cumulative_trapezoid
from scipy.spatial.transform import Rotation

from flock_slam.model.errors import RecordingError
from flock_slam.model.rig import ImuNoise
from flock_slam.model.samples import Trajectory
from flock_slam.sim.flights import fly
from flock_slam.sim.imu import synthesise_imu
from flock_slam.sim.reconcile import reconciled, smoothed
from flock_slam.sim.recorded import read_recorded
from flock_slam.sim.scenario import ImuPlan, read_scenario

PERFECT = ImuPlan(gyro_bias_rad_s=0, accel_bias_m_s2=0, vibration_m_s2=0)
SILENT = ImuNoise(0, 0, 0, 0)


def flown(scenario="demo", name="alpha"):
    mount = Rotation.from_rotvec([0.3, -1.0, 0.5]).as_matrix()
    return fly(read_scenario(scenario).flights[name], mount, np.random.default_rng(1))


def measured(motion, plan=PERFECT, noise=SILENT):
    return synthesise_imu(motion, plan, noise, np.random.default_rng(2))


def twice_integrated(values, t):
    once = cumulative_trapezoid(values, t, axis=0, initial=0)
    return cumulative_trapezoid(once, t, axis=0, initial=0)


@pytest.mark.parametrize("scenario, name", [("demo", "alpha"), ("rotors", "firefly1")])
def test_a_perfect_imu_integrates_to_the_truth_over_a_whole_flight(scenario, name):
    motion = flown(scenario, name)
    imu = measured(motion, PERFECT.model_copy(update={"gravity_m_s2": 9.8}))
    truth, t = motion.trajectory(imu.stamps_ns), (imu.stamps_ns - imu.stamps_ns[0]) * 1e-9
    R = [truth.poses[0, :3, :3]]
    for step in Rotation.from_rotvec((imu.gyro[1:] + imu.gyro[:-1]) / 2 * 0.005).as_matrix():
        R.append(R[-1] @ step)
    velocity = np.gradient(truth.positions, t, axis=0, edge_order=2)[0]
    moved = twice_integrated(np.einsum("nij,nj->ni", R, imu.accel) - (0, 0, 9.8), t)
    assert t[-1] > 15 and np.ptp(truth.positions, axis=0).max() > 6
    assert np.abs(R - truth.poses[:, :3, :3]).max() < 1e-4
    assert np.abs(truth.positions[0] + velocity * t[:, None] + moved - truth.positions).max() < 0.01


def test_noise_and_bias_walk_have_the_stated_densities():
    motion = flown()
    exact = measured(motion)
    white = measured(motion, noise=ImuNoise(1e-3, 0, 2e-2, 0))
    walking = measured(motion, noise=ImuNoise(0, 1e-3, 0, 2e-2))
    for sensor, density in (("gyro", 1e-3), ("accel", 2e-2)):
        noise, bias = (getattr(imu, sensor) - getattr(exact, sensor) for imu in (white, walking))
        assert noise.std() * np.sqrt(0.005) == pytest.approx(density, rel=0.05)
        assert np.diff(bias, axis=0).std() / np.sqrt(0.005) == pytest.approx(density, rel=0.05)


def test_vibration_shakes_the_samples_but_moves_nothing():
    motion = flown()
    shaking = measured(motion, PERFECT.model_copy(update={"vibration_m_s2": 1.0})).accel
    shaking = shaking - measured(motion).accel
    assert shaking.std() == pytest.approx(1.0, rel=0.1)
    assert np.abs(shaking.cumsum(axis=0) * 0.005).max() < 0.02


def test_a_flight_rests_for_the_time_asked_then_passes_its_waypoints():
    plan, motion = read_scenario("rotors").flights["firefly1"], flown("rotors", "firefly1")
    positions = motion.trajectory(motion.stamps_ns(100)).positions
    assert np.ptp(positions[:180], axis=0).max() < 0.002
    for waypoint in plan.waypoints:
        assert np.linalg.norm(positions - waypoint, axis=1).min() < 0.3


def test_a_step_in_the_truth_that_the_imu_did_not_feel_is_taken_out():
    motion = flown()
    imu = measured(motion, ImuPlan(), ImuNoise())
    exact = motion.trajectory(imu.stamps_ns)
    poses = exact.poses.copy()
    poses[2000:2060, 0, 3] += 0.1
    mended, kept = reconciled(Trajectory(imu.stamps_ns, poses), imu, ImuNoise(), "a")
    assert np.abs(mended.trajectory(imu.stamps_ns).poses - exact.poses).max() < 0.01
    assert np.array_equal(kept.accel, imu.accel) and np.array_equal(kept.gyro, imu.gyro)


def test_truth_and_imu_that_do_not_belong_together_are_refused():
    motion = flown()
    imu = measured(motion)
    truth = motion.trajectory(imu.stamps_ns)
    for wrong, words in [
        (replace(imu, gyro=imu.gyro[:, [1, 2, 0]]), "gyro disagree"),
        (replace(imu, stamps_ns=imu.stamps_ns + 300_000_000), "gyro disagree"),
        (replace(imu, accel=imu.accel / 9.81), "accelerometer disagree"),
        (replace(imu, stamps_ns=imu.stamps_ns + 10**12), "one clock"),
    ]:
        with pytest.raises(RecordingError, match=words):
            reconciled(truth, wrong, ImuNoise(), "a")


def residuals_m(trajectory, imu):
    """For each second, how far the accelerometer's path is from the poses at worst, with a
    velocity and a constant bias fitted."""
    t, worst = np.arange(200) * 0.005, []
    for first in range(0, len(imu) - 200, 200):
        poses, accel = trajectory.poses[first : first + 200], imu.accel[first : first + 200]
        path = twice_integrated(
            np.einsum("nij,nj->ni", poses[:, :3, :3], accel - (0, 0.13, 0.07)), t
        )
        residuals = poses[:, :3, 3] - path
        worst.append(np.abs(residuals - np.vander(t, 3) @ np.polyfit(t, residuals, 2)).max())
    return np.array(worst)


@pytest.mark.parametrize("name", ["MH_04", "V1_01", "V1_03"])
def test_real_motion_stays_on_its_truth_and_agrees_with_its_real_imu(data, name):
    truth, imu = read_recorded(data / "euroc_motion", name, [])
    motion, imu = reconciled(truth, imu, ImuNoise(), name)
    ours = motion.trajectory(truth.stamps_ns[1:-1])
    off_m = np.linalg.norm(ours.positions - truth.positions[1:-1], axis=1)
    turns = ours.poses[:, :3, :3].swapaxes(1, 2) @ truth.poses[1:-1, :3, :3]
    off_deg = np.degrees(Rotation.from_matrix(turns).magnitude())
    residual_m = residuals_m(motion.trajectory(imu.stamps_ns), imu)
    assert np.median(off_m) < 0.005 and off_m.max() < 0.15 and off_deg.max() < 0.5
    assert residual_m.max() < 0.003
    gyro_bias = imu.gyro - motion.angular_velocity_imu(imu.stamps_ns)
    assert gyro_bias[: len(imu) // 20 * 20].reshape(-1, 20, 3).mean(axis=1).std(axis=0).max() < 5e-3


def test_a_real_flight_without_an_imu_gets_a_plausible_one(data):
    truth, imu = read_recorded(data / "euroc_motion", "MH_02", [])
    motion = smoothed(truth)
    assert imu is None
    assert np.abs(motion.trajectory(truth.stamps_ns).positions - truth.positions).max() < 0.05
    assert np.abs(np.linalg.norm(measured(motion).accel, axis=1) - 9.81).max() < 6
