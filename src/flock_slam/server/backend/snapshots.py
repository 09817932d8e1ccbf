"""Cuts a job from a map, and carries its solution back to a map that has grown meanwhile."""

from dataclasses import replace

import numpy as np

from flock_slam.geometry.arrays import Array, rows_in
from flock_slam.geometry.similarity import inverse_similarity, scale_of, scaled
from flock_slam.server.backend.pose_graph import Edge
from flock_slam.server.backend.problem import Problem, States, problem_of
from flock_slam.server.loop_closing.match import Match
from flock_slam.server.loop_closing.merging import fuse_points
from flock_slam.server.map.atlas import Atlas, strongest
from flock_slam.server.map.observations import NONE, current_ids, observations_of
from flock_slam.server.mapping.association import ADMITTED_ERROR
from flock_slam.server.mapping.local_ba import adjust_newest
from flock_slam.server.optimiser import Job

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
    pinned: int = 0,
) -> Job:
    """A job for a map, with about `points_each` observations a keyframe.

    In the job, but not yet in the map, each of `matches` is an edge and a set of observations.
    Keyframes with ids below `pinned` are in it only as fixed observers.
    """
    chains = [atlas.living(run) for run in atlas.runs if run.map_id == map_id and not run.lead]
    chains = [
        ids[max(np.searchsorted(ids, pinned) - 1, 0) :] for ids in chains if ids[-1] >= pinned
    ]
    none = np.empty(0, np.int64)
    claimed = np.concatenate([none, *(match.features(atlas) for match in matches)])
    claimed_points = current_ids(
        atlas.graph, np.concatenate([none, *(match.points for match in matches)])
    )
    claims = np.repeat(np.arange(len(matches)), [len(match.points) for match in matches])
    new = (claimed_points != NONE) & (atlas.features.point[claimed] != claimed_points)
    keyframes = atlas.with_followers(np.concatenate(chains))
    points = np.union1d(
        _best_points(atlas, keyframes, points_each),
        claimed_points[claimed_points != NONE],
    )
    features, owners = observations_of(atlas.graph, points)
    shown = np.concatenate([points[owners], claimed_points[new]])
    order = np.argsort(shown, kind="stable")
    ends = [keyframe for match in matches for keyframe in (match.query, match.candidate)]
    observing = np.concatenate([features, claimed[new]])[order]
    problem = problem_of(atlas, chains, observing, shown[order], in_flight, [*ends, *keyframes])
    problem = replace(problem, fixed=int(np.searchsorted(problem.keyframe_ids, pinned)))
    claims = np.concatenate([np.full(len(features), -1), claims[new]])[order]
    return Job(problem, _edges(atlas, problem, matches) if matches else (), claims, iterations)


def carry_back(
    atlas: Atlas,
    ids: Array,
    states: States,
    matches: list[Match],
    growth: Array | None = None,
    pinned: int = 0,
) -> None:
    """Give keyframes `ids` their optimised states, and move all else in their map along.

    `growth` is by how much the map has been scaled around each of them.
    """
    table, map_id = atlas.keyframes, atlas.run_of(ids[0]).map_id
    runs = [run for run in atlas.runs if run.map_id == map_id and not run.lead]
    runs = [run for run in runs if run.keyframes[-1] >= pinned]
    back = inverse_similarity(atlas.frames(every := np.arange(len(table))))
    living = table.alive[ids]  # one that was culled meanwhile goes with its anchor
    sizes = table.size[ids] * (1.0 if growth is None else growth)
    moves = scaled(states.T_map_imu, sizes) @ back[ids]
    for run in runs:
        last = np.flatnonzero(table.run[ids] == run.index)[-1]
        newer = np.array([k for k in run.keyframes if k > ids[last]], np.int64)
        atlas.move_keyframes(newer[table.alive[newer]], moves[last])
        atlas.set_biases(newer, states.bias[last])
    atlas.grow(ids[living], scale_of(moves[living]))
    atlas.set_poses(ids[living], states.T_map_imu[living])
    atlas.set_velocities(ids[living], states.velocity[living])
    atlas.set_biases(ids, states.bias)

    moves = atlas.frames(every) @ back
    culled = np.flatnonzero((atlas.maps_of_keyframes() == map_id) & (table.anchor != NONE))
    atlas.move_keyframes(culled, moves[table.anchor[culled]])

    points = atlas.points_in(map_id)
    moves = moves[atlas.features.keyframe[atlas.points.first[points]]]
    turned = np.einsum("nij,nj->ni", moves[:, :3, :3], atlas.points.position[points])
    atlas.set_positions(points, turned + moves[:, :3, 3])
    grown = [run for run in runs if run.keyframes[-1] > ids[-1]]
    # Keyframes that came since the snapshot have not been adjusted to it: don't judge by them yet.
    atlas.refit(points, 2 * ADMITTED_ERROR if grown else _KEPT_ERROR)
    for match in matches:
        fuse_points(atlas, match)
    for run in grown:
        adjust_newest(atlas, run)


def _best_points(atlas: Atlas, keyframes: Array, each: int) -> Array:
    """Points until every keyframe sees `each` of them, preferring those with most observations."""
    chosen = np.zeros(len(atlas.points), bool)
    between = _between_runs(atlas)
    for keyframe in keyframes:
        points = atlas.well_placed(atlas.points_of([keyframe]), 3)
        # Where two runs share few points, those are all that holds them together.
        lacking, rest = (
            each // 4 - int(chosen[points[between[points]]].sum()),
            points[~chosen[points]],
        )
        rest = rest[between[rest]]
        chosen[rest[strongest(atlas.points.observations[rest], max(lacking, 0), 0)]] = True
        lacking, rest = each - int(chosen[points].sum()), points[~chosen[points]]
        # Every keyframe adds a few, or a run could coast on old points and never tie to new ones.
        chosen[rest[strongest(atlas.points.observations[rest], max(lacking, each // 20), 0)]] = True
    return np.flatnonzero(chosen)


def _between_runs(atlas: Atlas) -> Array:
    """Which points more than one run observes."""
    features, runs = atlas.features, atlas.keyframes.run[atlas.features.keyframe]
    observing = np.flatnonzero(features.point != NONE)
    points = features.point[observing]
    foreign = runs[observing] != runs[atlas.points.first[points]]
    return np.bincount(points[foreign], minlength=len(atlas.points)) > 0


def _edges(atlas: Atlas, problem: Problem, matches: list[Match]) -> tuple[Edge, ...]:
    """The matches, then the essential graph that they correct."""
    ids, frames = problem.keyframe_ids, atlas.frames(problem.keyframe_ids)
    back = inverse_similarity(frames)
    pairs = {(link.a, link.b) for link in problem.links}
    ties = [Edge(a, b, np.eye(4), rigid=True) for a, b in problem.ties.tolist()]
    for a, keyframe in enumerate(ids[problem.fixed :], problem.fixed):
        shared = atlas.covisibility(keyframe)[ids[:a]]
        pairs |= {(int(b), a) for b in strongest(shared, _ESSENTIAL_EDGES, _ESSENTIAL_SHARED)}
    edges = []
    for match in matches:
        a, b = rows_in(ids, np.array([match.candidate, match.query])).tolist()
        edges.append(Edge(a, b, match.T_candidate_query, True, match.sigmas[:2]))
    return (*edges, *ties, *(Edge(a, b, back[a] @ frames[b]) for a, b in sorted(pairs)))
