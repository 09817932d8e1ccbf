"""One agent flying its recording, with its end of the link and its meters."""

from collections import Counter, defaultdict
from dataclasses import dataclass
from typing import TYPE_CHECKING, cast

import numpy as np

from flock_slam.agent.agent import Agent
from flock_slam.geometry.arrays import Array
from flock_slam.model.errors import MessageError
from flock_slam.model.messages import Feedback
from flock_slam.model.range_messages import Correction
from flock_slam.model.ranges import Ranges
from flock_slam.model.results import AgentOutput
from flock_slam.model.samples import NS_PER_S, Frame, Trajectory
from flock_slam.model.settings import AgentSettings
from flock_slam.model.wire import decode, encode
from flock_slam.recordings.depth.recording import DepthRecording
from flock_slam.recordings.recording import Recording
from flock_slam.replay.read_ahead import ReadAhead
from flock_slam.replay.stopwatch import Stopwatch
from flock_slam.report.records import CameraView, FlightRecord
from flock_slam.runtime.runs import PoseLog
from flock_slam.store.spill import DiskSpill

if TYPE_CHECKING:
    from flock_slam.runtime.on_board import OnBoard

_TRAIL_FRAMES = 8  # how far back the report's picture traces each track


@dataclass(frozen=True)
class Flight:
    """An agent's name and its recording. `odometry` is another system's, to replace ours."""

    name: str
    recording: Recording
    odometry: Trajectory | None = None
    depth: DepthRecording | None = None
    mask: Array | None = None  # zero where the camera shows the vehicle


