"""What the agent and the server hand to their drivers."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass

from flock_slam.geometry.arrays import Array
from flock_slam.model.calibration import CalibrationEstimate
from flock_slam.model.ranges import RangeResult
from flock_slam.model.samples import Odometry, Trajectory
from flock_slam.model.status import OdometryStatus

# The core reads no clock. A driver that wants time by stage passes one of these.
StageTimer = Callable[[str], AbstractContextManager[object]]


def untimed(stage: str) -> AbstractContextManager[object]:
    """The `StageTimer` that measures nothing."""
    return nullcontext()


@dataclass(frozen=True)
class AgentOutput:
    """What an agent knows at one frame.

    Until the server first answers, `map_id` is None and both transforms are the identity.
    `T_map_origin` is the product of the merges so far: it takes the frame of the map in which
    this trajectory began to that of its present map. A pose with a new `run_id` is in a new
    map until that merges; its odometry has carried on from the last pose, but may have missed some
    motion.

    With no IMU, `T_map_origin` also scales, `T_map_odom` holds only at this frame's place, and
    `metric` says whether the map has come by a scale. The odometry never has one.
    """

    odometry: Odometry
    map_id: int | None
    T_map_odom: Array
    T_map_origin: Array
    is_keyframe: bool
    at_rest: bool
    run_id: int = 0
    metric: bool = True
    status: OdometryStatus = OdometryStatus()

    @property
    def T_map_imu(self) -> Array:
        return self.T_map_odom @ self.odometry.T_odom_imu


@dataclass(frozen=True)
class MappedTrajectory:
    """One run of one agent, as IMU poses in the frame of map `map_id`."""

    agent: str
    run_id: int
    map_id: int
    T_map_origin: Array
    frames: Trajectory
    keyframes: Trajectory
    culled: Trajectory
    T_imu_cam: Array | None = None  # if the server has refined it
    metric: bool = True  # the map's unit is the metre
    has_imu: bool = True  # if not, the poses are the camera's
    calibration: CalibrationEstimate | None = None  # once the server has refined it


@dataclass(frozen=True)
class Junction:
    """A loop or a merge: a keyframe of `agent` recognised the place of one of `other_agent`.

    The positions (3,) are those two keyframes', as they now stand in map `map_id`.
    """

    map_id: int
    agent: str
    stamp_ns: int
    position: Array
    other_agent: str
    other_stamp_ns: int
    other_position: Array


@dataclass(frozen=True)
class NearMiss:
    """The nearest that the map of `agent` came to merging with another, and what it lacked.

    Times count from each run's first keyframe. They are None if nothing looked alike at all.
    """

    agent: str
    seconds: float | None
    other_agent: str
    other_seconds: float | None
    lack: str

    def __str__(self) -> str:
        apart = f"the maps of {self.agent} and {self.other_agent} stay apart"
        if self.seconds is None or self.other_seconds is None:
            return f"{apart}: {self.lack}"
        return (
            f"{apart}; the nearest miss is {self.agent} at {self.seconds:.1f} s with "
            f"{self.other_agent} at {self.other_seconds:.1f} s: {self.lack}"
        )


@dataclass(frozen=True)
class MapResult:
    """The server's maps. Each of `points` (N, 3) is in the frame of its `point_map_ids` (N,)."""

    trajectories: tuple[MappedTrajectory, ...]
    points: Array
    point_map_ids: Array
    loops: tuple[Junction, ...]
    merges: tuple[Junction, ...]
    ranges: RangeResult | None = None
    near_misses: tuple[NearMiss, ...] = ()  # while there are several maps

    @property
    def map_ids(self) -> list[int]:
        return sorted({trajectory.map_id for trajectory in self.trajectories})
