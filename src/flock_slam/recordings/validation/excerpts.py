"""Corners followed through a few short stretches of a recording, where its motion shows most."""

from contextlib import closing
from dataclasses import dataclass

import numpy as np

from flock_slam.geometry.arrays import Array
from flock_slam.model.errors import RecordingError
from flock_slam.model.samples import NS_PER_S
from flock_slam.recordings.recording import Recording
from flock_slam.recordings.validation.flow import STEP_NS, followed, new_corners, shrink_for, shrunk

_SPAN_NS = 2 * NS_PER_S
_VIEWS = 11  # of an excerpt's images, those that are kept for fitting
_CORNERS = 100
_LONGEST_STEP_NS = 260_000_000
_FEWEST_VIEWS = 4  # of a track
_FEWEST_IN_VIEW = 15
_MOST_CANDIDATES = 400


@dataclass(frozen=True)
class Excerpt:
    """`pixels` (views, tracks, 2) are in the whole image, and NaN where a track is not seen."""

    stamps_ns: Array
    pixels: Array
    pixel_px: float  # the size of a pixel of the images that were tracked


def chosen_spans(recording: Recording, count: int) -> list[Array]:
    """The images of up to `count` stretches that do not overlap, the most telling first.

    Only a change of acceleration tells the IMU's travel from gravity and a steady speed.
    """
    stamps_ns, imu = recording.frame_stamps_ns, recording.imu
    stamps_ns = stamps_ns[(stamps_ns > imu.stamps_ns[0]) & (stamps_ns < imu.stamps_ns[-1])]
    if len(stamps_ns) < _VIEWS:
        return []
    stamps_ns = stamps_ns[:: max(1, round(STEP_NS / np.median(np.diff(stamps_ns))))]
    sums = np.cumsum(np.hstack([imu.accel, imu.gyro]), axis=0)
    scored = []
    for first in range(0, len(stamps_ns), max(5, len(stamps_ns) // _MOST_CANDIDATES)):
        span = stamps_ns[first : np.searchsorted(stamps_ns, stamps_ns[first] + _SPAN_NS + 10**7)]
        if len(span) < _VIEWS or span[-1] - span[0] < 0.9 * _SPAN_NS:
            continue
        rows = np.searchsorted(imu.stamps_ns, np.linspace(0, span[-1] - span[0], 6) + span[0])
        rows = np.minimum(rows, len(imu) - 1)
        if np.diff(span).max() < _LONGEST_STEP_NS and np.diff(rows).min() > 0:
            means = np.diff(sums[rows], axis=0) / np.diff(rows)[:, None]
            # Turns help too, until they are so fast that corners leave the image.
            turning = float(np.linalg.norm(means[:, 3:], axis=1).max())
            scored.append((np.linalg.norm(means[:, :3].std(axis=0)) / (1 + turning**2), span))
    chosen: list[Array] = []
    for _, span in sorted(scored, key=lambda each: -each[0]):
        if all(span[0] >= other[-1] or span[-1] <= other[0] for other in chosen):
            chosen.append(span)
    return chosen[:count]


def tracked(recording: Recording, stamps_ns: Array) -> Excerpt | None:
    """None if an image is unreadable, or if too few corners last."""
    camera = recording.rig.cameras[0].camera
    shrink, kept = shrink_for(camera), np.linspace(0, len(stamps_ns) - 1, _VIEWS).round()
    corners, ids, views = np.empty((0, 2), np.float32), np.empty(0, int), []
    before, made = None, 0
    with closing(recording.read_images(stamps_ns)) as images:
        for index, image in enumerate(images):
            if isinstance(image, RecordingError) or image.shape != (camera.height, camera.width):
                return None
            small = shrunk(image, shrink)
            if before is not None:
                corners, lasted = followed(before, small, corners)
                ids = ids[lasted]
            before = small
            if index not in kept:
                continue
            if len(corners) < 0.8 * _CORNERS:
                more = new_corners(small, _CORNERS - len(corners), corners)
                corners = np.vstack([corners, more])
                ids, made = np.append(ids, made + np.arange(len(more))), made + len(more)
            views.append((ids, (corners + 0.5) * shrink - 0.5))
    pixels = np.full((_VIEWS, made, 2), np.nan)
    for view, (ids, found) in zip(pixels, views, strict=True):
        view[ids] = found
    pixels = pixels[:, np.isfinite(pixels[..., 0]).sum(axis=0) >= _FEWEST_VIEWS]
    if np.isfinite(pixels[..., 0]).sum(axis=1).min() < _FEWEST_IN_VIEW:
        return None
    return Excerpt(stamps_ns[kept.astype(int)], pixels, float(shrink))
