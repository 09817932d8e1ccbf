"""Ranges fused on the robot itself, by the station that a server has for thin links."""

from collections.abc import Callable, Iterable, Sequence

from flock_slam.agent.agent import Agent
from flock_slam.model.messages import Uplink
from flock_slam.model.range_messages import Correction, RangeReport
from flock_slam.model.ranges import Radios
from flock_slam.ranging.fusion import run_job
from flock_slam.ranging.station import Station
from flock_slam.runtime.worker import Worker, WorkerError

FUNCTION = "flock_slam.ranging.fusion:run_job"


class OnBoard:
    """With a `worker` for `FUNCTION`, nothing here waits for a fusion."""

    def __init__(
        self, radios: Radios, complain: Callable[[str], object], worker: Worker | None = None
    ) -> None:
        self.station, self._complain = Station(radios), complain
        self._worker, self._busy = worker, False

    def exchange(self, messages: Iterable[Uplink]) -> list[Correction]:
        for message in messages:
            if isinstance(message, RangeReport):
                self.station.receive(message)
        self._work(wait=False)
        return self.station.corrections()

    @property
    def is_idle(self) -> bool:
        return not self._busy

    def conclude(self, agents: Sequence[Agent], deliver: Callable[[Correction], object]) -> None:
        """Fuse all that `agents` have once more, thoroughly, and `deliver` the result."""
        for last in (False, True):
            if self._busy:
                self._collect()
            if last:
                self.station.request_last()
                self._work(wait=True)
            for agent in agents:
                for report in agent.ranging.everything(agent.run_id):
                    self.station.receive(report)
            for correction in self.station.corrections():
                deliver(correction)

    def close(self) -> None:
        if self._worker is not None:
            self._worker.close()

    def _work(self, wait: bool) -> None:
        if self._worker is not None and self._worker.done():
            self._collect()
        if self._busy or (job := self.station.next_job()) is None:
            return
        if self._worker is None:
            return self.station.finish_job(run_job(job))
        self._worker.submit(job)
        self._busy = True
        if wait:
            self._collect()

    def _collect(self) -> None:
        assert self._worker is not None
        self._busy = False
        try:
            self.station.finish_job(self._worker.result())
        except (WorkerError, RuntimeError) as error:
            self._complain(f"a fusion failed: {str(error).strip().splitlines()[-1]}")
