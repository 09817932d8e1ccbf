"""Place recognition as a whole: which keyframes are sought where, and by which features."""

from collections import deque
from collections.abc import Iterator

import numpy as np

from flock_slam.geometry.arrays import Array
from flock_slam.server.lockstep import Runner, Steps, in_turn
from flock_slam.server.loop_closing.allowance import Allowance
from flock_slam.server.loop_closing.match import Match, Miss
from flock_slam.server.loop_closing.orb_verification import rich_features, verify_keyframes
from flock_slam.server.loop_closing.place_recognition import Index, candidates, outcomes
from flock_slam.server.loop_closing.view_search import ViewSearch
from flock_slam.server.map.atlas import Atlas, strongest
from flock_slam.server.map.observations import NONE

_INDEX_DELAY = 2  # keyframes, for a point to gather its observations
_MAPS_TRIED = 2  # other maps that one keyframe is verified against
_UNRELATED = 5  # two keyframes that share fewer points are not joined by sight
_PROMISING = 15  # inliers, with which the keyframes around a candidate are sought in their turn
_SOUGHT_AROUND = 3
_LAST_TIES = 6  # leads that a second look still follows once a crowd is in one map


class Search:
    def __init__(self, atlas: Atlas, index: Index, runner: Runner = in_turn) -> None:
        self._atlas, self._index, self.images = atlas, index, ViewSearch(atlas, runner)
        self._allowance = Allowance()
        self._again: deque[int] = deque()  # earlier keyframes whose place another agent has neared
        self._sought_again: dict[int, int] = {}  # by keyframe: the size of the atlas then

    def index_saved(self) -> None:
        for keyframe in np.flatnonzero(self._atlas.keyframes.alive).tolist():
            self._index.add(self._atlas, keyframe)

    def distant(self, keyframe: int, shared: Array) -> Array:
        """Which keyframes are another run's, or from before this one last lost sight of here."""
        atlas, leads = self._atlas, self._atlas.keyframes.lead
        own, following = atlas.living(atlas.run_of(keyframe).first), np.flatnonzero(leads != NONE)
        shared = shared + np.bincount(leads[following], shared[following], len(shared))
        unrelated = np.flatnonzero(shared[own[own < keyframe]] < _UNRELATED)
        distant = np.ones(len(shared), bool)
        distant[atlas.with_followers(own[unrelated[-1] if len(unrelated) else 0 :])] = False
        return distant

    def retrieving(self, keyframe: int) -> Steps[dict[int, Array]]:
        """Index an earlier keyframe, and give the votes of those that are now to be sought.

        Beside the new one, that may be one that came before the map that it is now sought in.
        """
        atlas, run = self._atlas, self._atlas.run_of(keyframe)
        if len(run.keyframes) > _INDEX_DELAY:
            self._index.add(atlas, run.keyframes[-1 - _INDEX_DELAY])
        turn = self._allowance.note(run, len(atlas.map_ids), len(atlas.keyframes))
        if not turn or (atlas.keyframes.revisits[keyframe] and len(atlas.map_ids) == 1):
            return {}
        if len(atlas.map_ids) == 1:
            self._again.clear()
        earlier = [self._again.popleft()] if self._again else []
        sought = [keyframe, *(k for k in earlier if atlas.keyframes.alive[k])]
        return dict((yield lambda: [(k, self._index.votes(atlas, k)) for k in sought]))

    def new_keyframe(
        self, keyframe: int, distant: Array, sought: dict[int, Array]
    ) -> Iterator[Match | Miss]:
        """Seek it in the other maps and, unless it revisits, among the `distant` of its own."""
        atlas, run = self._atlas, self._atlas.run_of(keyframe)
        if (votes := sought.pop(keyframe, None)) is not None:
            if not atlas.keyframes.revisits[keyframe]:
                own = distant & (atlas.maps_of_keyframes() == run.map_id)
                for outcome in outcomes(atlas, keyframe, votes * own, groups=1):
                    if outcome.inliers >= _PROMISING:
                        self._allowance.hasten(run)
                    yield outcome
            for outcome in self._in_other_maps(keyframe, votes):
                self._seek_around(outcome, keyframe)
                yield outcome
        for earlier, votes in sought.items():
            yield from self._in_other_maps(earlier, votes)
        yield from self._image_backlog()

    def new_image(self, keyframe: int) -> Iterator[Match | Miss]:
        atlas = self._atlas
        self.images.views.forget_culled()
        if not self._allowance.covers(self.images.effort):
            return
        if self._allowance.is_free and len(atlas.map_ids) > 1:
            yield from self.images.across_maps(keyframe)
        own = atlas.maps_of_keyframes() == atlas.run_of(keyframe).map_id
        distant = self.distant(keyframe, atlas.covisibility(keyframe))
        if not atlas.keyframes.revisits[keyframe]:
            yield from self.images.within_map(keyframe, distant)
        wanted = ~own if atlas.keyframes.revisits[keyframe] else distant
        yield from self._in_runs_without_images(keyframe, wanted)
        if self._allowance.is_free:
            yield from self.images.follow_up()

    def everything(self, first: int) -> Iterator[list[Match | Miss]]:
        """Seek all keyframes and images from `first` on in the other maps, which may have grown.

        Each step is one of them, and any may be culled between two steps.
        """
        atlas, images = self._atlas, self.images

        def by_features(keyframe: int) -> Iterator[Match | Miss]:
            return self._in_other_maps(keyframe, self._index.votes(atlas, keyframe))

        def by_image(keyframe: int) -> Iterator[Match | Miss]:
            yield from images.across_maps(keyframe)
            others = atlas.maps_of_keyframes() != atlas.run_of(keyframe).map_id
            yield from self._in_runs_without_images(keyframe, others)

        for seek, keyframes in (
            (by_features, range(first, len(atlas.keyframes))),
            (images.across_maps, images.unindexed()),
            (by_image, sorted(each for each in atlas.images if each >= first)),
        ):
            for keyframe in keyframes:
                if atlas.keyframes.alive[keyframe] and len(atlas.map_ids) > 1:
                    yield list(seek(keyframe))
        for count in range(len(atlas.images)):
            enough = self._allowance.is_crowd and count >= _LAST_TIES and len(atlas.map_ids) == 1
            if images.has_leads and not enough:
                yield list(images.follow_up(1))

    def _image_backlog(self) -> Iterator[Match | Miss]:
        """A little at each keyframe. On a budget, a match is followed up before any more."""
        images, allowance = self.images, self._allowance
        if not allowance.covers(images.effort):
            return
        apart = allowance.for_merges and len(self._atlas.map_ids) > 1
        if apart and (allowance.is_free or not images.has_leads):
            for keyframe in images.unindexed()[:1]:
                yield from images.across_maps(keyframe)
        yield from images.follow_up(2 if allowance.is_free else 1)

    def _seek_around(self, outcome: Match | Miss, keyframe: int) -> None:
        if outcome.inliers >= _PROMISING:
            self._allowance.hasten(self._atlas.run_of(keyframe))
        if outcome.inliers >= _PROMISING and self._allowance.looks_back:
            other, now = outcome.query + outcome.candidate - keyframe, len(self._atlas.keyframes)
            for each in strongest(self._atlas.covisibility(other), _SOUGHT_AROUND, 1).tolist():
                if now > 1.25 * self._sought_again.get(each, 0):
                    self._sought_again[each] = now
                    self._again.append(each)

    def _in_other_maps(self, keyframe: int, votes: Array) -> Iterator[Match | Miss]:
        atlas, maps = self._atlas, self._atlas.maps_of_keyframes()
        best = np.zeros(len(atlas.runs))
        np.maximum.at(best, maps[votes > 0], votes[votes > 0])
        best[atlas.run_of(keyframe).map_id] = 0
        for map_id in strongest(best, _MAPS_TRIED, 1).tolist():
            yield from outcomes(atlas, keyframe, votes * (maps == map_id))

    def _in_runs_without_images(self, keyframe: int, wanted: Array) -> Iterator[Match | Miss]:
        """Such a run has only ORB features: it is of a saved map, or keeps its images private."""
        atlas = self._atlas
        wanted = wanted & ~np.isin(atlas.keyframes.run, atlas.keyframes.run[list(atlas.images)])
        if not wanted.any():
            return
        rich = None
        for candidate in candidates(atlas, self._index.votes(atlas, keyframe) * wanted):
            image = self.images.views.image(keyframe)
            rich = rich or rich_features(atlas, keyframe, image, candidate)
            yield (outcome := verify_keyframes(atlas, keyframe, candidate, rich))
            if isinstance(outcome, Match):
                return
