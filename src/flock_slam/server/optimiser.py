"""What the worker process does: pose graph, then global bundle adjustment. A pure function."""

from dataclasses import dataclass, field, replace

import numpy as np

from flock_slam.geometry.alignment import align_upright
from flock_slam.geometry.arrays import Array
from flock_slam.geometry.lie import inverse
from flock_slam.geometry.similarity import align_frames, rigid, scale_of, scaled, stretched
from flock_slam.model.calibration import DepthBias
from flock_slam.model.ranges import RangeResult
from flock_slam.ranging.fusion import Fused, FusionJob, run_job
from flock_slam.server.backend.global_ba import Adjusted, calibrate_and_adjust
from flock_slam.server.backend.pose_graph import Edge, corrected_frames
from flock_slam.server.backend.problem import Observations, Problem, States
from flock_slam.server.backend.self_calibration import Calibrated
from flock_slam.server.backend.vibration import accel_spectrum
from flock_slam.server.map.intrinsics import IntrinsicsCorrection
from flock_slam.server.ranges.factors import RangeFactors, RangeTask


@dataclass(frozen=True)
class Job:
    """A snapshot of one map. If there are `edges`, their pose graph is solved first.

    The first edges are the matches. `claims` gives, for each observation, the match that alone
    vouches for it, or -1. With no `iterations` it is a correction: the pose graph alone.
    """

    problem: Problem
    edges: tuple[Edge, ...]
    claims: Array
    iterations: int
    refine_mounts: bool = False
    ranges: RangeTask | None = None

    @property
    def observations(self) -> int:
        return len(self.problem.observations.xy)


@dataclass(frozen=True)
class Solution:
    """The job's keyframes, optimised; None if the solver failed, and `failure` then says why.

    What was learnt of each run is filed under the id of the run's first keyframe.
    """

    states: States | None
    failure: str = ""
    accel_spectra: dict[int, Array] = field(default_factory=dict)
    mounts: dict[int, Array] = field(default_factory=dict)  # T_imu_cam
    refuted: tuple[int, ...] = ()  # the matches that were left out
    growth: Array | None = None  # by keyframe: how much the map has been scaled around it
    lenses: dict[int, IntrinsicsCorrection] = field(default_factory=dict)
    ranges: RangeResult | None = None
    fused: Fused | None = None  # the answer to a `FusionJob`, which has no states
    cameras: dict[int, Calibrated] = field(default_factory=dict)
    depth_biases: dict[int, DepthBias] = field(default_factory=dict)


def solve(job: Job | FusionJob) -> Solution:
    """Optimise the snapshot, and lay it as nearly over the old one as gravity allows."""
    if isinstance(job, FusionJob):
        return Solution(None, fused=run_job(job))
    problem, refuted = job.problem, np.empty(0, np.int64)
    claims, corrected = job.claims, bool(job.edges)
    try:
        if job.edges:
            frames, believed = corrected_frames(problem, job.edges)
            refuted = np.flatnonzero(~believed)
            kept = ~np.isin(claims, refuted)
            problem, claims = _corrected(problem, frames, claims, kept), claims[kept]
        ranges = None if job.ranges is None else RangeFactors(job.ranges, job.problem, problem)
        if ranges is not None and ranges.frames is not None:
            problem, corrected = (
                _corrected(problem, ranges.frames, claims, np.ones(len(claims), bool)),
                True,
            )
        adjusted = Adjusted(problem.states, problem.states, {}, {}, {})
        if job.iterations:
            adjusted = calibrate_and_adjust(problem, job.iterations, corrected, ranges)
        states = adjusted.at_images
    except (RuntimeError, np.linalg.LinAlgError) as error:  # the first is how GTSAM reports any
        return Solution(None, " ".join(str(error).split())[:200])
    if not np.isfinite(states.T_map_imu).all():
        return Solution(None, "the result is not finite")
    T_old_new = overlay(job.problem.states.T_map_imu, states.T_map_imu, problem.inertial)
    if problem.fixed or (ranges is not None and ranges.surveyed):
        T_old_new = np.eye(4)
    velocity = states.velocity @ T_old_new[:3, :3].T
    states = States(T_old_new @ states.T_map_imu, velocity, states.bias)
    runs = {int(problem.keyframe_ids[links[0].a]): links for links in problem.chains()}
    cameras = {int(problem.keyframe_ids[k]): each for k, each in adjusted.cameras.items()}
    return Solution(
        states,
        accel_spectra={k: accel_spectrum(links, adjusted.states) for k, links in runs.items()},
        mounts={k: each.estimate.T_imu_cam for k, each in cameras.items() if job.refine_mounts},
        refuted=tuple(refuted.tolist()),
        growth=problem.sizes / job.problem.sizes,
        lenses={int(problem.keyframe_ids[k]): each for k, each in adjusted.intrinsics.items()},
        cameras=cameras,
        depth_biases={int(problem.keyframe_ids[k]): x for k, x in adjusted.depth_biases.items()},
        ranges=None if ranges is None else ranges.fit(T_old_new),
    )


def overlay(old: Array, new: Array, inertial: Array) -> Array:
    """The rigid `T_old_new` that best lays poses over old ones; upright if any is `inertial`."""
    return align_upright(old, new) if inertial.any() else align_frames(old, new, with_scale=False)


def _corrected(problem: Problem, frames: Array, claims: Array, kept: Array) -> Problem:
    """The problem in new frames, with the `kept` observations. Points follow first observers."""
    old, seen = problem.states, problem.observations
    frames = frames.copy()
    frames[problem.ties[:, 1]] = frames[problem.ties[:, 0]]
    sizes = np.where(problem.metric, 1.0, scale_of(frames))
    poses, growth = rigid(frames), (sizes / problem.sizes).tolist()
    moves = scaled(poses, np.array(growth)) @ inverse(old.T_map_imu)
    links = tuple(
        replace(
            link,
            T_a_b=stretched(link.T_a_b, growth[link.b]),
            sigmas=(link.sigmas[0], link.sigmas[1] * growth[link.b]),
        )
        for link in problem.links
    )
    velocity = np.einsum("kij,kj->ki", moves[:, :3, :3], old.velocity)
    own = np.flatnonzero(claims < 0)
    moves = moves[seen.keyframe[own[np.unique(seen.point[own], return_index=True)[1]]]]
    return replace(
        problem,
        states=States(poses, velocity, old.bias),
        links=links,
        sizes=sizes,
        positions=np.einsum("kij,kj->ki", moves[:, :3, :3], problem.positions) + moves[:, :3, 3],
        observations=Observations(*(column[kept] for column in vars(seen).values())),
    )
