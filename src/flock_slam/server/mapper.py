"""Takes keyframes through the server's stages, several agents' side by side."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TypeVar

from flock_slam.model.results import StageTimer
from flock_slam.model.settings import ServerSettings
from flock_slam.model.views import View
from flock_slam.server.backend.schedule import Schedule
from flock_slam.server.lockstep import FAULTS, Runner, Steps, together
from flock_slam.server.loop_closing.loop_closer import LoopCloser
from flock_slam.server.map.atlas import Atlas
from flock_slam.server.map.run import Run
from flock_slam.server.mapping.culling import (
    cull_behind_window,
    cull_if_redundant,
    forget_visit,
    keep_to_budget,
)
from flock_slam.server.mapping.insertion import inserting
from flock_slam.server.mapping.local_ba import adjusting_newest

_Result = TypeVar("_Result")


@dataclass(frozen=True)
class Mapper:
    """A message is on file by now, so to stop at it would be to stop at every restart too. What
    cannot be mapped is only warned of."""

    atlas: Atlas
    loop_closer: LoopCloser
    schedule: Schedule
    settings: ServerSettings
    timer: StageTimer
    runner: Runner
    warn: Callable[[str], None]

    def take(self, insertions: Sequence[tuple[str, Steps[list[Run]]]]) -> None:
        """Each is an agent's name, and the steps that insert a keyframe and give its runs."""
        with self.timer("association"):
            rigs = [runs for _, runs in self._all(insertions)]
            self.schedule.rematch_some(keyframes=len(rigs))
        with self.timer("local BA"):
            self._all([(runs[0].agent, adjusting_newest(self.atlas, runs[0])) for runs in rigs])
        with self.timer("places"):
            views = [(run.agent, run.keyframes[-1]) for runs in rigs for run in runs]
            self._all([(agent, self._recognising(keyframe)) for agent, keyframe in views])
        with self.timer("culling"):
            self._cull([runs[0] for runs in rigs])

    def inserting(self, runs: list[Run], views: list[View]) -> Steps[list[Run]]:
        for run, view in zip(runs, views, strict=True):
            yield from inserting(self.atlas, run, view.keyframe, self.settings.rematch, view.depths)
        return runs

    def take_image(self, keyframe: int, jpeg: bytes) -> None:
        self.atlas.add_image(keyframe, jpeg)
        try:
            with self.timer("places"):
                self.schedule.note(self.loop_closer.consider_image(keyframe))
        except FAULTS as fault:
            self._complain("an image", self.atlas.run_of(keyframe).agent, fault)

    def _recognising(self, keyframe: int) -> Steps[None]:
        self.schedule.note((yield from self.loop_closer.considering(keyframe)))

    def _cull(self, runs: list[Run]) -> None:
        atlas, pinned, settings = self.atlas, self.schedule.pinned, self.settings
        spared = self.loop_closer.keyframes_in_use() | set(range(pinned))
        spared |= {atlas.lead_of(x.keyframes[end]) for x in atlas.runs if x.lead for end in (0, -1)}
        for run in runs:
            try:
                if settings.cull:
                    cull_behind_window(atlas, run, spared)
                    for keyframe in self.loop_closer.release() if run is runs[-1] else ():
                        if keyframe not in spared:
                            cull_if_redundant(atlas, keyframe)
                    if pinned:
                        forget_visit(atlas, run, spared)
                if settings.keyframe_budget:
                    keep_to_budget(atlas, settings.keyframe_budget, spared)
            except FAULTS as fault:
                self._complain("a keyframe", run.agent, fault)
        atlas.tidy()

    def _all(self, works: Sequence[tuple[str, Steps[_Result]]]) -> list[tuple[str, _Result]]:
        """The results of those that did not fail."""
        done = []
        for (agent, _), result in zip(
            works, together([w for _, w in works], self.runner), strict=True
        ):
            if isinstance(result, FAULTS):
                self._complain("a keyframe", agent, result)
            else:
                done.append((agent, result))
        return done

    def _complain(self, what: str, agent: str, fault: Exception) -> None:
        self.warn(f"{what} of {agent} could not be mapped: {fault!r}")
