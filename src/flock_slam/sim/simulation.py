"""A scenario brought to life: its flights, their IMU samples and their images."""

from collections import deque
from collections.abc import Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from zlib import crc32

import numpy as np

from flock_slam.geometry.arrays import Array
from flock_slam.geometry.lie import exp_so3, inverse, log_so3
from flock_slam.model.errors import SettingsError
from flock_slam.model.rig import Rig
from flock_slam.model.samples import NS_PER_S, Frame, ImuSamples, Trajectory
from flock_slam.recordings.calibration import read_rig
from flock_slam.sim.flights import fly, ring_flights
from flock_slam.sim.imu import synthesise_imu
from flock_slam.sim.motion import Motion, wander
from flock_slam.sim.reconcile import reconciled, smoothed
from flock_slam.sim.recorded import read_recorded
from flock_slam.sim.renderer import Renderer
from flock_slam.sim.rigs import R_FORWARD_CAM, RIGS
from flock_slam.sim.scenario import FlightPlan, Scenario
from flock_slam.sim.sensor import Sensor
from flock_slam.sim.world import World, build_world

# Raise this when a scenario's images, IMU or truth change: caches of renders are keyed by it.
RENDERER_VERSION = 1

_IMU_MARGIN_NS = NS_PER_S // 20  # IMU before the first image and after the last
_EXPOSURE_HZ = (0.03, 0.4)
_OWN_METERING = 0.3  # of the changes in brightness that all cameras share


@dataclass(frozen=True)
class Flight:
    """One UAV's motion and IMU. `frame_stamps_ns` are on the camera's clock."""

    name: str
    motion: Motion
    imu: ImuSamples
    imu_is_real: bool
    frame_stamps_ns: Array

    @property
    def truth(self) -> Trajectory:
        return self.motion.trajectory(self.imu.stamps_ns)


@dataclass(frozen=True)
class Shot:
    """A frame, and if asked for its float32 depth along the optical axis (0 where none)."""

    frame: Frame
    depth_m: Array | None


