"""Ranges in the worker: a pose-graph correction by them, and then factors in the adjustment."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.sparse import coo_matrix, triu

from flock_slam.geometry.arrays import Array
from flock_slam.geometry.lie import apply, inverse
from flock_slam.geometry.similarity import scaled
from flock_slam.model.ranges import RangeResult
from flock_slam.model.samples import NS_PER_S, Trajectory
from flock_slam.ranging import problem as ranging
from flock_slam.ranging.fusion import Fused, Guess, fuse
from flock_slam.ranging.odometry import step_covariances
from flock_slam.ranging.placement import fair_sample
from flock_slam.ranging.poses import brackets, poses_between, turned
from flock_slam.ranging.solver import RANGE_WIDTH
from flock_slam.ranging.warp import Warp
from flock_slam.server.backend.pose_graph import POSE_KEY
from flock_slam.server.backend.problem import Problem

_ANCHOR_KEY = ord("a") << 56
_HELD_SIGMAS = (0.002, 0.02)  # rad, m: of the pose between two keyframes that see the same points
_SHARED_POINTS = 15
_LOOP_NS = 5 * NS_PER_S  # keyframes of a run that are closer in time are joined by its path
_ADJUSTED = 0.3  # an inertial map drifts this much less than odometry does
_MOST_FACTORS = 3000
_ANCHOR_SIGMA_M = 3.0  # keeps one where the pose graph has it, in directions that no range fixes
_CORRECTED_SIGMAS = 3.0  # a map that is off by less is left for the adjustment to move


@dataclass(frozen=True)
class RangeTask:
    """A map's runs as tracks, with their ranges, and where the map has its `anchors`.

    `bodies` and `stamps_ns` give the track and stamp of each keyframe of the adjustment. A further
    camera's keyframe has no track, but -1.
    """

    problem: ranging.Problem
    anchors: Mapping[str, Array]
    surveyed: bool  # the anchors, not the first keyframe, set the map's frame
    bodies: Array
    stamps_ns: Array
    quick: bool


def held_covariance(size: float) -> Array:
    return np.diag(np.repeat([_HELD_SIGMAS[0], _HELD_SIGMAS[1] * size], 3) ** 2)


class RangeFactors:
    """`before` is the snapshot, and `problem` what its loops have made of it."""

    def __init__(self, task: RangeTask, before: Problem, problem: Problem) -> None:
        self._task, poses, tracks = task, problem.states.T_map_imu, []
        growth = problem.sizes / before.sizes
        for body, track in enumerate(task.problem.tracks):
            own = task.bodies == body
            ends = before.states.T_map_imu[own], poses[own], growth[own]
            track = replace(track, path=Warp.through(task.stamps_ns[own], *ends).path(track.path))
            if track.metric:
                track = replace(
                    track, covariances=_ADJUSTED**2 * step_covariances(track)[:, :6, :6]
                )
            tracks.append(track)
        same = Warp(np.zeros(1, np.int64), np.eye(4)[None], np.ones(1))
        looped = replace(task.problem, tracks=tracks, closures=_loops(task, problem))
        self._fused: Fused = fuse(looped, Guess([same] * len(tracks), task.anchors), task.quick)
        self.surveyed, self._anchors = task.surveyed, dict(self._fused.anchors)
        # The keyframes' frames as the ranges would have them, if that is far from where they are.
        frames = scaled(poses, problem.sizes)
        for body, warp in enumerate(self._fused.warps):
            own = task.bodies == body
            moved = warp.path(Trajectory(task.stamps_ns[own], poses[own])).poses
            frames[own] = scaled(moved, problem.sizes[own] * warp.scales_at(task.stamps_ns[own]))
        gap_m = np.linalg.norm(frames[:, :3, 3] - poses[:, :3, 3], axis=1).max()
        self.frames = (
            frames if gap_m > _CORRECTED_SIGMAS * np.median(self._fused.sigmas_m) else None
        )

    def add_to(self, graph: Any, values: Any) -> None:
        """Each range joins the keyframes nearest in time, less the bias that the graph found."""
        import gtsam

        fused, models, count = self._fused, gtsam.noiseModel, len(self._fused.warps)
        insert_point = getattr(values, "insertPoint3", values.insert)  # in 4.3, in 4.3a1
        for body, (name, known) in enumerate(fused.problem.anchors.items(), count):
            if name in self._anchors:
                noise = models.Isotropic.Sigma(3, _ANCHOR_SIGMA_M if known is None else 1e-3)
                insert_point(_ANCHOR_KEY + body, self._anchors[name])
                graph.add(gtsam.PriorFactorPoint3(_ANCHOR_KEY + body, self._anchors[name], noise))
        rows = fair_sample(fused.problem.spans.links, _MOST_FACTORS)
        spans, loss = fused.problem.spans[rows], models.mEstimator.Cauchy.Create(RANGE_WIDTH)
        keys, levers, radios, origins = self._ends(spans)
        for row, i in enumerate(rows.tolist()):
            a, b = np.argsort(spans.bodies[row]).tolist()  # an anchor comes second
            if spans.bodies[row, a] >= count:
                continue
            # GTSAM's factor has a lever at one end only; the other's is taken off the range.
            gaps = np.linalg.norm(radios[row, a] - [radios[row, b], origins[row, b]], axis=1)
            metres = spans.metres[row] - fused.biases_m[i] - gaps[0] + gaps[1]
            robust = models.Robust.Create(loss, models.Isotropic.Sigma(1, fused.sigmas_m[i]))
            to_anchor = spans.bodies[row, b] >= count
            kind = "RangeFactorWithTransform" + ("3D" if to_anchor else "Pose3")
            lever = gtsam.Pose3(gtsam.Rot3(), levers[row, a])
            graph.add(getattr(gtsam, kind)(*keys[row, [a, b]].tolist(), metres, robust, lever))

    def note(self, values: Any) -> None:
        for body, name in enumerate(self._fused.problem.anchors, len(self._fused.warps)):
            if name in self._anchors and self._fused.problem.anchors[name] is None:
                self._anchors[name] = values.atPoint3(_ANCHOR_KEY + body)

    def fit(self, T_old_new: Array) -> RangeResult:
        anchors = {name: (0, apply(T_old_new, p)) for name, p in self._anchors.items()}
        return replace(self._fused.summary(), anchors=anchors)

    def _ends(self, spans: ranging.Spans) -> tuple[Array, Array, Array, Array]:
        """Of each end: a key, the radio in that frame, and both of them in the map."""
        task, fused = self._task, self._fused
        keys = np.uint64(_ANCHOR_KEY) + spans.bodies.astype(np.uint64)
        places = [self._anchors.get(name, np.zeros(3)) for name in fused.problem.anchors]
        radios = np.array([*np.zeros((len(fused.warps), 3)), *places])[spans.bodies]
        levers, origins = np.zeros_like(radios), radios.copy()
        for body, path in enumerate(fused.paths):
            own, keyframes = spans.bodies == body, np.flatnonzero(task.bodies == body)
            before, after, share = brackets(task.stamps_ns[keyframes], spans.stamps_ns[own])
            nearest = keyframes[np.where(share > 0.5, after, before)]
            T_map_imu = poses_between(path, task.stamps_ns[nearest])
            T_map_then = poses_between(path, spans.stamps_ns[own])
            radios[own] = T_map_then[:, :3, 3] + turned(T_map_then[:, :3, :3], spans.levers[own])
            keys[own], origins[own] = POSE_KEY + nearest, T_map_imu[:, :3, 3]
            levers[own] = turned(inverse(T_map_imu)[:, :3, :3], radios[own] - origins[own])
        return keys, levers, radios, origins


def _loops(task: RangeTask, problem: Problem) -> list[ranging.Closure]:
    """For each keyframe, the later one of another pass that sees most of its points."""
    seen, poses = problem.observations, problem.states.T_map_imu
    shape = len(poses), len(problem.positions)
    leads = np.arange(len(poses))
    leads[problem.ties[:, 1]] = problem.ties[:, 0]
    sees = coo_matrix((np.ones(len(seen.point)), (leads[seen.keyframe], seen.point)), shape).tocsr()
    shared = triu(sees @ sees.T, 1).tocoo()
    a, b = shared.row, shared.col
    apart = (task.bodies[a] != task.bodies[b]) | (task.stamps_ns[b] - task.stamps_ns[a] > _LOOP_NS)
    rows = np.flatnonzero(apart & (shared.data >= _SHARED_POINTS))
    rows = rows[np.argsort(-shared.data[rows], kind="stable")]
    loops = []
    for row in rows[np.unique(a[rows], return_index=True)[1]]:
        ends = (int(each[k]) for k in (a[row], b[row]) for each in (task.bodies, task.stamps_ns))
        body, stamp_ns, other, other_ns = ends
        T_a_b, size = inverse(poses[a[row]]) @ poses[b[row]], float(problem.sizes[a[row]])
        loops.append(
            ranging.Closure(body, stamp_ns, other, other_ns, T_a_b, held_covariance(size), 1.0)
        )
    return loops
