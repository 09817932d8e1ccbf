"""Decides from verified matches when maps merge, a loop closes, or a merge was wrong."""

from dataclasses import dataclass, field

import numpy as np

from flock_slam.geometry.alignment import align_upright
from flock_slam.geometry.arrays import Array
from flock_slam.geometry.similarity import align_frames, inverse_similarity, rigid
from flock_slam.model.samples import NS_PER_S
from flock_slam.model.settings import ServerSettings
from flock_slam.server.association import ADMITTED_ERROR
from flock_slam.server.atlas import Atlas
from flock_slam.server.evidence import agree, both_poses, convincing, drift_explains
from flock_slam.server.graph import current_ids
from flock_slam.server.places import Index, Match, PlaceIndex, best_match
from flock_slam.server.points import attach
from flock_slam.server.run import Run
from flock_slam.server.splitting import side_of, split, support

_INDEX_DELAY = 2  # keyframes, for a point to gather its sightings
_MATCHES_KEPT = 200
_MAPS_TRIED = 2  # other maps that one keyframe is verified against
_UNRELATED = 5  # two keyframes that share fewer points are not joined by sight
_REVISIT_POINTS = 40
_EXPLORING_NS = 4 * NS_PER_S  # away from known ground this long, a return to it closes a loop


@dataclass(eq=False)
class Closure:
    """A loop or a merge, between keyframes `query` and `candidate`.

    Its `matches` wait here until an optimisation has bent the map to them.
    """

    query: int
    candidate: int
    matches: list[Match] = field(default_factory=list)
    refuted: bool = False  # the pose graph believed none of them


