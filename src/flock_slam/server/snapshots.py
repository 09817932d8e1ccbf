"""Cuts a job from a map, and carries its solution back to a map that has grown meanwhile."""

import numpy as np

from flock_slam.geometry.arrays import Array, rows_in
from flock_slam.geometry.similarity import inverse_similarity, scale_of, scaled
from flock_slam.server.association import ADMITTED_ERROR
from flock_slam.server.atlas import Atlas, strongest
from flock_slam.server.fusion import fuse_points
from flock_slam.server.graph import NONE, current_ids, sightings_of
from flock_slam.server.local_ba import adjust_newest
from flock_slam.server.optimiser import Job
from flock_slam.server.places import Match
from flock_slam.server.points import refit
from flock_slam.server.pose_graph import Edge
from flock_slam.server.problem import Problem, States, problem_of

_KEPT_ERROR = 3.5  # standard deviations, after a global adjustment
_ESSENTIAL_EDGES = 4  # for each keyframe, besides those along its run
_ESSENTIAL_SHARED = 40


def cut_job(
    atlas: Atlas,
    map_id: int,
    matches: list[Match],
    points_each: int,
    iterations: int,
    in_flight: bool,
) -> Job:
    """A job for a map, with about `points_each` sightings a keyframe.

    In the job, but not yet in the map, each of `matches` is an edge and a set of sightings.
    """
    chains = [atlas.living(run) for run in atlas.runs if run.map_id == map_id]
    none = np.empty(0, np.int64)
    claimed = np.concatenate([none, *(match.features(atlas) for match in matches)])
    claimed_points = current_ids(
        atlas.graph, np.concatenate([none, *(match.points for match in matches)])
    )
    claims = np.repeat(np.arange(len(matches)), [len(match.points) for match in matches])
    new = (claimed_points != NONE) & (atlas.features.point[claimed] != claimed_points)
    points = np.union1d(
        _best_points(atlas, np.concatenate(chains), points_each),
        claimed_points[claimed_points != NONE],
    )
    features, owners = sightings_of(atlas.graph, points)
    shown = np.concatenate([points[owners], claimed_points[new]])
    order = np.argsort(shown, kind="stable")
    problem = problem_of(
        atlas, chains, np.concatenate([features, claimed[new]])[order], shown[order], in_flight
    )
    claims = np.concatenate([np.full(len(features), -1), claims[new]])[order]
    return Job(problem, _edges(atlas, problem, matches) if matches else (), claims, iterations)


def carry_back(
    atlas: Atlas, ids: Array, states: States, matches: list[Match], growth: Array | None = None
) -> None:
    """Give keyframes `ids` their optimised states, and move all else in their map along.

    `growth` is by how much the map has been scaled around each of them.
    """
    table, map_id = atlas.keyframes, atlas.run_of(ids[0]).map_id
    runs, every = [run for run in atlas.runs if run.map_id == map_id], np.arange(len(table))
    back = inverse_similarity(atlas.frames(every))
    living = table.alive[ids]  # one that was culled meanwhile goes with its anchor
    sizes = table.size[ids] * (1.0 if growth is None else growth)
    moves = scaled(states.T_map_imu, sizes) @ back[ids]
    for run in runs:
        last = np.flatnonzero(table.run[ids] == run.index)[-1]
        newer = np.array([k for k in run.keyframes if k > ids[last] and table.alive[k]], np.int64)
        atlas.move_keyframes(newer, moves[last])
        table.bias[[k for k in run.keyframes if k > ids[last]]] = states.bias[last]
    atlas.grow(ids[living], scale_of(moves[living]))
    atlas.set_poses(ids[living], states.T_map_imu[living])
    table.velocity[ids[living]], table.bias[ids] = states.velocity[living], states.bias

    moves = atlas.frames(every) @ back
    culled = np.flatnonzero((atlas.maps_of_keyframes() == map_id) & (table.anchor != NONE))
    atlas.move_keyframes(culled, moves[table.anchor[culled]])

    points = atlas.points_in(map_id)
    moves = moves[atlas.features.keyframe[atlas.points.first[points]]]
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
    """The matches, then the essential graph that must bend to them."""
    ids, frames = problem.keyframe_ids, atlas.frames(problem.keyframe_ids)
    back = inverse_similarity(frames)
    pairs = {(link.a, link.b) for link in problem.links}
    for a, keyframe in enumerate(ids):
        shared = atlas.covisibility(keyframe)[ids[:a]]
        pairs |= {(int(b), a) for b in strongest(shared, _ESSENTIAL_EDGES, _ESSENTIAL_SHARED)}
    edges = []
    for match in matches:
        a, b = rows_in(ids, np.array([match.candidate, match.query])).tolist()
        edges.append(Edge(a, b, match.T_candidate_query, is_match=True))
    return (*edges, *(Edge(a, b, back[a] @ frames[b]) for a, b in sorted(pairs)))
