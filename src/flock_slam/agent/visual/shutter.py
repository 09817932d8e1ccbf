"""A rolling shutter with no gyro: turn rates from the tracks, the readout time from the fit."""

from collections.abc import Callable

import numpy as np

from flock_slam.frontend.tracker import Tracks
from flock_slam.geometry.arrays import Array
from flock_slam.geometry.rolling_shutter import row_shares, unrolled
from flock_slam.model.rig import MountedCamera
from flock_slam.model.samples import NS_PER_S

_USUAL_S = 0.03
_MIN_TRACKS = 10
_TRIAL_S = 0.008  # either side of the estimate, and its longest step
_LEAST_S, _MOST_S = 0.006, 0.06  # anything shorter is a global shutter
_PRIOR_S = 0.002  # of the given value. It is this tight since the errors of tracks are correlated
_PACE = 4.0  # the newest this-many-th of the views so far count: earlier ones were fitted worse
_TELLING_RAD_S = 0.3  # of turning; the readout time hardly shows in less
_FIRST_LOOKS, _LATER_PACE = 30, 5  # after so many views, only every so-many-th is judged


class RollingShutter:
    """All cameras of a rig are taken to have the first one's readout time."""

    def __init__(self, cameras: tuple[MountedCamera, ...]) -> None:
        self._cameras, self._given_s = cameras, cameras[0].readout_s
        self._estimate_s, self._information, self._looks = self._given_s, _PRIOR_S**-2, 0
        self._before: tuple[int, Tracks] | None = None
        # In the first camera's frame: up to the newest frame, and around the one before.
        self._turn_rate = self._earlier_rate = np.zeros(3)

    @property
    def readout_s(self) -> float:
        return self._estimate_s * (abs(self._estimate_s) > _LEAST_S)

    def listen(self, stamp_ns: int, tracks: Tracks) -> None:
        """Take the next frame. Any travel counts as the turn that moves the image most like it."""
        before, self._before, now = self._before, (stamp_ns, tracks), tracks.best
        if before is None:
            return
        old = before[1].by_camera[tracks.best_camera]
        rows = old.rows_of(now.ids)
        if np.count_nonzero(rows >= 0) >= _MIN_TRACKS:
            start, end = old.xy[rows[rows >= 0]], now.xy[rows >= 0]
            x, y = 0.5 * (start + end).T
            flows = np.array([[x * y, -1 - x * x, y], [1 + y * y, -x * y, -x]]).transpose(2, 0, 1)
            J = flows.reshape(-1, 3)
            turn = np.linalg.solve(J.T @ J + 1e-9 * np.eye(3), J.T @ (end - start).ravel())
            R = self._cameras[tracks.best_camera].T_imu_cam[:3, :3]
            rate = R @ turn * (NS_PER_S / (stamp_ns - before[0]))
            self._earlier_rate = 0.5 * (rate + self._turn_rate) if self._turn_rate.any() else rate
            self._turn_rate = rate

    def slopes(
        self, xy: Array, pixels: Array, cameras: Array | int, earlier: bool = False
    ) -> Array:
        """How far features (N, 2) must move for each second of readout.

        They are of the newest frame, or of the `earlier` one, whose turn rate is better known.
        """
        turns, rate = np.empty((len(xy), 3)), self._earlier_rate if earlier else self._turn_rate
        for index, mounted in enumerate(self._cameras):
            own = np.broadcast_to(cameras, len(xy)) == index
            seconds = row_shares(mounted.camera, pixels[own]) * _USUAL_S
            turns[own] = seconds[:, None] * (rate @ mounted.T_imu_cam[:3, :3])
        return np.asarray((unrolled(np.ascontiguousarray(xy), turns) - xy) / _USUAL_S)

    def learn(self, cost_at: Callable[[float], float]) -> None:
        """One Newton step, given the chi-square of the newest views at any readout time."""
        if np.linalg.norm(self._turn_rate) < _TELLING_RAD_S:
            return
        self._looks += 1
        if self._looks > _FIRST_LOOKS and self._looks % _LATER_PACE:
            return
        less, now, more = (0.5 * cost_at(self._estimate_s + k * _TRIAL_S) for k in (-1, 0, 1))
        slope, curvature = (more - less) / (2 * _TRIAL_S), (more - 2 * now + less) / _TRIAL_S**2
        kept = max(1.0 - _PACE / min(self._looks, _FIRST_LOOKS * _LATER_PACE), 0.0)
        self._information = kept * self._information + max(curvature, 0.0)
        step = np.clip(-slope / max(self._information, _PRIOR_S**-2), -_TRIAL_S, _TRIAL_S)
        self._estimate_s = float(np.clip(self._estimate_s + step, -_MOST_S, _MOST_S))
