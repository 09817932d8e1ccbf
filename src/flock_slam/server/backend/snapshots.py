"""Cuts a job from a map, and carries its solution back to a map that has grown meanwhile."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from flock_slam.geometry.arrays import Array, kernel
from flock_slam.geometry.similarity import inverse_similarity, scale_of, scaled
from flock_slam.server.backend.essential_graph import edges_of
from flock_slam.server.backend.problem import States, problem_of
from flock_slam.server.lockstep import Runner, in_turn, together
from flock_slam.server.loop_closing.match import Match
from flock_slam.server.loop_closing.merging import fuse_points
from flock_slam.server.map.atlas import Atlas
from flock_slam.server.map.observations import NONE, Graph, current_ids, observations_of
from flock_slam.server.map.points import MAX_DEPTH_SPREAD
from flock_slam.server.map.run import Run
from flock_slam.server.mapping.association import ADMITTED_ERROR
from flock_slam.server.mapping.local_ba import adjusting_newest, refitting
from flock_slam.server.optimiser import Job

_KEPT_ERROR = 3.5  # standard deviations, after a global adjustment
_SLICE, _PIECES = 8000, 8  # points that are refitted between two keyframes, in so many tasks
_NO_IDS = np.empty(0, np.int64)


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
    chains, table = _chains(atlas, map_id, pinned), atlas.keyframes
    claimed = np.concatenate([_NO_IDS, *(match.features(atlas) for match in matches)])
    claimed_points = _claimed_points(atlas, matches)
    claims = np.repeat(np.arange(len(matches)), [len(match.points) for match in matches])
    new = (claimed_points != NONE) & (atlas.features.point[claimed] != claimed_points)
    keyframes = atlas.with_followers(np.concatenate(chains))
    ranges = table.first_feature[keyframes], table.feature_count[keyframes]
    chosen = _best_points(atlas.graph, atlas.points.spread, table.run, *ranges, points_each)
    chosen[claimed_points[claimed_points != NONE]] = True
    features, owners = observations_of(atlas.graph, points := np.flatnonzero(chosen))
    shown, order = points[owners], np.argsort(claimed_points[new], kind="stable")
    at = np.searchsorted(shown, claimed_points[new][order], "right")
    observing, shown, claims = (
        np.insert(own, at, more[new][order])
        for own, more in (
            (features, claimed),
            (shown, claimed_points),
            (np.full(len(shown), -1), claims),
        )
    )
    problem = problem_of(
        atlas, chains, observing, shown, in_flight, _views(atlas, keyframes, matches)
    )
    problem = replace(problem, fixed=int(np.searchsorted(problem.keyframe_ids, pinned)))
    edges = edges_of(atlas, problem, chains, matches) if matches else ()
    return Job(problem, edges, claims, iterations)


def cut_correction(atlas: Atlas, map_id: int, matches: list[Match], pinned: int = 0) -> Job:
    """A job that is only the pose graph of `cut_job`, and so is quick."""
    chains, saved = _chains(atlas, map_id, pinned), atlas.keyframes_in(map_id)
    keyframes = np.concatenate(
        [atlas.with_followers(np.concatenate(chains)), saved[saved < pinned]]
    )
    problem = problem_of(atlas, [], _NO_IDS, _NO_IDS, True, _views(atlas, keyframes, matches))
    problem = replace(problem, fixed=int(np.searchsorted(problem.keyframe_ids, pinned)))
    return Job(problem, edges_of(atlas, problem, chains, matches), _NO_IDS, 0)


def carry_back(
    atlas: Atlas,
    ids: Array,
    states: States,
    matches: list[Match],
    growth: Array | None = None,
    pinned: int = 0,
) -> None:
    """`move_to` those states, fuse the points of `matches`, and do all of `settling`."""
    grown = move_to(atlas, ids, states, growth, pinned)
    fuse_all(atlas, matches)
    for _ in settling(atlas, int(ids[0]), grown, in_turn):
        pass


def move_to(
    atlas: Atlas, ids: Array, states: States, growth: Array | None, pinned: int
) -> list[Run]:
    """Give keyframes `ids` their optimised states, and move all else of their runs along.

    `growth` is by how much the map has been scaled around each of them. Returns the runs that have
    keyframes besides those.
    """
    table, map_id = atlas.keyframes, atlas.run_of(ids[0]).map_id
    runs = [run for run in atlas.runs if run.map_id == map_id and not run.lead]
    runs = [run for run in runs if run.keyframes[-1] >= pinned]
    back = inverse_similarity(atlas.frames(every := np.arange(len(table))))
    living = table.alive[ids]  # one that was culled meanwhile goes with its anchor
    sizes = table.size[ids] * (1.0 if growth is None else growth)
    moves, lasts = scaled(states.T_map_imu, sizes) @ back[ids], np.full(len(atlas.runs), -1)
    lasts[table.run[ids]] = np.arange(len(ids))
    last = lasts[table.run]  # by keyframe: the row of the newest of its run in the job
    free = np.isin(table.run, [run.index for run in runs])
    newer = np.flatnonzero(free & (last >= 0) & (every > ids[last]))
    atlas.move_keyframes(newer[table.alive[newer]], moves[last[newer[table.alive[newer]]]])
    atlas.set_biases(newer, states.bias[last[newer]])
    atlas.grow(ids[living], scale_of(moves[living]))
    atlas.set_poses(ids[living], states.T_map_imu[living])
    atlas.set_velocities(ids[living], states.velocity[living])
    atlas.set_biases(ids, states.bias)
    _follow(atlas, map_id, atlas.frames(every) @ back)
    return [run for run in runs if lasts[run.index] < 0 or run.keyframes[-1] > ids[-1]]


def bend(atlas: Atlas, ids: Array, moves: Array, pinned: int) -> Array:
    """Move keyframes `ids` by similarities, and each later one as the last of its run among them.

    Returns how every keyframe has moved.
    """
    table, every = atlas.keyframes, np.tile(np.eye(4), (len(atlas.keyframes), 1, 1))
    lasts = np.full(len(atlas.runs), -1)
    lasts[table.run[ids]] = ids
    every[ids] = moves
    later = np.flatnonzero((lasts[table.run] >= 0) & (np.arange(len(table)) > lasts[table.run]))
    every[later] = every[lasts[table.run[later]]]
    every[:pinned] = np.eye(4)
    moving = np.union1d(ids, later)
    moving = moving[table.alive[moving] & (moving >= pinned) & (table.lead[moving] == NONE)]
    every[table.lead != NONE] = every[table.lead[table.lead != NONE]]
    atlas.move_keyframes(moving, every[moving])
    _follow(atlas, atlas.run_of(ids[0]).map_id, every)
    return every


def fuse_all(atlas: Atlas, matches: list[Match]) -> None:
    """After the map has moved."""
    points = np.unique(_claimed_points(atlas, matches))
    atlas.refit(points[points != NONE], 2 * ADMITTED_ERROR)
    for match in matches:
        fuse_points(atlas, match)


def settling(atlas: Atlas, keyframe: int, grown: list[Run], runner: Runner) -> Iterator[None]:
    """Refit the points of a keyframe's map, and adjust the `grown` runs, a slice at each step."""
    # Keyframes that came since the snapshot have not been adjusted to it: don't judge by them yet.
    max_error = 2 * ADMITTED_ERROR if grown else _KEPT_ERROR
    points = atlas.points_in(atlas.run_of(keyframe).map_id)[::-1]
    for first in range(0, len(points), _SLICE):
        pieces = np.array_split(points[first : first + _SLICE].copy(), _PIECES)
        together([refitting(atlas, piece, max_error) for piece in pieces], runner)
        yield
    for first in range(0, len(grown), _PIECES):
        together([adjusting_newest(atlas, run) for run in grown[first : first + _PIECES]], runner)
        yield


