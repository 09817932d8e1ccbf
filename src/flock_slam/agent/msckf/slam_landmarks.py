"""SLAM landmarks: long-lived points in the filter's state, which correct it at every frame."""

from typing import TypeAlias

import numpy as np

from flock_slam.agent.msckf.calibration import OnlineCalibration
from flock_slam.agent.msckf.covariance import chain
from flock_slam.agent.msckf.further_camera import FurtherCamera
from flock_slam.agent.msckf.gate import ChiSquareGate, chi_square_limit, mahalanobis
from flock_slam.agent.msckf.reprojection import (
    DEPTH_TERMS,
    FURTHER_TERMS,
    IMAGE_TERMS,
    by_extrinsics,
    observe,
    observe_depth,
)
from flock_slam.agent.msckf.state import FIRST_CLONE, FIRST_IMAGE_TERM, FilterState
from flock_slam.agent.msckf.window import SlidingWindow
from flock_slam.geometry.arrays import Array, kernel
from flock_slam.geometry.lie import inverse

CameraTerms: TypeAlias = OnlineCalibration | FurtherCamera

_DRIFT = 9e-4  # rad/sqrt(s)
# When under this share of many landmarks pass the test, the pose is at fault and not they.
_JOLT_SHARE, _MIN_WITNESSES = 0.4, 10
_JOLT_SIGMAS = np.array([0.002, 0.05, 0.003])  # rad, m/s, m
# A landmark has proved itself. Were it gated as narrowly as new tracks may be, only those that
# agree with the state would correct it.
_NARROWEST_GATE = 0.35
_MAX_MISSES = 2  # gated out this many times in a row, a landmark is given up


def unbiased(depths: Array, state: FilterState, camera: CameraTerms) -> Array:
    """`Tracks.depths` (..., 2), less the bias that the state has for that camera."""
    offset, excess = state.extras[camera.terms - state.first_extra :][:DEPTH_TERMS]
    return np.asarray((depths - (offset, 0.0)) * (camera.depth_gain / (1.0 + excess), 1.0))


