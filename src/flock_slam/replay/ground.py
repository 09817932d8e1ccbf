"""The server and its worker process, on the simulated clock."""

from typing import cast

from flock_slam.model.messages import Keyframe, Status, Uplink
from flock_slam.model.results import MapResult
from flock_slam.model.settings import ServerSettings
from flock_slam.model.wire import decode, encode
from flock_slam.replay.stopwatch import Stopwatch
from flock_slam.replay.worker import Worker
from flock_slam.server.server import Server

# A solution lands at a time set by its job's size alone, about what a desktop core needs. So the
# worker runs beside the agents, and yet no result depends on how fast it really was.
_JOB_NS = 300_000_000
_OBSERVATION_NS = 40_000


class Ground:
    """Everything that is not on a UAV."""

    def __init__(self, settings: ServerSettings, worker: Worker) -> None:
        self.watch = Stopwatch()
        self._server = Server(settings, timer=self.watch)
        self._worker = worker
        self._due_ns: int | None = None

    def exchange(self, packets: list[bytes], now_ns: int) -> list[tuple[str, bytes]]:
        """Take what has come up by `now_ns`, and give what goes down, with whom it is for."""
        with self.watch("other"):
            if self._due_ns is not None and self._due_ns <= now_ns:
                self._collect()
            for packet in packets:
                self._server.receive(cast(Uplink, decode(packet, Keyframe, Status)))
            self._start_job(now_ns)
            return [(each.agent, encode(each)) for each in self._server.feedback(now_ns)]

    def glance(self) -> MapResult:
        """The maps as they stand, without the pose of every frame."""
        return self._server.result(frames=False)

    def conclude(self) -> MapResult:
        """The maps after the job that is out, and the thorough last optimisation."""
        with self.watch("other"):
            if self._due_ns is not None:
                self._collect()
            self._server.request_optimisation()
            while self._start_job(0):
                self._collect()
            return self._server.result()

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
        self._server.finish_job(self._worker.result())
