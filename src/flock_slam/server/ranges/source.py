"""Ranges at the server: factors for its adjustments, and fusions that are jobs of their own."""

from collections.abc import Callable
from dataclasses import replace

from flock_slam.geometry.arrays import Array
from flock_slam.model.range_messages import Correction, RangeReport
from flock_slam.model.ranges import Radios, RangeResult
from flock_slam.model.results import MappedTrajectory
from flock_slam.ranging.station import Station
from flock_slam.server.backend.schedule import Schedule
from flock_slam.server.loop_closing.loop_closer import LoopCloser
from flock_slam.server.map.atlas import Atlas
from flock_slam.server.optimiser import Job, Solution
from flock_slam.server.ranges.maps import RangeMaps


class _ThinFusions:
    """The jobs for runs that come over thin links, which are fused among themselves."""

    def __init__(self, station: Station) -> None:
        self.next_job, self._station = station.next_job, station

    def finish_job(self, solution: Solution) -> None:
        if solution.fused is not None:
            self._station.finish_job(solution.fused)


class _RangeMerges:
    """The jobs that merge maps by their ranges, and give them scale."""

    def __init__(self, maps: RangeMaps, loop_closer: LoopCloser, schedule: Schedule) -> None:
        self.next_job, self._maps = maps.next_search, maps
        self._loop_closer, self._schedule = loop_closer, schedule

    def finish_job(self, solution: Solution) -> None:
        if solution.fused is not None:
            merges, changed = self._maps.finish_search(solution.fused)
            self._loop_closer.merges += merges
            for map_id in changed:
                self._schedule.hasten(map_id)


class Ranging:
    """A `FactorSource`, with two `JobSource`s. The maps of thin links take the last ids."""

    def __init__(
        self, atlas: Atlas, loop_closer: LoopCloser, schedule: Schedule, radios: Radios
    ) -> None:
        self._atlas, self.station = atlas, Station(radios)
        self._maps = RangeMaps(atlas, self.station.ledger, radios)
        self.thin_fusions = _ThinFusions(self.station)
        self.merges = _RangeMerges(self._maps, loop_closer, schedule)

    def receive(
        self, report: RangeReport, commit: Callable[[RangeReport], object], keep: bool
    ) -> None:
        """A report that is not to be kept is still acknowledged."""
        if keep and len(report.range_metres) + len(report.pose_stamps_ns):
            self.station.ledger.check_room(report)
            commit(report)
        self.station.receive(report, keep)

    @property
    def is_active(self) -> bool:
        """Its jobs read and move whole maps, so no other adjustment may then overlap one."""
        return bool(self.station.ledger.has_ranges or self.station.ledger.trails)

    def corrections(self) -> list[Correction]:
        first = len(self._atlas.runs)
        return [replace(each, map_id=each.map_id + first) for each in self.station.corrections()]

    def request_last(self) -> None:
        self.station.request_last()
        self._maps.request_last()

    def with_factors(self, job: Job, thorough: bool) -> Job:
        return replace(job, ranges=self._maps.task(job.problem.keyframe_ids, quick=not thorough))

    def learn(self, keyframe_ids: Array, solution: Solution) -> None:
        if solution.ranges is not None:
            self._maps.finish_task(int(keyframe_ids[0]), solution.ranges)

    def thin_runs(self) -> list[MappedTrajectory]:
        first = len(self._atlas.runs)
        return [replace(run, map_id=run.map_id + first) for run in self.station.trajectories()]

    def result(self) -> RangeResult | None:
        return self._maps.result() or self.station.fit

    def warnings(self, fusing: bool = False) -> list[str]:
        ledger, found = self.station.ledger, []
        agents = [run.agent for run in self._atlas.runs] + [agent for agent, _ in ledger.trails]
        if self._atlas.runs and ledger.trails:
            found.append("agents on thin links share no map with those on full links; use one kind")
        # Until a fusion has been tried, a name may be that of an agent yet to start.
        if self._maps.has_tried or self.station.has_tried:
            fused = fusing or self.result() is not None
            found += self.station.complaints(agents, fused)
        return found
