"""The server's jobs, kept flowing through a pool without ever waiting for it."""

import time
from collections import Counter
from collections.abc import Callable
from concurrent.futures import Future

from flock_slam.ranging.fusion import FusionJob
from flock_slam.runtime.pool import Pool
from flock_slam.runtime.solutions import is_correction
from flock_slam.server.optimiser import Job, Solution
from flock_slam.server.server import Server

_SLICE_S = 0.05  # of work on jobs, before keyframes and feedback have their turn again


class Optimiser:
    """A job that fails, or outlives two workers, is given up. That leaves the map as it was."""

    def __init__(
        self, server: Server, complain: Callable[[str], object], pool: Pool | None = None
    ) -> None:
        self.finished, self.busy = 0, False
        self.has_work = False  # for the main thread, which should therefore not sleep
        self._server, self._complain, self._pool = server, complain, pool or Pool(live=True)
        self._out: list[tuple[Job | FusionJob, Future[Solution]]] = []
        self._complaints = Counter[str]()

    def poll(self) -> bool:
        """Collect solutions and start further jobs, for a short while; return `busy`."""
        end_s, self.has_work = time.monotonic() + _SLICE_S, True
        while self.has_work and time.monotonic() < end_s:
            self.has_work = self._collect() or self._start() or self._server.tend()
        for text in (Counter(self._pool.mishaps) - self._complaints).elements():
            self._complaints[text] += 1
            self._complain(text)
        self.busy = self.has_work or bool(self._out)
        return self.busy

    def close(self) -> None:
        self._pool.close()

    def _collect(self) -> bool:
        for index, (job, future) in enumerate(self._out):
            if future.done():
                del self._out[index]
                self._server.finish_job(future.result(), job)
                self.finished += 1
                return True
        return False

    def _start(self) -> bool:
        if (job := self._server.another_job()) is None:
            return False
        detached = isinstance(job, Job) and job.ranges is None
        self._out.append((job, self._pool.submit(job, is_correction(job), detached)))
        return True
