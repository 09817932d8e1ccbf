"""A running filter with the tracks that feed it: which become landmarks, and when to give up."""

from dataclasses import replace

import numpy as np

from flock_slam.geometry.arrays import Array
from flock_slam.geometry.lie import inverse
from flock_slam.model.samples import NS_PER_S
from flock_slam.pair.relative.filter import RelativeFilter, carried
from flock_slam.pair.relative.matching import Candidates, tracked
from flock_slam.pair.relative.models import triangulate
from flock_slam.pair.relative.pairing import Pair
from flock_slam.pair.relative.start import FEWEST_INLIERS, Start
from flock_slam.pair.relative.state import BASELINE, HEAD, LANDMARK, ROTATION, SCALE, Noise, State

LANDMARKS = 30  # more cost by their cube, and were no more accurate
_START_TURN_RAD, _START_BEARING_RAD = 0.05, 0.3  # far wider than five points leave them
_NO_PARALLAX_SHARE = 0.05  # of the scene's depth: the longest baseline that can hide as a turn
_NOMINAL_DEPTH_M = 5.0  # a first guess, where there is no baseline to measure depth by
_NEAR_SCENE_M = 2.0
_FEWEST_LANDMARKS = 6  # fewer do not hold a pose
_FEWEST_MATCHES = 10  # that agree with the pose; fewer may be chance
_COAST_NS = NS_PER_S  # with nothing seen in common for this long, the overlap is lost
_WIDEST_BAND_PX = 25.0  # in a wider search, too many mismatches fit
_MOST_BITS = 52  # between descriptors; along a line, chance often does as well as 60
_NEAREST_SHARE = 5.0  # no new landmark is this many times nearer than the usual one
_LEAST_AGREEING_SHARE = 0.35  # of the matches that stand out by their looks alone
_MOST_REJECTED_SHARE = 0.6  # of the landmarks, from one matching to the next
_STRIKES = 2  # matchings in a row that speak against the pose
_MOST_BANNED = 200
_MOTION = "the landmarks' motion contradicted the pose"


