"""Where a server's work runs: threads for mapping, and processes or a cluster for its jobs."""

import os
import pickle
import threading
import time
from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from functools import partial
from typing import TYPE_CHECKING, Any

from flock_slam.model.errors import SettingsError
from flock_slam.runtime.worker import Worker, WorkerError

if TYPE_CHECKING:  # the first worker starts while the server's libraries load
    from flock_slam.runtime.cluster import Cluster
    from flock_slam.server.lockstep import Task
    from flock_slam.server.optimiser import Solution

MOST_WORKERS = 256
_MOST_BY_DEFAULT = 8
_DIED = "the optimiser process died, and was replaced"


def default_workers() -> int:
    """One core is left for the main thread."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(max((cores or 1) - 1, 1), _MOST_BY_DEFAULT)


class Pool:
    """So many `workers` are threads for `run`, and at most as many processes for `submit`.

    With `live`, one more process is kept for urgent jobs. With the address of a Dask `cluster`, the
    others go there. No result depends on any of this.
    """

    def __init__(
        self,
        workers: int | None = None,
        cluster: str = "",
        live: bool = False,
        function: str = "flock_slam.runtime.solutions:solve_pickled",
    ) -> None:
        self._count, self._function = default_workers() if workers is None else workers, function
        if not 1 <= self._count <= MOST_WORKERS:
            raise SettingsError(f"--workers is {workers}; give from 1 to {MOST_WORKERS}")
        self._cluster: Cluster | None = None
        if cluster:
            from flock_slam.runtime import cluster as remote

            self._cluster = remote.Cluster(cluster)
        self.mapping_s = 0.0  # CPU time in its threads
        self._changing, self._closed = threading.Lock(), False
        self._all = [Worker(function) for _ in range(1 + live)]
        self._idle, self._reserved = self._all[:1], self._all[1:]
        self._threads = ThreadPoolExecutor(self._count, "mapping")
        self._couriers = ThreadPoolExecutor(self._count, "jobs")
        self._express = ThreadPoolExecutor(1, "corrections")
        self._envoys = ThreadPoolExecutor(MOST_WORKERS, "cluster")

    @property
    def jobs_s(self) -> float:
        """CPU time in the jobs that have ended."""
        return sum(each.cpu_s for each in self._all) + (self._cluster.cpu_s if self._cluster else 0)

    @property
    def warnings(self) -> list[str]:
        """The `mishaps`, with the deaths counted in one line."""
        deaths, others = self.mishaps.count(_DIED), [x for x in self.mishaps if x != _DIED]
        counted = f"the optimiser process died {deaths} time(s), and was replaced"
        return [counted, *others] if deaths else others

    @property
    def mishaps(self) -> list[str]:
        """A line for each."""
        died = [_DIED] * sum(worker.replaced for worker in self._all)
        return died + (list(self._cluster.warnings) if self._cluster else [])

    def run(self, tasks: Sequence["Task"]) -> list[Any]:
        """As a server's `Runner`."""
        if min(len(tasks), self._count) < 2:
            return [task() for task in tasks]
        results: list[Any] = [None] * len(tasks)
        waiting = iter(range(len(tasks)))

        def work_off() -> float:
            began_s = time.thread_time()
            for index in waiting:
                results[index] = tasks[index]()
            return time.thread_time() - began_s

        shifts = [self._threads.submit(work_off) for _ in range(min(len(tasks), self._count))]
        self.mapping_s += sum(each.result() for each in shifts)
        return results

    def submit(
        self, job: object, urgent: bool = False, detached: bool = False
    ) -> "Future[Solution]":
        """Whatever befalls a worker, there is a solution, though it may only say why it failed.

        A `detached` job shares nothing that may yet change, so the caller need not wait for a copy.
        """
        data = partial(_pickled, job)
        if not detached:
            data = partial(bytes, data())
        if urgent and self._reserved:
            return self._express.submit(self._solved, data, self._reserved)
        if self._cluster is not None:
            return self._envoys.submit(self._solved_remotely, data, self._cluster)
        return self._couriers.submit(self._solved, data, self._idle)

    def close(self) -> None:
        """End every worker, whatever it is doing."""
        with self._changing:
            self._closed = True
        for worker in self._all:
            worker.close()
        if self._cluster is not None:
            self._cluster.close()
        for executor in (self._envoys, self._couriers, self._express, self._threads):
            executor.shutdown(cancel_futures=True)

    def __enter__(self) -> "Pool":
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _solved_remotely(self, data: Callable[[], bytes], cluster: "Cluster") -> "Solution":
        solution = cluster.solved(data())
        return solution or self._couriers.submit(self._solved, data, self._idle).result()

    def _solved(self, data: Callable[[], bytes], idle: list[Worker]) -> "Solution":
        from flock_slam.runtime.solutions import solution_of

        job = data()
        with self._changing:
            if self._closed:
                raise WorkerError("the pool has been closed")
            if not idle:
                idle.append(Worker(self._function))
                self._all += idle
            worker = idle.pop()
            worker.submit(job)
        try:
            return solution_of(worker)
        finally:
            with self._changing:
                idle.append(worker)


class _Pieces(list[bytes]):
    """A file to pickle into. Other threads get their turn at each write."""

    def write(self, data: bytes) -> None:
        self.append(bytes(data))


def _pickled(job: object) -> bytes:
    pickle.dump(job, pieces := _Pieces(), pickle.HIGHEST_PROTOCOL)
    return b"".join(pieces)
