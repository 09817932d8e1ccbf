"""Cuts a large problem into parts of a few runs each, whose cameras are refined one part at a time.

A calibration's covariance needs a direct solve, whose cost grows with the cube of a dense map.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from flock_slam.geometry.arrays import Array, rows_in
from flock_slam.server.backend.problem import Observations, Problem, States

WHOLE_KEYFRAMES = 250  # a map up to this size is refined as one


def calibration_parts(problem: Problem) -> Iterator[tuple[Array, Problem]]:
    """The keyframes' indices and the problem of each rig with something to refine, or else the
    problem itself if it is small."""
    every, rigs = np.arange(len(problem.runs)), problem.runs.copy()
    rigs[problem.ties[:, 1]] = rigs[problem.ties[:, 0]]
    firsts = [x.rows[0] for x in problem.cameras] + [x.rows[0] for x in problem.depths]
    wanted = set(rigs[firsts].tolist())
    if wanted and (len(every) <= WHOLE_KEYFRAMES or (rigs == rigs[0]).all()):
        yield every, problem
        return
    for rig in sorted(wanted):
        yield every[rigs == rig], _part(problem, every[rigs == rig])


def with_part(problem: Problem, rows: Array, part: Problem) -> Problem:
    """The problem with the extrinsics and corrected observations of the part on those `rows`."""
    seen, T_imu_cam = problem.observations, problem.T_imu_cam.copy()
    own, xy, depth = _observations_in(problem, rows), seen.xy.copy(), seen.depth.copy()
    T_imu_cam[rows], xy[own], depth[own] = (
        part.T_imu_cam,
        part.observations.xy,
        part.observations.depth,
    )
    return replace(problem, T_imu_cam=T_imu_cam, observations=replace(seen, xy=xy, depth=depth))


def _observations_in(problem: Problem, rows: Array) -> Array:
    inside = np.zeros(len(problem.runs), bool)
    inside[rows] = True
    return np.flatnonzero(inside[problem.observations.keyframe])


def _part(problem: Problem, rows: Array) -> Problem:
    new, own = rows_in(rows, np.arange(len(problem.runs))), _observations_in(problem, rows)
    seen = Observations(*(column[own] for column in vars(problem.observations).values()))
    points, point_rows = np.unique(seen.point, return_inverse=True)
    links = (each for each in problem.links if new[each.a] >= 0)
    return Problem(
        problem.keyframe_ids[rows],
        States(*(each[rows] for each in vars(problem.states).values())),
        problem.T_imu_cam[rows],
        tuple(replace(each, a=int(new[each.a]), b=int(new[each.b])) for each in links),
        problem.positions[points],
        replace(seen, keyframe=new[seen.keyframe], point=point_rows),
        problem.inertial[rows],
        problem.sizes[rows],
        {},
        cameras=tuple(replace(x, rows=new[x.rows]) for x in problem.cameras if new[x.rows[0]] >= 0),
        depths=tuple(replace(x, rows=new[x.rows]) for x in problem.depths if new[x.rows[0]] >= 0),
        ties=new[problem.ties[new[problem.ties[:, 0]] >= 0]],
        runs=problem.runs[rows],
        metric=problem.metric[rows],
    )
