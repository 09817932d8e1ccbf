"""Chooses the pairs of images to verify: by retrieval across maps, and by geometry after that."""

from collections import deque
from collections.abc import Iterator

import numpy as np

from flock_slam.geometry.arrays import Array
from flock_slam.geometry.lie import apply, inverse
from flock_slam.geometry.similarity import inverse_similarity, rigid
from flock_slam.server.lockstep import Runner, in_turn
from flock_slam.server.loop_closing.match import Match, Miss
from flock_slam.server.loop_closing.view_index import ViewIndex
from flock_slam.server.loop_closing.view_verification import verify_views
from flock_slam.server.loop_closing.views import Views, up_in
from flock_slam.server.map.atlas import Atlas, strongest

_CANDIDATES = 3  # that an image is verified against, in the best other maps together
_FOLLOW_UPS = 8  # pairs along the paths from a match, at one call
_SAMPLES = 40  # of a keyframe's points, by which its overlap with others is judged
_WIDEST_COSINE, _MOST_ZOOM = np.cos(np.radians(65.0)), 3.0
_MIN_OVERLAP = 0.08
_MIN_LOOP_OVERLAP = 0.2
_STEEP_SINE = 0.85  # once a camera looks down like this, all images are described anew for it
_VERIFYING = 0.5  # what a pair costs, beside describing one image
_BACKLOG_STRIDE = 4  # a saved map's images are indexed coarsely first


