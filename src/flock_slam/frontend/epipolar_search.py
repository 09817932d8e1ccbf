"""Finds patches of one image along curves in another, by normalised cross-correlation."""

import numpy as np

from flock_slam.frontend.klt import PAD_PX
from flock_slam.geometry.arrays import Array, fast_kernel

_SIDE = 8
_SAME_PEAK = 2  # samples either side of the best
_LEAST_CORRELATION = 0.6
_DISTINCT = 1.4  # times the best's mismatch, which any other place must exceed


@fast_kernel
def search_along(own: Array, other: Array, pixels: Array, warps: Array, curves: Array) -> Array:
    """For each of `pixels` (N, 2), the sample of its curve (N, S, 2) that shows it, or -1.

    The images are padded, and all coordinates are theirs. `warps` (N, 2, 2) take an offset in
    `other` to one in `own`. A repeated pattern gives -1.
    """
    found, scores = np.full(len(pixels), -1), np.empty(curves.shape[1], np.float32)
    template = np.empty((_SIDE, _SIDE), np.float32)
    for i in range(len(pixels)):
        if not _cut_template(own, pixels[i], warps[i], template):
            continue
        best = 0
        for s in range(len(scores)):
            scores[s] = _correlation(other, curves[i, s, 0], curves[i, s, 1], template)
            best = s if scores[s] > scores[best] else best
        rival = -1.0
        for s in range(len(scores)):
            is_peak = scores[s] >= max(scores[max(s - 1, 0)], scores[min(s + 1, len(scores) - 1)])
            if is_peak and abs(s - best) > _SAME_PEAK:
                rival = max(rival, scores[s])
        if scores[best] > _LEAST_CORRELATION and 1.0 - rival > _DISTINCT * (1.01 - scores[best]):
            found[i] = best
    return found


@fast_kernel
def _cut_template(image: Array, centre: Array, warp: Array, out: Array) -> bool:
    """The warped patch, with zero mean and unit energy."""
    total, squares = 0.0, 0.0
    for i in range(_SIDE):
        for j in range(_SIDE):
            u, v = j - 0.5 * (_SIDE - 1), i - 0.5 * (_SIDE - 1)
            x = centre[0] + PAD_PX + warp[0, 0] * u + warp[0, 1] * v
            y = centre[1] + PAD_PX + warp[1, 0] * u + warp[1, 1] * v
            if not (0 <= x < image.shape[1] - 1 and 0 <= y < image.shape[0] - 1):
                return False
            column, row = int(x), int(y)
            across, down = x - column, y - row
            high = (1.0 - across) * image[row, column] + across * image[row, column + 1]
            low = (1.0 - across) * image[row + 1, column] + across * image[row + 1, column + 1]
            out[i, j] = value = high + down * (low - high)
            total, squares = total + value, squares + value * value
    gain = 1.0 / np.sqrt(squares - total * total / _SIDE**2 + 1.0)
    for i in range(_SIDE):
        for j in range(_SIDE):
            out[i, j] = (out[i, j] - total / _SIDE**2) * gain
    return True


@fast_kernel
def _correlation(image: Array, x: float, y: float, template: Array) -> float:
    """With the patch nearest to (x, y); -1 outside the image."""
    if not (0 <= x < image.shape[1] - 2 * PAD_PX and 0 <= y < image.shape[0] - 2 * PAD_PX):
        return -1.0
    column, row = int(x) + PAD_PX - _SIDE // 2 + 1, int(y) + PAD_PX - _SIDE // 2 + 1
    total, squares, product = np.float32(0), np.float32(0), np.float32(0)
    for i in range(_SIDE):
        line = image[row + i, column:]
        for j in range(_SIDE):
            value = np.float32(line[j])
            total, squares = total + value, squares + value * value
            product += value * template[i, j]
    return float(product / np.sqrt(abs(squares - total * total / _SIDE**2) + 1.0))
