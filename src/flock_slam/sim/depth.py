"""A flight's time-of-flight images."""

from collections.abc import Iterator
from pathlib import Path
from zlib import crc32

import numpy as np

from flock_slam.model.depth import DepthCamera, DepthCorrection, DepthFrame
from flock_slam.model.samples import NS_PER_S
from flock_slam.recordings.depth.writing import write_depth_folder
from flock_slam.sim.scenario import DepthPlan
from flock_slam.sim.simulation import Flight, Simulation
from flock_slam.sim.tof import T_CAM_TOF, TOF_CAMERA, TofCamera

_LAG_NS = 17_000_000  # it is not triggered with the camera
_STEPS = 65_000  # of a 16-bit image


def tof_sensor(simulation: Simulation) -> DepthCamera:
    """What its maker would say of it: nothing of its systematic error."""
    return DepthCamera(TOF_CAMERA, simulation.rig.cameras[0].T_imu_cam @ T_CAM_TOF)


def tof_frames(simulation: Simulation, flight: Flight, plan: DepthPlan) -> Iterator[DepthFrame]:
    """Stamped by the camera's clock."""
    correction = DepthCorrection(plan.correction, (0.0, plan.range_m)) if plan.correction else None
    camera = TofCamera(simulation.world, plan.noise_m, plan.range_m, correction)
    first_ns, last_ns = flight.frame_stamps_ns[[0, -1]].tolist()
    stamps_ns = np.arange(first_ns + _LAG_NS, last_ns, round(NS_PER_S / plan.rate_hz))
    offset_ns = round(simulation.rig.cameras[0].time_offset_s * NS_PER_S)
    poses = flight.motion.trajectory(stamps_ns + offset_ns).poses
    rng = np.random.default_rng([simulation.scenario.seed, crc32(f"depth {flight.name}".encode())])
    T_imu_tof = tof_sensor(simulation).T_body_depth
    for stamp_ns, T_world_imu in zip(stamps_ns.tolist(), poses, strict=True):
        yield camera.shoot(stamp_ns, T_world_imu @ T_imu_tof, rng)


def write_tof(simulation: Simulation, flight: Flight, plan: DepthPlan, folder: Path) -> None:
    unit_m = 0.0002 if plan.range_m < 0.0002 * _STEPS else 0.001
    write_depth_folder(folder, tof_sensor(simulation), tof_frames(simulation, flight, plan), unit_m)
