"""The core class: two streams of views in, B's camera in A's out."""

from dataclasses import dataclass
from math import isfinite

import numpy as np

from flock_slam.geometry.arrays import Array
from flock_slam.geometry.lie import hat
from flock_slam.model.errors import SettingsError
from flock_slam.model.results import StageTimer, untimed
from flock_slam.model.samples import NS_PER_S
from flock_slam.pair.relative.filter import Diverged
from flock_slam.pair.relative.lock import Lock
from flock_slam.pair.relative.matching import Candidates
from flock_slam.pair.relative.pairing import Pair, Pairing
from flock_slam.pair.relative.start import find_start
from flock_slam.pair.relative.state import Noise
from flock_slam.pair.relative.views import PairView

DISTANCE_M = 1.0  # the first guess, if the user has none
DISTANCES_M = 0.01, 1000.0
_GUESS_SPREAD = 2.0  # of the first inverse distance, as a share of itself
_LEAST_RESTART_SPREAD = 0.1
_MATCH_AGE_NS = NS_PER_S // 4  # odometry carries a pose to descriptors this old
_CONVERGED_SHARE, _CONVERGED_M = 0.1, 0.05  # the position's spread: of the distance, or at all
_USUAL_NOISE = Noise()


@dataclass(frozen=True)
class RelativePose:
    """B's camera in A's at A's stamp. `covariance` (6, 6) is of position, then rotation.

    Both are along A's axes, as `geometry_msgs/PoseWithCovariance` has them. `matches` (N, 4) holds
    the undistorted `xy` in A and in B of the landmarks. While `coasting`, the views share nothing,
    and the pose rests on the two odometries.
    """

    stamp_ns: int
    T_a_b: Array
    covariance: Array
    matches: Array
    coasting: bool

    @property
    def distance_m(self) -> float:
        return float(np.linalg.norm(self.T_a_b[:3, 3]))

    @property
    def position_sigma_m(self) -> float:
        return float(np.sqrt(np.trace(self.covariance[:3, :3])))

    @property
    def converged(self) -> bool:
        """Whether, by its own covariance, the distance is known."""
        return self.position_sigma_m < max(_CONVERGED_SHARE * self.distance_m, _CONVERGED_M)


class RelativeEstimator:
    """Runs on A. Has no clock, thread, file or ROS inside: a driver brings it both UAVs' views.

    `distance_m` is a rough guess of how far apart the cameras are when they first share a view.
    `events` lists each start, with its stamp and its reason.
    """

    def __init__(
        self,
        distance_m: float = DISTANCE_M,
        noise: Noise = _USUAL_NOISE,
        timer: StageTimer = untimed,
    ) -> None:
        if not (isfinite(distance_m) and DISTANCES_M[0] <= distance_m <= DISTANCES_M[1]):
            raise SettingsError(
                f"the distance is {distance_m:g}; give roughly how far apart the cameras are, "
                f"from {DISTANCES_M[0]:g} to {DISTANCES_M[1]:g} m"
            )
        self._distance_m, self._noise, self._timer = distance_m, noise, timer
        self._pairing, self._rng = Pairing(), np.random.default_rng(0)
        self._lock: Lock | None = None
        self._last: Pair | None = None
        self._matched: tuple[PairView | None, ...] = None, None
        self._why = "the views overlap"
        self.events: list[tuple[int, str]] = []
        self.pairs = 0

    def add_own(self, view: PairView) -> list[RelativePose]:
        """Take a view of A's, and return the poses that it completes."""
        self._pairing.add(0, view)
        return self._drain()

    def add_peer(self, view: PairView) -> list[RelativePose]:
        """Take a view of B's. They may come late, twice or not at all."""
        self._pairing.add(1, view)
        return self._drain()

    def _drain(self) -> list[RelativePose]:
        poses = []
        for pair in self._pairing.pairs():
            try:
                self._process(pair)
            except (Diverged, np.linalg.LinAlgError):
                self._lock, self._why = None, "the filter diverged"
            self._last, self.pairs = pair, self.pairs + 1
            if self._lock is not None:
                poses.append(_pose_at(pair, self._lock))
        return poses

    def _process(self, pair: Pair) -> None:
        """Predict, replace landmarks or start afresh, and correct."""
        last = self._last
        if last is not None and self._lock is not None:
            if _continues(last.a, pair.a) and _continues(last.b, pair.b):
                with self._timer("prediction"):
                    self._lock.predict(last, pair)
            else:
                self._distance_m = self._guess()[0]
                self._lock, self._why = None, "an odometry began again"
        if last is not None and pair.b is last.b:  # A's camera is the faster
            return
        with self._timer("matching"):
            if (alike := self._candidates(pair)) is not None:
                if self._lock is not None:
                    self._lock.match(pair, alike)
                if self._lock is None or self._lock.doubt:
                    self._start(pair, alike.unrivalled().one_each())
        if self._lock is not None:
            with self._timer("update"):
                self._lock.update(pair)

    def _candidates(self, pair: Pair) -> Candidates | None:
        """The look-alikes, if both UAVs have just described their images."""
        a, b = pair.described
        if a is None or b is None or a is self._matched[0] or b is self._matched[1]:
            return None
        if (
            max(abs(pair.a.stamp_ns - a.stamp_ns), abs(pair.b.stamp_ns - b.stamp_ns))
            > _MATCH_AGE_NS
        ):
            return None
        self._matched = a, b
        return Candidates.between(a, b)

    def _start(self, pair: Pair, matches: Candidates) -> None:
        noise, rng, old = self._noise, self._rng, self._lock
        start = find_start(matches.seen, matches.a.up_cam, matches.b.up_cam, noise.match_px, rng)
        if start is not None and not (old and old.resume(pair, matches[start.inliers])):
            self._lock = Lock(start, pair, matches, self._guess(), noise, rng)
            self.events.append((pair.a.stamp_ns, old.doubt if old and old.doubt else self._why))

    def _guess(self) -> tuple[float, float]:
        """The distance to start from, and the spread of its inverse as a share of that."""
        if self._lock is None or self._last is None:
            return self._distance_m, _GUESS_SPREAD
        pose = _pose_at(self._last, self._lock)
        spread = 2.0 * pose.position_sigma_m / max(pose.distance_m, DISTANCES_M[0])
        if spread > _GUESS_SPREAD:
            return self._distance_m, _GUESS_SPREAD
        spread = max(spread, _LEAST_RESTART_SPREAD) if self._lock.coasting else _GUESS_SPREAD
        return float(np.clip(pose.distance_m, *DISTANCES_M)), spread


def _continues(before: PairView, now: PairView) -> bool:
    return now.run_id == before.run_id and now.stamp_ns >= before.stamp_ns


def _pose_at(pair: Pair, lock: Lock) -> RelativePose:
    """The filter's pose is between two images; B's odometry carries it to A's instant."""
    T_a_b, covariance = lock.filter.pose()
    J = np.eye(6)
    J[:3, 3:] = -hat(T_a_b[:3, :3] @ pair.T_b_then[:3, 3])
    T_a_b, covariance = T_a_b @ pair.T_b_then, J @ covariance @ J.T
    return RelativePose(pair.a.stamp_ns, T_a_b, covariance, lock.matches, lock.coasting)