class Simulation:
    """Everything follows from the scenario's seed, whatever the order or the number of threads.

    `motion_folder` holds the recorded flights. `duration_s` cuts every flight short, and leaves
    the world as it is for the whole ones.
    """

    def __init__(
        self,
        scenario: Scenario,
        motion_folder: Path | None = None,
        duration_s: float | None = None,
        threads: int = 1,
    ) -> None:
        if duration_s is not None and not 0 < duration_s < np.inf:
            raise SettingsError(f"--duration is {duration_s:g}; give seconds above 0")
        self.scenario, self._threads = scenario, threads
        self.warnings: list[str] = []
        self.rig = _rig_of(scenario)
        self._mounted = self.rig.cameras[0]
        self._offset_ns = round(self._mounted.time_offset_s * NS_PER_S)
        width = max(mounted.camera.width for mounted in self.rig.cameras)
        self._sensor = Sensor(scenario.camera.noise, width, self._rng("sensor"))
        plans = (
            ring_flights(scenario.team, self._rng("team")) if scenario.team else scenario.flights
        )
        self.flights = {
            name: self._flight(name, plan, motion_folder, duration_s)
            for name, plan in plans.items()
        }

    @cached_property
    def world(self) -> World:
        paths = [flight.motion.positions for flight in self.flights.values()]
        return build_world(self.scenario.world, paths, self.scenario.seed, self._threads)

    @cached_property
    def _renderers(self) -> list[Renderer]:
        return [Renderer(self.world, mounted.camera) for mounted in self.rig.cameras]

    def shots(self, flight: Flight, with_depth: bool = False) -> Iterator[Shot]:
        """The flight's frames in order. The depth is the first camera's."""
        renderers, camera = self._renderers, self.scenario.camera
        taken_ns = flight.frame_stamps_ns + self._offset_ns
        half_ns = round(camera.exposure_s * NS_PER_S / 2)
        T_imu_cams = np.array([mounted.T_imu_cam for mounted in self.rig.cameras])
        opening, T_world_cams, closing = (
            flight.motion.trajectory(taken_ns + shift_ns).poses[:, None] @ T_imu_cams
            for shift_ns in (-half_ns, 0, half_ns)
        )
        t = (taken_ns - taken_ns[0]) / NS_PER_S
        stops = wander(self._rng("exposure", flight.name), t, _EXPOSURE_HZ, 1)[:, 0]
        # Each camera meters for itself, so the images of a pair differ a little in brightness.
        own = wander(self._rng("metering", flight.name), t, _EXPOSURE_HZ, len(renderers))
        own[:, 0] = 0.0

        def expose(i: int, index: int) -> tuple[Array, Array | None]:
            swept = inverse(opening[i, index]) @ closing[i, index]
            sweep = np.append(swept[:3, 3], log_so3(swept[:3, :3].copy())) if half_ns else None
            view = renderers[index].render(T_world_cams[i, index], sweep, with_depth and not index)
            gain = float(2 ** (camera.exposure_stops * (stops[i] + _OWN_METERING * own[i, index])))
            rng = self._rng("noise", flight.name, str(i), *[f"cam{index}"] * bool(index))
            return self._sensor.expose(view.light, gain, rng), view.depth_m

        def shoot(i: int) -> Shot:
            (image, depth_m), *others = (expose(i, index) for index in range(len(renderers)))
            frame = Frame(int(flight.frame_stamps_ns[i]), image, tuple(each for each, _ in others))
            return Shot(frame, depth_m)

        with ThreadPoolExecutor(self._threads) as pool:
            ahead: deque[Future[Shot]] = deque()
            for i in range(len(taken_ns)):
                ahead.append(pool.submit(shoot, i))
                if len(ahead) > 2 * self._threads:
                    yield ahead.popleft().result()
            while ahead:
                yield ahead.popleft().result()

    def _flight(
        self, name: str, plan: FlightPlan, motion_folder: Path | None, duration_s: float | None
    ) -> Flight:
        noise, camera, real = self.rig.imu_noise, self.scenario.camera, None
        if plan.recorded is None:
            R_body_cam = exp_so3(np.radians([0.0, camera.tilt_deg, 0.0])) @ R_FORWARD_CAM
            R_body_imu = R_body_cam @ self._mounted.T_imu_cam[:3, :3].T
            motion = fly(plan, R_body_imu, self._rng("sway", name))
        else:
            truth, real = read_recorded(
                motion_folder, plan.recorded, self.warnings, self._mounted.T_imu_cam
            )
            if real is None:
                motion = smoothed(truth)
            else:
                motion, real = reconciled(truth, real, noise, plan.recorded)
        imu = real or synthesise_imu(motion, self.scenario.imu, noise, self._rng("imu", name))
        taken_ns = motion.stamps_ns(camera.rate_hz, _IMU_MARGIN_NS)
        if not len(taken_ns):
            raise SettingsError(f"flight {name} is too short for one image; give a longer one")
        if duration_s is not None:
            taken_ns = taken_ns[taken_ns - taken_ns[0] < duration_s * NS_PER_S]
            imu = imu[imu.stamps_ns <= taken_ns[-1] + _IMU_MARGIN_NS]
        return Flight(name, motion, imu, real is not None, taken_ns - self._offset_ns)

    def _rng(self, *purpose: str) -> np.random.Generator:
        return np.random.default_rng([self.scenario.seed, *(crc32(p.encode()) for p in purpose)])


def _rig_of(scenario: Scenario) -> Rig:
    """Its cameras are triggered together, and stamped alike."""
    named, count = scenario.rig, scenario.cameras
    rig = RIGS[named] if isinstance(named, str) else read_rig(named, cameras=count)
    if count > len(rig.cameras):
        raise SettingsError(
            f"the rig {named} has {len(rig.cameras)} cameras, not {count}; for more, give "
            "calibration files as the scenario's rig"
        )
    offset_s = rig.cameras[0].time_offset_s
    cameras = tuple(replace(each, time_offset_s=offset_s) for each in rig.cameras[:count])
    return Rig(cameras, rig.imu_noise)
