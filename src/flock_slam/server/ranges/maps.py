"""Ranges among the server's maps: they merge maps, give them scale, and join their adjustments."""

from dataclasses import dataclass, field, replace
from itertools import pairwise

import numpy as np

from flock_slam.geometry.alignment import align_points, align_upright
from flock_slam.geometry.arrays import Array, rows_in
from flock_slam.geometry.lie import apply, inverse
from flock_slam.geometry.similarity import inverse_similarity, rigid, scaled
from flock_slam.model.ranges import Radios, RangeResult
from flock_slam.model.samples import NS_PER_S, Trajectory
from flock_slam.ranging.fusion import Fused, FusionJob
from flock_slam.ranging.ledger import Ledger
from flock_slam.ranging.problem import Closure as Match
from flock_slam.ranging.problem import Problem, Track, problem_of
from flock_slam.ranging.station import SEARCH, has_grown
from flock_slam.server.loop_closing.loop_closer import Closure
from flock_slam.server.map.atlas import Atlas
from flock_slam.server.map.run import Run
from flock_slam.server.ranges.factors import RangeTask, held_covariance

_SURVEYED = 3  # fewer anchors do not make a frame, and are estimated like any other


@dataclass
class _Known:
    """What ranges have told of a run's map, in the frame in which that run began."""

    anchors: dict[str, Array] = field(default_factory=dict)
    surveyed_origin: Array | None = (
        None  # its `T_map_origin`, when the map's frame was the anchors'
    )


