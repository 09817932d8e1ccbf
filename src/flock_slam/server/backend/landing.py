"""Takes a solution into a map that may have been merged or corrected since its job was cut."""

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from flock_slam.geometry.arrays import Array
from flock_slam.geometry.similarity import inverse_similarity, rigid, scaled
from flock_slam.server.backend.problem import States
from flock_slam.server.backend.snapshots import bend, fuse_all, move_to, settling
from flock_slam.server.lockstep import Runner
from flock_slam.server.loop_closing.loop_closer import Closure
from flock_slam.server.loop_closing.match import Match
from flock_slam.server.map.atlas import Atlas
from flock_slam.server.optimiser import Job, Solution


@dataclass(eq=False)
class Pending:
    """A job that is out, with the `matches` of `closures` that it was given."""

    atlas: Atlas
    job: Job
    closures: list[Closure]
    matches: list[Match]
    _bent: Array = field(init=False)  # (K, 4, 4): by corrections since, in the snapshot's frame

    def __post_init__(self) -> None:
        self._ids, self._splits = self.job.problem.keyframe_ids, self.atlas.splits
        self._run = self.atlas.run_of(self._ids[0])
        self._shape = self.map_id, self.atlas.shapes[self.map_id]
        self._S_origin_snapshot = inverse_similarity(self._run.T_map_origin)
        self._bent = np.tile(np.eye(4), (len(self._ids), 1, 1))

    @property
    def map_id(self) -> int:
        """That of its keyframes now."""
        return self._run.map_id

    @property
    def is_correction(self) -> bool:
        return not self.job.iterations

    @property
    def is_useless(self) -> bool:
        """A merge only moves a solution, unless that has anchors. A split may cut it in two."""
        merged = self._shape != (self.map_id, self.atlas.shapes[self.map_id])
        return self._splits != self.atlas.splits or (merged and self.job.ranges is not None)

    def believed(self, solution: Solution) -> list[Match]:
        return [match for i, match in enumerate(self.matches) if i not in solution.refuted]

    def note_bend(self, moves: Array) -> None:
        """`moves` are those of all keyframes."""
        S = self._S_map_snapshot
        self._bent = inverse_similarity(S) @ moves[self._ids] @ S @ self._bent

    def correct(self, solution: Solution, states: States, pinned: int) -> Array:
        """Take a pose graph's solution, and return how every keyframe has moved."""
        problem, S = self.job.problem, self._S_map_snapshot
        before = S @ scaled(problem.states.T_map_imu, problem.sizes)
        after = S @ scaled(states.T_map_imu, self._sizes(solution))
        moves = bend(self.atlas, self._ids, after @ inverse_similarity(before), pinned)
        fuse_all(self.atlas, self.believed(solution))
        return moves

    def adjust(
        self, solution: Solution, states: States, pinned: int, runner: Runner
    ) -> Iterator[None]:
        """Take an adjustment's poses at once. The result does the rest, a slice at each step."""
        atlas, ids, S = self.atlas, self._ids, self._S_map_snapshot @ self._bent
        for keyframe, spectrum in solution.accel_spectra.items():
            atlas.run_of(keyframe).accel_spectrum = spectrum
        for keyframe, camera in solution.cameras.items():
            own = np.array(atlas.run_of(keyframe).keyframes)
            own = own[own <= ids[-1]]
            atlas.set_time_offsets(own, camera.offsets_at(atlas.keyframes.stamp_ns[own]))
        for keyframe, bias in solution.depth_biases.items():
            atlas.set_depth_bias(atlas.run_of(keyframe), bias)
        for keyframe, lens in solution.lenses.items():
            atlas.set_intrinsics(atlas.run_of(keyframe), lens)
        growth = solution.growth
        if not np.allclose(S, np.eye(4), 0.0, 1e-9):
            velocity = (S[:, :3, :3] @ states.velocity[..., None])[..., 0]
            states = States(rigid(S @ states.T_map_imu), velocity, states.bias)
        grown = move_to(atlas, ids, states, growth, pinned)
        fuse_all(atlas, self.believed(solution))
        return self._settling(solution, settling(atlas, int(ids[0]), grown, runner))

    def _settling(self, solution: Solution, rest: Iterator[None]) -> Iterator[None]:
        for keyframe, camera in solution.cameras.items():
            self.atlas.set_calibration(self.atlas.run_of(keyframe), camera.estimate)
            yield
        yield from rest

    def _sizes(self, solution: Solution) -> Array:
        return self.job.problem.sizes * (1.0 if solution.growth is None else solution.growth)

    @property
    def _S_map_snapshot(self) -> Array:
        return self._run.T_map_origin @ self._S_origin_snapshot
