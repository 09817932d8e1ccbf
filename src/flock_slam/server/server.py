"""The shared maps: keyframes in, feedback and optimisation jobs out."""

from collections.abc import Callable, Iterator, Sequence

import numpy as np

from flock_slam.frontend.jpeg import MOST_BYTES, MOST_PIXELS, decode_jpeg
from flock_slam.geometry.arrays import Array
from flock_slam.model.errors import FlockError, MessageError
from flock_slam.model.log import LoggedWarnings
from flock_slam.model.messages import Feedback, Keyframe, KeyframeImage, Uplink
from flock_slam.model.plausibility import check_uplink
from flock_slam.model.range_messages import Correction, RangeReport
from flock_slam.model.ranges import Radios
from flock_slam.model.results import MapResult, StageTimer, untimed
from flock_slam.model.samples import NS_PER_S
from flock_slam.model.settings import ServerSettings, Settings
from flock_slam.model.views import View
from flock_slam.model.wire import check_size, size_of
from flock_slam.ranging.fusion import FusionJob
from flock_slam.server.backend.jobs import JobSlot, JobSource
from flock_slam.server.backend.schedule import Schedule
from flock_slam.server.lockstep import Runner, Steps, alone, in_turn, together
from flock_slam.server.loop_closing.loop_closer import Closure, LoopCloser
from flock_slam.server.loop_closing.place_recognition import Index
from flock_slam.server.map.atlas import Atlas
from flock_slam.server.map.run import Run
from flock_slam.server.map.saving import Arrays, arrays_of, fill
from flock_slam.server.mapper import Mapper
from flock_slam.server.mapping.intake import check_visitor, drop_empty_runs, runs_for, views_for
from flock_slam.server.optimiser import Job, Solution
from flock_slam.server.peers import Peer, Peers
from flock_slam.server.ranges.source import Ranging
from flock_slam.server.results import junction_of, trajectory_of

_DEFAULTS = ServerSettings()
_MAX_WARNINGS = 100
_SILENCE_NS = 3 * NS_PER_S  # an agent not heard for this long gets no feedback
_JITTER_SHARE = 0.01  # of the feedback period


