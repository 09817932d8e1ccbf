"""A server's jobs on a Dask cluster, whose scheduler gives a dead worker's job to another."""

import asyncio
import time
from contextlib import suppress
from typing import TYPE_CHECKING, Any

from flock_slam import __version__
from flock_slam.model.errors import SettingsError

if TYPE_CHECKING:
    from flock_slam.server.optimiser import Solution

_CONNECT_S = 10.0
_POLL_S, _DESERTED_S = 1.0, 15.0  # a job waits so long for a cluster that has no worker


class Cluster:
    """`SettingsError` says why the cluster at `address` cannot serve."""

    def __init__(self, address: str) -> None:
        try:
            from distributed import Client
        except ImportError:
            raise SettingsError("--cluster needs Dask; install flock_slam[cluster]") from None
        self.cpu_s, self.warnings = 0.0, dict[str, None]()
        self._address, self._closed = address, False
        try:
            self._client: Any = Client(address, timeout=_CONNECT_S, set_as_default=False)
        except (OSError, ValueError, AssertionError) as error:
            raise SettingsError(
                f"no Dask scheduler answers at {address} ({str(error).strip()[:80]}); give the "
                "address that `dask scheduler` prints, such as tcp://10.0.0.5:8786"
            ) from None
        if fault := self._fault():
            self.close()
            raise SettingsError(f"the cluster at {address} {fault}")

    def solved(self, job: bytes) -> "Solution | None":
        """The solution of a pickled job; None, with a warning, if the cluster cannot give one."""
        try:
            solution, cpu_s = self._awaited(job)
        except Exception as error:  # Dask raises whatever a worker did, and much of its own
            why = " ".join(f"{type(error).__name__} {error}".split())[:100]
            if not (self._closed or self.warnings):
                self.warnings[
                    f"the cluster at {self._address} failed ({why}), so jobs ran here"
                ] = None
            return None
        self.cpu_s += cpu_s
        return solution

    def close(self) -> None:
        self._closed = True
        with suppress(Exception):
            self._client.close(timeout=_POLL_S)

    def _awaited(self, job: bytes) -> tuple["Solution", float]:
        # Once it has failed, a cluster is given only the jobs that it has workers for.
        deserted_s = time.monotonic() + (0.0 if self.warnings else _DESERTED_S)
        future = self._client.submit(_timed_solve, job, pure=False)
        while not future.done():
            if self._client.status != "running":
                raise ConnectionError("its scheduler is gone")
            if self._client.nthreads():
                deserted_s = time.monotonic() + _DESERTED_S
            elif time.monotonic() >= deserted_s:
                future.cancel()
                raise TimeoutError("it has no worker")
            with suppress(TimeoutError, asyncio.TimeoutError):
                future.result(_POLL_S)
        return future.result()

    def _fault(self) -> str:
        try:
            self._client.wait_for_workers(1, _CONNECT_S)
        except Exception:  # a time-out, whose type depends on Dask's version
            return f"has no worker; start one with `dask worker {self._address}`"
        found = self._client.run(lambda: __import__("flock_slam").__version__, on_error="return")
        if wrong := [worker for worker, version in found.items() if version != __version__]:
            return f"has a worker without flock_slam {__version__}; install that on {wrong[0]}"
        return ""


def _timed_solve(job: bytes) -> tuple["Solution", float]:
    from flock_slam.runtime.solutions import solve_pickled

    began_s = time.thread_time()
    return solve_pickled(job), time.thread_time() - began_s
