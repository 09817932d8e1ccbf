"""Fits the work that ranges bring into the server's one line of jobs."""

from collections.abc import Callable
from dataclasses import replace

from flock_slam.model.range_messages import Correction, RangeReport
from flock_slam.model.ranges import Radios, RangeResult
from flock_slam.model.results import MappedTrajectory
from flock_slam.ranging.fusion import Fused, FusionJob
from flock_slam.ranging.station import Station
from flock_slam.server.atlas import Atlas
from flock_slam.server.fusion import Fusion
from flock_slam.server.optimiser import Job, Solution
from flock_slam.server.range_maps import RangeMaps
from flock_slam.server.schedule import Schedule


class Ranging:
    """Runs that come over thin links are fused among themselves; their maps' ids come last."""

    def __init__(self, atlas: Atlas, fusion: Fusion, schedule: Schedule, radios: Radios) -> None:
        self._atlas, self._fusion, self._schedule = atlas, fusion, schedule
        self.station = Station(radios)
        self._maps = RangeMaps(atlas, self.station.ledger, radios)
        self._finish: Callable[[Fused], None] | None = None  # for the fusion that is out
        self._adjusted = 0, 0, 0  # of the adjustment that is out: a keyframe, its map, its shape
        self._thin_had_its_turn = False

    def receive(
        self, report: RangeReport, commit: Callable[[RangeReport], object], keep: bool
    ) -> None:
        """A report that is not to be kept is still acknowledged."""
        if keep and len(report.range_metres) + len(report.pose_stamps_ns):
            self.station.ledger.check_room(report)
            commit(report)
        self.station.receive(report, keep)

    def corrections(self) -> list[Correction]:
        first = len(self._atlas.runs)
        return [replace(each, map_id=each.map_id + first) for each in self.station.corrections()]

    def request_last(self) -> None:
        self.station.request_last()
        self._maps.request_last()

    def next_job(self) -> Job | FusionJob | None:
        if self._finish is not None or self._schedule.is_busy:
            return None
        self._thin_had_its_turn ^= True  # its fusions are always due, so it must not go first twice
        if self._thin_had_its_turn and (fusion := self._thin_job()):
            return fusion
        if fusion := self._maps.next_search():
            self._finish = self._finish_search
            return fusion
        if (job := self._schedule.next_job()) is None:
            return self._thin_job()
        ids = job.problem.keyframe_ids
        map_id = self._atlas.run_of(ids[0]).map_id
        self._adjusted = int(ids[0]), map_id, self._atlas.shapes[map_id]
        return replace(job, ranges=self._maps.task(ids, quick=not self._schedule.is_concluding))

    def finish_job(self, solution: Solution) -> None:
        finish, self._finish = self._finish, None
        keyframe, map_id, shape = self._adjusted
        if finish is None:
            if solution.ranges is not None and self._atlas.shapes[map_id] == shape:
                self._maps.finish_task(keyframe, solution.ranges)
            self._schedule.finish_job(solution)
        elif solution.fused is None:
            self._schedule.failures.append(solution.failure)
        else:
            finish(solution.fused)

    def thin_runs(self) -> list[MappedTrajectory]:
        first = len(self._atlas.runs)
        return [replace(run, map_id=run.map_id + first) for run in self.station.trajectories()]

    def result(self) -> RangeResult | None:
        return self._maps.result() or self.station.fit

    def warnings(self) -> list[str]:
        ledger, found = self.station.ledger, []
        agents = [run.agent for run in self._atlas.runs] + [agent for agent, _ in ledger.trails]
        if self._atlas.runs and ledger.trails:
            found.append("agents on thin links share no map with those on full links; use one kind")
        # Until a fusion has been tried, a name may be that of an agent yet to start.
        if self._maps.has_tried or self.station.has_tried:
            fused = self._finish is not None or self.result() is not None
            found += self.station.complaints(agents, fused)
        return found

    def _thin_job(self) -> FusionJob | None:
        if job := self.station.next_job():
            self._finish = self.station.finish_job
        return job

    def _finish_search(self, fused: Fused) -> None:
        merges, changed = self._maps.finish_search(fused)
        self._fusion.merges += merges
        for map_id in changed:
            self._schedule.hasten(map_id)
