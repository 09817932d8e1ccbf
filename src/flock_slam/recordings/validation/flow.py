"""Corners followed between small copies of two images, with no help from the calibration."""

from typing import Any

import cv2
import numpy as np

from flock_slam.geometry.arrays import Array
from flock_slam.geometry.camera import Camera

STEP_NS = 50_000_000  # between the images of a pair, if the camera is that fast
_WIDTH_PX = 400  # images are shrunk by a whole factor to about this
_ROUND_TRIP_PX = 0.3  # tracked there and back, a corner must return this near
_STILL_PX, _MOVING_PX = 0.15, 0.6
_FEWEST_MOVING = 15


def shrink_for(camera: Camera) -> int:
    return max(1, round(max(camera.width, camera.height) / _WIDTH_PX))


def shrunk(image: Array, shrink: int) -> Array:
    height, width = (max(1, side // shrink) for side in image.shape)
    whole = image[: height * shrink, : width * shrink]
    return cv2.equalizeHist(cv2.resize(whole, (width, height), interpolation=cv2.INTER_AREA))


def new_corners(image: Array, count: int, held: Array) -> Array:
    """Up to `count` corners (N, 2), apart from each other and from those `held`."""
    apart_px, free = max(image.shape) / 25, np.full(image.shape, 255, np.uint8)
    for x, y in held.round().astype(int).tolist():
        cv2.circle(free, (x, y), round(apart_px), (0,), -1)
    found = cv2.goodFeaturesToTrack(image, count, 0.01, apart_px, mask=free)
    return held[:0] if found is None else np.asarray(found).reshape(-1, 2)


def followed(
    before: Array, after: Array, corners: Array, fixed: list[Array] | None = None
) -> tuple[Array, Array]:
    """Where those corners (N, 2) are that could be followed, and which they are.

    One that stays put while many others move is on the vehicle or the glass, and is dropped;
    those are added to `fixed`.
    """
    if not len(corners):
        return corners, np.zeros(0, bool)
    flow: Any = cv2.calcOpticalFlowPyrLK
    there, ok, _ = flow(before, after, corners, corners.copy(), winSize=(13, 13))
    back, ok_back, _ = flow(after, before, there, there.copy(), winSize=(13, 13))
    kept = np.logical_and(ok, ok_back).ravel() & (np.hypot(*(back - corners).T) < _ROUND_TRIP_PX)
    moved_px = np.hypot(*(there - corners).T)
    if np.count_nonzero(moved_px[kept] > _MOVING_PX) >= _FEWEST_MOVING:
        if fixed is not None:
            fixed.append(corners[kept & (moved_px <= _STILL_PX)])
        kept &= moved_px > _STILL_PX
    return there[kept], kept
