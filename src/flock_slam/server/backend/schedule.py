"""When a map is optimised, and what follows from it."""

from collections import deque
from dataclasses import dataclass, replace

import numpy as np

from flock_slam.geometry.arrays import Array
from flock_slam.geometry.pnp import MAX_ERROR
from flock_slam.model.settings import ServerSettings
from flock_slam.server.backend.jobs import FactorSource
from flock_slam.server.backend.problem import with_cameras
from flock_slam.server.backend.snapshots import carry_back, cut_job
from flock_slam.server.loop_closing.loop_closer import Closure
from flock_slam.server.loop_closing.match import Match
from flock_slam.server.map.atlas import Atlas
from flock_slam.server.map.run import Run
from flock_slam.server.mapping.association import rematch
from flock_slam.server.optimiser import Job, Solution

# A map is adjusted each time it has grown by this share, so the cost of all adjustments stays
# a fixed multiple of the last. The early ones settle scale and biases, which a window cannot.
_GROWTH = 0.25
_BIAS_MISMATCH = 0.05  # m/s^2; this, or a loop, halves the wait
_MIN_NEW_KEYFRAMES = 8
_QUICK = (120, 4)  # observations a keyframe, iterations
_THOROUGH = (200, 8)
_THOROUGH_ROUNDS = 2  # between them, outliers are dropped and every keyframe is matched again
_REMATCHES_A_STEP = 4


@dataclass
class _Pending:
    map_id: int
    shape: int  # a merge or a split changes it, and makes the solution useless
    keyframe_ids: Array
    closures: list[Closure]
    matches: list[Match]


