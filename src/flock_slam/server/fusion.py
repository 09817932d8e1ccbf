"""Decides, from verified matches, when maps merge and when a loop closes."""

from dataclasses import dataclass, field

import numpy as np

from flock_slam.geometry.alignment import align_upright
from flock_slam.geometry.arrays import Array
from flock_slam.geometry.lie import angle_of, inverse
from flock_slam.model.samples import NS_PER_S
from flock_slam.server.association import ADMITTED_ERROR
from flock_slam.server.atlas import Atlas
from flock_slam.server.graph import current_ids
from flock_slam.server.places import Match, PlaceIndex, best_match
from flock_slam.server.points import attach
from flock_slam.server.run import Run

_INDEX_DELAY = 3  # keyframes, for a point to gather its sightings
_MAX_TURN_RAD = 0.06  # between two matches that agree
_MAX_SHIFT_M = 0.25
_DRIFT_SHARE = 0.05  # of the distance between the two, on top of that shift
_MATCHES_KEPT = 60
_MAPS_TRIED = 2  # other maps that one keyframe is verified against
_UNRELATED = 5  # two keyframes that share fewer points are not joined by sight
_REVISIT_POINTS = 40
_EXPLORING_NS = 4 * NS_PER_S  # away from known ground this long, a return to it closes a loop


@dataclass
class Closure:
    """A loop or a merge, between keyframes `query` and `candidate`.

    Its `matches` wait here until an optimisation has bent the map to them.
    """

    query: int
    candidate: int
    matches: list[Match] = field(default_factory=list)


