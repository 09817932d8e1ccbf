"""SLAM landmarks: long-lived points in the filter's state, which correct it at every frame."""

import numpy as np

from flock_slam.agent.msckf.calibration import OnlineCalibration
from flock_slam.agent.msckf.gate import ChiSquareGate, chi_square_limit, mahalanobis
from flock_slam.agent.msckf.reprojection import IMAGE_TERMS, observe
from flock_slam.agent.msckf.state import FIRST_CLONE, FilterState, chain
from flock_slam.agent.msckf.window import SlidingWindow
from flock_slam.geometry.arrays import Array, kernel
from flock_slam.geometry.lie import inverse

_DRIFT = 4e-4  # rad/sqrt(s)
# When under this share of many landmarks pass the test, the pose is at fault and not they.
_JOLT_SHARE, _MIN_WITNESSES = 0.4, 10
_JOLT_SIGMAS = np.array([0.002, 0.05, 0.003])  # rad, m/s, m
_MAX_MISSES = 2  # gated out this many times in a row, a landmark is given up


class SlamLandmarks:
    """Initialises, updates and reports the landmarks of `state`, which are tracks of `window`."""

    def __init__(self, state: FilterState, window: SlidingWindow, gate: ChiSquareGate) -> None:
        self._state, self._window, self._gate = state, window, gate
        self._misses = np.zeros(len(state.anchors), np.int64)
        self.jolted = False  # at the newest frame

    @property
    def free(self) -> int:
        """How many more the state has room for."""
        return int(np.count_nonzero(self._state.anchors < 0))

    def initialise(self, track: int, point: Array, rows: Array) -> None:
        """Delayed initialisation, by the three `rows` that the null-space projection leaves."""
        slot = self._state.add_landmark(point, self._window.current, rows)
        self._window.landmarks[track], self._misses[slot] = slot, 0

    def drift(self, span_s: float) -> None:
        """A tracked patch creeps over the surface as the view changes, and so its point moves."""
        state = self._state
        x = state.first_landmark + 3 * np.flatnonzero(state.anchors >= 0)
        state.P[x, x] += _DRIFT**2 * span_s
        state.P[x + 1, x + 1] += _DRIFT**2 * span_s

    def update(self, camera: OnlineCalibration, noise_gained: Array) -> Array:
        """Correct the state by the frame at hand; return the mask of the tracks to give up."""
        state, window = self._state, self._window
        rows = np.flatnonzero(window.alive & (window.landmarks >= 0))
        slots = window.landmarks[rows]
        views = camera.views(window.xy[rows, window.current], np.full(len(rows), window.current))
        estimates = state.P, state.clones, state.landmarks, state.anchors
        observed = slots, views, window.current, self._gate.width
        HP, S, residual, passed = _innovations(*estimates, *observed)
        self._gate.count(passed)
        self.jolted = len(passed) >= _MIN_WITNESSES and passed.mean() < _JOLT_SHARE
        if self.jolted:
            state.jolt(_JOLT_SIGMAS)
            HP, S, residual, passed = _innovations(*estimates, *observed)
        if len(residual):
            state.update(HP, S, residual, noise_gained)
        self._misses[slots] = np.where(passed, 0, self._misses[slots] + 1)
        outliers = np.zeros(len(window.ids), bool)
        outliers[rows] = (self._misses[slots] >= _MAX_MISSES) | (state.landmarks[slots, 2] <= 0)
        return outliers

    def in_camera(self) -> tuple[Array, Array]:
        """Their track ids (N,), and where they are in the newest camera (N, 3)."""
        state, window = self._state, self._window
        held = window.landmarks >= 0
        slots = window.landmarks[held]
        x, y, rho = state.landmarks[slots].T
        T_cam_anchor = inverse(state.clones[window.current]) @ state.clones[state.anchors[slots]]
        homogeneous = np.stack([x, y, np.ones_like(x), rho], axis=1)
        return window.ids[held], (T_cam_anchor @ homogeneous[..., None])[:, :3, 0] / rho[:, None]


@kernel
def _innovations(
    P: Array,
    clones: Array,
    landmarks: Array,
    anchors: Array,
    slots: Array,
    views: Array,
    camera: int,
    gate: float,
) -> tuple[Array, Array, Array, Array]:
    """H P, S and the residual of the landmarks that pass the chi-square test, and which do."""
    passed, Js = np.zeros(len(slots), np.bool_), np.empty((len(slots), 3, 10 + IMAGE_TERMS))
    HP, residual, own = (
        np.empty((2 * len(slots), len(P))),
        np.empty(2 * len(slots)),
        np.empty((2, 2)),
    )
    starts = np.empty((len(slots), 2), np.int64)
    at_camera, n = FIRST_CLONE + 6 * camera, 0
    for i in range(len(slots)):
        slot, J, rows = slots[i], Js[n], HP[2 * n : 2 * n + 2]
        if not observe(clones[anchors[slot]], clones[camera], landmarks[slot], views[i], J):
            continue
        at, at_anchor = FIRST_CLONE + 6 * len(clones) + 3 * slot, FIRST_CLONE + 6 * anchors[slot]
        chain(P, J, at, at_anchor, at_camera, rows)
        chain(rows.T.copy(), J, at, at_anchor, at_camera, own)
        passed[i] = mahalanobis(own, J[:2, 0].copy()) < gate * chi_square_limit(2)
        if passed[i]:
            residual[2 * n], residual[2 * n + 1] = J[0, 0], J[1, 0]
            starts[n, 0], starts[n, 1] = at, at_anchor
            n += 1
    S, PH = np.empty((2 * n, 2 * n)), HP[: 2 * n].T.copy()
    for i in range(n):
        chain(PH, Js[i], starts[i, 0], starts[i, 1], at_camera, S[2 * i : 2 * i + 2])
    return HP[: 2 * n], S + np.eye(2 * n), residual[: 2 * n], passed
