"""Follows corners from image to image."""

from dataclasses import dataclass

import numpy as np

from flock_slam.frontend import klt
from flock_slam.frontend.corners import MARGIN_PX, Peaks
from flock_slam.frontend.vehicle_mask import VehicleMask
from flock_slam.geometry.arrays import Array, rows_in
from flock_slam.geometry.camera import Camera

FEW_TRACKS = 20  # with fewer, a camera is as good as blind
_TOP_UP_SHARE = 0.88  # look for corners once this share of the wanted number is left
_TOP_UP_FRAMES = 3  # but no more often than this, unless half are gone
_LOST_CORRELATION = 0.75
_STALE_CORRELATION = 0.9  # below it, or stretched as below, a template is cut afresh
_STALE_STRETCH = 0.3
_MAX_DISAGREEMENT_PX = 2.5  # between the pyramid's answer and the template's
_UNWARPED = np.eye(2)
_MAX_TANGENT = 4.0  # 76 degrees off the axis; beyond, undistorted coordinates run away


@dataclass(frozen=True)
class Tracks:
    """The corners in one image, by increasing id; `ages` counts the frames since each was found.

    `xy` (N, 2) is undistorted, and `pixel_jacobians` (N, 2, 2) turns errors in it into pixels.
    `depths` (N, 2) are inverse depths and one over their sigmas, or zeros, if any were measured.
    `others` are the tracks of a rig's further cameras. If a camera gave no image at this instant,
    its tracks are `absent`: there are none here, but they may be back in the next.
    """

    ids: Array
    pixels: Array
    ages: Array
    xy: Array
    pixel_jacobians: Array
    depths: Array | None = None
    others: tuple["Tracks", ...] = ()
    absent: bool = False
    cameras: Array | None = None  # by track, if they are `joined`

    def __len__(self) -> int:
        return len(self.ids)

    def __getitem__(self, which: Array) -> "Tracks":
        """Those of this camera alone."""
        ids, pixels, ages, xy, jacobians = (column[which] for column in self.columns)
        depths, cameras = (x if x is None else x[which] for x in (self.depths, self.cameras))
        return Tracks(ids, pixels, ages, xy, jacobians, depths, cameras=cameras)

    def joined(self) -> "Tracks":
        """Those of all cameras. One that two cameras have is the earlier camera's."""
        if not self.others:
            return self
        parts = self.by_camera
        ids, pixels, ages, xy, jacobians = map(
            np.concatenate, zip(*(each.columns for each in parts), strict=True)
        )
        depths = np.concatenate([0.0 * x.xy if x.depths is None else x.depths for x in parts])
        cameras = np.repeat(np.arange(len(parts)), list(map(len, parts)))
        every = Tracks(ids, pixels, ages, xy, jacobians, depths, cameras=cameras)
        return every[np.unique(ids, return_index=True)[1]]

    @property
    def columns(self) -> tuple[Array, Array, Array, Array, Array]:
        return self.ids, self.pixels, self.ages, self.xy, self.pixel_jacobians

    @property
    def by_camera(self) -> tuple["Tracks", ...]:
        return (self, *self.others)

    @property
    def best_camera(self) -> int:
        """The first, unless it has next to no tracks and another has more."""
        if not self.others or len(self) >= FEW_TRACKS:
            return 0
        return int(np.argmax([len(each) for each in self.by_camera]))

    @property
    def best(self) -> "Tracks":
        return self.by_camera[self.best_camera]

    @staticmethod
    def at(camera: Camera, ids: Array, pixels: Array, ages: Array) -> "Tracks":
        xy = camera.undistort(pixels)
        return Tracks(ids, pixels, ages, xy, camera.pixel_jacobians(xy))

    def rows_of(self, ids: Array) -> Array:
        """The row of each of `ids`, or -1 where it is not among these tracks."""
        return rows_in(self.ids, ids)


