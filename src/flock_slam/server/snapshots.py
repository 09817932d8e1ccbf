"""Cuts a job from a map, and carries its solution back to a map that has grown meanwhile."""

import numpy as np

from flock_slam.geometry.arrays import Array, rows_in
from flock_slam.geometry.lie import inverse
from flock_slam.server.association import ADMITTED_ERROR
from flock_slam.server.atlas import Atlas, strongest
from flock_slam.server.fusion import fuse_points
from flock_slam.server.graph import NONE, current_ids, sightings_of
from flock_slam.server.local_ba import adjust_newest
from flock_slam.server.optimiser import Edge, Job
from flock_slam.server.places import Match
from flock_slam.server.points import refit
from flock_slam.server.problem import Problem, States, problem_of

_KEPT_ERROR = 3.5  # standard deviations, after a global adjustment
_ESSENTIAL_EDGES = 4  # for each keyframe, besides those along its run
_ESSENTIAL_SHARED = 40


def cut_job(
    atlas: Atlas, map_id: int, matches: list[Match], points_each: int, iterations: int
) -> Job:
    """A job for a map, with about `points_each` sightings a keyframe.

    In the job, but not yet in the map, each of `matches` is an edge and its points are fused.
    """
    chains = [atlas.living(run) for run in atlas.runs if run.map_id == map_id]
    alias = np.arange(len(atlas.points))
    chosen = [_best_points(atlas, np.concatenate(chains), points_each)]
    extra_features, extra_points = [], []
    for match in matches:
        points = current_ids(atlas.graph, match.points)
        features, points = match.features[points != NONE], points[points != NONE]
        twins = atlas.features.point[features]
        alias[twins[twins != NONE]] = alias[points[twins != NONE]]
        chosen += [points, twins[twins != NONE]]
        extra_features.append(features[twins == NONE])
        extra_points.append(points[twins == NONE])
    points = np.unique(np.concatenate(chosen))
    features, owners = sightings_of(atlas.graph, points)
    shown = alias[np.concatenate([points[owners], *extra_points])]
    problem = problem_of(atlas, chains, np.concatenate([features, *extra_features]), shown)
    return Job(problem, _edges(atlas, problem, matches) if matches else (), iterations)


def carry_back(atlas: Atlas, ids: Array, states: States, matches: list[Match]) -> None:
    """Give keyframes `ids` their optimised states, and move all else in their map along."""
    table, map_id = atlas.keyframes, atlas.run_of(ids[0]).map_id
    runs, before = [run for run in atlas.runs if run.map_id == map_id], table.T_map_imu.copy()
    for run in runs:
        last = np.flatnonzero(table.run[ids] == run.index)[-1]
        newer = np.array([k for k in run.keyframes if k > ids[last]], np.int64)
        atlas.move_keyframes(newer, states.T_map_imu[last] @ inverse(before[ids[last]]))
        table.bias[newer] = states.bias[last]
    atlas.set_poses(ids, states.T_map_imu)
    table.velocity[ids], table.bias[ids] = states.velocity, states.bias

    points = atlas.points_in(map_id)
    moves = (table.T_map_imu @ inverse(before))[atlas.features.keyframe[atlas.points.first[points]]]
    positions = atlas.points.position
    positions[points] = (
        np.einsum("nij,nj->ni", moves[:, :3, :3], positions[points]) + moves[:, :3, 3]
    )
    grown = [run for run in runs if run.keyframes[-1] > ids[-1]]
    # Keyframes that came since the snapshot have not been adjusted to it: don't judge by them yet.
    refit(atlas.graph, points, atlas.points.spread, 2 * ADMITTED_ERROR if grown else _KEPT_ERROR)
    for match in matches:
        fuse_points(atlas, match)
    for run in grown:
        adjust_newest(atlas, run)


def _best_points(atlas: Atlas, keyframes: Array, each: int) -> Array:
    """Points until every keyframe sees `each` of them, preferring those with most sightings."""
    chosen = np.zeros(len(atlas.points), bool)
    for keyframe in keyframes:
        points = atlas.well_placed(atlas.points_of([keyframe]), 3)
        lacking, rest = each - int(chosen[points].sum()), points[~chosen[points]]
        # Every keyframe adds a few, or a run could coast on old points and never tie to new ones.
        chosen[rest[strongest(atlas.points.sightings[rest], max(lacking, each // 20), 0)]] = True
    return np.flatnonzero(chosen)


def _edges(atlas: Atlas, problem: Problem, matches: list[Match]) -> tuple[Edge, ...]:
    """The essential graph as it stands, and the matches that it must bend to."""
    ids, poses = problem.keyframe_ids, problem.states.T_map_imu
    pairs = {(link.a, link.b) for link in problem.links}
    for a, keyframe in enumerate(ids):
        shared = atlas.covisibility(keyframe)[ids[:a]]
        pairs |= {(int(b), a) for b in strongest(shared, _ESSENTIAL_EDGES, _ESSENTIAL_SHARED)}
    edges = [Edge(a, b, inverse(poses[a]) @ poses[b]) for a, b in sorted(pairs)]
    for match in matches:
        a, b = rows_in(ids, np.array([match.candidate, match.query])).tolist()
        edges.append(Edge(a, b, match.T_candidate_query))
    return tuple(edges)
