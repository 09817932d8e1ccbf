"""Loop closing and map merging: acts on verified matches, and undoes a merge that proves wrong."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from flock_slam.model.samples import NS_PER_S
from flock_slam.model.settings import ServerSettings
from flock_slam.server.lockstep import Runner, Steps, alone, in_turn
from flock_slam.server.loop_closing.drift import drift_explains, error_of
from flock_slam.server.loop_closing.match import Match, Miss
from flock_slam.server.loop_closing.merging import fuse_points, merge_by
from flock_slam.server.loop_closing.near_misses import NearMisses
from flock_slam.server.loop_closing.place_recognition import Index, PlaceIndex
from flock_slam.server.loop_closing.search import Search
from flock_slam.server.loop_closing.validation import agree, enough_to_localise, lack_of
from flock_slam.server.map.atlas import Atlas
from flock_slam.server.map.splitting import side_of, split, support

_MATCHES_KEPT = 200
_SOUGHT_TOGETHER = 600  # keyframes and images of a second look, which ends once there is one map
_MOST_TIED = 24  # matches of one closure
_REVISIT_POINTS = 40
_EXPLORING_NS = 4 * NS_PER_S  # away from mapped areas this long, a return to one closes a loop
_QUIET_KEYFRAMES = 20  # of a match's two runs with no further match: its evidence is complete
_AS_MAPPED = (0.04, 0.25)  # rad, m: a match this near to the map as it stands only adds to it


@dataclass(eq=False)
class Closure:
    """A loop or a merge, between keyframes `query` and `candidate`.

    Its `matches` wait here until an optimisation has corrected the map by them.
    """

    query: int
    candidate: int
    matches: list[Match] = field(default_factory=list)
    refuted: bool = False  # the pose graph believed none of them
    failed: bool = False  # the optimisation did
    urgent: bool = True  # if not, it waits for an optimisation that is due anyway
    corrected: bool = False  # by a pose graph alone, ahead of that optimisation
    is_merge: bool = False

    @property
    def awaits_correction(self) -> bool:
        """A merge has been given its frame when it was made."""
        return bool(self.matches) and self.urgent and not (self.corrected or self.is_merge)


class LoopCloser:
    def __init__(
        self,
        atlas: Atlas,
        settings: ServerSettings,
        index: Index | None = None,
        runner: Runner = in_turn,
    ) -> None:
        self._atlas, self._settings = atlas, settings
        self._search = Search(atlas, PlaceIndex() if index is None else index, runner)
        self._matches: list[Match] = []
        self._deferred: dict[Match, int] = {}  # a group's newest, and how long its runs then were
        self._last_revisit_ns: dict[int, int] = {}  # by run
        self._found: list[Match | Miss] = []  # by a second look, and not yet weighed
        self._ties: list[Closure] = []
        self.loops: list[Closure] = []
        self.merges: list[Closure] = []
        self.undone: list[Closure] = []
        self.pinned = 0  # keyframes with lower ids are of a saved map that stays as it is
        self.near_misses = NearMisses(atlas)
        self._held: set[int] = set()  # keyframes that matches have kept from being culled

    def resume(self, loops: list[Closure], merges: list[Closure]) -> None:
        """Begin with an atlas that has been filled from a saved map."""
        self.loops, self.merges = loops, merges
        self._search.index_saved()

    def keyframes_in_use(self) -> set[int]:
        """Those that an undecided or unoptimised match rests on, or their leads."""
        waiting = [m for closure in self.loops + self.merges + self._ties for m in closure.matches]
        waiting += [each for each in self._found if isinstance(each, Match)]
        ends = np.array(
            [k for m in self._matches + waiting for k in (m.query, m.candidate)], np.int64
        )
        leads = self._atlas.keyframes.lead[ends]
        return set(np.where(leads < 0, ends, leads).tolist())

    def release(self) -> list[int]:
        """The keyframes that were in use at the last call and no longer are.

        They lie around matches, where two runs overlap, so they are the likeliest to be redundant.
        """
        before, self._held = self._held, self.keyframes_in_use()
        return sorted(before - self._held)

    def consider(self, keyframe: int) -> list[Closure]:
        """Look for a new keyframe's place in every map; return the closures that result."""
        return alone(self.considering(keyframe))

    def considering(self, keyframe: int) -> Steps[list[Closure]]:
        """`consider`, in steps."""
        shared = yield partial(self._atlas.covisibility, keyframe)
        distant = self._search.distant(keyframe, shared)
        shared, closures = shared * distant, []
        self._atlas.set_revisits(keyframe, bool(shared.max() >= _REVISIT_POINTS))
        # Association has found old points unaided, for the drift was small. That is a loop too.
        if shared.max() >= _REVISIT_POINTS and self._returns(keyframe):
            closures.append(Closure(keyframe, int(shared.argmax())))
            self.loops += closures
        votes = yield from self._search.retrieving(keyframe)
        closures += self.weigh(self._search.new_keyframe(keyframe, distant, votes))
        for match, length in list(self._deferred.items()):
            if match in self._deferred and self._length(match) >= length + _QUIET_KEYFRAMES:
                closures += self._judge(match, complete=True)
        return closures

    def consider_image(self, keyframe: int) -> list[Closure]:
        """As `consider`, for a keyframe whose image has just come."""
        return self.weigh(self._search.new_image(keyframe))

    def look_again(self) -> list[Closure]:
        """Search once more, and judge on the evidence that there is: no more will come."""
        return [closure for closures in self.looking_again() for closure in closures]

    def looking_again(self) -> Iterator[list[Closure]]:
        """`look_again`, a keyframe at each step. Others may be taken in between."""
        for count, outcomes in enumerate(self._search.everything(self.pinned), 1):
            self._found += outcomes
            yield [] if count % _SOUGHT_TOGETHER else self._weigh_found()
        closures = self._weigh_found()
        for match in sorted(self._deferred, key=lambda each: -each.inliers):
            if match in self._deferred:
                closures += self._judge(match, complete=True)
        yield closures

    def _weigh_found(self) -> list[Closure]:
        found, self._found = self._found, []
        return self.weigh(found)

    def weigh(self, outcomes: Iterable[Match | Miss]) -> list[Closure]:
        """Act on each match if enough others agree with it, and otherwise keep it.

        All are found before any is judged, so that each one counts against a look-alike.
        """
        matches = []
        for outcome in outcomes:
            if isinstance(outcome, Miss):
                self.near_misses.note(outcome)
            elif max(outcome.query, outcome.candidate) >= self.pinned:
                matches.append(outcome)
        if not matches:
            return []
        matches = sorted(matches, key=lambda each: -each.inliers)[:_MATCHES_KEPT]
        repeated = set(map(_identity, matches))
        earlier = [each for each in self._matches if _identity(each) not in repeated]
        self._matches = [*earlier, *matches][-_MATCHES_KEPT:]
        self._deferred = {m: n for m, n in self._deferred.items() if m in self._matches}
        closures, judged = [], set[Match]()
        for match in matches:
            if match in self._matches and match not in judged:
                closures += self._judge(match, complete=False, judged=judged)
        return closures

    def settle(self) -> None:
        """Take the verdict of an optimisation. A loop that it did not close is none."""
        self.loops = [loop for loop in self.loops if not (loop.refuted or loop.failed)]
        self._ties = [tie for tie in self._ties if tie.matches]
        for merge in [each for each in self.merges if each.refuted]:
            self._undo(merge)

    def _judge(
        self, match: Match, complete: bool, judged: set[Match] | None = None
    ) -> list[Closure]:
        atlas, ends = self._atlas, (match.query, match.candidate)
        self._deferred.pop(match, None)
        one_map = atlas.run_of(match.query).map_id == atlas.run_of(match.candidate).map_id
        if one_map and match.tie and np.less(error_of(atlas, match), _AS_MAPPED).all():
            return self._tie(*self._take([match]))
        group = [each for each in self._matches if each is match or agree(atlas, each, match)]
        if judged is not None:
            judged.update(group)
        for each in group:
            self._deferred.pop(each, None)
        localised = self.pinned and enough_to_localise(atlas, group, self._settings)
        if not localised and (lack := lack_of(atlas, group, self._settings, complete)):
            if not complete:
                self._deferred[match] = self._length(match)
            self.near_misses.note(Miss(*ends, match.inliers, lack), len(group))
            return []
        junctions = np.array([(c.query, c.candidate) for c in self.loops + self.merges], np.int64)
        if one_map and not drift_explains(atlas, match, junctions.reshape(-1, 2)):
            if not self._undo_for(group):
                return []
            one_map = False
        closure = Closure(max(ends), min(ends), self._take(group))
        return self._close_loop(closure) if one_map else self._merge(closure)

    def _take(self, group: list[Match]) -> list[Match]:
        self._matches = [each for each in self._matches if each not in group]
        best = sorted(group, key=lambda each: (each.sigmas[1], -each.inliers))[:_MOST_TIED]
        return [match.tied() for match in best]

    def _tie(self, match: Match) -> list[Closure]:
        """Add its points to the map; if the poses admit few of them, at the next optimisation."""
        if 2 * fuse_points(self._atlas, match) >= len(match.points):
            return []
        self._ties.append(Closure(match.query, match.candidate, [match], urgent=False))
        return self._ties[-1:]

    def _close_loop(self, closure: Closure) -> list[Closure]:
        run = self._atlas.run_of(closure.query).first
        if any(
            x.awaits_correction and self._atlas.run_of(x.query).first is run for x in self.loops
        ):
            closure.urgent = False  # this run's last loop is being optimised, and this is the same
            self._ties.append(closure)
        else:
            self._returns(closure.query)
            self.loops.append(closure)
        return [closure]

    def _merge(self, closure: Closure) -> list[Closure]:
        merge_by(self._atlas, closure.matches)
        closure.is_merge = True
        for match in closure.matches:
            for keyframe in (match.query, match.candidate):
                self._returns(self._atlas.run_of(keyframe).keyframes[-1])
        self.merges.append(closure)
        return [closure]

    def _length(self, match: Match) -> int:
        return sum(len(self._atlas.run_of(k).keyframes) for k in (match.query, match.candidate))

    def _returns(self, keyframe: int) -> bool:
        """Note that a keyframe is in a mapped area; say whether its run had been away from any."""
        table = self._atlas.keyframes
        run, stamp_ns = self._atlas.run_of(keyframe).first.index, int(table.stamp_ns[keyframe])
        last_ns = self._last_revisit_ns.get(run)
        self._last_revisit_ns[run] = stamp_ns
        return last_ns is None or stamp_ns - last_ns > _EXPLORING_NS

    def _runs_of(self, each: Closure | Match) -> tuple[int, int]:
        return self._atlas.run_of(each.query).index, self._atlas.run_of(each.candidate).index

    def _side(self, merge: Closure, run: int) -> set[int]:
        """The runs that would stay with `run`, were that merge undone."""
        rigs = [(each.index, each.first.index) for each in self._atlas.runs]
        return side_of(run, rigs + [self._runs_of(x) for x in self.merges if x is not merge])

    def _undo_for(self, group: list[Match]) -> bool:
        """Undo the weakest merge that stands in the way of `group`, if that outweighs it."""
        first, second = self._runs_of(group[-1])
        sides = {merge: self._side(merge, first) for merge in self.merges}
        cuts = {m: support(self._atlas, side) for m, side in sides.items() if second not in side}
        if not cuts or min(cuts.values()) >= len({match.query for match in group}):
            return False
        self._undo(min(cuts, key=cuts.__getitem__))
        return True

    def _undo(self, merge: Closure) -> None:
        side = self._side(merge, self._runs_of(merge)[0])
        self.merges.remove(merge)
        if self._runs_of(merge)[1] in side:
            return
        split(self._atlas, side)
        self.undone.append(merge)
        self._search.images.forget_matches()
        for closure in [merge, *self.loops, *self._ties, *self.merges]:
            closure.matches = [m for m in closure.matches if not self._crosses(m, side)]
        self.loops = [loop for loop in self.loops if not self._crosses(loop, side)]

    def _crosses(self, each: Closure | Match, side: set[int]) -> bool:
        return len(side.intersection(runs := set(self._runs_of(each)))) not in (0, len(runs))


def _identity(match: Match) -> tuple[int, int, bool]:
    return match.query, match.candidate, match.tie is None
