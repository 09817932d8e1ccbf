"""When a map is corrected or adjusted, and what follows from it."""

from collections import Counter, deque
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from flock_slam.geometry.arrays import Array
from flock_slam.model.settings import ServerSettings
from flock_slam.server.backend.jobs import FactorSource
from flock_slam.server.backend.landing import Pending
from flock_slam.server.backend.parts import WHOLE_KEYFRAMES
from flock_slam.server.backend.pinning import pinned
from flock_slam.server.backend.problem import with_cameras
from flock_slam.server.backend.snapshots import cut_correction, cut_job
from flock_slam.server.lockstep import Runner, in_turn
from flock_slam.server.loop_closing.loop_closer import Closure
from flock_slam.server.map.atlas import Atlas
from flock_slam.server.map.run import Run
from flock_slam.server.mapping.rematching import Rematcher
from flock_slam.server.optimiser import Job, Solution

# A map is adjusted each time it has grown by this share, so the cost of all adjustments stays
# a fixed multiple of the last. The early ones settle scale and biases, which a window cannot.
_GROWTH = 0.25
_BIAS_MISMATCH = 0.05  # m/s^2; this, or a loop, halves the wait
_MIN_NEW_KEYFRAMES = 8
_LARGE_MAP = 1000  # keyframes. In one, a corrected loop waits for an adjustment that is due anyway
_CALIBRATED_GROWTH = 2.0  # of a run among many keyframes, before its camera is refined again
_QUICK = (120, 4)  # observations a keyframe, iterations
_THOROUGH = (200, 8)
_THOROUGH_ROUNDS = 2  # between them, outliers are dropped and every keyframe is matched again
_YOUNG_MAP = 100  # keyframes. Few jobs have learnt its IMU's noise, so it gets a round more
_REMATCHES_A_STEP = 4


