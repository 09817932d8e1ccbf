"""The shared maps: keyframes in, feedback and optimisation jobs out."""

from dataclasses import dataclass, field

import numpy as np

from flock_slam.model.messages import Feedback, Keyframe, Status, Uplink
from flock_slam.model.results import Junction, MappedTrajectory, MapResult, StageTimer, untimed
from flock_slam.model.samples import NS_PER_S, advancing
from flock_slam.model.settings import ServerSettings
from flock_slam.server.atlas import Atlas
from flock_slam.server.culling import cull_behind_window
from flock_slam.server.feedback import Mirror
from flock_slam.server.fusion import Closure, Fusion
from flock_slam.server.local_ba import adjust_newest
from flock_slam.server.mapping import insert
from flock_slam.server.optimiser import Job, Solution
from flock_slam.server.run import Run
from flock_slam.server.schedule import Schedule
from flock_slam.server.trajectories import poses_at

_MAX_AHEAD = 64  # keyframes held while one before them is missing; the agent resends the rest
_SILENCE_NS = 3 * NS_PER_S  # an agent not heard for this long gets no feedback
_JITTER_SHARE = 0.01  # of the feedback period


@dataclass
class _Peer:
    """The conversation with one run of one agent."""

    run: Run | None = None
    early: dict[int, Keyframe] = field(default_factory=dict)
    mirror: Mirror = field(default_factory=Mirror)
    heard: bool = False
    heard_ns: int = 0
    answered_ns: int | None = None


class Server:
    """Has no clock, thread, file or ROS inside: a driver carries its messages and runs its jobs."""

    def __init__(self, settings: ServerSettings, timer: StageTimer = untimed) -> None:
        self._settings, self._timer = settings, timer
        self._atlas = Atlas()
        self._fusion = Fusion(self._atlas, settings.merge_matches)
        self._schedule = Schedule(self._atlas)
        self._peers: dict[tuple[str, int], _Peer] = {}

    def receive(self, message: Uplink) -> None:
        """Take a message. Keyframes may come repeated or out of order."""
        peer = self._peers.setdefault((message.agent, message.run_id), _Peer())
        peer.heard = True
        if isinstance(message, Status):
            if message.wants_whole_feedback:
                peer.mirror.forget()
            return
        expected = len(peer.run.keyframes) if peer.run else 0
        if expected <= message.sequence < expected + _MAX_AHEAD:
            peer.early[message.sequence] = message
        while keyframe := peer.early.pop(expected, None):
            if peer.run is None:
                peer.run = Run.begun_by(keyframe, len(self._atlas.runs))
                self._atlas.runs.append(peer.run)
            self._take(peer.run, keyframe)
            expected += 1

    def _take(self, run: Run, message: Keyframe) -> None:
        with self._timer("association"):
            keyframe = insert(self._atlas, run, message)
            self._schedule.rematch_some()
        with self._timer("local BA"):
            adjust_newest(self._atlas, run)
        with self._timer("places"):
            self._schedule.note(self._fusion.consider(keyframe))
        if self._settings.cull:
            with self._timer("culling"):
                cull_behind_window(self._atlas, run, self._fusion.keyframes_in_use())

    def feedback(self, now_ns: int) -> list[Feedback]:
        """The feedback that is due, by any steady clock."""
        period_ns = (1.0 - _JITTER_SHARE) * NS_PER_S / self._settings.feedback_hz
        messages = []
        for peer in self._peers.values():
            if peer.heard:
                peer.heard, peer.heard_ns = False, now_ns
            due = peer.answered_ns is None or not 0 <= now_ns - peer.answered_ns < period_ns
            if peer.run and due and now_ns - peer.heard_ns < _SILENCE_NS:
                peer.answered_ns = now_ns
                with self._timer("feedback"):
                    count = self._settings.feedback_keyframes
                    messages.append(peer.mirror.feedback(self._atlas, peer.run, count))
        return messages

    def next_job(self) -> Job | None:
        """A snapshot for `optimiser.solve`, if one is due and none is out."""
        with self._timer("snapshots"):
            return self._schedule.next_job()

    def finish_job(self, solution: Solution) -> None:
        """Take the solution of the job that is out. `Solution(None, why)` gives that job up."""
        with self._timer("snapshots"):
            self._schedule.finish_job(solution)

    def request_optimisation(self) -> None:
        """Make the next jobs thorough ones, for every map."""
        self._schedule.request_thorough()

    @property
    def failures(self) -> list[str]:
        """Why optimisations failed, if any did. Each left its map as it was."""
        return list(self._schedule.failures)

    def result(self, frames: bool = True) -> MapResult:
        """The maps as they stand; without `frames`, only the keyframes' poses are worked out."""
        atlas = self._atlas
        points = atlas.well_placed(np.arange(len(atlas.points)), 3)
        return MapResult(
            tuple(self._trajectory(run, frames) for run in atlas.runs),
            atlas.points.position[points],
            atlas.points.map_id[points],
            tuple(map(self._junction, self._fusion.loops)),
            tuple(map(self._junction, self._fusion.merges)),
        )

    def _trajectory(self, run: Run, frames: bool) -> MappedTrajectory:
        table, ids = self._atlas.keyframes, np.array(run.keyframes)
        stamps = np.concatenate(run.frame_stamps_ns) if frames else np.empty(0, np.int64)
        alive = table.alive[ids]
        wanted = (
            stamps[advancing(stamps, stamps[:0])],
            table.stamp_ns[ids[alive]],
            table.stamp_ns[ids[~alive]],
        )
        paths = (poses_at(self._atlas, run, each) for each in wanted)
        return MappedTrajectory(run.agent, run.run_id, run.map_id, run.T_map_origin, *paths)

    def _junction(self, closure: Closure) -> Junction:
        atlas, ids = self._atlas, (closure.query, closure.candidate)
        run, other = map(atlas.run_of, ids)
        stamps = atlas.keyframes.stamp_ns[list(ids)]
        here, there = poses_at(atlas, run, stamps[:1]), poses_at(atlas, other, stamps[1:])
        return Junction(
            run.map_id,
            run.agent,
            int(stamps[0]),
            here.positions[0],
            other.agent,
            int(stamps[1]),
            there.positions[0],
        )
