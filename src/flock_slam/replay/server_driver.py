"""The server and its workers, on the simulated clock."""

from concurrent.futures import Future
from pathlib import Path
from typing import cast

from flock_slam.model.errors import MessageError
from flock_slam.model.messages import Feedback, Keyframe, KeyframeImage, Status, Uplink
from flock_slam.model.range_messages import Correction, RangeReport
from flock_slam.model.ranges import Radios
from flock_slam.model.results import MapResult
from flock_slam.model.settings import ServerSettings
from flock_slam.model.wire import decode, encode
from flock_slam.ranging.fusion import FusionJob
from flock_slam.replay.stopwatch import Stopwatch
from flock_slam.runtime.pool import Pool
from flock_slam.server.loop_closing.place_recognition import Index
from flock_slam.server.optimiser import Job, Solution
from flock_slam.store.map_store import MapStore

# A solution lands at a time set by its job's size alone, about what a desktop core needs. So the
# workers run beside the agents, and yet no result depends on how many or how fast they really were.
_JOB_NS = 300_000_000
_OBSERVATION_NS = 40_000
_TURN_NS = 40_000_000  # what comes within this of the last turn waits, to be mapped side by side


class ServerDriver:
    """Everything that is not on a UAV."""

    def __init__(
        self,
        settings: ServerSettings,
        pool: Pool,
        start: Path | None = None,
        localize_only: bool = False,
        index: Index | None = None,
        radios: Radios | None = None,
    ) -> None:
        self.watch = Stopwatch()
        self.store = MapStore(
            settings, start, localize_only, None, self.watch, index, radios, pool.run
        )
        self._server = self.store.server
        self._refused, self._first_refusal = 0, ""
        self._pool, self._turn_ns = pool, -_TURN_NS
        self._waiting: list[bytes] = []
        self._out: list[tuple[int, Job | FusionJob, Future[Solution]]] = []  # with when each lands

    def exchange(self, packets: list[bytes], now_ns: int) -> list[tuple[str, bytes]]:
        """Take what has come up by `now_ns`, and give what goes down, with whom it is for."""
        self._waiting += packets
        if 0 <= now_ns - self._turn_ns < _TURN_NS:
            return []
        with self.watch("other"):
            self._turn_ns = now_ns
            self._collect(now_ns)
            self._receive()
            self._start_jobs(now_ns)
            answers: list[Feedback | Correction] = [*self._server.feedback(now_ns)]
            answers += self._server.corrections()
            return [(each.agent, encode(each)) for each in answers]

    def glance(self) -> MapResult:
        """The maps as they stand, without the pose of every frame."""
        return self.store.result(frames=False)

    def conclude(self) -> MapResult:
        """The maps after the jobs that are out, and the thorough last optimisation."""
        with self.watch("other"):
            self._receive()
            self._collect(None)
            self._server.request_optimisation()
            while self._start_jobs(0):
                self._collect(None)
            return self.store.result()

    def warnings(self) -> list[str]:
        warnings = self._server.warnings
        if self._refused:
            warnings.append(
                f"the server refused {self._refused} message(s); the first: {self._first_refusal}"
            )
        return warnings + self._pool.warnings

    def stage_s(self) -> dict[str, float]:
        threads = {"mapping in parallel": self._pool.mapping_s} if self._pool.mapping_s else {}
        return {**self.watch.seconds, **threads, "optimisation": self._pool.jobs_s}

    def _receive(self) -> None:
        messages, errors = [], []
        for packet in self._waiting:
            try:
                messages.append(decode(packet, Keyframe, KeyframeImage, Status, RangeReport))
            except MessageError as error:
                errors.append(str(error))
        self._waiting = []
        errors += [str(x) for _, x in self._server.receive_all(cast(list[Uplink], messages))]
        self._refused += len(errors)
        self._first_refusal = self._first_refusal or next(iter(errors), "")

    def _start_jobs(self, now_ns: int) -> bool:
        """Returns whether any is out."""
        while (job := self._server.another_job()) is not None or self._server.tend():
            if job is not None:
                due_ns = now_ns + _JOB_NS + _OBSERVATION_NS * job.observations
                self._out.append((due_ns, job, self._pool.submit(job)))
        return bool(self._out)

    def _collect(self, now_ns: int | None) -> None:
        """The solutions that land by then, or all."""
        self._out.sort(key=lambda each: each[0])
        while self._out and (now_ns is None or self._out[0][0] <= now_ns):
            _, job, future = self._out.pop(0)
            self._server.finish_job(future.result(), job)
            while self._server.tend():
                pass