class Schedule:
    """A map has at most one adjustment out, and one correction beside it.

    `chores` are long work for the main thread, each of which does a slice at every step.
    """

    def __init__(self, atlas: Atlas, settings: ServerSettings, runner: Runner = in_turn) -> None:
        self._atlas, self._settings, self._runner = atlas, settings, runner
        self._accel_biases: dict[int, Array] = {}  # by run: as its last adjustment left them
        self._calibrated: dict[int, int] = {}  # by run: its keyframes when that was last asked for
        self._out: list[Pending] = []
        self._next: Job | None = None  # the one that `next_job` gave
        self._closures: list[Closure] = []  # not yet adjusted for
        self._received: dict[int, int] = {}  # by map: keyframes at its last job
        self._thorough: dict[int, int] = {}  # by run: rounds still owed
        self._rematched: set[int] = set()  # maps, for their next thorough round
        self._rematcher = Rematcher(atlas, runner)
        self.chores: deque[Iterator[None]] = deque()
        self.pinned = 0  # keyframes with lower ids must not move
        self.factor_sources: list[FactorSource] = []

    def resume(self) -> None:
        """Count the maps of an atlas that has been filled from a saved map as optimised."""
        self._received = dict(self._lengths())

    def note(self, closures: list[Closure]) -> None:
        self._closures += closures

    def hasten(self, map_id: int) -> None:
        self._received.pop(map_id, None)

    def request_thorough(self) -> None:
        runs = (run for run in self._atlas.runs if run.keyframes[-1] >= self.pinned)
        rounds = _THOROUGH_ROUNDS + (len(self._atlas.keyframes) < _YOUNG_MAP)
        self._thorough = {run.index: rounds for run in runs}

    def rematch_some(self, count: int = _REMATCHES_A_STEP, keyframes: int = 1) -> None:
        """`count` for each of so many new `keyframes`."""
        self._rematcher.pinned = self.pinned
        self._rematcher.work_off(count * keyframes)

    def next_correction(self) -> Job | None:
        """The pose graph for a loop that has just been found, whatever adjustment is out."""
        given = {closure for each in self._out for closure in each.closures}
        busy = {each.map_id for each in self._out if each.is_correction}
        waiting = [x for x in self._closures if x.awaits_correction and x not in given]
        for map_id in {self._map_of(closure) for closure in waiting} - busy:
            closures = [closure for closure in waiting if self._map_of(closure) == map_id]
            matches = [match for closure in closures for match in closure.matches]
            job = cut_correction(self._atlas, map_id, matches, self.pinned)
            self._out.append(Pending(self._atlas, job, closures, matches))
            return job
        return None

    def next_adjustment(self) -> Job | None:
        """For the most urgent map that has no job out. It may add a chore that must come first."""
        urgencies = {} if self.chores else self._urgencies()
        for each in self._out:
            urgencies.pop(each.map_id, None)
        if max(urgencies.values(), default=0.0) < 1.0:
            return None
        atlas, map_id = self._atlas, max(urgencies, key=urgencies.__getitem__)
        runs = [run for run in atlas.runs if run.map_id == map_id]
        closures = [closure for closure in self._closures if self._map_of(closure) == map_id]
        matches = [match for closure in closures for match in closure.matches]
        rounds = max(self._thorough.get(run.index, 0) for run in runs)
        if thorough := rounds > 0 and not matches:
            if self._settings.rematch and map_id not in self._rematched:
                self._rematched.add(map_id)
                self._rematcher.pinned = self.pinned
                self.chores.append(self._rematcher.everywhere(map_id))
                return None
            self._thorough |= {run.index: rounds - 1 for run in runs}
        self._rematched.discard(map_id)
        effort = _THOROUGH if thorough else _QUICK
        job = cut_job(atlas, map_id, matches, *effort, not thorough, self.pinned)
        if not matches:
            whole = rounds == _THOROUGH_ROUNDS or len(atlas.keyframes) <= WHOLE_KEYFRAMES
            job = replace(
                job, problem=with_cameras(atlas, job.problem, self._to_calibrate(runs, whole))
            )
        self._received[map_id] = self._lengths()[map_id]
        for source in self.factor_sources:
            job = source.with_factors(job, thorough)
        job = replace(job, refine_mounts=thorough and self._settings.refine_extrinsics)
        self._out.append(Pending(atlas, job, closures, matches))
        return job

    def next_job(self) -> Job | None:
        """As a `JobSource`."""
        self._next = self.next_adjustment()
        return self._next

    def finish_job(self, solution: Solution, job: Job | None = None) -> None:
        """Of that `job`, or else of the one that `next_job` gave."""
        (pending,) = (each for each in self._out if each.job is (job or self._next))
        self._out.remove(pending)
        if pending.is_useless:
            return
        solution = pinned(solution, pending.job.problem, self.pinned)
        if pending.is_correction:
            self._finish_correction(pending, solution)
        else:
            self._finish_adjustment(pending, solution)
        ends = (k for x in pending.closures if x.urgent for k in (x.query, x.candidate))
        self._rematcher.begin_at(ends if self._settings.rematch else ())

    def _finish_correction(self, pending: Pending, solution: Solution) -> None:
        if solution.states is not None:
            moves = pending.correct(solution, solution.states, self.pinned)
            for other in self._out:
                other.note_bend(moves)
        believed = pending.believed(solution)
        for closure in pending.closures:
            closure.matches = [match for match in closure.matches if match in believed]
            closure.corrected, closure.refuted = True, not closure.matches
        self._closures = [closure for closure in self._closures if not closure.refuted]

    def _finish_adjustment(self, pending: Pending, solution: Solution) -> None:
        if solution.states is not None:
            for source in self.factor_sources:
                source.learn(pending.job.problem.keyframe_ids, solution)
            self.chores.append(pending.adjust(solution, solution.states, self.pinned, self._runner))
        for index in np.unique(pending.job.problem.runs).tolist():
            self._accel_biases[index] = self._accel_bias(self._atlas.runs[index]).copy()
        believed = pending.believed(solution)
        for closure in pending.closures:
            closure.refuted = bool(closure.matches) and not any(
                m in believed for m in closure.matches
            )
            closure.failed = bool(closure.matches) and solution.states is None
            closure.matches = []
        self._closures = [each for each in self._closures if each not in pending.closures]
        if solution.states is not None:  # it knew nothing of these, and may have opened them again
            for closure in (x for x in self._closures if self._map_of(x) == pending.map_id):
                closure.corrected = False

    def _to_calibrate(self, runs: list[Run], all_of_them: bool) -> list[Run]:
        due = [
            run
            for run in runs
            if run.keyframes[0] >= self.pinned
            and (
                all_of_them
                or len(run.keyframes) >= _CALIBRATED_GROWTH * self._calibrated.get(run.index, 0)
            )
        ]
        self._calibrated |= {run.index: len(run.keyframes) for run in due}
        return due

    def _map_of(self, closure: Closure) -> int:
        return self._atlas.run_of(closure.query).map_id

    def _accel_bias(self, run: Run) -> Array:
        return self._atlas.keyframes.bias[run.keyframes[-1], 3:]

    def _lengths(self) -> Counter[int]:
        """The keyframes that each map has been sent."""
        lengths = Counter[int]()
        for run in self._atlas.runs:
            lengths[run.map_id] += 0 if run.lead else len(run.keyframes)
        return lengths

    def _urgencies(self) -> dict[int, float]:
        """By map. From 1 up, it is due."""
        runs = [run for run in self._atlas.runs if run.keyframes[-1] >= self.pinned]
        owed = {run.map_id for run in runs if self._thorough.get(run.index)}
        hurried, lengths = self._with_bias_mismatch(runs), self._lengths()
        for closure in (each for each in self._closures if each.urgent):
            hurried.add(map_id := self._map_of(closure))
            if closure.matches and not (closure.corrected and self._is_large(map_id)):
                owed.add(map_id)
        urgencies = {}
        for map_id in sorted({run.map_id for run in runs}):
            then, growth = self._received.get(map_id, 0), _GROWTH / (1 + (map_id in hurried))
            new = np.inf if map_id in owed else lengths[map_id] - then
            urgencies[map_id] = new / max(growth * then, _MIN_NEW_KEYFRAMES)
        return urgencies

    def _is_large(self, map_id: int) -> bool:
        return len(self._atlas.keyframes_in(map_id)) > _LARGE_MAP

    def _with_bias_mismatch(self, runs: list[Run]) -> set[int]:
        """The maps in which a window has come to an accelerometer bias that the whole did not."""
        runs = [run for run in runs if run.index in self._accel_biases]
        adjusted = np.reshape([self._accel_biases[run.index] for run in runs], (-1, 3))
        now = self._atlas.keyframes.bias[[run.keyframes[-1] for run in runs], 3:]
        apart = np.square(now - adjusted).sum(axis=1) > _BIAS_MISMATCH**2
        return {run.map_id for run, is_apart in zip(runs, apart.tolist(), strict=True) if is_apart}