class Fusion:
    def __init__(self, atlas: Atlas, matches_needed: int) -> None:
        self._atlas, self._needed = atlas, matches_needed
        self._index = PlaceIndex()
        self._matches: list[Match] = []
        self._on_known_ground_ns: dict[int, int] = {}  # by run: the last stamp at which it was
        self.loops: list[Closure] = []
        self.merges: list[Closure] = []

    def resume(self, loops: list[Closure], merges: list[Closure]) -> None:
        """Begin with an atlas that has been filled from a saved map."""
        self.loops, self.merges = loops, merges
        for keyframe in np.flatnonzero(self._atlas.keyframes.alive).tolist():
            self._index.add(self._atlas, keyframe)

    def keyframes_in_use(self) -> set[int]:
        """Those that an undecided or unoptimised match rests on."""
        waiting = [match for closure in self.loops + self.merges for match in closure.matches]
        return {k for match in self._matches + waiting for k in (match.query, match.candidate)}

    def consider(self, keyframe: int) -> list[Closure]:
        """Look for a new keyframe's place in every map; return the closures that result."""
        atlas, run = self._atlas, self._atlas.run_of(keyframe)
        if len(run.keyframes) > _INDEX_DELAY:
            self._index.add(atlas, run.keyframes[-1 - _INDEX_DELAY])
        shared, maps = atlas.covisibility(keyframe), atlas.maps_of_keyframes()
        distant = self._distant(run, shared)
        revisiting = (shared * distant).max() >= _REVISIT_POINTS
        closures = (
            self._note_revisit(keyframe, int((shared * distant).argmax())) if revisiting else []
        )
        if revisiting and len(atlas.map_ids) == 1:
            return closures
        votes = self._index.votes(atlas, keyframe)
        if not revisiting and (
            match := best_match(atlas, keyframe, votes * distant * (maps == run.map_id))
        ):
            closures += self._weigh(match)
        others = [map_id for map_id in atlas.map_ids if map_id != run.map_id]
        others.sort(key=lambda map_id: -votes[maps == map_id].max())
        for map_id in others[:_MAPS_TRIED]:
            if match := best_match(atlas, keyframe, votes * (maps == map_id)):
                closures += self._weigh(match)
        return closures

    def _distant(self, run: Run, shared: Array) -> Array:
        """Which keyframes are another run's, or from before this run last lost sight of the view."""
        own = self._atlas.living(run)
        unrelated = np.flatnonzero(shared[own[:-1]] < _UNRELATED)
        distant = np.ones(len(shared), bool)
        distant[own[unrelated[-1] if len(unrelated) else 0 :]] = False
        return distant

    def _note_revisit(self, keyframe: int, old: int) -> list[Closure]:
        """Association has found old points unaided, for the drift was small. That is a loop too."""
        if not self._returns(keyframe):
            return []
        self.loops.append(Closure(keyframe, old))
        return self.loops[-1:]

    def _returns(self, keyframe: int) -> bool:
        """Note that a keyframe is on known ground; say whether its run had been off it."""
        table = self._atlas.keyframes
        run, stamp_ns = int(table.run[keyframe]), int(table.stamp_ns[keyframe])
        last_ns = self._on_known_ground_ns.get(run)
        self._on_known_ground_ns[run] = stamp_ns
        return last_ns is None or stamp_ns - last_ns > _EXPLORING_NS

    def _weigh(self, match: Match) -> list[Closure]:
        """Act on a match if enough earlier ones agree with it, and otherwise keep it."""
        atlas = self._atlas
        own, other = atlas.run_of(match.query).map_id, atlas.run_of(match.candidate).map_id
        group = [earlier for earlier in self._matches if self._agree(earlier, match)] + [match]
        if len({each.query for each in group}) < self._needed:
            self._matches = [*self._matches[1 - _MATCHES_KEPT :], match]
            return []
        used = {id(each) for each in group}
        self._matches = [each for each in self._matches if id(each) not in used]
        closure = Closure(match.query, match.candidate, group)
        if own == other:
            if any(
                loop.matches and atlas.run_of(loop.query) is atlas.run_of(match.query)
                for loop in self.loops
            ):
                return []  # this run's last loop is still being optimised, and this is the same one
            self._returns(match.query)
            self.loops.append(closure)
            return [closure]
        self._merge(group, own, other)
        self.merges.append(closure)
        return [closure]

    def _merge(self, group: list[Match], *map_ids: int) -> None:
        atlas = self._atlas
        keeper, absorbed = sorted(map_ids)  # the older frame lives on
        in_keeper, in_absorbed = zip(
            *(self._both_poses(match, keeper) for match in group), strict=True
        )
        atlas.merge(absorbed, keeper, align_upright(np.stack(in_keeper), np.stack(in_absorbed)))
        for match in group:
            fuse_points(atlas, match)
            for keyframe in (match.query, match.candidate):
                self._returns(atlas.run_of(keyframe).keyframes[-1])

    def _both_poses(self, match: Match, map_id: int) -> tuple[Array, Array]:
        """The query's pose as `map_id`'s side of a match has it, then as the other side does."""
        poses = self._atlas.keyframes.T_map_imu
        found, own = poses[match.candidate] @ match.T_candidate_query, poses[match.query]
        return (
            (found, own) if self._atlas.run_of(match.candidate).map_id == map_id else (own, found)
        )

    def _agree(self, a: Match, b: Match) -> bool:
        """Whether two matches ask for the same move of the same map."""
        run_of = self._atlas.run_of
        maps_a, maps_b = ({run_of(m.query).map_id, run_of(m.candidate).map_id} for m in (a, b))
        if maps_a != maps_b or (len(maps_a) == 1 and run_of(a.query) is not run_of(b.query)):
            return False
        (to_a, from_a), (to_b, from_b) = (self._both_poses(m, min(maps_a)) for m in (a, b))
        disagreement = inverse(to_b) @ to_a @ inverse(from_a) @ from_b
        allowed_m = _MAX_SHIFT_M + _DRIFT_SHARE * np.linalg.norm(from_a[:3, 3] - from_b[:3, 3])
        return bool(
            angle_of(disagreement) < _MAX_TURN_RAD
            and np.linalg.norm(disagreement[:3, 3]) < allowed_m
        )


def fuse_points(atlas: Atlas, match: Match) -> None:
    """Make a match's features sightings of its points, as far as the present poses allow."""
    if atlas.keyframes.alive[match.query]:
        points = current_ids(atlas.graph, match.points)
        attach(atlas.graph, match.features, points, atlas.points.spread, ADMITTED_ERROR)
