import numpy as np

from flock_slam.geometry.lie import angle_of
from flock_slam.geometry.preintegration import integrate
from flock_slam.model.rig import ImuNoise
from flock_slam.model.samples import GRAVITY_M_S2
from flock_slam.pair.stereo.formation import Waypoint
from flock_slam.sim import multirotor
from flock_slam.sim.missions import plan_mission
from flock_slam.sim.scenario import ImuPlan


def test_it_reaches_its_setpoint_and_its_imu_integrates_to_its_path(monkeypatch):
    exact = ImuPlan(gyro_bias_rad_s=0, accel_bias_m_s2=0, vibration_m_s2=0)
    monkeypatch.setattr(multirotor, "ImuPlan", lambda: exact)
    start, rng = Waypoint(np.zeros(3), 0.0), np.random.default_rng(0)
    vehicle = multirotor.Multirotor(start, 0, 5.0, ImuNoise(0, 0, 0, 0), rng)
    vehicle.setpoint = Waypoint(np.array([2.0, -1.0, 1.0]), 0.8)
    steps = vehicle.fly_until(4 * 10**9).steps(0, 4 * 10**9)
    first, last = vehicle.truth.poses[[0, -1]]
    R, _, p = integrate(
        first[:3, :3].copy(), np.zeros(3), np.zeros(3), steps, np.zeros(6), GRAVITY_M_S2
    )
    assert np.allclose(last, vehicle.setpoint.pose, atol=0.3)
    assert np.linalg.norm(p - last[:3, 3]) < 0.02 and angle_of(R.T @ last[:3, :3]) < 1e-3


def test_the_climb_is_a_spiral_of_25_m_up_to_160_m():
    route = plan_mission("climb", 0).route
    assert np.allclose(np.hypot(route[:, 0], route[:, 1] - 25.0), 25.0, atol=0.3)
    assert route[-1, 2] == 160.0 and np.isclose(route[-1, 3], 6 * 2 * np.pi, atol=0.05)
