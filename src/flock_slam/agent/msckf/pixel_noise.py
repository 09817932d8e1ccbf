"""Measures how much tracks jitter, with no help from the IMU or the filter."""

from collections import deque

import numpy as np

from flock_slam.frontend.tracker import Tracks

# Well above a good tracker's jitter: a track's errors are alike from frame to frame, and the
# filter takes them as independent.
PIXEL_SIGMA = 0.65
_MAX_SIGMA = 3.0
_THIRD_DIFFERENCE = np.array([-1.0, 3.0, -3.0, 1.0]) / np.sqrt(20.0)  # keeps white noise's size
_MAX_SPAN_NS = 350_000_000  # of four frames; over longer, motion shows in that difference
_MIN_TRACKS = 20
_QUARTILE_SIGMAS = 0.7585  # the lower quartile of a Gaussian error's length, in two dimensions
_MEMORY = 8  # measurements
_REST_FRAMES = 12  # between two, while the jitter is far too small to matter


class PixelNoise:
    """`sigma` is the noise to assume, in pixels: the tracks' jitter, or `PIXEL_SIGMA` if more.

    Residuals would not do for this. A filter that the images contradict would call that noise.
    """

    def __init__(self) -> None:
        self.sigma = PIXEL_SIGMA
        self._frames: list[tuple[int, Tracks]] = []
        self._jitters: deque[float] = deque(maxlen=_MEMORY)
        self._resting = 0

    def listen(self, stamp_ns: int, tracks: Tracks) -> None:
        if self._resting:
            self._resting -= 1
            return
        self._frames.append((stamp_ns, tracks))
        if len(self._frames) < len(_THIRD_DIFFERENCE):
            return
        frames, self._frames = self._frames, []
        rows = np.stack([each.rows_of(tracks.ids) for _, each in frames])
        rows = rows[:, (rows >= 0).all(axis=0)]
        if rows.shape[1] < _MIN_TRACKS or stamp_ns - frames[0][0] > _MAX_SPAN_NS:
            return
        pixels = np.stack([each.pixels[own] for (_, each), own in zip(frames, rows, strict=True)])
        jerks = np.tensordot(_THIRD_DIFFERENCE, pixels, 1)
        # Shaking moves all tracks alike, and uneven stamps move each along its own flow.
        x, y = (pixels[0] / np.abs(pixels[0]).max()).T
        shared = np.column_stack([x * 0 + 1, x, y, x * x, x * y, y * y, pixels[-1] - pixels[0]])
        own = jerks - shared @ np.linalg.lstsq(shared, jerks, rcond=None)[0]
        quartile = np.sort(np.hypot(*own.T))[len(own) // 4]
        freedom = 1.0 - shared.shape[1] / len(own)
        self._jitters.append(float(quartile / (_QUARTILE_SIGMAS * np.sqrt(freedom))))
        self._resting = _REST_FRAMES * (max(self._jitters) < 0.5 * PIXEL_SIGMA)
        self.sigma = min(max(sum(self._jitters) / len(self._jitters), PIXEL_SIGMA), _MAX_SIGMA)
