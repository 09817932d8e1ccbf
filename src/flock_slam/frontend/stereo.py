"""Finds one camera's tracks in its stereo partner, with no rectification, and so their depths.

A match is the partner's observation of the point. Its place along the epipolar curve is kept as an
inverse depth. Its place across the curve tells nothing of the point, and corrects the partner's
rotation.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from flock_slam.frontend import klt
from flock_slam.frontend.describer import focal_of
from flock_slam.frontend.epipolar_search import search_along
from flock_slam.frontend.layout import DISPARITY_SIGMA_PX
from flock_slam.frontend.tracker import Tracker, Tracks
from flock_slam.geometry.arrays import Array, rows_in
from flock_slam.geometry.lie import exp_so3, inverse
from flock_slam.model.rig import MountedCamera

_WIDEST_DISPARITY = 0.2  # of the image's width
_STEP_PX = 2.0  # along the curve, which is searched at half size
_BEYOND_INFINITY = 2  # steps
_LEAST_CORRELATION = 0.85
_MOST_EPIPOLAR_PX = 1.5
_MOST_STRETCH = 0.7  # of any entry of a patch's warp, from that of a surface that faces the camera
_DEPTH_SHARE = 0.003  # a patch is not flat, so its depth is known no better than this
_MIN_MATCHES = 15
_RETRY_EVERY = 3  # measurements: then unfound tracks are sought again, and the rotation refined
_SETTLING = 30  # measurements over which the rotation is averaged
# With so few matches for so long, the given rotation is tried this much up and down.
_FAILING_SHARE, _FAILURES_A_SWEEP = 0.25, 10
_SWEEP_RAD, _SWEEP_TRACKS = 0.04, 50


class Matches(NamedTuple):
    """By track: its `pixels` in the partner, inverse depth and weight, and its patch's warp."""

    ids: Array
    pixels: Array
    depths: Array
    warps: Array

    @staticmethod
    def blank(ids: Array) -> "Matches":
        count = len(ids)
        return Matches(ids, np.zeros((count, 2)), np.zeros((count, 2)), np.zeros((count, 2, 2)))