class Server:
    """Has no clock, thread, file or ROS inside: a driver carries its messages and runs its jobs.

    A `runner` may spread the work on several agents' keyframes over threads. The maps are the same
    with any.
    """

    def __init__(
        self,
        settings: ServerSettings | Settings = _DEFAULTS,
        timer: StageTimer = untimed,
        index: Index | None = None,
        radios: Radios | None = None,
        runner: Runner = in_turn,
    ) -> None:
        settings = settings.server if isinstance(settings, Settings) else settings
        self._settings, self._timer, self._runner = settings, timer, runner
        self._atlas = Atlas()
        self._loop_closer = LoopCloser(self._atlas, settings, index, runner)
        self._schedule = Schedule(self._atlas, settings, runner)
        stages = self._atlas, self._loop_closer, self._schedule
        self._mapper = Mapper(*stages, settings, timer, runner, self._warn)
        self._ranging = Ranging(*stages, radios or Radios())
        self._schedule.factor_sources.append(self._ranging)
        self._slot, self._thin_goes_first = JobSlot(), False
        self.station = self._ranging.station
        self._peers = Peers(self._atlas.runs, self._warn)
        self._warnings = LoggedWarnings()
        self._pinned = 0  # keyframes with lower ids must not move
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
        closed = (each for each in self._loop_closer.loops if each.corrected or not each.matches)
        loops = [(each.query, each.candidate) for each in closed]
        merges = [(each.query, each.candidate) for each in self._loop_closer.merges]
        return arrays_of(self._atlas, loops, merges, self.station.ledger)

    def receive(self, message: Uplink) -> None:
        """Take a message. Keyframes may come repeated or out of order.

        `MessageError` says why one was refused; the maps are then as if it had never come.
        """
        for _, error in self.receive_all([message]):
            raise error

    def receive_all(self, messages: Sequence[Uplink]) -> list[tuple[Uplink, FlockError]]:
        """As `receive`, with the keyframes of different agents mapped side by side.

        Returns the messages that were refused or could not be committed, each with why.
        """
        refused: list[tuple[Uplink, FlockError]] = []
        due: dict[int, tuple[Peer, Keyframe]] = {}
        for message in messages:
            try:
                check_size(size_of(message))
                check_uplink(message)
                if isinstance(message, RangeReport):
                    self._ranging.receive(message, self.commit, keep=not self._pinned)
                    continue
                peer = self._peers.hear(message)
                if isinstance(message, KeyframeImage):
                    self._receive_image(peer, message)
                elif isinstance(message, Keyframe):
                    if id(peer) in due:
                        self._map(due, refused)
                    if self._is_due(peer, message):
                        due[id(peer)] = peer, message
            except FlockError as error:
                refused.append((message, error))
        self._map(due, refused)
        return refused

    def _is_due(self, peer: Peer, message: Keyframe) -> bool:
        if message.sequence > peer.expected:
            self._peers.hold(peer, message)
        elif message.sequence == peer.expected:
            peer.early.pop(message.sequence, None)
            return True
        elif peer.run and message.stamp_ns != self._stamp_of(peer.run, message.sequence):
            raise MessageError(
                f"two agents are named {message.agent} and share a run id, so the keyframes of "
                "one are dropped; give each a name of its own"
            )
        return False

    def _map(
        self, due: dict[int, tuple[Peer, Keyframe]], refused: list[tuple[Uplink, FlockError]]
    ) -> None:
        """Map the keyframes that are `due`, and those that have waited for them."""
        while due:
            accepted = []
            for peer, message in due.values():
                try:
                    accepted.append((peer, message, self._accepted(peer, message)))
                except FlockError as error:
                    refused.append((message, error))
            due.clear()
            self._mapper.take([(each[1].agent, self._inserting(*each)) for each in accepted])
            for peer, message, _ in accepted:
                for image in peer.early_images.pop(message.sequence, {}).values():
                    try:
                        if peer.run and image.sequence < peer.expected:
                            self._take_image(peer.run, image)
                    except FlockError as error:
                        refused.append((image, error))
                if held := peer.early.pop(peer.expected, None):
                    due[id(peer)] = peer, held[0]

    def _accepted(self, peer: Peer, message: Keyframe) -> list[View]:
        views = views_for(self._atlas, peer.run, message)
        if not peer.run and self._pinned:
            check_visitor(self._atlas, message, self._pinned)
        self.commit(message)
        return views

    def _inserting(self, peer: Peer, message: Keyframe, views: list[View]) -> Steps[list[Run]]:
        atlas, before = self._atlas, len(self._atlas.runs)
        try:
            runs = runs_for(atlas, peer.run, message, views)
            peer.run, steps = runs[0], self._mapper.inserting(runs, views)
            if len(atlas.runs) == before:
                return (yield from steps)
            return alone(steps)  # no other work may meet a run that has no keyframe yet
        finally:
            drop_empty_runs(atlas, before)
            peer.run = peer.run if peer.run and peer.run.keyframes else None

    def _receive_image(self, peer: Peer, message: KeyframeImage) -> None:
        if decode_jpeg(message.jpeg.tobytes(), small=True) is None:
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
            self._mapper.take_image(keyframe, message.jpeg.tobytes())

    def _stamp_of(self, run: Run, sequence: int) -> int:
        return int(self._atlas.keyframes.stamp_ns[run.keyframes[sequence]])

    def _warn(self, text: str) -> None:
        if text not in self._warnings and len(self._warnings) < _MAX_WARNINGS:
            self._warnings.append(text)

    def feedback(self, now_ns: int) -> list[Feedback]:
        """The feedback that is due, by any steady clock."""
        period_ns = (1.0 - _JITTER_SHARE) * NS_PER_S / self._settings.feedback_hz
        works, count = [], self._settings.feedback_keyframes
        self._peers.note_time(now_ns)
        for peer in self._peers:
            due = peer.answered_ns is None or not 0 <= now_ns - peer.answered_ns < period_ns
            if peer.run and due and now_ns - peer.heard_ns < _SILENCE_NS:
                peer.answered_ns = now_ns
                works.append(peer.mirror.composing(self._atlas, peer.run, count))
        with self._timer("feedback"):
            messages = together(works, self._runner)
        for fault in (each for each in messages if not isinstance(each, Feedback)):
            self._warn(f"a feedback could not be made: {fault!r}")
        return [each for each in messages if isinstance(each, Feedback)]

    def corrections(self) -> list[Correction]:
        """The answers to the range reports that have come since the last call."""
        return self._ranging.corrections()

    def next_job(self) -> Job | FusionJob | None:
        """A snapshot for `optimiser.solve`, if one is due and none is out."""
        while True:
            self._do_chores()
            with self._timer("snapshots"):
                job = self._slot.next_job(self._job_sources())
            if job is not None or not self._schedule.chores:
                return job

    def another_job(self) -> Job | FusionJob | None:
        """As `next_job`, whatever jobs are out, and with no long work of its own: see `tend`.

        A loop's correction comes first. Each map may have one of those and an adjustment out.
        """
        with self._timer("snapshots"):
            if (job := self._schedule.next_correction()) is not None or self._schedule.chores:
                return job
            if self._ranging.is_active:
                return self._slot.next_job(self._job_sources())
            return self._schedule.next_adjustment()

    def finish_job(self, solution: Solution, job: Job | FusionJob | None = None) -> None:
        """Take the solution of `another_job`'s `job`, or else of the one that `next_job` gave.

        `Solution(None, why)` gives that job up.
        """
        with self._timer("snapshots"):
            if isinstance(job, Job) and job is not self._slot.job:
                self._slot.note_failure(solution)
                self._schedule.finish_job(solution, job)
            else:
                self._slot.finish_job(solution)
            self._loop_closer.settle()
        if job is None:
            self._do_chores()
        for text in self._setbacks():
            self._warn(text)

    def tend(self) -> bool:
        """Do a slice of the work before or after `another_job`'s jobs; False if there was none."""
        if not (chores := self._schedule.chores):
            return False
        with self._timer("snapshots"):
            if next(chores[0], True):
                chores.popleft()
        return True

    def _do_chores(self) -> None:
        while self.tend():
            pass

    def _second_look(self) -> Iterator[None]:
        looks = self._loop_closer.looking_again()
        while True:
            with self._timer("places"):
                if (closures := next(looks, None)) is None:
                    return
                self._schedule.note(closures)
            yield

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
        self._schedule.chores.append(self._second_look())
        self._schedule.request_thorough()
        self._ranging.request_last()

    @property
    def loops(self) -> int:
        """How many have been found, with those that the map is yet to be corrected for."""
        return len(self._loop_closer.loops)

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
        atlas, extrinsics = self._atlas, self._settings.refine_extrinsics
        leads = [run for run in atlas.runs if not run.lead]
        points = atlas.well_placed(np.arange(len(atlas.points)), 3)
        return MapResult(
            (
                *(trajectory_of(atlas, run, frames, extrinsics) for run in leads),
                *self._ranging.thin_runs(),
            ),
            atlas.points.position[points],
            atlas.points.map_id[points],
            tuple(junction_of(atlas, each) for each in self._loop_closer.loops),
            tuple(junction_of(atlas, each) for each in self._loop_closer.merges),
            self._ranging.result(),
            self._loop_closer.near_misses.report(),
        )
