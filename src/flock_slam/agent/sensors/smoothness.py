"""What the images say of the instants at which they were taken."""

from collections import deque
from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from flock_slam.frontend.tracker import Tracks
from flock_slam.geometry.arrays import Array
from flock_slam.geometry.preintegration import integrate
from flock_slam.model.samples import ImuSamples

_MIN_TRACKS = 10
_NOISE_RAD = 3e-4  # what the tracker's noise leaves in a second difference


class Smoothness:
    """With the gyro's turn taken out, corners move at a nearly steady pace over three frames.

    A wrong instant for any of the three, or for the gyro, shows as a change of pace.
    """

    def __init__(self, R_imu_cam: Array) -> None:
        self._R_imu_cam = R_imu_cam
        self._recent: deque[Tracks] = deque(maxlen=3)

    def add(self, tracks: Tracks) -> None:
        self._recent.append(tracks)

    def log_roughness(self, imu: ImuSamples, guesses: Sequence[Sequence[int]]) -> Array:
        """For each guess at the last three frames' instants; all zero if too little was tracked."""
        if len(self._recent) < 3:
            return np.zeros(len(guesses))
        first, middle, last = self._recent
        ids = last.ids[first.rows_of(last.ids) >= 0]
        ids = ids[middle.rows_of(ids) >= 0]
        if len(ids) < _MIN_TRACKS:
            return np.zeros(len(guesses))
        views = [each.xy[each.rows_of(ids)] for each in self._recent]
        return np.log([self._roughness(imu, views, each) + _NOISE_RAD for each in guesses])

    def _roughness(self, imu: ImuSamples, views: list[Array], instants_ns: Sequence[int]) -> float:
        paces, zero = [], np.zeros(3)
        for (xy, next_xy), (from_ns, to_ns) in zip(
            pairwise(views), pairwise(instants_ns), strict=True
        ):
            # A gyro's bias adds the same to both paces, so it need not be known.
            turn = integrate(np.eye(3), zero, zero, imu.steps(from_ns, to_ns), np.zeros(6), 0.0)[0]
            R_next_now = self._R_imu_cam.T @ turn.T @ self._R_imu_cam
            rays = xy @ R_next_now[:, :2].T + R_next_now[:, 2]
            paces.append((next_xy - rays[:, :2] / rays[:, 2:]) / max(to_ns - from_ns, 1))
        changes = np.sort(np.hypot(*(paces[1] - paces[0]).T))
        return float(changes[len(changes) // 2]) * 0.5 * (instants_ns[2] - instants_ns[0])
