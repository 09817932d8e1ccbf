"""Rendered flights so gentle that images show their beginning late: a lift-off, a slow drift."""

from pathlib import Path

import numpy as np
from scipy.ndimage import gaussian_filter1d
from scipy.spatial.transform import Rotation

from flock_slam.model.samples import NS_PER_S
from flock_slam.recordings.formats.euroc import write_euroc
from flock_slam.sim.flights import START_NS
from flock_slam.sim.imu import synthesise_imu
from flock_slam.sim.motion import Motion
from flock_slam.sim.rigs import R_FORWARD_CAM
from flock_slam.sim.scenario import CameraPlan, FlightPlan, ImuPlan, Scenario, WorldPlan
from flock_slam.sim.simulation import Flight, Simulation

REST_S = 3.0
_STEP_S = 0.01
_LAG_S = 0.37  # of a velocity controller, as that of Gazebo's multicopter
_CLIMB_M = 0.8
_TURN_RAD_S, _TURN_S = 0.5, 7.0


def lift_off_and_turn(folder: Path, speed_m_s: float, rig: str, seed: int = 0) -> Path:
    """Rest, climb at `speed_m_s`, stop, turn on the spot by 200 degrees, and hover."""
    top_s = REST_S + _CLIMB_M / speed_m_s
    t = np.arange(0.0, top_s + _TURN_S + 2.5, _STEP_S)
    height = _following(speed_m_s * ((t > REST_S) & (t < top_s)))
    yaw = _following(_TURN_RAD_S * ((t > top_s + 1.0) & (t < top_s + 1.0 + _TURN_S)))
    rates = {"euroc": (20.0, 200.0), "rotors": (30.0, 100.0)}[rig]
    scenario = Scenario(
        seed=seed,
        rig=rig,
        camera=CameraPlan(rate_hz=rates[0]),
        imu=ImuPlan(rate_hz=rates[1], vibration_m_s2=0.5 * (rig == "euroc")),
        world=WorldPlan(floor_m=0.3, walls_m=6.0),
        flights={"uav": FlightPlan(waypoints=((0, 0, 0), (0, 0, _CLIMB_M)), sway=0.0)},
    )
    simulation = Simulation(scenario)
    R_level_imu = R_FORWARD_CAM @ simulation.rig.cameras[0].T_imu_cam[:3, :3].T
    attitudes = Rotation.from_rotvec(np.outer(yaw, (0, 0, 1))) * Rotation.from_matrix(R_level_imu)
    stamps_ns = START_NS + np.round(t * NS_PER_S).astype(np.int64)
    motion = Motion(stamps_ns, np.outer(height, (0, 0, 1)), attitudes.as_quat())
    noise, rng = simulation.rig.imu_noise, np.random.default_rng(seed)
    imu = synthesise_imu(motion, scenario.imu, noise, rng)
    flight = Flight("uav", motion, imu, False, motion.stamps_ns(rates[0], NS_PER_S // 20))
    frames = (shot.frame for shot in simulation.shots(flight))
    write_euroc(folder, simulation.rig, imu, frames, flight.truth, "jpg")
    return folder


def _following(wanted_rate: np.ndarray) -> np.ndarray:
    """The integral of a rate that follows `wanted_rate` with a first-order lag."""
    response = np.exp(-np.arange(len(wanted_rate)) * _STEP_S / _LAG_S)
    rate = np.convolve(wanted_rate, response / response.sum())[: len(wanted_rate)]
    return np.cumsum(gaussian_filter1d(rate, 3.0, mode="nearest")) * _STEP_S
