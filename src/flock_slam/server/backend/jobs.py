"""The parts that give and extend jobs, and the slot for those that must not overlap."""

from collections.abc import Callable, Iterable
from typing import Protocol

from flock_slam.geometry.arrays import Array
from flock_slam.ranging.fusion import FusionJob
from flock_slam.server.optimiser import Job, Solution


class JobSource(Protocol):
    @property
    def next_job(self) -> Callable[[], Job | FusionJob | None]:
        """Gives a job if one is due. It is not called again before `finish_job`."""

    def finish_job(self, solution: Solution) -> None: ...


class FactorSource(Protocol):
    """Measurements other than images and IMU, which join each global bundle adjustment."""

    def with_factors(self, job: Job, thorough: bool) -> Job: ...

    def learn(self, keyframe_ids: Array, solution: Solution) -> None:
        """Take the solution for those keyframes. One that came too late to serve is not given."""


class JobSlot:
    """Remembers whose job is `out`, to hand it the solution."""

    def __init__(self) -> None:
        self.out: JobSource | None = None
        self.job: Job | FusionJob | None = None
        self.failures: list[str] = []

    def next_job(self, sources: Iterable[JobSource]) -> Job | FusionJob | None:
        """The job of the first source that has one, unless one is out."""
        for source in sources if self.out is None else ():
            if job := source.next_job():
                self.out, self.job = source, job
                return job
        return None

    def finish_job(self, solution: Solution) -> None:
        source, self.out, self.job = self.out, None, None
        if source is not None:
            self.note_failure(solution)
            source.finish_job(solution)

    def note_failure(self, solution: Solution) -> None:
        if solution.states is None and solution.fused is None:
            self.failures.append(solution.failure)
