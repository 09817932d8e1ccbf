"""A server fed with recorded streams, on the clock that `flock-slam run` keeps, and its meters."""

import os
import time
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from measure import peak_mb
from streams import Stream

from flock_slam.geometry.arrays import Array
from flock_slam.geometry.lie import angle_of, inverse
from flock_slam.model.results import Junction, MapResult
from flock_slam.model.samples import NS_PER_S, Trajectory
from flock_slam.model.settings import ServerSettings
from flock_slam.replay.server_driver import ServerDriver
from flock_slam.report.scores import ate
from flock_slam.runtime.pool import Pool
from flock_slam.runtime.runs import joined

_TICK_NS = 50_000_000  # between keyframes, feedback and solutions still move
# Between the two keyframes of a merge. A right one errs by centimetres, a wrong one by metres.
_WRONG_M, _WRONG_RAD = 1.0, 0.2


class _MeteredPool(Pool):
    """`tasks_s` is the CPU time of all that may run in parallel, on whichever thread it did."""

    tasks_s = began_last_s = 0.0

    def run(self, tasks: Sequence[Any]) -> list[Any]:
        before_s = time.thread_time() + self.mapping_s
        results = super().run(tasks)
        self.tasks_s += time.thread_time() + self.mapping_s - before_s
        return results

    def submit(self, job: object, urgent: bool = False, detached: bool = False) -> Any:
        self.began_last_s = self.jobs_s
        return super().submit(job, urgent, detached)


@dataclass(frozen=True)
class Served:
    """`ate_m` is None unless all flights ended in one map. All times are CPU seconds."""

    result: MapResult
    ate_m: float | None
    stage_s: dict[str, float]
    last_job_s: float
    closing_s: float  # all that follows the last keyframe
    longest_turn: tuple[float, str]  # while agents flew, with the stage that took most of it
    memory_mb: float | None  # of this process and the worker
    warnings: list[str]
    serial_s: float  # of the main thread in flight, without what other threads could do

    @property
    def maps(self) -> int:
        return len(self.result.map_ids)

    @property
    def keyframes(self) -> int:
        return kept(self.result)


class Station:
    """A turn takes the keyframes of 50 ms, solutions and snapshots, and then gives feedback."""

    def __init__(self, settings: ServerSettings, workers: int = 1, **options: Any) -> None:
        self.pool = _MeteredPool(workers)
        self.server_driver = ServerDriver(settings, self.pool, **options)
        self.now_ns = 0
        self._truths: dict[str, Trajectory] = {}
        self._longest_turn = (0.0, "")

    def __enter__(self) -> "Station":
        return self

    def __exit__(self, *_: object) -> None:
        self.pool.close()

    def fly(self, streams: Sequence[Stream], stop: Callable[[], object] = lambda: False) -> None:
        """Play the streams together, from now. `stop` is asked after each keyframe."""
        self._truths |= {stream.name: stream.truth for stream in streams}
        began_ns = self.now_ns
        for sent_ns, packet in sorted((p for s in streams for p in s.packets), key=lambda p: p[0]):
            while self.now_ns + _TICK_NS < began_ns + sent_ns:
                self._turn([], self.now_ns + _TICK_NS)
            self._turn([packet], began_ns + sent_ns)
            if stop():
                return

    def conclude(self) -> Served:
        before_s = sum(self.server_driver.stage_s().values())
        serial_s = before_s - self.pool.jobs_s - self.pool.tasks_s
        result = self.server_driver.conclude()
        stage_s, error = self.server_driver.stage_s(), None
        if len(result.map_ids) == 1:
            error = ate([(path_of(result, name), truth) for name, truth in self._truths.items()])
        return Served(
            result,
            error and error.ate_m,
            stage_s,
            self.pool.jobs_s - self.pool.began_last_s,
            sum(stage_s.values()) - before_s,
            self._longest_turn,
            peak_mb(os.getpid()),
            self.server_driver.warnings(),
            serial_s,
        )

    def _turn(self, packets: list[bytes], now_ns: int) -> None:
        self.now_ns, before = now_ns, Counter(self.server_driver.watch.seconds)
        self.server_driver.exchange(packets, now_ns)
        spent = Counter(self.server_driver.watch.seconds) - before
        if spent.total() > self._longest_turn[0]:
            self._longest_turn = (spent.total(), spent.most_common(1)[0][0])


def serve(streams: Sequence[Stream], settings: ServerSettings, save: Path | None = None) -> Served:
    with Station(settings) as station:
        station.fly(streams)
        served = station.conclude()
        if save is not None:
            station.server_driver.store.write(save)
        return served


@dataclass(frozen=True)
class Merges:
    """Every merge that was ever made. `wrong` counts those that were undone, too."""

    made: int
    wrong: int
    first_s: float | None
    served: Served


def judged(
    streams: Sequence[Stream], settings: ServerSettings, worlds: Mapping[str, str] | None = None
) -> Merges:
    """Hold each merge against truth as it happens. Agents in different `worlds` share no place."""
    truths, world = {stream.name: stream.truth for stream in streams}, (worlds or {}).get
    right: dict[tuple[str, int, str, int], bool] = {}
    times_ns = []
    with Station(settings) as station:

        def judge(result: MapResult) -> None:
            for merge in result.merges:
                if _key(merge) not in right:
                    same_world = world(merge.agent) == world(merge.other_agent)
                    right[_key(merge)] = same_world and fits_truth(merge, result, truths)
                    times_ns.append(station.now_ns)

        station.fly(streams, lambda: judge(station.server_driver.glance()))
        served = station.conclude()
        judge(served.result)
    lasting = set(map(_key, served.result.merges))
    wrong = sum(not (is_right and key in lasting) for key, is_right in right.items())
    return Merges(len(right), wrong, times_ns[0] / NS_PER_S if times_ns else None, served)


def fits_truth(merge: Junction, result: MapResult, truths: Mapping[str, Trajectory]) -> bool:
    """Whether the map has the merge's two keyframes placed to each other as they truly were."""
    mapped, true = [], []
    for agent, stamp_ns in (
        (merge.agent, merge.stamp_ns),
        (merge.other_agent, merge.other_stamp_ns),
    ):
        runs = [run for run in result.trajectories if run.agent == agent]
        path = joined([each for run in runs for each in (run.keyframes, run.culled)])
        mapped.append(pose_near(path, stamp_ns))
        true.append(pose_near(truths[agent], stamp_ns))
    error = inverse(inverse(true[1]) @ true[0]) @ inverse(mapped[1]) @ mapped[0]
    return bool(np.linalg.norm(error[:3, 3]) < _WRONG_M and angle_of(error) < _WRONG_RAD)


def pose_near(path: Trajectory, stamp_ns: int) -> Array:
    return path.poses[np.abs(path.stamps_ns - stamp_ns).argmin()]


def path_of(result: MapResult, agent: str) -> Trajectory:
    return joined([run.frames for run in result.trajectories if run.agent == agent])


def kept(result: MapResult) -> int:
    return sum(len(run.keyframes) for run in result.trajectories)


def _key(merge: Junction) -> tuple[str, int, str, int]:
    return merge.agent, merge.stamp_ns, merge.other_agent, merge.other_stamp_ns