class RangeMaps:
    def __init__(self, atlas: Atlas, ledger: Ledger, radios: Radios) -> None:
        self._atlas, self._ledger, self._radios = atlas, ledger, radios
        self._known: dict[int, _Known] = {}  # by run
        self._shapes: dict[int, int] = {}  # of the maps, when they were last looked at
        self._searched_s, self._open, self._last_is_due = 0.0, True, False
        self._search: Fused | None = None
        self._fits: dict[int, RangeResult] = {}  # by map

    @property
    def has_tried(self) -> bool:
        return self._searched_s > 0.0

    @property
    def _runs(self) -> list[Run]:
        """The bodies of a fusion, in its order. A further camera's run is none."""
        return [run for run in self._atlas.runs if not run.lead]

    def _body(self, run: Run) -> int:
        return self._runs.index(run)

    def request_last(self) -> None:
        self._last_is_due = True

    def next_search(self) -> FusionJob | None:
        """A fusion of all maps as they stand, while any has yet to find its place."""
        atlas, runs = self._atlas, self._runs
        if not (runs and self._ledger.has_ranges):
            return None
        stamps_ns = atlas.keyframes.stamp_ns
        flown_s = (
            sum(stamps_ns[r.keyframes[-1]] - stamps_ns[r.keyframes[0]] for r in runs) / NS_PER_S
        )
        last, self._last_is_due = self._last_is_due, False
        unsettled = self._open or self._shapes != self._present_shapes()
        if not (unsettled and (last or has_grown(flown_s, self._searched_s, len(runs), SEARCH))):
            return None
        self._searched_s, self._shapes = flown_s, self._present_shapes()
        problem = self._problem(runs, self._radios, [atlas.is_metric(run.map_id) for run in runs])
        if not len(problem.spans):
            return None
        return FusionJob(replace(problem, closures=self._ties(problem)), None, quick=True)

    def finish_search(self, fused: Fused) -> tuple[list[Closure], list[int]]:
        """Move every map whose pose the ranges settle. Returns the merges, and the maps changed."""
        atlas, runs = self._atlas, self._runs[: len(fused.warps)]
        if any(atlas.shapes[map_id] != shape for map_id, shape in self._shapes.items()):
            return [], []
        self._search, merges, changed = fused, [], []
        self._open = not all(each.settled for each in fused.certainties)
        for label in dict.fromkeys(fused.maps[: len(runs)]):
            own = [run for run in runs if fused.maps[self._body(run)] == label]
            # All is judged from the first level map, unless from the anchors.
            first = max(own, key=lambda run: atlas.is_level(run.map_id))
            surveyed = fused.is_surveyed(self._body(first))
            sure = [run for run in own if fused.certainties[self._body(run)].settled]
            if sure and (surveyed or first in sure):
                changed.append(min(run.map_id for run in sure))
                merges += self._join(fused, sure, None if surveyed else first.map_id)
        self._open |= len(atlas.map_ids) > 1
        self._shapes = self._present_shapes()
        return merges, changed

    def task(self, keyframe_ids: Array, quick: bool) -> RangeTask | None:
        """The ranges for an adjustment of those keyframes, if their map has been placed."""
        atlas, map_id = self._atlas, self._atlas.run_of(keyframe_ids[0]).map_id
        runs = [run for run in self._runs if run.map_id == map_id]
        if not any(run.index in self._known for run in runs):
            return None
        anchors, surveyed = self._anchors_in(map_id), self._is_surveyed(map_id)
        given = {name: self._radios.anchors[name] if surveyed else None for name in anchors}
        radios = replace(self._radios, anchors=given)
        problem = self._problem(runs, radios, [run.metric_odometry for run in runs])
        if not len(problem.spans):
            return None
        bodies = rows_in(np.array([run.index for run in runs]), atlas.keyframes.run[keyframe_ids])
        stamps_ns = atlas.keyframes.stamp_ns[keyframe_ids]
        return RangeTask(problem, anchors, surveyed, bodies, stamps_ns, quick)

    def finish_task(self, keyframe: int, fit: RangeResult) -> None:
        """Take what an adjustment of that keyframe's map made of its ranges."""
        run = self._atlas.run_of(keyframe)
        self._fits[run.map_id] = fit
        self._remember(run.map_id, {name: p for name, (_, p) in fit.anchors.items()})

    def result(self) -> RangeResult | None:
        if self._search is None:
            return None
        searched, map_ids = self._search.summary(), self._atlas.map_ids
        fits = [fit for map_id, fit in self._fits.items() if map_id in map_ids]
        links = {link.names: link for fit in (searched, *fits) for link in fit.links}
        anchors = {
            name: (map_id, position)
            for map_id in reversed(map_ids)
            for name, position in self._anchors_in(map_id).items()
        }
        return RangeResult(tuple(links.values()), anchors, searched.doubts)

    def _present_shapes(self) -> dict[int, int]:
        return {map_id: self._atlas.shapes[map_id] for map_id in self._atlas.map_ids}

    def _problem(self, runs: list[Run], radios: Radios, metric: list[bool]) -> Problem:
        table, tracks = self._atlas.keyframes, []
        for run, is_metric in zip(runs, metric, strict=True):
            path = Trajectory(table.stamp_ns[run.keyframes], table.T_map_imu[run.keyframes])
            tracks.append(Track(run.agent, path, is_metric, self._atlas.is_level(run.map_id)))
        problem = problem_of(tracks, self._ledger.ranges, radios).without_silent_surveys()
        if sum(position is not None for position in problem.anchors.values()) < _SURVEYED:
            return replace(problem, anchors=dict.fromkeys(problem.anchors))
        return problem

    def _ties(self, problem: Problem) -> list[Match]:
        """What keeps the runs of each map together: their first keyframes, as they stand."""
        ties = []
        for map_id in self._atlas.map_ids:
            for a, b in pairwise(run for run in self._runs if run.map_id == map_id):
                here, there = (problem.tracks[self._body(run)].path for run in (a, b))
                ends = self._body(a), int(here.stamps_ns[0]), self._body(b), int(there.stamps_ns[0])
                size = float(self._atlas.keyframes.size[a.keyframes[0]])
                T_a_b = inverse(here.poses[0]) @ there.poses[0]
                ties.append(Match(*ends, T_a_b, held_covariance(size), 1.0))
        return ties

    def _join(self, fused: Fused, runs: list[Run], staying: int | None) -> list[Closure]:
        """Make one map of those of `runs`, in the frame of map `staying`, or else the fusion's."""
        atlas, paths, moves = self._atlas, fused.paths, {}
        for map_id in sorted({run.map_id for run in runs}):
            own = [self._body(run) for run in runs if run.map_id == map_id]
            old = np.concatenate([fused.problem.tracks[index].path.poses for index in own])
            new = np.concatenate([paths[index].poses for index in own])
            moves[map_id] = _laid_over(new, old, atlas.is_level(map_id), atlas.is_metric(map_id))
        back = np.eye(4) if staying is None else inverse(rigid(moves[staying]))
        survivor, merges = min(moves), []
        stays = self._is_surveyed(survivor) if staying is None else staying == survivor
        if not (stays and atlas.is_metric(survivor)):
            atlas.move_map(survivor, back @ moves[survivor])
        for map_id in sorted(moves)[1:]:
            a, b = (next(run for run in runs if run.map_id == each) for each in (map_id, survivor))
            merges.append(Closure(a.keyframes[-1], b.keyframes[-1]))
            atlas.merge(map_id, survivor, back @ moves[map_id])
        for run in runs:
            run.metric = True
            known = self._known.setdefault(run.index, _Known())
            known.surveyed_origin = run.T_map_origin.copy() if staying is None else None
        anchors = {
            name: apply(back, fused.anchors[name])
            for body, name in enumerate(fused.problem.anchors, len(fused.warps))
            if fused.maps[body] == fused.maps[self._body(runs[0])]
            and name in fused.anchors
            and "position" not in fused.certainties[body].unobservable
        }
        self._remember(survivor, anchors)
        return merges

    def _known_in(self, map_id: int) -> list[tuple[Run, _Known]]:
        pairs = ((self._atlas.runs[index], known) for index, known in self._known.items())
        return [(run, known) for run, known in pairs if run.map_id == map_id]

    def _remember(self, map_id: int, anchors: dict[str, Array]) -> None:
        for run, known in self._known_in(map_id):
            S_origin_map = inverse_similarity(run.T_map_origin)
            known.anchors = {name: apply(S_origin_map, p) for name, p in anchors.items()}

    def _anchors_in(self, map_id: int) -> dict[str, Array]:
        return {
            name: apply(run.T_map_origin, position)
            for run, known in self._known_in(map_id)
            for name, position in known.anchors.items()
        }

    def _is_surveyed(self, map_id: int) -> bool:
        return any(
            known.surveyed_origin is not None
            and np.allclose(known.surveyed_origin, run.T_map_origin)
            for run, known in self._known_in(map_id)
        )


def _laid_over(new: Array, old: Array, level: bool, metric: bool) -> Array:
    """The `S_new_old` between two versions of poses (N, 4, 4). Their axes count as points too."""
    if level:
        return align_upright(new, old)
    scale = 1.0 if metric else align_points(new[:, :3, 3], old[:, :3, 3], with_scale=True)[1]
    corners = np.vstack([np.zeros(3), np.eye(3)])
    points_new, points_old = (
        (each[:, None, :3, 3] * by + corners @ np.swapaxes(each[:, :3, :3], 1, 2)).reshape(-1, 3)
        for each, by in ((new, 1.0), (old, scale))
    )
    return scaled(align_points(points_new, points_old)[0], scale)
