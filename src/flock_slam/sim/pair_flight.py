"""Two multirotors with downward cameras, each flown by its own estimate: the loop is closed."""

from dataclasses import replace
from functools import cached_property
from pathlib import Path

import numpy as np

from flock_slam.geometry.arrays import Array
from flock_slam.geometry.lie import exp_so3, inverse, log_so3, transform
from flock_slam.model.errors import SettingsError
from flock_slam.model.ranges import Ranges
from flock_slam.model.rig import Rig
from flock_slam.model.samples import NS_PER_S, Frame, ImuSamples, Trajectory
from flock_slam.pair.stereo.formation import Waypoint
from flock_slam.pair.stereo.uav import StereoOutput
from flock_slam.recordings.formats.euroc import write_euroc
from flock_slam.sim.missions import Mission
from flock_slam.sim.motion import wander
from flock_slam.sim.multirotor import Multirotor
from flock_slam.sim.ranges import RangeErrors, measure_ranges
from flock_slam.sim.renderer import Renderer
from flock_slam.sim.rigs import R_FORWARD_CAM, RIGS
from flock_slam.sim.scenario import CameraPlan
from flock_slam.sim.sensor import Sensor
from flock_slam.sim.terrain import build_terrain

_T_IMU_CAM = transform(
    exp_so3(np.radians([0.0, 90.0, 0.0])) @ R_FORWARD_CAM, np.array([0.08, 0.0, -0.06])
)
RIG = Rig((replace(RIGS["rotors"].cameras[0], T_imu_cam=_T_IMU_CAM),), RIGS["rotors"].imu_noise)
PAPER_RANGES = RangeErrors(noise_m=0.1, walk_m=0.0, pattern=0.0)
START_NS = 1000 * NS_PER_S

_NAMES = ("uav1", "uav2")
_ANTENNAS_M = np.array([[-0.1, 0.15, 0.12], [0.05, -0.2, 0.12]])
_FIRST_FRAMES_NS = (50_000_000, 65_000_000)  # the cameras are not triggered together
_FIRST_APART_M = 2.0
_RANGE_HZ = 60
_CAMERA = CameraPlan()
_EXPOSURE_HZ = (0.03, 0.4)


class PairFlight:
    """The terrain, the two `craft`, their ranges and their goal. All follows from `seed`."""

    def __init__(
        self,
        mission: Mission,
        seed: int = 0,
        duration_s: float | None = None,
        range_errors: RangeErrors = PAPER_RANGES,
    ) -> None:
        if duration_s is not None and not 1 <= duration_s < np.inf:
            raise SettingsError(f"--duration is {duration_s:g}; give 1 second or more")
        self.mission, self.seed = mission, seed
        self.seconds = min(float(mission.times_s[-1]), duration_s or np.inf)
        self.craft = (SimulatedCraft(self, 0), SimulatedCraft(self, 1))
        self._range_errors, self._rng = range_errors, np.random.default_rng([seed, 4])
        self.ranges: list[Ranges] = []  # all so far
        self._ranged = 0  # IMU samples, up to which ranges have been measured

    @cached_property
    def renderer(self) -> Renderer:
        path = self.mission.route[self.mission.times_s <= self.seconds, :3][::10]
        return Renderer(build_terrain(path, self.seed), RIG.cameras[0].camera)

    def goal(self, now_ns: int) -> Waypoint:
        return self.mission.goal((now_ns - START_NS) / NS_PER_S)

    def new_ranges(self, now_ns: int) -> Ranges:
        """The ranges since the last call, as far as both UAVs have flown."""
        truths = [craft.truth for craft in self.craft]
        rows = np.arange(max(self._ranged, 1), min(map(len, truths)))
        turns = [truths[0].stamps_ns[each] * _RANGE_HZ // NS_PER_S for each in (rows - 1, rows)]
        self._ranged, rows = min(map(len, truths)), rows[turns[1] > turns[0]]
        if not len(rows):
            return Ranges.join([])
        ends = [
            t.poses[rows] @ transform(np.eye(3), a)
            for t, a in zip(truths, _ANTENNAS_M, strict=True)
        ]
        stamps_ns = truths[0].stamps_ns[rows]
        metres = measure_ranges(stamps_ns, ends[0], ends[1], self._range_errors, self._rng)
        self.ranges.append(Ranges.between(*_NAMES, stamps_ns, metres))
        return self.ranges[-1]


class SimulatedCraft:
    """A `replay.stereo.Craft` that flies to its setpoints."""

    def __init__(self, flight: PairFlight, side: int) -> None:
        self.name, self.rig, self.antenna_m = _NAMES[side], RIG, _ANTENNAS_M[side]
        self.warnings: list[str] = []
        self._flight, self._rng = flight, np.random.default_rng([flight.seed, 5, side])
        start = Waypoint(
            flight.mission.route[0, :3] + (0.0, (side - 0.5) * _FIRST_APART_M, 0.0), 0.0
        )
        self._vehicle = Multirotor(start, START_NS, flight.seconds + 1.0, RIG.imu_noise, self._rng)
        frames = np.arange(int(flight.seconds * _CAMERA.rate_hz))
        self.frame_stamps_ns = (
            START_NS + _FIRST_FRAMES_NS[side] + frames * round(NS_PER_S / _CAMERA.rate_hz)
        )
        stops = wander(self._rng, frames / _CAMERA.rate_hz, _EXPOSURE_HZ, 1)[:, 0]
        self._gains = 2 ** (_CAMERA.exposure_stops * stops)
        self._sensor = Sensor(_CAMERA.noise, RIG.cameras[0].camera.width, self._rng)
        self._side, self._taken = side, 0
        self._imu: list[ImuSamples] = []

    @property
    def truth(self) -> Trajectory:
        return self._vehicle.truth

    @property
    def next_ns(self) -> int | None:
        return int(self.frame_stamps_ns[self._taken]) if self._taken < len(self._gains) else None

    def take(self) -> tuple[ImuSamples, Frame]:
        stamp_ns = int(self.frame_stamps_ns[self._taken])
        self._imu.append(self._vehicle.fly_until(stamp_ns))
        self._taken += 1
        return self._imu[-1], Frame(stamp_ns, self.image(self._taken - 1))

    def image(self, index: int) -> Array:
        """The image of a frame that has been flown to; it is the same each time."""
        truth = self.truth
        at = int(np.searchsorted(truth.stamps_ns, self.frame_stamps_ns[index]))
        before, now = truth.poses[at - 1 : at + 1] @ _T_IMU_CAM
        moved = inverse(before) @ now
        share = _CAMERA.exposure_s * NS_PER_S / (truth.stamps_ns[at] - truth.stamps_ns[at - 1])
        sweep = share * np.append(moved[:3, 3], log_so3(moved[:3, :3].copy()))
        light = self._flight.renderer.render(now, sweep).light
        rng = np.random.default_rng([self._flight.seed, 6, self._side, index])
        return self._sensor.expose(light, float(self._gains[index]), rng)

    def write(self, folder: Path) -> None:
        """What has been flown, as a EuRoC folder."""
        stamps_ns = self.frame_stamps_ns[: self._taken].tolist()
        frames = (Frame(stamp_ns, self.image(i)) for i, stamp_ns in enumerate(stamps_ns))
        write_euroc(folder, RIG, ImuSamples.join(self._imu), frames, self.truth)

    def steer(self, output: StereoOutput) -> None:
        """The autopilot makes the move that the UAV believes will take it to its setpoint."""
        self._vehicle.setpoint = output.setpoint.restated(
            output.body, Waypoint.of(self.truth.poses[-1])
        )