class Fusion:
    def __init__(self, atlas: Atlas, settings: ServerSettings, index: Index | None = None) -> None:
        self._atlas, self._settings = atlas, settings
        self._index = PlaceIndex() if index is None else index
        self._matches: list[Match] = []
        self._on_known_ground_ns: dict[int, int] = {}  # by run: the last stamp at which it was
        self.loops: list[Closure] = []
        self.merges: list[Closure] = []
        self.undone: list[Closure] = []
        self._held: set[int] = set()  # keyframes that matches have kept from being culled

    def resume(self, loops: list[Closure], merges: list[Closure]) -> None:
        """Begin with an atlas that has been filled from a saved map."""
        self.loops, self.merges = loops, merges
        for keyframe in np.flatnonzero(self._atlas.keyframes.alive).tolist():
            self._index.add(self._atlas, keyframe)

    def keyframes_in_use(self) -> set[int]:
        """Those that an undecided or unoptimised match rests on."""
        waiting = [match for closure in self.loops + self.merges for match in closure.matches]
        return {k for match in self._matches + waiting for k in (match.query, match.candidate)}

    def release(self) -> list[int]:
        """The keyframes that were in use at the last call and no longer are.

        They lie around matches, where two runs overlap, so they are the likeliest to be redundant.
        """
        before, self._held = self._held, self.keyframes_in_use()
        return sorted(before - self._held)

    def consider(self, keyframe: int) -> list[Closure]:
        """Look for a new keyframe's place in every map; return the closures that result."""
        atlas, run = self._atlas, self._atlas.run_of(keyframe)
        if len(run.keyframes) > _INDEX_DELAY:
            self._index.add(atlas, run.keyframes[-1 - _INDEX_DELAY])
        shared, maps = atlas.covisibility(keyframe), atlas.maps_of_keyframes()
        distant = self._distant(run, shared)
        revisiting = atlas.keyframes.revisits[keyframe] = (
            shared * distant
        ).max() >= _REVISIT_POINTS
        self.loops = [loop for loop in self.loops if not loop.refuted]
        closures = (
            self._note_revisit(keyframe, int((shared * distant).argmax())) if revisiting else []
        )
        if revisiting and len(atlas.map_ids) == 1:
            return closures
        votes = self._index.votes(atlas, keyframe)
        searched = self._likeliest_other_maps(run, votes, maps)
        for where in searched if revisiting else [distant & (maps == run.map_id), *searched]:
            if match := best_match(atlas, keyframe, votes * where):
                closures += self._weigh(match)
        return closures

    def look_again(self) -> list[Closure]:
        """Seek every keyframe in the other maps, which may have grown since it came.

        All matches are found before any is judged, so each doubtful one counts against a merge.
        """
        atlas, matches, merges = self._atlas, [], []
        if len(atlas.map_ids) < 2:
            return []
        maps = atlas.maps_of_keyframes()
        for keyframe in np.flatnonzero(atlas.keyframes.alive).tolist():
            votes = self._index.votes(atlas, keyframe)
            for where in self._likeliest_other_maps(atlas.run_of(keyframe), votes, maps):
                if match := best_match(atlas, keyframe, votes * where):
                    matches.append(match)
        for match in sorted(matches, key=lambda each: -len(each.points))[:_MATCHES_KEPT]:
            ours, theirs = (atlas.run_of(k).map_id for k in (match.query, match.candidate))
            if ours == theirs:
                continue
            group = [each for each in matches if agree(atlas, each, match)]
            if convincing(atlas, group, self._settings):
                self._merge(group, ours, theirs)
                merges.append(Closure(match.query, match.candidate, group))
        self.merges += merges
        return merges

    def _likeliest_other_maps(self, run: Run, votes: Array, maps: Array) -> list[Array]:
        """For each, which keyframes are in it."""
        others = [maps == map_id for map_id in self._atlas.map_ids if map_id != run.map_id]
        return sorted(others, key=lambda where: -votes[where].max())[:_MAPS_TRIED]

    def _distant(self, run: Run, shared: Array) -> Array:
        """Which keyframes are another run's, or from before this one last lost sight of here."""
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
        group = [earlier for earlier in self._matches if agree(atlas, earlier, match)] + [match]
        self._matches = [*self._matches[1 - _MATCHES_KEPT :], match]
        if not convincing(atlas, group, self._settings):
            return []
        run, other = atlas.run_of(match.query), atlas.run_of(match.candidate)
        if (
            run.map_id == other.map_id
            and not drift_explains(atlas, match)
            and not self._undo_for(group)
        ):
            return []
        self._matches = [each for each in self._matches if each not in group]
        closure = Closure(match.query, match.candidate, group)
        if run.map_id != other.map_id:
            self._merge(group, run.map_id, other.map_id)
            self.merges.append(closure)
        elif any(loop.matches and atlas.run_of(loop.query) is run for loop in self.loops):
            return []  # this run's last loop is still being optimised, and this is the same one
        else:
            self._returns(match.query)
            self.loops.append(closure)
        return [closure]

    def _merge(self, group: list[Match], *map_ids: int) -> None:
        atlas = self._atlas
        keeper, absorbed = sorted(map_ids)  # the older frame lives on
        in_keeper, in_absorbed = zip(
            *(both_poses(atlas, match, keeper) for match in group), strict=True
        )
        join(atlas, keeper, absorbed, np.stack(in_keeper), np.stack(in_absorbed))
        for match in group:
            fuse_points(atlas, match)
            for keyframe in (match.query, match.candidate):
                self._returns(atlas.run_of(keyframe).keyframes[-1])

    def _undo_for(self, group: list[Match]) -> bool:
        """Undo the weakest merge that stands in the way of `group`, if that outweighs it."""
        atlas, run_of = self._atlas, self._atlas.keyframes.run
        ends = {int(run_of[k]) for k in (group[-1].query, group[-1].candidate)}
        joins = [(int(run_of[m.query]), int(run_of[m.candidate])) for m in self.merges]
        sides = [side_of(min(ends), joins[:i] + joins[i + 1 :]) for i in range(len(joins))]
        cuts = [(support(atlas, side), i) for i, side in enumerate(sides) if max(ends) not in side]
        if not cuts or min(cuts)[0] >= len({match.query for match in group}):
            return False
        weakest = min(cuts)[1]
        side = sides[weakest]
        split(atlas, side)
        self.undone.append(self.merges.pop(weakest))
        across = [
            c for c in self.loops if (run_of[c.query] in side) != (run_of[c.candidate] in side)
        ]
        self.loops = [loop for loop in self.loops if loop not in across]
        for closure in [self.undone[-1], *across]:
            closure.matches = []
        return True


def join(atlas: Atlas, keeper: int, absorbed: int, in_keeper: Array, in_absorbed: Array) -> None:
    """Merge two maps, given frames (N, 4, 4) as each has them. Gravity and the metre prevail."""
    kept, gained = ((atlas.is_level(each), atlas.is_metric(each)) for each in (keeper, absorbed))
    if kept[0] and gained[0]:
        S = align_upright(rigid(in_keeper), rigid(in_absorbed))
    else:
        S = align_frames(in_keeper, in_absorbed, with_scale=not (kept[1] and gained[1]))
    if gained > kept:
        atlas.move_map(keeper, inverse_similarity(S))
        S = np.eye(4)
    atlas.merge(absorbed, keeper, S)


def fuse_points(atlas: Atlas, match: Match) -> None:
    """Make a match's features sightings of its points, as far as the present poses allow."""
    if atlas.keyframes.alive[match.query]:
        points = current_ids(atlas.graph, match.points)
        attach(atlas.graph, match.features(atlas), points, atlas.points.spread, ADMITTED_ERROR)
