"""An agent's ranges on their way to a fusion, and on a thin link its poses and their correction."""

from dataclasses import dataclass, field, replace

import numpy as np

from flock_slam.geometry.arrays import Array
from flock_slam.geometry.lie import apply, inverse, rotation_of, transform
from flock_slam.model.messages import Keyframe
from flock_slam.model.range_messages import MAX_RADIOS, Correction, RangeReport, check_correction
from flock_slam.model.ranges import Ranges
from flock_slam.model.results import AgentOutput
from flock_slam.model.samples import NS_PER_S, Trajectory
from flock_slam.ranging.poses import quaternions
from flock_slam.ranging.warp import Warp

_PERIOD_NS = NS_PER_S
_RESEND_NS = 3 * NS_PER_S
_IN_FLIGHT = 16
_MOST_WAITING = 3600  # reports; past that the oldest go
_MOST_RANGES = MAX_RADIOS // 2  # in one report, so that it can name them all
_MOST_POINTS = 200_000  # of a run; past that every other one goes


@dataclass
class _Run:
    """On a thin link: what one odometry frame holds, and where it belongs."""

    has_imu: bool = True
    unsent: list[tuple[int, Array]] = field(default_factory=list)
    points: dict[int, tuple[int, float, float, float]] = field(default_factory=dict)  # by track
    warp: Warp | None = None
    version: int = 0
    answer: Correction | None = None


class RangeLink:
    """If it is `thin`, it stands in for keyframes and feedback: the map's points stay on board."""

    def __init__(self, name: str, thin: bool = False) -> None:
        self._name, self.thin = name, thin
        self._runs: dict[int, _Run] = {}
        self._ranges: list[Ranges] = []
        self._waiting: dict[int, tuple[RangeReport, int | None]] = {}  # and when it last went
        self._sequence = 0
        self._reported_ns: int | None = None

    def add(self, ranges: Ranges) -> None:
        if len(ranges):
            self._ranges.append(ranges)

    def note(self, keyframe: Keyframe) -> None:
        """Keep a keyframe's pose for sending, and its points for correcting."""
        run = self._runs.setdefault(keyframe.run_id, _Run(keyframe.has_imu))
        run.unsent.append((keyframe.stamp_ns, keyframe.odom_from_imu))
        points = apply(keyframe.odom_from_imu @ keyframe.imu_from_camera, keyframe.point_positions)
        for track, (x, y, z) in zip(
            keyframe.point_track_ids.tolist(), points.tolist(), strict=True
        ):
            run.points[track] = keyframe.stamp_ns, x, y, z
        if len(run.points) > _MOST_POINTS:
            run.points = dict(list(run.points.items())[::2])

    @property
    def unacknowledged(self) -> int:
        unsent = self._ranges or any(run.unsent for run in self._runs.values())
        return len(self._waiting) + bool(unsent)

    def outgoing(self, now_ns: int, run_id: int) -> list[RangeReport]:
        """What to send now, by any steady clock. `run_id` is the agent's present one."""
        polls = []
        if self._reported_ns is None or not 0 <= now_ns - self._reported_ns < _PERIOD_NS:
            self._reported_ns, polls = now_ns, self._flush(run_id)
        due = []
        for sequence, (report, sent_ns) in list(self._waiting.items())[:_IN_FLIGHT]:
            if sent_ns is None or not 0 <= now_ns - sent_ns < _RESEND_NS:
                self._waiting[sequence] = report, now_ns
                due.append(report)
        return due + polls

    def everything(self, run_id: int) -> list[RangeReport]:
        """All that is unacknowledged, for a station that loses nothing."""
        polls = self._flush(run_id)
        return [report for report, _ in self._waiting.values()] + polls

    def _flush(self, run_id: int) -> list[RangeReport]:
        """Queue all that is new. Returns a report that only asks, for each run with nothing new."""
        ranges, self._ranges = Ranges.join(self._ranges), []
        pieces = [ranges[at : at + _MOST_RANGES] for at in range(0, len(ranges), _MOST_RANGES)]
        reports = [self._report(run_id, piece) for piece in pieces]
        asking = [key for key in self._runs if key != run_id or not pieces]  # none unless thin
        reports += [self._report(key, ranges[:0]) for key in asking]
        polls = [each for each in reports if not len(each.pose_stamps_ns) + len(each.range_metres)]
        self._waiting |= {each.sequence: (each, None) for each in reports if each not in polls}
        while len(self._waiting) > _MOST_WAITING:
            del self._waiting[next(iter(self._waiting))]
        return polls

    def receive(self, correction: Correction) -> None:
        check_correction(correction)
        for sequence in correction.acknowledged.tolist():
            if sequence in self._waiting and self._waiting[sequence][0].run_id == correction.run_id:
                del self._waiting[sequence]
        if (run := self._runs.get(correction.run_id)) is None or not len(correction.stamps_ns):
            return
        T_map_odom = transform(rotation_of(correction.quaternions.astype(float)), correction.shifts)
        told = Warp(correction.stamps_ns, T_map_odom, correction.scales.astype(float))
        if correction.version or run.warp is None:
            run.warp, run.version = told, correction.version
        else:
            run.warp = run.warp.continued(told)
        run.answer = correction

    def version_of(self, run_id: int) -> int:
        return self._runs[run_id].version if run_id in self._runs else 0

    def placed(self, output: AgentOutput) -> AgentOutput:
        """With the map's frame as the newest correction has it."""
        run, T_odom_imu = self._runs.get(output.run_id), output.odometry.T_odom_imu
        if run is None or run.warp is None or run.answer is None:
            return output
        now = run.warp[-1:].path(Trajectory(run.warp.stamps_ns[-1:], T_odom_imu[None]))
        return replace(
            output,
            map_id=run.answer.map_id,
            T_map_odom=now.poses[0] @ inverse(T_odom_imu),
            T_map_origin=run.answer.map_from_origin,
            metric=run.answer.metric,
        )

    def corrected(self, run_id: int, odometry: Trajectory) -> Trajectory:
        run = self._runs.get(run_id)
        return odometry if run is None or run.warp is None else run.warp.path(odometry)

    def points(self, run_id: int, newest: int = _MOST_POINTS) -> Array:
        """A run's points (N, 3) in its map, each moved with the keyframe that last placed it."""
        run = self._runs.get(run_id, _Run())
        rows = list(run.points.values())[-newest:]
        stamps_ns = np.array([row[0] for row in rows], np.int64)
        points = np.array([row[1:] for row in rows]).reshape(-1, 3)
        return points if run.warp is None else run.warp.points(stamps_ns, points)

    def _report(self, run_id: int, ranges: Ranges) -> RangeReport:
        run = self._runs.get(run_id, _Run())
        unsent, run.unsent = run.unsent, []
        poses = np.array([pose for _, pose in unsent]).reshape(-1, 4, 4)
        names, radios = np.unique(np.stack([ranges.tags, ranges.others], 1), return_inverse=True)
        self._sequence += 1
        return RangeReport(
            agent=self._name,
            run_id=run_id,
            sequence=self._sequence,
            radios="\n".join(names.tolist()),
            range_stamps_ns=ranges.stamps_ns,
            range_radios=radios,
            range_metres=ranges.metres,
            range_sigmas=ranges.sigmas,
            has_imu=run.has_imu,
            pose_stamps_ns=np.array([stamp_ns for stamp_ns, _ in unsent], np.int64),
            pose_positions=poses[:, :3, 3],
            pose_quaternions=quaternions(poses),
            version=run.version,
        )
