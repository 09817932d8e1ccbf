"""What the worker process does: pose graph, then global bundle adjustment. A pure function."""

from dataclasses import dataclass, field, replace

import numpy as np

from flock_slam.geometry.alignment import align_upright
from flock_slam.geometry.arrays import Array
from flock_slam.geometry.lie import inverse
from flock_slam.server.global_ba import adjust
from flock_slam.server.pose_graph import Edge, solve_pose_graph
from flock_slam.server.problem import Problem, Sightings, States
from flock_slam.server.vibration import accel_spectrum


@dataclass(frozen=True)
class Job:
    """A snapshot of one map. If there are `edges`, their pose graph is solved first.

    The first edges are the matches. `claims` gives, for each sighting, the match that alone
    vouches for it, or -1.
    """

    problem: Problem
    edges: tuple[Edge, ...]
    claims: Array
    iterations: int
    refine_mounts: bool = False

    @property
    def observations(self) -> int:
        return len(self.problem.sightings.xy)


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


def solve(job: Job) -> Solution:
    """Optimise the snapshot, and lay it as nearly over the old one as yaw and shift allow."""
    problem, refuted = job.problem, np.empty(0, np.int64)
    try:
        if job.edges:
            poses, believed = solve_pose_graph(problem.states.T_map_imu, job.edges)
            refuted = np.flatnonzero(~believed)
            problem = _bent(problem, poses, job.claims, ~np.isin(job.claims, refuted))
        states, mounts = adjust(problem, job.iterations, bool(job.edges), job.refine_mounts)
    except RuntimeError as error:  # how GTSAM reports every failure
        return Solution(None, " ".join(str(error).split())[:200])
    if not np.isfinite(states.T_map_imu).all():
        return Solution(None, "the result is not finite")
    T_old_new = align_upright(job.problem.states.T_map_imu, states.T_map_imu)
    velocity = states.velocity @ T_old_new[:3, :3].T
    states = States(T_old_new @ states.T_map_imu, velocity, states.bias)
    runs = {int(problem.keyframe_ids[links[0].a]): links for links in problem.chains()}
    return Solution(
        states,
        accel_spectra={first: accel_spectrum(links, states) for first, links in runs.items()},
        mounts={first: mounts[links[0].a] for first, links in runs.items() if job.refine_mounts},
        refuted=tuple(refuted.tolist()),
    )


def _bent(problem: Problem, poses: Array, claims: Array, kept: Array) -> Problem:
    """The problem at new poses, with only the `kept` sightings. A point follows its first seer."""
    old, seen = problem.states, problem.sightings
    moves = poses @ inverse(old.T_map_imu)
    velocity = np.einsum("kij,kj->ki", moves[:, :3, :3], old.velocity)
    own = np.flatnonzero(claims < 0)
    moves = moves[seen.keyframe[own[np.unique(seen.point[own], return_index=True)[1]]]]
    return replace(
        problem,
        states=States(poses, velocity, old.bias),
        positions=np.einsum("kij,kj->ki", moves[:, :3, :3], problem.positions) + moves[:, :3, 3],
        sightings=Sightings(*(column[kept] for column in vars(seen).values())),
    )