class Schedule:
    def __init__(self, atlas: Atlas, settings: ServerSettings) -> None:
        self._atlas, self._settings = atlas, settings
        self._accel_biases: dict[int, Array] = {}  # by run: as its last adjustment left them
        self._pending: _Pending | None = None
        self._closures: list[Closure] = []  # not yet optimised
        self._received: dict[int, int] = {}  # by map: keyframes at its last job
        self._thorough: dict[int, int] = {}  # by run: rounds still owed
        self._to_rematch: deque[int] = deque()
        self.pinned = 0  # keyframes with lower ids must not move
        self.factor_sources: list[FactorSource] = []

    def resume(self) -> None:
        """Count the maps of an atlas that has been filled from a saved map as optimised."""
        self._received = {each: self._keyframes_in(each) for each in self._atlas.map_ids}

    def note(self, closures: list[Closure]) -> None:
        self._closures += closures

    def hasten(self, map_id: int) -> None:
        self._received.pop(map_id, None)

    def request_thorough(self) -> None:
        self._thorough = {
            run.index: _THOROUGH_ROUNDS
            for run in self._atlas.runs
            if run.keyframes[-1] >= self.pinned
        }

    def rematch_some(self, count: int = _REMATCHES_A_STEP) -> None:
        """Work off the keyframes that a loop or a merge may have brought near new points."""
        for _ in range(min(count, len(self._to_rematch))):
            if self._atlas.keyframes.alive[keyframe := self._to_rematch.popleft()]:
                rematch(self._atlas, keyframe, MAX_ERROR)

    def next_job(self) -> Job | None:
        if self._pending is not None or not self._atlas.runs:
            return None
        atlas, map_id = self._atlas, max(self._atlas.map_ids, key=self._urgency)
        if self._urgency(map_id) < 1.0:
            return None
        runs = [run.index for run in self._runs_in(map_id)]
        closures = self._closures_in(map_id)
        rounds = max(self._thorough.get(run, 0) for run in runs)
        thorough = rounds > 0 and not any(closure.matches for closure in closures)
        if thorough:
            self._thorough |= dict.fromkeys(runs, rounds - 1)
            self._queue_rematch(map_id)
            self.rematch_some(len(self._to_rematch))
        matches = [match for closure in closures for match in closure.matches]
        job = cut_job(
            atlas, map_id, matches, *(_THOROUGH if thorough else _QUICK), not thorough, self.pinned
        )
        job = replace(job, problem=with_cameras(atlas, job.problem, self.pinned))
        self._pending = _Pending(
            map_id, atlas.shapes[map_id], job.problem.keyframe_ids, closures, matches
        )
        self._received[map_id] = self._keyframes_in(map_id)
        for source in self.factor_sources:
            job = source.with_factors(job, thorough)
        return replace(job, refine_mounts=thorough and self._settings.refine_extrinsics)

    def finish_job(self, solution: Solution) -> None:
        atlas, pending, self._pending = self._atlas, self._pending, None
        if pending is None or atlas.shapes[pending.map_id] != pending.shape:
            return
        believed = [match for i, match in enumerate(pending.matches) if i not in solution.refuted]
        if solution.states is not None:
            for source in self.factor_sources:
                source.learn(pending.keyframe_ids, solution)
            for keyframe, spectrum in solution.accel_spectra.items():
                atlas.run_of(keyframe).accel_spectrum = spectrum
            for keyframe, camera in solution.cameras.items():
                run = atlas.run_of(keyframe)
                atlas.set_calibration(run, camera.estimate)
                ids = np.array([k for k in run.keyframes if k <= pending.keyframe_ids[-1]])
                atlas.set_time_offsets(ids, camera.offsets_at(atlas.keyframes.stamp_ns[ids]))
            for keyframe, bias in solution.depth_biases.items():
                atlas.set_depth_bias(atlas.run_of(keyframe), bias)
            for keyframe, lens in solution.lenses.items():
                atlas.set_intrinsics(atlas.run_of(keyframe), lens)
            carry_back(
                atlas, pending.keyframe_ids, solution.states, believed, solution.growth, self.pinned
            )
        for run in self._runs_in(pending.map_id):
            self._accel_biases[run.index] = self._accel_bias(run).copy()
        for closure in pending.closures:
            closure.refuted = bool(closure.matches) and not any(
                m in believed for m in closure.matches
            )
            closure.failed = bool(closure.matches) and solution.states is None
            closure.matches = []
        self._closures = [each for each in self._closures if each not in pending.closures]
        if any(closure.urgent for closure in pending.closures):
            self._queue_rematch(pending.map_id)

    def _queue_rematch(self, map_id: int) -> None:
        if self._settings.rematch:
            newest_first = self._atlas.keyframes_in(map_id)[::-1]
            newest_first = newest_first[newest_first >= self.pinned]
            self._to_rematch = deque(dict.fromkeys([*newest_first.tolist(), *self._to_rematch]))

    def _runs_in(self, map_id: int) -> list[Run]:
        return [run for run in self._atlas.runs if run.map_id == map_id]

    def _accel_bias(self, run: Run) -> Array:
        return self._atlas.keyframes.bias[run.keyframes[-1], 3:]

    def _bias_mismatched(self, map_id: int) -> bool:
        """Whether a window has come to an accelerometer bias that the whole map did not."""
        return any(
            np.linalg.norm(self._accel_bias(run) - self._accel_biases[run.index]) > _BIAS_MISMATCH
            for run in self._runs_in(map_id)
            if run.index in self._accel_biases
        )

    def _closures_in(self, map_id: int) -> list[Closure]:
        return [each for each in self._closures if self._atlas.run_of(each.query).map_id == map_id]

    def _keyframes_in(self, map_id: int) -> int:
        return sum(len(run.keyframes) for run in self._runs_in(map_id) if not run.lead)

    def _urgency(self, map_id: int) -> float:
        """From 1 up, the map is due."""
        if all(run.keyframes[-1] < self.pinned for run in self._runs_in(map_id)):
            return 0.0
        closures, then = self._closures_in(map_id), self._received.get(map_id, 0)
        owed = any(self._thorough.get(run.index) for run in self._runs_in(map_id))
        closures = [closure for closure in closures if closure.urgent]
        if owed or any(closure.matches for closure in closures):
            return float("inf")
        growth = _GROWTH / 2 if closures or self._bias_mismatched(map_id) else _GROWTH
        return (self._keyframes_in(map_id) - then) / max(growth * then, _MIN_NEW_KEYFRAMES)
