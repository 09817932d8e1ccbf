"""The dots of a depth camera's projector, which move with the camera and not with the scene."""

from collections import deque

import cv2
import numpy as np

from flock_slam.geometry.arrays import Array

_DOT = np.ones((5, 5), np.uint8)  # an opening by this removes any bright spot that is narrower
_SIDE_PX = 48  # of the crops that are watched
_PLACES = [(x, y) for x in (0.25, 0.5, 0.75) for y in (0.35, 0.65)]
_PACE = 3  # frames from one look to the next; odd, since some projectors light every second frame
_IDLE_PACE = 15  # once many looks have found none
_LAG = 2  # looks between the two that are compared
_MOVED_CORRELATION = 0.85  # of the scene in two looks
_DOTS_LEAD = 0.2  # bright spots of the scene correlate less than the rest of it, and dots more
_LEAST_DOT_GREY = 2.0  # RMS; a sensor's own fixed pattern is fainter
_LEAST_HITS = 3
_MOST_MISSES = 25


class DotRemover:
    """Notices bright spots that stay while the scene behind them moves, and then erases them."""

    def __init__(self) -> None:
        self.active = False
        self._frames = 0
        self._looks: deque[Array] = deque(maxlen=_LAG + 1)
        self._hits = self._misses = 0

    def cleaned(self, image: Array) -> Array:
        pace = _PACE if self._misses < _MOST_MISSES else _IDLE_PACE
        if self._frames % pace == 0 and min(image.shape) > 3 * _SIDE_PX:
            self._look(image)
        self._frames += 1
        return cv2.morphologyEx(image, cv2.MORPH_OPEN, _DOT) if self.active else image

    def _look(self, image: Array) -> None:
        height, width = image.shape
        corners = (
            (int(x * width) - _SIDE_PX // 2, int(y * height) - _SIDE_PX // 2) for x, y in _PLACES
        )
        crops = np.concatenate([image[y : y + _SIDE_PX, x : x + _SIDE_PX] for x, y in corners])
        scene = cv2.morphologyEx(crops, cv2.MORPH_OPEN, _DOT)
        layers = np.array([scene, crops - scene], np.float32).reshape(2, len(_PLACES), -1)
        self._looks.append(layers - layers.mean(axis=2, keepdims=True))
        if len(self._looks) <= _LAG:
            return
        then, now = self._looks[0], self._looks[-1]
        both, before, after = (
            np.einsum("lci,lci->lc", a, b) for a, b in ((then, now), (then, then), (now, now))
        )
        scene_alike, dots_alike = both / np.sqrt(before * after + 1.0)
        moved = scene_alike < _MOVED_CORRELATION
        dotted = dots_alike > np.maximum(scene_alike, 0.0) + _DOTS_LEAD
        dotted &= after[1] > _LEAST_DOT_GREY**2 * _SIDE_PX**2
        if 2 * np.count_nonzero(moved) < len(moved):
            return
        if 2 * np.count_nonzero(moved & dotted) >= len(moved):
            self._hits, self._misses = self._hits + 1, 0
        else:
            self._misses += 1
            self._hits *= self._misses <= _LAG
        self.active = self._misses < _MOST_MISSES if self.active else self._hits >= _LEAST_HITS