class AgentDriver:
    """Its clock, `now_ns`, reads 0 at the recording's first image."""

    def __init__(
        self,
        flight: Flight,
        settings: AgentSettings,
        run_id: int = 0,
        mapping: bool = True,
        thin: bool = False,
    ) -> None:
        self.name, self.flight = flight.name, flight
        self.watch = Stopwatch()
        self.logs: dict[int, PoseLog] = defaultdict(PoseLog)  # by run id, in order of time
        self.map_entries_ns: dict[int, int] = {}  # by map: the stamp of the first pose in it
        self.refusals: set[str] = set()
        self.frames = 0
        self.frames_lost = 0  # with no pose, after the first that had one
        self._keyframe_indices: dict[int, list[int]] = defaultdict(list)
        self._spill = DiskSpill()
        recording = flight.recording
        self.has_imu = recording.rig.has_imu
        external = flight.odometry is not None
        self._restarts_ns = list(recording.restarts_ns)
        self.agent = Agent(
            self.name,
            recording.rig,
            settings,
            run_id,
            self.watch,
            external_odometry=external,
            spill=self._spill,
            mapping=mapping,
            thin=thin,
            mask=flight.mask,
            cameras=recording.cameras,
            depth=recording.depth_camera,
        )
        self.ranges, self._ranges_given = Ranges.join([]), 0  # those that it measures
        self.on_board: OnBoard | None = None
        self.first_stamp_ns = int(recording.frame_stamps_ns[0])
        self._duration_ns = int(recording.frame_stamps_ns[-1]) - self.first_stamp_ns
        self._images = ReadAhead(recording.frames())
        self._imu_given = self._odometry_given = 0
        self._bytes_up: Counter[int] = Counter()  # by second
        self._bytes_down: Counter[int] = Counter()
        self._trail: list[tuple[Array, Array]] = []
        self._view: CameraView | None = None
        self._next = self._read()

    @property
    def next_ns(self) -> int | None:
        """When the next image is due; None once the recording has ended."""
        return None if self._next is None else self._next.stamp_ns - self.first_stamp_ns

    def step(self) -> tuple[Frame, AgentOutput | None]:
        """Give the agent its next image, with the samples that it needs for it."""
        frame = self._next
        assert frame is not None
        with self.watch("other"):
            while self._restarts_ns and self._restarts_ns[0] <= frame.stamp_ns:
                self._end_run(self._restarts_ns.pop(0))
            self._feed(frame.stamp_ns)
            output = self.agent.process(frame)
        if self.on_board is not None:
            with self.watch("ranges"):
                for answer in self.on_board.exchange(self.agent.outgoing(frame.stamp_ns)):
                    self.agent.receive(answer)
        self.frames += 1
        if output is not None:
            log = self.logs[output.run_id]
            if output.is_keyframe:
                self._keyframe_indices[output.run_id].append(len(log))
            log.add(frame.stamp_ns, output)
            if output.map_id is not None:
                self.map_entries_ns.setdefault(output.map_id, frame.stamp_ns)
            self._keep_view(frame)
        elif self.logs:
            self.frames_lost += 1
        self._next = self._read()
        if self._next is None:
            before, run_id = self.agent.keyframes, self.agent.run_id
            with self.watch("other"):
                self.agent.finish()
            if self.agent.keyframes > before:
                self._keyframe_indices[run_id].append(len(self.logs[run_id]) - 1)
        return frame, output

    def send(self, now_ns: int, images: bool = False) -> list[bytes]:
        with self.watch("link"):
            packets = [encode(message) for message in self.agent.outgoing(now_ns, images)]
        self._bytes_up[now_ns // NS_PER_S] += sum(map(len, packets))
        return packets

    def receive(self, packet: bytes, now_ns: int) -> None:
        self._bytes_down[now_ns // NS_PER_S] += len(packet)
        with self.watch("link"):
            try:
                answer = decode(packet, Feedback, Correction)
                self.agent.receive(cast(Feedback | Correction, answer))
            except MessageError as error:
                self.refusals.add(str(error))

    def close(self) -> None:
        self._images.close()
        self._spill.close()

    def keyframes(self, run_id: int) -> Trajectory:
        """The odometry at each keyframe, the one that ended the flight included."""
        odometry, chosen = self.logs[run_id].odometry(), self._keyframe_indices[run_id]
        return Trajectory(odometry.stamps_ns[chosen], odometry.poses[chosen])

    def record(self) -> FlightRecord:
        seconds = range(1 + max((*self._bytes_up, *self._bytes_down), default=-1))
        return FlightRecord(
            name=self.name,
            source=str(self.flight.recording.path),
            first_stamp_ns=self.first_stamp_ns,
            duration_s=self._duration_ns / NS_PER_S,
            frames=self.frames,
            stage_s=dict(self.watch.seconds),
            bytes_up=[self._bytes_up[second] for second in seconds],
            bytes_down=[self._bytes_down[second] for second in seconds],
            view=self._view,
        )

    def _end_run(self, stamp_ns: int) -> None:
        before, run_id = self.agent.keyframes, self.agent.run_id
        if stamp_ns > self.first_stamp_ns:
            self.agent.end_run(stamp_ns)
        if self.agent.keyframes > before:
            self._keyframe_indices[run_id].append(len(self.logs[run_id]) - 1)

    def _read(self) -> Frame | None:
        frame, cpu_s = self._images.take()
        self.watch.seconds["decoding"] += cpu_s
        return frame

    def _feed(self, stamp_ns: int) -> None:
        """Everything up to the first sample at or past the image, and nothing later."""
        imu, odometry = self.flight.recording.imu, self.flight.odometry
        end = int(np.searchsorted(self.ranges.stamps_ns, stamp_ns, side="right"))
        if end > self._ranges_given:
            self.agent.ranging.add(self.ranges[self._ranges_given : end])
            self._ranges_given = end
        while True:
            wanted_ns = self.agent.imu_wanted_ns(stamp_ns)
            end = min(int(np.searchsorted(imu.stamps_ns, wanted_ns)) + 1, len(imu))
            if end <= self._imu_given:
                break
            self.agent.add_imu(imu[self._imu_given : end])
            self._imu_given = end
        if odometry is not None:
            until_ns = max(stamp_ns, wanted_ns)
            end = min(int(np.searchsorted(odometry.stamps_ns, until_ns)) + 1, len(odometry))
            if end > self._odometry_given:
                new = slice(self._odometry_given, end)
                self.agent.add_odometry(Trajectory(odometry.stamps_ns[new], odometry.poses[new]))
                self._odometry_given = end

    def _keep_view(self, frame: Frame) -> None:
        """Hold on to the first tracked image past the middle of the flight, or else the last."""
        time_ns = frame.stamp_ns - self.first_stamp_ns
        if self._view is None or 2 * self._view.time_s * NS_PER_S < self._duration_ns:
            tracks = self.agent.tracks
            now = tracks.ids.copy(), tracks.pixels.copy()
            self._trail = [*self._trail[-_TRAIL_FRAMES:], now]
            self._view = CameraView(
                time_ns / NS_PER_S, frame.image, tracks.ages.copy(), self._trail
            )