class SlamLandmarks:
    """Initialises, updates and reports one camera's landmarks, which are tracks of `window`."""

    def __init__(
        self,
        state: FilterState,
        window: SlidingWindow,
        gate: ChiSquareGate,
        camera: CameraTerms,
        most: int,
    ) -> None:
        self._state, self._window, self._gate = state, window, gate
        self._camera, self._most = camera, most
        self._misses = np.zeros(len(state.anchors), np.int64)
        self.jolted = False  # at the newest frame

    @property
    def free(self) -> int:
        """How many more it has room for."""
        held = np.count_nonzero(self._window.landmarks >= 0)
        return int(min(np.count_nonzero(self._state.anchors < 0), self._most - held))

    @property
    def are_few(self) -> bool:
        return 3 * self.free > self._most

    def initialise(self, track: int, point: Array, rows: Array) -> None:
        """Delayed initialisation, by the three `rows` that the null-space projection leaves."""
        slot = self._state.add_landmark(point, self._window.current, rows)
        self._window.landmarks[track], self._misses[slot] = slot, 0

    def drift(self, span_s: float) -> None:
        """A tracked patch creeps over the surface as the view changes, and so its point moves."""
        state = self._state
        x = state.first_landmark + 3 * self._slots
        state.P[x, x] += _DRIFT**2 * span_s
        state.P[x + 1, x + 1] += _DRIFT**2 * span_s

    def move_anchors(self, old: int) -> None:
        """From a clone that leaves the window to the frame at hand."""
        camera = self._camera
        terms = 0 if camera.is_first else camera.terms
        self._state.move_anchors(old, self._window.current, self._slots, camera.poses, terms)

    def update(self, noise_gained: Array | None) -> Array:
        """Correct the state by the frame at hand; return the mask of the tracks to give up."""
        state, window, camera = self._state, self._window, self._camera
        rows = np.flatnonzero(window.alive & (window.landmarks >= 0))
        slots = window.landmarks[rows]
        xy = window.xy[rows, window.current, :2]
        views = camera.views(xy, np.full(len(rows), window.current))
        HP, S, residual, passed = self._innovations(slots, views)
        self._gate.count(passed)
        self.jolted = len(passed) >= _MIN_WITNESSES and passed.mean() < _JOLT_SHARE
        if self.jolted:
            state.jolt(_JOLT_SIGMAS)
            HP, S, residual, passed = self._innovations(slots, views)
        if len(residual):
            state.update(HP, S, residual, noise_gained)
        self._misses[slots] = np.where(passed, 0, self._misses[slots] + 1)
        outliers = np.zeros(len(window.ids), bool)
        outliers[rows] = (self._misses[slots] >= _MAX_MISSES) | (state.landmarks[slots, 2] <= 0)
        return outliers

    def update_by_depth(self) -> None:
        """Correct the state by the depths of the frame at hand. A wrong one is only left out."""
        window = self._window
        depths = window.xy[:, window.current, 2:]
        rows = np.flatnonzero(window.alive & (window.landmarks >= 0) & (depths[:, 1] > 0))
        depths = unbiased(depths[rows], self._state, self._camera)
        HP, S, residual, _ = self._innovations(window.landmarks[rows], depths)
        if len(residual):
            self._state.update(HP, S, residual)

    @property
    def _slots(self) -> Array:
        return np.sort(self._window.landmarks[self._window.landmarks >= 0])

    def _innovations(self, slots: Array, views: Array) -> tuple[Array, Array, Array, Array]:
        """Views of two columns are depths."""
        state, camera, is_depth = self._state, self._camera, views.shape[1] == 2
        if camera.is_first and not is_depth:
            first, count = FIRST_IMAGE_TERM, IMAGE_TERMS
        else:
            first, count = camera.terms, DEPTH_TERMS if camera.is_first else FURTHER_TERMS
        estimates = state.P, camera.poses, state.landmarks, state.anchors
        observed = slots, views, self._window.current, max(self._gate.width, _NARROWEST_GATE)
        return _innovations(*estimates, *observed, first, count, not camera.is_first)

    def in_camera(self) -> tuple[Array, Array]:
        """Their track ids (N,), and where they are in the newest camera (N, 3)."""
        state, window = self._state, self._window
        held = window.landmarks >= 0
        slots = window.landmarks[held]
        x, y, rho = state.landmarks[slots].T
        poses = self._camera.poses
        T_cam_anchor = inverse(poses[window.current]) @ poses[state.anchors[slots]]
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
    terms: int,
    term_count: int,
    is_further: bool,
) -> tuple[Array, Array, Array, Array]:
    """H P, S and the residual of the landmarks that pass the chi-square test, and which do."""
    each = 1 if views.shape[1] == 2 else 2  # rows: of a depth, or of a place in the image
    passed, Js = np.zeros(len(slots), np.bool_), np.zeros((len(slots), 3, 10 + term_count))
    HP, residual = np.empty((each * len(slots), len(P))), np.empty(each * len(slots))
    starts, own = np.empty((len(slots), 2), np.int64), np.empty((each, each))
    at_camera, n = FIRST_CLONE + 6 * camera, 0
    for i in range(len(slots)):
        slot, J, rows = slots[i], Js[n], HP[each * n : each * (n + 1)]
        A, C = clones[anchors[slot]], clones[camera]
        if each == 1:
            in_front = observe_depth(A, C, landmarks[slot], views[i], J)
        else:
            in_front = observe(A, C, landmarks[slot], views[i], J)
        if not in_front:
            continue
        if is_further:
            by_extrinsics(A, C, J)
        at, at_anchor = len(P) - 3 * (len(landmarks) - slot), FIRST_CLONE + 6 * anchors[slot]
        chain(P, J, at, at_anchor, at_camera, terms, rows)
        chain(rows.T.copy(), J, at, at_anchor, at_camera, terms, own)
        passed[i] = mahalanobis(own, J[:each, 0].copy()) < gate * chi_square_limit(each)
        if passed[i]:
            for k in range(each):
                residual[each * n + k] = J[k, 0]
            starts[n, 0], starts[n, 1] = at, at_anchor
            n += 1
    S, PH = np.empty((each * n, each * n)), HP[: each * n].T.copy()
    for i in range(n):
        chain(PH, Js[i], starts[i, 0], starts[i, 1], at_camera, terms, S[each * i : each * (i + 1)])
    return HP[: each * n], S + np.eye(each * n), residual[: each * n], passed