class Lock:
    """`ids` (N, 2) are the tracks in A and in B of the filter's landmarks.

    `doubt` says why a five-point start should take its place, if one can be had.
    """

    def __init__(
        self,
        start: Start,
        pair: Pair,
        matches: Candidates,
        guess: tuple[float, float],
        noise: Noise,
        rng: np.random.Generator,
    ) -> None:
        """`start` was found from `matches`. `guess` is a distance, and its inverse's spread."""
        distance_m, spread = guess
        bearing, covariance = start.bearing, np.zeros((HEAD, HEAD))
        if bearing.any():
            scale = 1.0 / distance_m
            across = np.eye(3) - np.outer(bearing, bearing)
            covariance[BASELINE, BASELINE] = _START_BEARING_RAD**2 * across
        else:  # the unit of length is the scene's depth
            scale, spread = 1.0 / _NOMINAL_DEPTH_M, 2.0
            covariance[BASELINE, BASELINE] = _NO_PARALLAX_SHARE**2 * np.eye(3)
        covariance[ROTATION, ROTATION] = _START_TURN_RAD**2 * np.eye(3)
        covariance[SCALE, SCALE] = (spread * scale) ** 2
        state = State(bearing, scale, start.R_a_b, 0.0, np.empty((0, LANDMARK)))
        self._usual = 1.0  # inverse depth of the scene, in the filter's unit
        if bearing.any():
            self._note_depths(triangulate(start.R_a_b, bearing, matches[start.inliers].seen)[0])
            if spread >= 1.0:  # little parallax may mean a baseline far shorter than the guess
                covariance[SCALE, SCALE] += (self._usual * _NEAR_SCENE_M) ** -2
        self.filter = RelativeFilter(state, covariance, noise)
        self.ids, self.matches = np.empty((0, 2), np.int64), np.empty((0, 4))
        self.doubt: str | None = None
        self._noise, self._rng = noise, rng
        self._banned = np.empty(0, np.int64)
        self._contradictions = self._restless = self._rejected = self._held = 0
        self._now_ns = self._seen_ns = pair.a.stamp_ns
        then = replace(pair, a=matches.a, b=matches.b)
        self._take(then, matches[start.inliers])
        self._held = len(self.ids)
        if then.a is not pair.a or then.b is not pair.b:
            self.update(then)
            self.predict(then, pair)

    @property
    def coasting(self) -> bool:
        """Whether the pose rests on odometry alone."""
        return self._now_ns - self._seen_ns > _COAST_NS

    def predict(self, before: Pair, now: Pair) -> None:
        sides, old = ((before.a, now.a), (before.b, now.b)), self.filter.state.scale
        steps = [inverse(one.odom_from_camera) @ two.odom_from_camera for one, two in sides]
        seconds = [(two.stamp_ns - one.stamp_ns) / NS_PER_S for one, two in sides]
        self._keep(tracked(now.a, now.b, self.ids)[0])
        self.filter.predict(steps[0], steps[1], seconds[0], seconds[1])
        self._now_ns = now.a.stamp_ns
        if old * self.filter.state.scale > 0:  # the unit has changed, and the scene has not
            self._usual *= old / self.filter.state.scale

    def match(self, pair: Pair, alike: Candidates) -> None:
        """Judge the pose by the matches that stand out, and take in those that fit it."""
        state, P = carried(self.filter.state, *_backs(pair, alike))[0], self.filter.covariance
        spread = np.trace(P[ROTATION, ROTATION]) + self._usual**2 * np.trace(P[BASELINE, BASELINE])
        band_px = self._noise.match_px + 2.0 * np.sqrt(spread) / alike.b.pixel_sizes.min()
        evident = alike.unrivalled().one_each().seen
        rho, misses_px = triangulate(state.R_a_b, state.baseline, evident, self._usual, 1.0)
        agreeing = misses_px < band_px
        restless = self._rejected > _MOST_REJECTED_SHARE * max(self._held, _FEWEST_MATCHES)
        self._restless = self._restless + 1 if restless else 0
        fitted = False
        if band_px <= _WIDEST_BAND_PX:
            if agreeing.sum() >= _FEWEST_MATCHES:
                self._note_depths(rho[agreeing])
            rho, misses_px = triangulate(state.R_a_b, state.baseline, alike.seen, self._usual, 1.0)
            near = alike[(misses_px < band_px) & (rho < _NEAREST_SHARE * self._usual)].unrivalled()
            fitted = self._take(pair, near[near.distances <= _MOST_BITS])
        self._rejected, self._held = 0, len(self.ids)
        if fitted and agreeing.sum() >= _LEAST_AGREEING_SHARE * len(agreeing):
            self._contradictions = 0
        elif len(agreeing) >= FEWEST_INLIERS:
            self._contradictions += 1
        self.doubt = self._doubt(band_px)

    def resume(self, pair: Pair, verified: Candidates) -> bool:
        """Take in matches that RANSAC has verified, if they fit the pose after all.

        Where the views have only begun to overlap, odometry knows more than five points do.
        """
        if self.doubt == _MOTION or not self._take(pair, verified):
            return False
        self.doubt, self._contradictions = None, 0
        return True

    def update(self, pair: Pair) -> None:
        seen = tracked(pair.a, pair.b, self.ids)[1]
        fits = self.filter.update(seen)
        if not fits.all():
            self._rejected += len(fits) - int(fits.sum())
            self._banned = np.append(self._banned, _keys(self.ids[~fits]))[-_MOST_BANNED:]
        self.ids, self.matches = self.ids[fits], seen.xy[fits]
        if len(self.ids) >= _FEWEST_LANDMARKS:
            self._seen_ns = self._now_ns

    def _take(self, pair: Pair, matches: Candidates) -> bool:
        """All serve once, if they fit. Those that both UAVs track fill the landmarks' places."""
        ids, once = matches.track_ids(), matches.one_each()
        fitted = bool(len(once)) and self.filter.glance(once.seen, *_backs(pair, once), self._usual)
        if fitted:
            self._seen_ns = self._now_ns
        elif len(self.ids) < _FEWEST_LANDMARKS:
            ids = ids[:0]  # nothing would show them up as mismatches
        taken = (ids[:, None] == self.ids).any(axis=(1, 2))
        ids = ids[~taken & ~(_keys(ids)[:, None] == self._banned).any(axis=1)]
        ids = ids[tracked(pair.a, pair.b, ids)[0]]
        ids = ids[self._rng.permutation(len(ids))[: LANDMARKS - len(self.ids)]]
        if len(ids):
            state, seen = self.filter.state, tracked(pair.a, pair.b, ids)[1]
            rho = triangulate(state.R_a_b, state.baseline, seen, self._usual, self._noise.match_px)
            self.filter.add(seen, rho[0], self._usual)
            self.ids = np.vstack([self.ids, ids])
        return fitted

    def _doubt(self, band_px: float) -> str | None:
        # Both poses that fit a flat scene fit its matches, but only one fits the landmarks' motion.
        if self._restless >= _STRIKES or self.filter.state.scale < -3.0 * self.filter.scale_sigma:
            return _MOTION
        if band_px > _WIDEST_BAND_PX or (self.coasting and self._contradictions):
            return "the views overlap again"
        return "the matches contradicted the pose" if self._contradictions >= _STRIKES else None

    def _note_depths(self, inverse_depths: Array) -> None:
        self._usual = max(float(np.median(inverse_depths)), 1e-3)

    def _keep(self, which: Array) -> None:
        self.filter.keep(which)
        self.ids = self.ids[which]


def _backs(pair: Pair, matches: Candidates) -> tuple[Array, Array]:
    """The cameras of the matched images in the present ones, for A and for B."""
    return (
        inverse(pair.a.odom_from_camera) @ matches.a.odom_from_camera,
        inverse(pair.b.odom_from_camera) @ matches.b.odom_from_camera,
    )


def _keys(ids: Array) -> Array:
    return ids[:, 0] << 32 | ids[:, 1]
