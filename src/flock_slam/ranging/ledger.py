"""All that agents have reported: the team's ranges, and the poses that came over thin links."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from flock_slam.geometry.arrays import Array
from flock_slam.geometry.lie import rotation_of, transform
from flock_slam.model.errors import MessageError
from flock_slam.model.range_messages import RangeReport
from flock_slam.model.ranges import Ranges
from flock_slam.model.samples import Trajectory
from flock_slam.ranging.problem import links_of

Key = tuple[str, int]  # an agent's name and a run's id
_MAX_TRAILS = 4096

# As in a map file; see `server.saving`.
COLUMNS: dict[str, tuple[str, tuple[int, ...]]] = {
    "radios.name": ("<U64", ()),
    "ranges.stamp_ns": ("<i8", ()),
    "ranges.radios": ("<u4", (2,)),
    "ranges.metres": ("<f4", ()),
    "ranges.sigma": ("<f4", ()),  # 0 if unknown
    "trails.agent": ("<U64", ()),  # a run that came over a thin link
    "trails.run_id": ("<u8", ()),
    "trails.has_imu": ("|b1", ()),
    "trail_poses.trail": ("<u4", ()),
    "trail_poses.stamp_ns": ("<i8", ()),
    "trail_poses.odom_from_imu": ("<f8", (4, 4)),
}


@dataclass
class Trail:
    """One run's odometry, by stamp."""

    has_imu: bool
    poses: dict[int, Array] = field(default_factory=dict)

    @property
    def path(self) -> Trajectory:
        stamps_ns = sorted(self.poses)
        return Trajectory(np.array(stamps_ns), np.stack([self.poses[ns] for ns in stamps_ns]))


class Ledger:
    def __init__(self) -> None:
        self.trails: dict[Key, Trail] = {}
        self.names: set[str] = set()  # of the radios that reports have named
        self._ranges, self._new = Ranges.join([]), list[Ranges]()

    @property
    def has_ranges(self) -> bool:
        return bool(len(self._ranges) or self._new)

    @property
    def ranges(self) -> Ranges:
        """Each once, though it was resent, or both of its ends reported it."""
        if self._new:
            ranges, self._new = Ranges.join([self._ranges, *self._new]), []
            links = links_of(np.stack([ranges.tags, ranges.others], axis=1))[0]
            order = np.lexsort((links, ranges.stamps_ns))
            keys = np.stack([ranges.stamps_ns, links])[:, order]
            self._ranges = ranges[order[np.diff(keys, prepend=-1).any(axis=0)]]
        return self._ranges

    def check_room(self, report: RangeReport) -> None:
        if len(self.trails) >= _MAX_TRAILS and (report.agent, report.run_id) not in self.trails:
            raise MessageError(f"{report.agent} has one run too many: a map takes {_MAX_TRAILS}")

    def take(self, report: RangeReport) -> None:
        if len(report.range_metres):
            self._new.append(report.ranges)
            self.names.update(self._new[-1].names)
        if len(report.pose_stamps_ns):
            trail = self.trails.setdefault((report.agent, report.run_id), Trail(report.has_imu))
            R = rotation_of(report.pose_quaternions.astype(np.float64))
            poses = transform(R, report.pose_positions)
            trail.poses.update(zip(report.pose_stamps_ns.tolist(), poses, strict=True))

    def arrays(self) -> dict[str, object]:
        """The values of `COLUMNS`."""
        ranges, trails = self.ranges, self.trails.values()
        names, radios = np.unique(np.stack([ranges.tags, ranges.others], 1), return_inverse=True)
        return {
            "radios.name": names,
            "ranges.stamp_ns": ranges.stamps_ns,
            "ranges.radios": radios,
            "ranges.metres": ranges.metres,
            "ranges.sigma": ranges.sigmas,
            "trails.agent": [agent for agent, _ in self.trails],
            "trails.run_id": [run_id for _, run_id in self.trails],
            "trails.has_imu": [trail.has_imu for trail in trails],
            "trail_poses.trail": [i for i, trail in enumerate(trails) for _ in trail.poses],
            "trail_poses.stamp_ns": [stamp_ns for trail in trails for stamp_ns in trail.poses],
            "trail_poses.odom_from_imu": [T for trail in trails for T in trail.poses.values()],
        }

    def restore(self, saved: Mapping[str, Array]) -> None:
        """From checked `COLUMNS`."""
        tags, others = saved["radios.name"][saved["ranges.radios"]].T
        metres, sigmas = (
            saved[f"ranges.{name}"].astype(np.float64) for name in ("metres", "sigma")
        )
        self._ranges = Ranges(saved["ranges.stamp_ns"], tags, others, metres, sigmas)
        columns = (saved[f"trails.{name}"].tolist() for name in ("agent", "run_id", "has_imu"))
        for index, (agent, run_id, has_imu) in enumerate(zip(*columns, strict=True)):
            if (own := saved["trail_poses.trail"] == index).any():
                stamps_ns = saved["trail_poses.stamp_ns"][own].tolist()
                poses = zip(stamps_ns, saved["trail_poses.odom_from_imu"][own], strict=True)
                self.trails[agent, run_id] = Trail(has_imu, dict(poses))