class Tracker:
    """Pyramidal KLT, seeded by the gyro and held to each corner's first appearance.

    It keeps off the pixels where `mask` is False, and off those that it finds fixed to the camera.
    """

    def __init__(
        self, camera: Camera, corners: int, mask: Array | None = None, first_id: int = 0
    ) -> None:
        self._camera = camera
        self.mask = VehicleMask(camera, mask)
        self._wanted = corners
        self._spacing_px = 0.45 * float(np.sqrt(camera.width * camera.height / corners))
        self._templates = np.zeros((corners, 7, klt.TEMPLATE_SIZE), np.float32)
        self._inverses = np.zeros((corners, 6, 6))
        self._pyramid: list[Array] = []
        self.peaks: Peaks | None = None  # of the newest image, if it was searched
        self._next_id = first_id
        self._frames_since_top_up = 0
        none = np.empty(0, np.int64)
        self.tracks = Tracks.at(camera, none, np.empty((0, 2)), none)
        # One row for each track: its template's slot and warp, and its last unexplained motion.
        self._slots = none
        self._warps = np.empty((0, 2, 2))
        self._flow_px = np.empty((0, 2))

    def track(self, image: Array, R_now_before: Array, unbiased: bool = False) -> Tracks:
        """Follow the corners into `image`, given how the camera turned, and replace lost ones.

        The turn is `unbiased` if the gyro's bias has been taken out of it.
        """
        pyramid = klt.pyramid_of(image)
        if len(self.tracks):
            self._follow(pyramid, R_now_before)
        self.mask.learn(pyramid[1], self.tracks, R_now_before, unbiased)
        if self.mask.usable is not None:
            self._keep(self.mask.allows(self.tracks.pixels).nonzero()[0])
        self._pyramid, self.peaks = pyramid, None
        self._frames_since_top_up += 1
        share = _TOP_UP_SHARE if self._frames_since_top_up >= _TOP_UP_FRAMES else 0.5
        if len(self.tracks) < share * self._wanted:
            self._top_up(image)
        return self.tracks

    def drop(self, ids: Array) -> None:
        """Give up tracks that turned out not to be fixed points of the scene."""
        if len(ids):
            kept = np.ones(len(self.tracks) + 1, bool)  # the last is for ids that are not tracked
            kept[self.tracks.rows_of(ids)] = False
            self._keep(kept[:-1].nonzero()[0])

    def restart(self, image: Array, ids: Array, pixels: Array) -> None:
        """Give up all tracks for these corners of `image`. Their `ids` are below any of its own."""
        count, self._pyramid = len(ids), klt.pyramid_of(image)
        self.tracks = Tracks.at(self._camera, ids, pixels, np.ones(count, np.int64))
        self._slots, self._warps = np.arange(count), np.empty((count, 2, 2))
        self._flow_px = np.zeros((count, 2))
        self._cut(self._pyramid[0], self._slots)

    @property
    def pyramid(self) -> list[Array]:
        return self._pyramid

    def find_in(
        self, padded: Array, rows: Array, guesses: Array, changes: Array
    ) -> tuple[Array, Array, Array]:
        """Fit those tracks' templates to another camera's image of this instant.

        `changes` (N, 2, 2) are guesses of how each patch is warped from our image to that.
        Returns the pixels, those warps refined, and each fit's correlation.
        """
        pixels, warps = np.array(guesses), changes @ self._warps[rows]
        fits = klt.align(padded, pixels, warps, self._slots[rows], self._templates, self._inverses)
        return pixels, warps @ np.linalg.inv(self._warps[rows]), fits

    def _follow(self, pyramid: list[Array], R_now_before: Array) -> None:
        before, camera = self.tracks, self._camera
        rays = before.xy @ R_now_before[:, :2].T + R_now_before[:, 2]
        turned = camera.project(rays)
        guesses, warps = turned + self._flow_px, R_now_before[:2, :2] @ self._warps
        # Most guesses are close. Only the rest pay for the coarse levels.
        pixels, self._warps, correlations = self._find(
            pyramid[:2], before.pixels, guesses, warps.copy(), self._slots
        )
        if len(rest := (correlations < _STALE_CORRELATION).nonzero()[0]):
            columns = (each.take(rest, 0) for each in (before.pixels, guesses, warps, self._slots))
            pixels[rest], self._warps[rest], correlations[rest] = self._find(pyramid, *columns)
        self._flow_px = pixels - turned
        self.tracks = Tracks.at(camera, before.ids, pixels, before.ages + 1)
        x, y = pixels.T
        inside = (np.minimum(x, y) > MARGIN_PX - 1) & (x < camera.width - MARGIN_PX)
        inside &= (y < camera.height - MARGIN_PX) & _usable(self.tracks.xy)
        alive = (inside & (correlations > _LOST_CORRELATION)).nonzero()[0]
        self._keep(alive)
        stale = (correlations[alive] < _STALE_CORRELATION) | _stretched(self._warps)
        self._cut(pyramid[0], stale.nonzero()[0])

    def _find(
        self, pyramid: list[Array], pixels: Array, guesses: Array, warps: Array, slots: Array
    ) -> tuple[Array, Array, Array]:
        """Where `pixels` went, their `warps` refined in place, and each fit's correlation."""
        rough = klt.follow(self._pyramid, pyramid, pixels, guesses)
        fine = rough.copy()
        fits = klt.align(pyramid[0], fine, warps, slots, self._templates, self._inverses)
        fits[np.maximum(*np.abs(fine - rough).T) > _MAX_DISAGREEMENT_PX] = 0.0
        return fine, warps, fits

    def _top_up(self, image: Array) -> None:
        old, self._frames_since_top_up = self.tracks, 0
        self.peaks = Peaks(image, self.mask.usable)
        pixels = self.peaks.best(self._wanted - len(old), self._spacing_px, old.pixels)
        pixels = pixels[_usable(self._camera.undistort(pixels))]
        count = len(pixels)
        self.tracks = Tracks.at(
            self._camera,
            np.concatenate([old.ids, self._next_id + np.arange(count)]),
            np.concatenate([old.pixels, pixels]),
            np.concatenate([old.ages, np.zeros(count, np.int64)]),
        )
        self._next_id += count
        flow_px = np.zeros((count, 2))
        if len(old):  # a new corner probably moves as its nearest neighbour does
            distances = sum(np.abs(pixels[:, i, None] - old.pixels[:, i]) for i in range(2))
            flow_px = self._flow_px[np.argmin(distances, axis=1)]
        self._flow_px = np.concatenate([self._flow_px, flow_px])
        free = np.ones(self._wanted, bool)
        free[self._slots] = False
        self._slots = np.concatenate([self._slots, np.flatnonzero(free)[:count]])
        self._warps = np.concatenate([self._warps, np.empty((count, 2, 2))])
        self._cut(self._pyramid[0], np.arange(len(old), len(self.tracks)))

    def _cut(self, padded: Array, rows: Array) -> None:
        if len(rows):
            self._warps[rows] = _UNWARPED
            pixels, slots = self.tracks.pixels.take(rows, 0), self._slots[rows]
            klt.cut_templates(padded, pixels, slots, self._templates, self._inverses)

    def _keep(self, rows: Array) -> None:
        if len(rows) < len(self.tracks):  # `take` is several times as fast as indexing, on rows
            ids, pixels, ages, xy, jacobians = (each.take(rows, 0) for each in self.tracks.columns)
            self.tracks = Tracks(ids, pixels, ages, xy, jacobians)
            self._slots, self._warps = self._slots[rows], self._warps.take(rows, 0)
            self._flow_px = self._flow_px.take(rows, 0)


def _usable(xy: Array) -> Array:
    return np.hypot(xy[:, 0], xy[:, 1]) < _MAX_TANGENT


def _stretched(warps: Array) -> Array:
    """Whether either singular value of each warp (N, 2, 2) is far from one."""
    a, b, c, d = warps.reshape(-1, 4).T
    mean, spread = 0.5 * np.hypot(a + d, c - b), 0.5 * np.hypot(a - d, b + c)
    return np.abs(mean - 1.0) + spread > _STALE_STRETCH
