"""The parts of the image that show the vehicle, or anything else that is fixed to the camera."""

from collections import deque
from typing import TYPE_CHECKING

import cv2
import numpy as np

from flock_slam.frontend.klt import PAD_PX
from flock_slam.geometry.arrays import Array
from flock_slam.geometry.camera import Camera

if TYPE_CHECKING:
    from flock_slam.frontend.tracker import Tracks

_TURN_PX = 12.0  # a turn that moves the scene by this much is a test
_STAYED_PX = 0.8  # a guard shakes with the rotors
_LEAST_FIXED = 5  # at once; fewer may be where travel happens to cancel the turn
_MOVED_SHARE = 0.15  # of the corners must have moved, or the turn is the gyro's bias
_MOST_FRAMES = 40  # for one test, so that a small bias never adds up to a turn
# With an unknown bias, a turn counts only if its pace changes by this much a frame, or is so high.
_UNSTEADY_PX, _BRISK_PX = 1.0, 5.0
_PATCH_PX = 9  # a template and its rim reach this far from a corner
_REACH_PX = 22  # about the spacing of corners, so that the discs around them join
_GRID = np.arange(-4, 5)  # of a remembered patch, at half size
_SAME_CORRELATION = 0.7
_MOST_MISSES = 4  # tests in a row in which the patch has changed; a shadow passes sooner


class VehicleMask:
    """`usable` (height, width) is False where no corner may be, or is None if that is nowhere.

    A corner that stays put while the camera turns is on the vehicle. The disc around it is masked
    for as long as its patch stays the same, so a payload that is dropped is forgotten.
    """

    def __init__(self, camera: Camera, given: Array | None = None) -> None:
        self._camera, self._given = camera, given
        if given is not None:
            reach = np.ones((2 * _PATCH_PX + 1,) * 2, np.uint8)
            self._given = cv2.erode(given.astype(np.uint8), reach).astype(bool)
        self.usable = self._given
        self._start: Tracks | None = None  # of the present test
        self._R_now_start, self._frames = np.eye(3), 0
        self._turns: deque[Array] = deque(maxlen=_MOST_FRAMES // 2)
        self._pixels = np.empty((0, 2), np.int64)
        self._patches = np.empty((0, len(_GRID) ** 2), np.float32)
        self._misses = np.empty(0, np.int64)

    def allows(self, pixels: Array) -> Array:
        """Which of `pixels` (N, 2), all within the image, are clear of the mask."""
        if self.usable is None:
            return np.ones(len(pixels), bool)
        allowed: Array = self.usable[pixels[:, 1].astype(int), pixels[:, 0].astype(int)]
        return allowed

    def covered(self, image: Array) -> Array:
        """The image with the masked parts blank, so that no feature describes the vehicle."""
        if self.usable is None:
            return image
        return np.where(self.usable, image, np.uint8(image[::8, ::8].mean()))

    def learn(self, half: Array, tracks: "Tracks", R_now_before: Array, unbiased: bool) -> None:
        """Take a frame: its padded image at half size, its tracks, and its turn by the gyro."""
        self._R_now_start = R = R_now_before @ self._R_now_start
        self._turns.append(R_now_before[:2, 2])
        self._frames += 1
        turned_px = self._camera.fx * max(abs(R[0, 2]), abs(R[1, 2]), 0.5 * abs(R[0, 1]))
        if self._start is not None and len(self._start) and turned_px < _TURN_PX:
            if self._frames < _MOST_FRAMES:
                return
        elif self._start is not None and (unbiased or self._is_no_bias()):
            self._test(half, self._start, tracks)
        self._start, self._R_now_start, self._frames = tracks, np.eye(3), 0

    def _is_no_bias(self) -> bool:
        paces_px = self._camera.fx * np.array(self._turns)
        return bool(
            np.ptp(paces_px, axis=0).max() > _UNSTEADY_PX or np.abs(paces_px).max() > _BRISK_PX
        )

    def _test(self, half: Array, start: "Tracks", now: "Tracks") -> None:
        rows = start.rows_of(now.ids)
        pixels, rows = now.pixels[rows >= 0], rows[rows >= 0]
        stayed = np.hypot(*(pixels - start.pixels[rows]).T) < _STAYED_PX
        if np.count_nonzero(stayed) > (1.0 - _MOVED_SHARE) * len(start):
            return
        known = len(self._pixels)
        if known:
            same = (self._patches * _patches_at(half, self._pixels)).sum(axis=1) > _SAME_CORRELATION
            self._misses = np.where(same, 0, self._misses + 1)
        elif np.count_nonzero(stayed) < _LEAST_FIXED:
            return
        pixels, R = pixels[stayed], self._R_now_start
        turned = self._camera.project(start.xy[rows[stayed]] @ R[:, :2].T + R[:, 2])
        fixed = np.round(pixels[np.hypot(*(turned - pixels).T) > 0.7 * _TURN_PX]).astype(np.int64)
        kept = self._misses < _MOST_MISSES
        if (len(fixed) or not kept.all()) and (known or len(fixed) >= _LEAST_FIXED):
            self._pixels = np.concatenate([self._pixels[kept], fixed])
            self._patches = np.concatenate([self._patches[kept], _patches_at(half, fixed)])
            self._misses = np.concatenate([self._misses[kept], np.zeros(len(fixed), np.int64)])
            self._draw()

    def _draw(self) -> None:
        self.usable = self._given
        if len(self._pixels):
            shape = self._camera.height, self._camera.width
            usable = (
                np.ones(shape, np.uint8) if self._given is None else self._given.astype(np.uint8)
            )
            for x, y in self._pixels.tolist():
                cv2.circle(usable, (x, y), _REACH_PX, (0,), -1)
            self.usable = usable.view(bool)


def _patches_at(half: Array, pixels: Array) -> Array:
    """Rows (N, M) of zero mean and unit length."""
    x, y = (pixels // 2 + PAD_PX).T[..., None, None]
    patches = half[y + _GRID[:, None], x + _GRID].reshape(-1, len(_GRID) ** 2).astype(np.float32)
    patches -= patches.mean(axis=1, keepdims=True)
    unit: Array = patches / (np.linalg.norm(patches, axis=1, keepdims=True) + np.float32(1e-3))
    return unit
