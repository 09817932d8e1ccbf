"""The server's jobs, kept flowing through a worker process without ever waiting for it."""

from collections.abc import Callable

from flock_slam.runtime.solutions import solution_of
from flock_slam.runtime.worker import Worker
from flock_slam.server.server import Server


class Optimiser:
    """A job that fails, or outlives two workers, is given up. That leaves the map as it was."""

    def __init__(self, server: Server, complain: Callable[[str], object]) -> None:
        self.finished, self.busy = 0, False
        self._server, self._complain = server, complain
        self._worker, self._replaced = Worker(), 0

    def poll(self) -> bool:
        """Collect a solution and start the next job, as far as possible; return `busy`."""
        if self._worker.done():
            self._server.finish_job(solution_of(self._worker))
            self.finished, self.busy = self.finished + 1, False
        if self._worker.replaced > self._replaced:
            self._replaced = self._worker.replaced
            self._complain("the optimiser process died, and was replaced")
        if not self.busy and (job := self._server.next_job()) is not None:
            self._worker.submit(job)
            self.busy = True
        return self.busy

    def close(self) -> None:
        self._worker.close()
