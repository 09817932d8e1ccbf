"""Finds this UAV's tracks in the peer's keyframes, and makes points of them."""

import numpy as np

from flock_slam.geometry.arrays import Array
from flock_slam.geometry.lie import inverse
from flock_slam.geometry.matching import match_along_lines, match_nearby
from flock_slam.geometry.pnp import image_of
from flock_slam.geometry.triangulation import epipolar_lines
from flock_slam.model.features import Features
from flock_slam.pair.stereo.window import Window

_SEARCH_SIGMAS = 5.0
_LINE_SIGMAS = 3.0
_STEREO_ANGLE_RAD = np.radians(0.3)
_MOTION_ANGLE_RAD = np.radians(1.5)  # for a point that only this UAV has seen
_THIN_SHARE = 0.4  # of the tracks; with fewer of them placed, depths are guessed
_FEWEST_NEIGHBOURS = 8
_GUESS_SIGMA = 0.2  # of the distance


def match_across(window: Window, column: int, features: Features) -> None:
    """Enter the observations of the peer's keyframe in `column`, and triangulate new points."""
    camera, rows = window.cameras[column], np.flatnonzero(window.placed)
    expected = image_of(camera, window.points[rows])
    rows, expected = (each[np.isfinite(expected[:, 0])] for each in (rows, expected))
    radii = _SEARCH_SIGMAS * features.sigmas
    owners = match_nearby(
        expected, window.descriptors[rows], features.xy, features.descriptors, radii
    )
    enter(window, column, features, rows, owners)

    beside = window.own[np.abs(window.stamps_ns[window.own] - window.stamps_ns[column]).argmin()]
    rows = np.flatnonzero((window.weights[:, beside] > 0) & ~window.in_stereo)
    lines = epipolar_lines(inverse(camera) @ window.cameras[beside], window.xy[rows, beside])
    widths = _LINE_SIGMAS * features.sigmas * (owners < 0)
    owners = match_along_lines(
        lines, window.descriptors[rows], features.xy, features.descriptors, widths
    )
    rows = enter(window, column, features, rows, owners)
    doubtful = window.place(rows, _STEREO_ANGLE_RAD) | ~window.placed[rows]
    window.weights[rows[doubtful], column] = 0.0


def enter(window: Window, column: int, features: Features, rows: Array, owners: Array) -> Array:
    """Record each feature as observing `rows[owners]`, unless that is -1; return those rows."""
    matched = owners >= 0
    rows = rows[owners[matched]]
    window.xy[rows, column] = features.xy[matched]
    window.weights[rows, column] = features.sigmas[matched] ** -2.0
    return rows


def place_by_motion(window: Window) -> Array:
    """Triangulate tracks from this UAV's own motion; return the ids of those that fit no point."""
    rows = np.flatnonzero(~window.placed & (window.weights[:, window.own[-1]] > 0))
    return window.track_ids[rows[window.place(rows, _MOTION_ANGLE_RAD)]]


def guess_depths(window: Window) -> None:
    """If few points are left in view, put each new track as deep as the nearest of them.

    A UAV that hovers alone can triangulate nothing, and with no parallax, depth hardly matters.
    """
    column = window.own[-1]
    in_view, camera = window.weights[:, column] > 0, window.cameras[column]
    known, new = in_view & window.placed, in_view & ~window.placed
    if not _FEWEST_NEIGHBOURS <= known.sum() < _THIN_SHARE * in_view.sum():
        return
    xy, depths = window.xy[:, column], (window.points[known] - camera[:3, 3]) @ camera[:3, 2]
    nearest = np.abs(xy[new, None] - xy[None, known]).sum(axis=2).argmin(axis=1)
    rays = np.column_stack([xy[new], np.ones(new.sum())]) @ camera[:3, :3].T * depths[nearest, None]
    window.points[new], window.placed[new] = camera[:3, 3] + rays, True
    window.covariances[new] = _GUESS_SIGMA**2 * rays[:, :, None] * rays[:, None]


def match_anywhere(descriptors: Array, features: Features) -> Array:
    """For each feature, the index of the descriptor among `descriptors` that matches it, or -1."""
    everywhere = np.full(len(features.xy), 1e3)
    return match_nearby(
        np.zeros((len(descriptors), 2)), descriptors, features.xy, features.descriptors, everywhere
    )
