"""The shared maps: keyframes in, feedback and optimisation jobs out."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

import numpy as np

from flock_slam.frontend.jpeg import MOST_BYTES, MOST_PIXELS, decode_jpeg
from flock_slam.geometry.arrays import Array
from flock_slam.model.errors import MessageError
from flock_slam.model.log import LoggedWarnings
from flock_slam.model.messages import Feedback, Keyframe, KeyframeImage, Status, Uplink
from flock_slam.model.plausibility import check_uplink
from flock_slam.model.range_messages import Correction, RangeReport
from flock_slam.model.ranges import Radios
from flock_slam.model.results import Junction, MappedTrajectory, MapResult, StageTimer, untimed
from flock_slam.model.samples import NS_PER_S, advancing
from flock_slam.model.settings import ServerSettings, Settings
from flock_slam.model.views import View
from flock_slam.model.wire import check_size, size_of
from flock_slam.ranging.fusion import FusionJob
from flock_slam.server.backend.jobs import JobSlot, JobSource
from flock_slam.server.backend.pinning import pinned
from flock_slam.server.backend.problem import Problem
from flock_slam.server.backend.schedule import Schedule
from flock_slam.server.loop_closing.loop_closer import Closure, LoopCloser
from flock_slam.server.loop_closing.place_recognition import Index
from flock_slam.server.map.atlas import Atlas
from flock_slam.server.map.run import Run
from flock_slam.server.map.saving import Arrays, arrays_of, fill
from flock_slam.server.map.trajectories import poses_at
from flock_slam.server.mapping.culling import cull_behind_window, cull_if_redundant, keep_to_budget
from flock_slam.server.mapping.insertion import insert
from flock_slam.server.mapping.intake import check_visitor, drop_empty_runs, runs_for, views_for
from flock_slam.server.mapping.local_ba import adjust_newest
from flock_slam.server.optimiser import Job, Solution
from flock_slam.server.peers import Peer, Peers
from flock_slam.server.ranges.source import Ranging

_DEFAULTS = ServerSettings()
_MAX_WARNINGS = 100
_SILENCE_NS = 3 * NS_PER_S  # an agent not heard for this long gets no feedback
_JITTER_SHARE = 0.01  # of the feedback period


class Server:
    """Has no clock, thread, file or ROS inside: a driver carries its messages and runs its jobs."""

    def __init__(
        self,
        settings: ServerSettings | Settings = _DEFAULTS,
        timer: StageTimer = untimed,
        index: Index | None = None,
        radios: Radios | None = None,
    ) -> None:
        settings = settings.server if isinstance(settings, Settings) else settings
        self._settings, self._timer = settings, timer
        self._atlas = Atlas()
        self._loop_closer = LoopCloser(self._atlas, settings, index)
        self._schedule = Schedule(self._atlas, settings)
        self._ranging = Ranging(self._atlas, self._loop_closer, self._schedule, radios or Radios())
        self._schedule.factor_sources.append(self._ranging)
        self._slot, self._thin_goes_first = JobSlot(), False
        self.station = self._ranging.station
        self._peers = Peers(self._atlas.runs, self._warn)
        self._warnings = LoggedWarnings()
        self._pinned = 0  # keyframes with lower ids must not move
        self._second_look_owed = False
        self._problem: Problem | None = None  # of the job that is out
        # Called with each keyframe before it is taken, and so before it is acknowledged. If it
        # raises, the keyframe is not taken, and its agent will send it again.
        self.commit: Callable[[Keyframe | RangeReport], object] = lambda keyframe: None
        self.commit_image: Callable[[KeyframeImage], object] = lambda image: None

    def restore(self, saved: Arrays) -> None:
        """Begin with saved maps; `StoreError` if they contradict themselves."""
        assert not self._atlas.runs
        fill(self._atlas, self.station.ledger, saved)
        loops, merges = (saved[f"{kind}.keyframes"].tolist() for kind in ("loops", "merges"))
        self._loop_closer.resume(
            [Closure(*ids) for ids in loops], [Closure(*ids) for ids in merges]
        )
        self._schedule.resume()

    def pin(self) -> None:
        """Keep the keyframes so far where they are, whatever comes later."""
        self._pinned = self._schedule.pinned = self._loop_closer.pinned = len(self._atlas.keyframes)
        self._schedule.factor_sources.clear()

    def save(self) -> dict[str, Array]:
        """What `restore` takes. A loop that the map has not yet been corrected for is left out."""
        loops = [
            (each.query, each.candidate) for each in self._loop_closer.loops if not each.matches
        ]
        merges = [(each.query, each.candidate) for each in self._loop_closer.merges]
        return arrays_of(self._atlas, loops, merges, self.station.ledger)

    def receive(self, message: Uplink) -> None:
        """Take a message. Keyframes may come repeated or out of order.

        `MessageError` says why one was refused; the maps are then as if it had never come.
        """
        check_size(size_of(message))
        check_uplink(message)
        if isinstance(message, RangeReport):
            return self._ranging.receive(message, self.commit, keep=not self._pinned)
        peer = self._peers.hear(message)
        if isinstance(message, Status):
            return
        if isinstance(message, KeyframeImage):
            return self._receive_image(peer, message)
        if message.sequence > peer.expected:
            self._peers.hold(peer, message)
        elif message.sequence == peer.expected:
            peer.early.pop(message.sequence, None)
            self._accept(peer, message)
            while held := peer.early.pop(peer.expected, None):
                self._accept(peer, held[0])
        elif peer.run and message.stamp_ns != self._stamp_of(peer.run, message.sequence):
            raise MessageError(
                f"two agents are named {message.agent} and share a run id, so the keyframes of "
                "one are dropped; give each a name of its own"
            )

    def _receive_image(self, peer: Peer, message: KeyframeImage) -> None:
        if decode_jpeg(message.jpeg.tobytes()) is None:
            raise MessageError(
                f"the image of keyframe {message.sequence} of {message.agent} is no whole JPEG of "
                f"up to {MOST_PIXELS:,} pixels and {MOST_BYTES:,} bytes"
            )
        if peer.run is None or message.sequence >= peer.expected:
            return self._peers.hold_image(peer, message)
        self._take_image(peer.run, message)

    def _take_image(self, run: Run, message: KeyframeImage) -> None:
        views = self._atlas.with_followers([run.keyframes[message.sequence]]).tolist()
        keyframe = next((k for k in views if self._atlas.run_of(k).camera == message.camera), None)
        if keyframe is None:
            return
        if self._atlas.keyframes.alive[keyframe] and keyframe not in self._atlas.images:
            self.commit_image(message)
            self._atlas.add_image(keyframe, message.jpeg.tobytes())
            with self._guarded("an image", run.agent), self._timer("places"):
                self._schedule.note(self._loop_closer.consider_image(keyframe))

    @contextmanager
    def _guarded(self, what: str, agent: str) -> Iterator[None]:
        """The message is on file, so to stop at it would be to stop at every restart too."""
        try:
            yield
        except (ArithmeticError, LookupError, ValueError) as error:
            self._warn(f"{what} of {agent} could not be mapped: {error!r}")

    def _stamp_of(self, run: Run, sequence: int) -> int:
        return int(self._atlas.keyframes.stamp_ns[run.keyframes[sequence]])

    def _accept(self, peer: Peer, message: Keyframe) -> None:
        atlas = self._atlas
        views = views_for(atlas, peer.run, message)
        if not peer.run and self._pinned:
            check_visitor(atlas, message, self._pinned)
        self.commit(message)
        before = len(atlas.runs)
        try:
            with self._guarded("a keyframe", message.agent):
                runs = runs_for(atlas, peer.run, message, views)
                peer.run = runs[0]
                self._take(runs, views)
        finally:
            drop_empty_runs(atlas, before)
            peer.run = peer.run if peer.run and peer.run.keyframes else None
        for image in peer.early_images.pop(message.sequence, {}).values():
            if peer.run and image.sequence < peer.expected:
                self._take_image(peer.run, image)

    def _warn(self, text: str) -> None:
        if text not in self._warnings and len(self._warnings) < _MAX_WARNINGS:
            self._warnings.append(text)

    def _take(self, runs: list[Run], views: list[View]) -> None:
        with self._timer("association"):
            keyframes = [
                insert(self._atlas, run, view.keyframe, self._settings.rematch, view.depths)
                for run, view in zip(runs, views, strict=True)
            ]
            self._schedule.rematch_some()
        with self._timer("local BA"):
            adjust_newest(self._atlas, runs[0])
        with self._timer("places"):
            for keyframe in keyframes:
                self._schedule.note(self._loop_closer.consider(keyframe))
        with self._timer("culling"):
            self._cull(runs[0])

    def _cull(self, run: Run) -> None:
        atlas, spared = self._atlas, self._loop_closer.keyframes_in_use() | set(range(self._pinned))
        spared |= {atlas.lead_of(x.keyframes[end]) for x in atlas.runs if x.lead for end in (0, -1)}
        if self._settings.cull:
            cull_behind_window(atlas, run, spared)
            for keyframe in self._loop_closer.release():
                if keyframe not in spared:
                    cull_if_redundant(atlas, keyframe)
        if self._settings.keyframe_budget:
            keep_to_budget(atlas, self._settings.keyframe_budget, spared)
        atlas.tidy()

    def feedback(self, now_ns: int) -> list[Feedback]:
        """The feedback that is due, by any steady clock."""
        period_ns = (1.0 - _JITTER_SHARE) * NS_PER_S / self._settings.feedback_hz
        messages = []
        self._peers.note_time(now_ns)
        for peer in self._peers:
            due = peer.answered_ns is None or not 0 <= now_ns - peer.answered_ns < period_ns
            if peer.run and due and now_ns - peer.heard_ns < _SILENCE_NS:
                peer.answered_ns = now_ns
                with self._timer("feedback"):
                    count = self._settings.feedback_keyframes
                    messages.append(peer.mirror.feedback(self._atlas, peer.run, count))
        return messages

    def corrections(self) -> list[Correction]:
        """The answers to the range reports that have come since the last call."""
        return self._ranging.corrections()

    def next_job(self) -> Job | FusionJob | None:
        """A snapshot for `optimiser.solve`, if one is due and none is out."""
        if self._second_look_owed:
            self._second_look_owed = False
            with self._timer("places"):
                self._schedule.note(self._loop_closer.look_again())
        with self._timer("snapshots"):
            job = self._slot.next_job(self._job_sources())
        if isinstance(job, Job) and self._pinned:
            self._problem = job.problem
        return job

    def finish_job(self, solution: Solution) -> None:
        """Take the solution of the job that is out. `Solution(None, why)` gives that job up."""
        if self._problem is not None:
            solution, self._problem = pinned(solution, self._problem, self._pinned), None
        with self._timer("snapshots"):
            self._slot.finish_job(solution)
            self._loop_closer.settle()
        for text in self._setbacks():
            self._warn(text)

    def _job_sources(self) -> Iterator[JobSource]:
        """In order of precedence. A thin fusion is always due, so it never goes first twice."""
        if self._pinned:
            yield self._schedule
            return
        self._thin_goes_first ^= True
        if self._thin_goes_first:
            yield self._ranging.thin_fusions
        yield from (self._ranging.merges, self._schedule, self._ranging.thin_fusions)

    def request_optimisation(self) -> None:
        """Make the next jobs thorough ones, for every map, after a search for missed merges."""
        self._second_look_owed = True
        self._schedule.request_thorough()
        self._ranging.request_last()

    @property
    def failures(self) -> list[str]:
        """Why optimisations failed, if any did. Each left its map as it was."""
        return list(self._slot.failures)

    @property
    def warnings(self) -> list[str]:
        """All that has gone wrong, `failures` too, each said once."""
        ranged = self._ranging.warnings(fusing=self._slot.out not in (None, self._schedule))
        return list(dict.fromkeys(self._warnings + self._setbacks() + ranged))

    def _setbacks(self) -> list[str]:
        failed = [f"an optimisation failed, and left its map as it was: {x}" for x in self.failures]
        names = [
            [self._atlas.run_of(k).agent for k in (c.query, c.candidate)]
            for c in self._loop_closer.undone
        ]
        undone = [f"the merge of {a} with {b} proved wrong, and was undone" for a, b in names]
        return failed + undone

    def result(self, frames: bool = True) -> MapResult:
        """The maps as they stand; without `frames`, only the keyframes' poses are worked out."""
        atlas = self._atlas
        leads = [run for run in atlas.runs if not run.lead]
        points = atlas.well_placed(np.arange(len(atlas.points)), 3)
        return MapResult(
            (*(self._trajectory(run, frames) for run in leads), *self._ranging.thin_runs()),
            atlas.points.position[points],
            atlas.points.map_id[points],
            tuple(map(self._junction, self._loop_closer.loops)),
            tuple(map(self._junction, self._loop_closer.merges)),
            self._ranging.result(),
            self._loop_closer.near_misses.report(),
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
        path, kept, culled = paths
        T_imu_cam = run.T_imu_cam if self._settings.refine_extrinsics and run.rig.has_imu else None
        metric = self._atlas.is_metric(run.map_id)
        return MappedTrajectory(
            run.agent,
            run.run_id,
            run.map_id,
            run.T_map_origin,
            path,
            kept,
            culled,
            T_imu_cam,
            metric,
            run.rig.has_imu,
            run.estimate() if frames else None,
        )

    def _junction(self, closure: Closure) -> Junction:
        atlas, ids = self._atlas, (closure.query, closure.candidate)
        run, other = (atlas.run_of(keyframe).first for keyframe in ids)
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
