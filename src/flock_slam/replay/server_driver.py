"""The server and its worker process, on the simulated clock."""

from pathlib import Path
from typing import cast

from flock_slam.model.errors import MessageError
from flock_slam.model.messages import Feedback, Keyframe, KeyframeImage, Status, Uplink
from flock_slam.model.range_messages import Correction, RangeReport
from flock_slam.model.ranges import Radios
from flock_slam.model.results import MapResult
from flock_slam.model.settings import ServerSettings
from flock_slam.model.wire import decode, encode
from flock_slam.replay.stopwatch import Stopwatch
from flock_slam.runtime.solutions import solution_of
from flock_slam.runtime.worker import Worker
from flock_slam.server.loop_closing.place_recognition import Index
from flock_slam.store.map_store import MapStore

# A solution lands at a time set by its job's size alone, about what a desktop core needs. So the
# worker runs beside the agents, and yet no result depends on how fast it really was.
_JOB_NS = 300_000_000
_OBSERVATION_NS = 40_000


class ServerDriver:
    """Everything that is not on a UAV."""

    def __init__(
        self,
        settings: ServerSettings,
        worker: Worker,
        start: Path | None = None,
        localize_only: bool = False,
        index: Index | None = None,
        radios: Radios | None = None,
    ) -> None:
        self.watch = Stopwatch()
        self.store = MapStore(settings, start, localize_only, None, self.watch, index, radios)
        self._server = self.store.server
        self._refused, self._first_refusal = 0, ""
        self._worker = worker
        self._due_ns: int | None = None

    def exchange(self, packets: list[bytes], now_ns: int) -> list[tuple[str, bytes]]:
        """Take what has come up by `now_ns`, and give what goes down, with whom it is for."""
        with self.watch("other"):
            if self._due_ns is not None and self._due_ns <= now_ns:
                self._collect()
            for packet in packets:
                try:
                    self._server.receive(
                        cast(Uplink, decode(packet, Keyframe, KeyframeImage, Status, RangeReport))
                    )
                except MessageError as error:
                    self._refused += 1
                    self._first_refusal = self._first_refusal or str(error)
            self._start_job(now_ns)
            answers: list[Feedback | Correction] = [*self._server.feedback(now_ns)]
            answers += self._server.corrections()
            return [(each.agent, encode(each)) for each in answers]

    def glance(self) -> MapResult:
        """The maps as they stand, without the pose of every frame."""
        return self.store.result(frames=False)

    def conclude(self) -> MapResult:
        """The maps after the job that is out, and the thorough last optimisation."""
        with self.watch("other"):
            if self._due_ns is not None:
                self._collect()
            self._server.request_optimisation()
            while self._start_job(0):
                self._collect()
            return self.store.result()

    def warnings(self) -> list[str]:
        warnings = self._server.warnings
        if self._refused:
            warnings.append(
                f"the server refused {self._refused} message(s); the first: {self._first_refusal}"
            )
        if self._worker.replaced:
            warnings.append(
                f"the optimiser process died {self._worker.replaced} time(s), and was replaced"
            )
        return warnings

    def stage_s(self) -> dict[str, float]:
        return {**self.watch.seconds, "optimisation": self._worker.cpu_s}

    def _start_job(self, now_ns: int) -> bool:
        job = self._server.next_job() if self._due_ns is None else None
        if job is not None:
            self._worker.submit(job)
            self._due_ns = now_ns + _JOB_NS + _OBSERVATION_NS * job.observations
        return job is not None

    def _collect(self) -> None:
        self._due_ns = None
        self._server.finish_job(solution_of(self._worker))
