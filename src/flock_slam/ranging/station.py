"""The far end of a thin link: poses and ranges in, corrections out. It also serves on board."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from zlib import crc32

import numpy as np

from flock_slam.geometry.arrays import Array
from flock_slam.geometry.similarity import inverse_similarity, scaled
from flock_slam.model.range_messages import Correction, RangeReport
from flock_slam.model.ranges import Radios, RangeResult
from flock_slam.model.results import MappedTrajectory
from flock_slam.model.samples import NS_PER_S, Trajectory
from flock_slam.ranging.fusion import Fused, FusionJob, Guess
from flock_slam.ranging.ledger import Key, Ledger
from flock_slam.ranging.poses import quaternions
from flock_slam.ranging.problem import Track, problem_of
from flock_slam.ranging.warp import Warp

# Each is due when the team's flight has grown by these seconds a run, and by this share.
_FOLLOW = (1.0, 0.02)  # a fusion that goes on from the last
SEARCH = (3.0, 0.25)  # one from no start, while anything is unplaced
_SEARCH_AGAIN = (3.0, 1.0)  # and once all is placed
_WHOLE = (5.0, 0.25)  # a correction of each whole run
_MOST_NAMED = 10
_KNOT_NS = NS_PER_S
_NO_POSES = Trajectory(np.empty(0, np.int64), np.empty((0, 4, 4)))


def has_grown(now_s: float, then_s: float, runs: int, rule: tuple[float, float]) -> bool:
    return now_s - then_s >= max(rule[0] * runs, rule[1] * then_s)


@dataclass
class _Place:
    map_id: int
    metric: bool
    warp: Warp
    S_map_origin: Array = field(default_factory=lambda: np.eye(4))
    settled: bool = False
    surveyed: bool = False  # its map's frame is the anchors'
    version: int = 1


class Station:
    """Has no clock, thread or file inside: a driver carries its messages and runs its jobs."""

    def __init__(self, radios: Radios) -> None:
        self.ledger, self.radios = Ledger(), radios
        self.fit: RangeResult | None = None
        self._places: dict[Key, _Place] = {}
        self._asked: dict[Key, tuple[list[int], int]] = {}  # sequences, and the version held
        self._keys: list[Key] = []  # of the job that is out
        self._guess: Guess | None = None
        self._followed_s = self._searched_s = self._whole_s = 0.0
        self._last_is_due = self._is_last = False

    def receive(self, report: RangeReport, keep: bool = True) -> None:
        if keep:
            self.ledger.take(report)
        key = report.agent, report.run_id
        self._asked[key] = [*self._asked.get(key, ([], 0))[0], report.sequence], report.version

    def corrections(self) -> list[Correction]:
        """An answer for each run that has reported since the last call."""
        asked, self._asked = self._asked, {}
        return [self._correction(key, *each) for key, each in asked.items()]

    def request_last(self) -> None:
        """Make the next job a thorough one, whose result holds however uncertain."""
        self._last_is_due = True

    def next_job(self) -> FusionJob | None:
        """Call `finish_job` before asking for another."""
        trails = self.ledger.trails
        if not (trails and self.ledger.has_ranges):
            return None
        flown_s = sum(max(t.poses) - min(t.poses) for t in trails.values()) / NS_PER_S
        guess = self._guess if self._guess and len(self._guess.warps) == len(trails) else None
        placed = guess is not None and all(self._place(key).settled for key in trails)
        rule = _SEARCH_AGAIN if placed else SEARCH
        self._is_last, self._last_is_due = self._last_is_due, False
        if self._is_last or has_grown(flown_s, self._searched_s, len(trails), rule):
            self._searched_s, guess = flown_s, None
        elif guess is None or not has_grown(flown_s, self._followed_s, len(trails), _FOLLOW):
            return None
        self._followed_s, self._keys = flown_s, list(trails)
        tracks = [Track(key[0], t.path, t.has_imu, t.has_imu) for key, t in trails.items()]
        problem = problem_of(tracks, self.ledger.ranges, self.radios)
        return FusionJob(problem, guess, not self._is_last) if len(problem.spans) else None

    def finish_job(self, fused: Fused) -> None:
        self._guess, self.fit = Guess(fused.warps, fused.anchors), fused.summary()
        whole = self._is_last or has_grown(self._followed_s, self._whole_s, len(self._keys), _WHOLE)
        self._whole_s = self._followed_s if whole else self._whole_s
        for body, key in enumerate(self._keys):
            place, warp, map_id = self._place(key), fused.warps[body], fused.maps[body]
            sure = fused.certainties[body].settled and fused.certainties[map_id].settled
            if not (sure or place.settled or self._is_last):
                continue
            surveyed = fused.is_surveyed(body)
            if moves := (map_id, True, surveyed) != (place.map_id, place.settled, place.surveyed):
                old, new = (scaled(w.T_map_odom[-1], w.scales[-1]) for w in (place.warp, warp))
                place.S_map_origin = new @ inverse_similarity(old) @ place.S_map_origin
            place.map_id, place.warp, place.settled, place.surveyed = map_id, warp, True, surveyed
            place.metric = fused.is_metric(body)
            if whole or moves:  # by its contents, so that a restarted server's is no repeat
                place.version = crc32(warp.T_map_odom.tobytes()) | 2

    @property
    def has_tried(self) -> bool:
        return self._searched_s > 0.0

    def version_of(self, key: Key) -> int:
        return self._place(key).version if key in self.ledger.trails else 0

    def is_surveyed(self, key: Key) -> bool:
        return self._place(key).surveyed

    def complaints(self, agents: Sequence[str], fused: bool = False) -> list[str]:
        """Why ranges go unused, given the agents so far and whether another has `fused` any."""
        known = [*self.radios.tags_of(agents), *self.radios.anchors]
        found = [
            f"ranges to the unknown tag {name} are not used; the radios are {', '.join(known)}"
            for name in sorted(self.ledger.names - set(known))[:_MOST_NAMED]
        ]
        if not (found or fused or self.fit):
            found.append(
                "no range falls in the time of the poses at both of its ends; if the clocks do "
                "not overlap, stamp all by one"
            )
        return found

    def trajectories(self) -> list[MappedTrajectory]:
        """Each run's keyframes. Its map's id is that of the first run in it."""
        found = []
        for key, trail in self.ledger.trails.items():
            place = self._place(key)
            path, origin = place.warp.path(trail.path), place.S_map_origin
            kinds = place.metric, trail.has_imu
            found.append(
                MappedTrajectory(*key, place.map_id, origin, path, path, _NO_POSES, None, *kinds)
            )
        return found

    def _place(self, key: Key) -> _Place:
        if key not in self._places:
            trail = self.ledger.trails[key]
            same = Warp(np.array([min(trail.poses)]), np.eye(4)[None], np.ones(1))
            self._places[key] = _Place(list(self.ledger.trails).index(key), trail.has_imu, same)
        return self._places[key]

    def _correction(self, key: Key, sequences: list[int], version: int) -> Correction:
        if key in self.ledger.trails:
            place = self._place(key)
        else:
            place = _Place(0, True, Warp(_NO_POSES.stamps_ns, _NO_POSES.poses, np.empty(0)))
        whole = version != place.version and len(place.warp.scales) > 0
        knots = place.warp.thinned(_KNOT_NS) if whole else place.warp[-1:]
        return Correction(
            *key,
            acknowledged=np.array(sequences),
            map_id=place.map_id,
            metric=place.metric,
            map_from_origin=place.S_map_origin,
            version=place.version * whole,
            stamps_ns=knots.stamps_ns,
            shifts=knots.T_map_odom[:, :3, 3],
            quaternions=quaternions(knots.T_map_odom),
            scales=knots.scales,
        )