class StereoMatcher:
    """`matches` are the newest, and `share` is the part of the tracks that they are."""

    def __init__(self, own: MountedCamera, partner: MountedCamera) -> None:
        self._own, self._given, self._camera = own, partner, partner.camera
        self._T = inverse(partner.T_imu_cam) @ own.T_imu_cam  # to the partner's frame, from ours
        baseline = self._T[:3, 3] / np.linalg.norm(self._T[:3, 3])
        forward = np.eye(3)[2] - baseline * baseline[2]
        # A turn about the third axis looks like disparity, which only motion can tell from it.
        self._axes = np.stack([baseline, forward / np.linalg.norm(forward)], axis=1)
        self._focal = focal_of(self._camera)
        steps = np.arange(-_BEYOND_INFINITY, _WIDEST_DISPARITY * self._camera.width / _STEP_PX)
        self._trials = steps * _STEP_PX / (self._focal * np.linalg.norm(self._T[:3, 3]))
        self._measurements = self._failures = self._calls = 0
        self._unfound = np.empty(0, np.int64)  # ids
        self.matches = Matches.blank(np.empty(0, np.int64))
        self.share = 1.0

    @property
    def partner(self) -> MountedCamera:
        """With its rotation as the matches show it."""
        return replace(self._given, T_imu_cam=self._own.T_imu_cam @ inverse(self._T))

    def measure(self, tracker: Tracker, image: Array) -> Array:
        """`Tracks.depths` for the tracker's tracks, from the partner's `image` of that instant."""
        tracks, pyramid = tracker.tracks, klt.pyramid_of(image, levels=2)
        count, last = len(tracks), self.matches
        found = Matches.blank(tracks.ids)
        errors, before = np.full(count, np.inf), rows_in(last.ids, tracks.ids)
        known, before = np.flatnonzero(before >= 0), before[before >= 0]
        self._fit(
            tracker, pyramid, known, last.depths[before, 0], last.warps[before], found, errors
        )
        sought, self._calls = np.isinf(errors), self._calls + 1
        settled = self._measurements == _SETTLING and not self._failures
        thorough = not settled or self._calls % _RETRY_EVERY == 0
        if not thorough:
            sought &= rows_in(self._unfound, tracks.ids) < 0
        self._search(tracker, pyramid, np.flatnonzero(sought), found, errors)
        good = np.isfinite(errors)
        self._unfound = tracks.ids[~good]
        if count >= _MIN_MATCHES:
            self.share = float(good.mean())
            self._failures = (self._failures + 1) * (self.share < _FAILING_SHARE)
            if self._failures % _FAILURES_A_SWEEP == 1 and self._sweep(tracker, pyramid):
                return self.measure(tracker, image)
        found.depths[~good] = 0.0
        self.matches = Matches(*(column[good] for column in found))
        if thorough and np.count_nonzero(good) >= _MIN_MATCHES:
            self._refine_rotation(tracks[good], errors[good])
        return found.depths

    def _rays(self, xy: Array, inverse_depths: Array) -> Array:
        """Points in the partner's frame, times their inverse depths; the two broadcast."""
        turned = xy @ self._T[:3, :2].T + self._T[:3, 2]
        rays = turned + inverse_depths[..., None] * self._T[:3, 3]
        rays[..., 2] = np.where(rays[..., 2] > 0.1, rays[..., 2], np.nan)
        return np.asarray(rays)

    def _facing_warps(self, tracks: Tracks, inverse_depths: Array) -> Array:
        """From our image to the partner's (N, 2, 2), for patches that face our camera."""
        rays, R = self._rays(tracks.xy, inverse_depths), self._T[:3, :3]
        xy = rays[:, :2] / rays[:, 2:]
        slopes = (R[:2, :2] - xy[:, :, None] * R[2, :2]) / rays[:, 2:, None]
        warps = self._camera.pixel_jacobians(xy) @ slopes @ np.linalg.inv(tracks.pixel_jacobians)
        return np.where(np.isfinite(warps).all(axis=(1, 2), keepdims=True), warps, np.eye(2))

    def _search(
        self, tracker: Tracker, pyramid: list[Array], rows: Array, found: Matches, errors: Array
    ) -> None:
        if not len(rows):
            return
        tracks = tracker.tracks[rows]
        rays = self._rays(tracks.xy[:, None], self._trials)
        curves = self._camera.project(rays.reshape(-1, 3)).reshape(len(rows), -1, 2)
        warps = self._facing_warps(tracks, np.zeros(len(rows)))
        halved = 0.5 * tracks.pixels, np.linalg.inv(warps), 0.5 * np.nan_to_num(curves, nan=-9.0)
        best = search_along(tracker.pyramid[1], pyramid[1], *halved)
        hit = best >= 0
        self._fit(tracker, pyramid, rows[hit], self._trials[best[hit]], warps[hit], found, errors)

    def _fit(
        self,
        tracker: Tracker,
        pyramid: list[Array],
        rows: Array,
        guesses: Array,
        warps: Array,
        found: Matches,
        errors: Array,
    ) -> None:
        """From inverse depths `guesses`, fill those rows. `errors` are pixels across the curve."""
        if not len(rows):
            return
        tracks, t = tracker.tracks[rows], self._T[:3, 3]
        expected = np.nan_to_num(self._camera.project(self._rays(tracks.xy, guesses)), nan=-99.0)
        pixels, warps, fits = tracker.find_in(pyramid[0], rows, expected, warps)
        xy = self._camera.undistort(pixels)
        J = self._camera.pixel_jacobians(xy)
        for _ in range(2):
            rays = self._rays(tracks.xy, guesses)
            there = rays[:, :2] / rays[:, 2:]
            along = (J @ ((t[:2] - there * t[2]) / rays[:, 2:])[..., None])[..., 0]
            miss, slopes = (J @ (xy - there)[..., None])[..., 0], np.hypot(*along.T)
            guesses = guesses + (along * miss).sum(axis=1) / slopes**2
        across = (along[:, 0] * miss[:, 1] - along[:, 1] * miss[:, 0]) / slopes
        sigmas = np.hypot(DISPARITY_SIGMA_PX / slopes, _DEPTH_SHARE * guesses)
        stretch = np.abs(warps - self._facing_warps(tracks, guesses)).max(axis=(1, 2))
        good = (fits > _LEAST_CORRELATION) & (np.abs(across) < _MOST_EPIPOLAR_PX)
        good &= (stretch < _MOST_STRETCH) & (guesses > self._trials[0])
        rows = rows[good]
        found.pixels[rows], found.warps[rows], errors[rows] = (
            pixels[good],
            warps[good],
            across[good],
        )
        found.depths[rows] = np.column_stack([guesses, 1.0 / sigmas])[good]

    def _refine_rotation(self, tracks: Tracks, errors: Array) -> None:
        """One robust Gauss-Newton step on the epipolar errors, averaged with those before."""
        rays, t = self._rays(tracks.xy, self.matches.depths[:, 0]), self._T[:3, 3]
        turned = rays - self.matches.depths[:, :1] * t
        xy = rays[:, :2] / rays[:, 2:]
        moves = np.cross(self._axes.T, turned[:, None]).transpose(0, 2, 1)
        columns = np.concatenate([np.tile(t[:, None], (len(xy), 1, 1)), moves], axis=2)
        flows = (columns[:, :2] - xy[..., None] * columns[:, 2:]) / rays[:, 2:, None]
        flows = self._camera.pixel_jacobians(xy) @ flows
        along = flows[..., 0] / np.linalg.norm(flows[..., 0], axis=1, keepdims=True)
        J = along[:, :1] * flows[:, 1, 1:] - along[:, 1:] * flows[:, 0, 1:]
        weights = 1.0 / (1.0 + ((errors - np.median(errors)) / DISPARITY_SIGMA_PX) ** 2)
        H = J.T @ (weights[:, None] * J) + np.eye(2) * (0.2 * self._focal) ** 2
        self._measurements = min(self._measurements + 1, _SETTLING)
        self._turn(np.linalg.solve(H, J.T @ (weights * errors)) / self._measurements)

    def _turn(self, angles: Array) -> None:
        self._T[:3, :3] = exp_so3(self._axes @ angles) @ self._T[:3, :3]

    def _sweep(self, tracker: Tracker, pyramid: list[Array]) -> bool:
        """Try other pitches of the partner, and say whether one matches far better."""
        count, given = len(tracker.tracks), self._T.copy()
        rows = np.arange(0, count, max(count // _SWEEP_TRACKS, 1))
        pitches, shares = np.arange(-_SWEEP_RAD, _SWEEP_RAD, _STEP_PX / self._focal), []
        if pyramid[1].std() < 1.0:
            return False
        for pitch in pitches:
            self._turn(np.array([pitch, 0.0]))
            found = Matches.blank(tracker.tracks.ids)
            self._search(tracker, pyramid, rows, found, errors := np.full(count, np.inf))
            shares.append(np.isfinite(errors[rows]).mean())
            self._T = given.copy()
        if max(shares) < max(_FAILING_SHARE, 1.5 * self.share):
            return False
        self._turn(np.array([pitches[np.argmax(shares)], 0.0]))
        self._measurements = 0
        return True