def _follow(atlas: Atlas, map_id: int, moves: Array) -> None:
    """Move a map's culled keyframes and its points by the `moves` of those they depend on."""
    table, points = atlas.keyframes, atlas.points_in(map_id)
    culled = np.flatnonzero((atlas.maps_of_keyframes() == map_id) & (table.anchor != NONE))
    atlas.move_keyframes(culled, moves[table.anchor[culled]])
    moves = moves[atlas.features.keyframe[atlas.points.first[points]]]
    turned = np.einsum("nij,nj->ni", moves[:, :3, :3], atlas.points.position[points])
    atlas.set_positions(points, turned + moves[:, :3, 3])


def _chains(atlas: Atlas, map_id: int, pinned: int) -> list[Array]:
    chains = [atlas.living(run) for run in atlas.runs if run.map_id == map_id and not run.lead]
    return [ids[max(np.searchsorted(ids, pinned) - 1, 0) :] for ids in chains if ids[-1] >= pinned]


def _views(atlas: Atlas, keyframes: Array, matches: list[Match]) -> list[int]:
    ends = [keyframe for match in matches for keyframe in (match.query, match.candidate)]
    return [*ends, *map(atlas.lead_of, ends), *keyframes.tolist()]


def _claimed_points(atlas: Atlas, matches: list[Match]) -> Array:
    return current_ids(atlas.graph, np.concatenate([_NO_IDS, *(match.points for match in matches)]))


@kernel
def _best_points(
    g: Graph, spreads: Array, runs: Array, firsts: Array, counts: Array, each: int
) -> Array:
    """Which points to take so that every keyframe sees `each`, preferring those most observed."""
    chosen, between = np.zeros(len(spreads), np.bool_), np.zeros(len(spreads), np.bool_)
    for feature in range(len(g.point)):
        point = g.point[feature]
        if point != NONE:
            between[point] |= runs[g.keyframe[feature]] != runs[g.keyframe[g.first[point]]]
    for k in range(len(firsts)):
        rest, ranks, n, taken, shared = np.empty(counts[k], np.int64), np.empty(counts[k]), 0, 0, 0
        for feature in range(firsts[k], firsts[k] + counts[k]):
            point = g.point[feature]
            if point != NONE and g.observations[point] > 2 and spreads[point] < MAX_DEPTH_SPREAD:
                taken, shared = taken + chosen[point], shared + (chosen[point] and between[point])
                rest[n], ranks[n] = point, -g.observations[point] - point / len(spreads)
                n += not chosen[point]
        rest = rest[np.argsort(ranks[:n])]
        for point in rest:  # where two runs share few points, those are all that holds them
            if between[point] and shared < each // 4:
                chosen[point], shared, taken = True, shared + 1, taken + 1
        # Every keyframe adds a few, or a run could coast on old points and never tie to new ones.
        lacking = max(each - taken, each // 20)
        for point in rest:
            if lacking and not chosen[point]:
                chosen[point], lacking = True, lacking - 1
    return chosen