class ViewSearch:
    """Nothing is described while there is one map whose keyframes find each other unaided."""

    def __init__(self, atlas: Atlas, runner: Runner = in_turn) -> None:
        self._atlas, self._index, self.views = atlas, ViewIndex(), Views(atlas, runner=runner)
        self._verified = 0
        self._indexed: set[int] = set()
        self._tried: dict[tuple[int, int], int] = {}  # with how many links the two then had
        self._matched: set[tuple[int, int]] = set()  # a keyframe, and a run that it matched
        self._leads: deque[tuple[int, Match]] = deque()  # a keyframe, and a match beside it

    def across_maps(self, keyframe: int) -> Iterator[Match | Miss]:
        """Seek an image in the other maps, and index it for theirs to find."""
        atlas, run = self._atlas, self._atlas.run_of(keyframe)
        if (
            not self.views.with_ground
            and run.rig.has_imu
            and up_in(atlas, keyframe)[2] < -_STEEP_SINE
        ):
            self._index, self.views = ViewIndex(), self.views.with_the_ground()
            self._indexed.clear()
            self._tried.clear()
        descriptors = self.views.descriptors(keyframe)[self.views[keyframe].strong]
        if keyframe not in self._indexed:
            self._indexed.add(keyframe)
            self._index.add(run.index, keyframe, descriptors)
        others = [each.index for each in atlas.runs if each.map_id != run.map_id]
        others = [each for each in others if (keyframe, each) not in self._matched]
        votes = self._index.votes(descriptors, others, len(atlas.keyframes)) * atlas.keyframes.alive
        for _ in range(_CANDIDATES):
            for candidate in strongest(votes, 1, 1).tolist():
                yield from self._verify(keyframe, candidate)
                votes[atlas.keyframes.run == atlas.keyframes.run[candidate]] *= (
                    0.0 if (keyframe, atlas.run_of(candidate).index) in self._matched else 0.8
                )
                votes[candidate] = 0.0

    def within_map(self, keyframe: int, distant: Array) -> Iterator[Match | Miss]:
        """Verify an image against the `distant` one that, by the map, shares most of its view."""
        atlas = self._atlas
        own = distant & (atlas.maps_of_keyframes() == atlas.run_of(keyframe).map_id)
        others = np.array([k for k in atlas.images if own[k]], np.int64)
        overlaps = self._overlaps(keyframe, np.eye(4), others)
        if overlaps.max(initial=0.0) > _MIN_LOOP_OVERLAP:
            yield from self._verify(keyframe, int(others[overlaps.argmax()]))

    @property
    def effort(self) -> float:
        """Spent so far, in units of one image's description."""
        return self.views.described + _VERIFYING * self._verified

    @property
    def has_leads(self) -> bool:
        return bool(self._leads)

    def unindexed(self) -> list[int]:
        waiting = sorted(self._atlas.images.keys() - self._indexed)
        return sorted(waiting, key=lambda keyframe: keyframe % _BACKLOG_STRIDE != 0)

    def follow_up(self, count: int = _FOLLOW_UPS) -> Iterator[Match | Miss]:
        """Go on along both paths from the matches so far, to the images beside theirs."""
        atlas = self._atlas
        while self._leads and count:
            keyframe, match = self._leads.popleft()
            S = atlas.frames(match.candidate) @ match.T_candidate_query
            S_other_own, other = S @ inverse_similarity(atlas.frames(match.query)), match.candidate
            if atlas.run_of(keyframe) is not atlas.run_of(match.query):
                S_other_own, other = inverse_similarity(S_other_own), match.query
            run = atlas.run_of(other)
            if keyframe not in atlas.images or (keyframe, run.index) in self._matched:
                continue
            others = np.array([k for k in run.keyframes if k in atlas.images], np.int64)
            overlaps = self._overlaps(keyframe, S_other_own, others)
            if overlaps.max(initial=0.0) > _MIN_OVERLAP:
                count -= 1
                yield from self._verify(keyframe, int(others[overlaps.argmax()]))

    def forget_matches(self) -> None:
        """After a merge is undone, what was settled is open again."""
        self._matched.clear()
        self._leads.clear()

    def _verify(self, a: int, b: int) -> Iterator[Match | Miss]:
        atlas, views, pair = self._atlas, self.views, (min(a, b), max(a, b))
        if self._tried.get(pair, -1) >= len(views[a].links) + len(views[b].links):
            return
        outcome, self._verified = verify_views(atlas, views, a, b), self._verified + 1
        self._tried[pair] = len(views[a].links) + len(views[b].links)
        if isinstance(outcome, Match):
            self._tried[pair] = len(atlas.keyframes)
            ours, theirs = atlas.run_of(a), atlas.run_of(b)
            self._matched |= {(a, theirs.index), (b, ours.index)}
            if ours.map_id != theirs.map_id or self._is_lead(outcome):
                beside = (k for end in pair for side in views.neighbours(end, 2) for k in side)
                self._leads += ((keyframe, outcome) for keyframe in beside)
        yield outcome

    def _is_lead(self, match: Match) -> bool:
        """Within one map, only between runs that do not find each other's points unaided."""
        atlas, ends = self._atlas, [match.query, match.candidate]
        apart = atlas.run_of(match.query) is not atlas.run_of(match.candidate)
        return apart and not atlas.keyframes.revisits[ends].any()

    def _overlaps(self, keyframe: int, S_other_own: Array, others: Array) -> Array:
        """The share of a keyframe's points that each of `others` has in view.

        A point counts the less, the more its direction and distance differ.
        """
        atlas, poses = self._atlas, self._atlas.keyframes.T_map_cam
        points = atlas.points_of([keyframe])
        if not (len(points) and len(others)):
            return np.zeros(len(others))
        points = atlas.points.position[points[:: -(-len(points) // _SAMPLES)]]
        points = apply(S_other_own, points)
        ours = points - rigid(S_other_own @ poses[keyframe])[:3, 3]
        theirs = points - poses[others, None, :3, 3]
        local = theirs @ np.swapaxes(inverse(poses[others])[:, :3, :3], 1, 2)
        reach = np.array([run.reach for run in atlas.runs])[atlas.keyframes.run[others], None]
        in_view = (np.abs(local[..., :2]) < 0.85 * reach * local[..., 2:]).all(axis=2)
        our_m, their_m = np.linalg.norm(ours, axis=1), np.linalg.norm(theirs, axis=2) + 1e-9
        cosines = (theirs * ours).sum(axis=2) / (our_m * their_m)
        direction = np.clip((cosines - _WIDEST_COSINE) / (1.0 - _WIDEST_COSINE), 0.0, 1.0)
        distance = np.clip(1.0 - (np.log(their_m / our_m) / np.log(_MOST_ZOOM)) ** 2, 0.0, 1.0)
        return (in_view * direction * distance).mean(axis=1)
