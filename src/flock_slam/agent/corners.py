"""Shi-Tomasi corners, to a fraction of a pixel, spread over the image."""

import numpy as np

from flock_slam.geometry.arrays import Array, fast_kernel, kernel

MARGIN_PX = 10  # no corner is found or followed nearer to the edge
_MIN_STRENGTH = 3.0  # (grey levels per pixel)^2; sensor noise alone stays below this
_GRID_CELLS = 24
# Strength counts relative to the cell's best to this power, which equalises contrast in part:
# dim regions get corners too, yet a strong corner still beats noise on a blank wall.
_EQUALISATION = 0.8


def find_corners(image: Array, count: int, spacing_px: float, taken: Array) -> Array:
    """Up to `count` corners (N, 2), `spacing_px` from each other and from `taken` (M, 2)."""
    height, width = image.shape
    peaks = _peaks(image)
    side = np.sqrt(height * width / _GRID_CELLS)
    cells = (peaks[:, 0] // side + (width // side + 1) * (peaks[:, 1] // side)).astype(np.int64)
    order = np.argsort(-_equalised(peaks, cells))
    return _spread(peaks[order], np.ascontiguousarray(taken), count, spacing_px, height, width)


@fast_kernel
def _tensor_row(image: Array, y: int, raw: Array, out: Array) -> None:
    """Products of Sobel gradients on row `y`, smoothed along the row, into `out` (3, width)."""
    above, here, below = image[y - 1], image[y], image[y + 1]
    xx, xy, yy = raw[0], raw[1], raw[2]
    two = np.float32(2)
    for x in range(len(here) - 2):
        falling = np.float32(below[x + 2]) - np.float32(above[x])
        rising = np.float32(above[x + 2]) - np.float32(below[x])
        gx = falling + rising + two * (np.float32(here[x + 2]) - np.float32(here[x]))
        gy = falling - rising + two * (np.float32(below[x + 1]) - np.float32(above[x + 1]))
        xx[x], xy[x], yy[x] = gx * gx, gx * gy, gy * gy
    for channel in range(3):
        a, smooth = raw[channel], out[channel]
        for x in range(len(here) - 6):
            smooth[x + 3] = _binomial(a[x], a[x + 1], a[x + 2], a[x + 3], a[x + 4])


@fast_kernel
def _binomial(
    a: np.float32, b: np.float32, c: np.float32, d: np.float32, e: np.float32
) -> np.float32:
    return a + e + np.float32(4) * (b + d) + np.float32(6) * c


@fast_kernel
def _strength_row(rows: Array, y: int, tensor: Array, out: Array) -> None:
    """The smaller eigenvalue of the structure tensor on row `y`, from a ring of five rows."""
    for channel in range(3):
        a, b, c = rows[(y - 2) % 5, channel], rows[(y - 1) % 5, channel], rows[y % 5, channel]
        d, e, total = rows[(y + 1) % 5, channel], rows[(y + 2) % 5, channel], tensor[channel]
        for x in range(len(out)):
            total[x] = _binomial(a[x], b[x], c[x], d[x], e[x])
    xx, xy, yy = tensor[0], tensor[1], tensor[2]
    scale = np.float32(0.5 / (64 * 256))  # undoes the gains of Sobel and of the window
    for x in range(len(out)):
        gap = xx[x] - yy[x]
        out[x] = scale * (xx[x] + yy[x] - np.sqrt(gap * gap + np.float32(4) * xy[x] * xy[x]))


@fast_kernel
def _peaks(image: Array) -> Array:
    """Local maxima of corner strength, as rows of (x, y, strength)."""
    height, width = image.shape
    rows, scratch = np.zeros((5, 3, width), np.float32), np.zeros((3, width), np.float32)
    strength, is_peak = np.zeros((3, width), np.float32), np.zeros(width, np.bool_)
    peaks, count = np.empty((height * width // 4 + width, 3), np.float32), 0
    for row in range(MARGIN_PX - 3, height - MARGIN_PX + 3):
        _tensor_row(image, row, scratch, rows[row % 5])
        _strength_row(rows, row - 2, scratch, strength[(row - 2) % 3])
        y = row - 3
        if y < MARGIN_PX:
            continue
        a, b, c = strength[(y - 1) % 3], strength[y % 3], strength[(y + 1) % 3]
        for x in range(width - 2):
            s = b[x + 1]
            before = (s > a[x]) & (s > a[x + 1]) & (s > a[x + 2]) & (s > b[x])
            after = (s >= b[x + 2]) & (s >= c[x]) & (s >= c[x + 1]) & (s >= c[x + 2])
            is_peak[x + 1] = before & after & (s > np.float32(_MIN_STRENGTH))
        for x in range(MARGIN_PX, width - MARGIN_PX):
            if is_peak[x]:
                peaks[count, 0] = x + _vertex(b[x - 1], b[x], b[x + 1])
                peaks[count, 1] = y + _vertex(a[x], b[x], c[x])
                peaks[count, 2] = b[x]
                count += 1
    return peaks[:count]


@kernel
def _vertex(before: float, top: float, after: float) -> float:
    """How far from the middle sample the parabola through three samples peaks."""
    return 0.5 * (before - after) / ((before - top) + (after - top))


@kernel
def _equalised(peaks: Array, cells: Array) -> Array:
    best = np.zeros(cells.max() + 1 if len(cells) else 0)
    for i in range(len(peaks)):
        best[cells[i]] = max(best[cells[i]], peaks[i, 2])
    divisors = best**_EQUALISATION
    ranks = np.empty(len(peaks))
    for i in range(len(peaks)):
        ranks[i] = peaks[i, 2] / divisors[cells[i]]
    return ranks


@kernel
def _spread(
    peaks: Array, taken: Array, count: int, spacing: float, height: int, width: int
) -> Array:
    """The first `count` of `peaks` that keep their distance."""
    cell = spacing / 3.0
    blocked = np.zeros((int(height / cell) + 7, int(width / cell) + 7), np.bool_)
    chosen, found = np.empty((max(count, 0), 2)), 0
    for i in range(len(taken) + len(peaks)):
        if found >= count:
            break
        k = i - len(taken)
        x, y = (taken[i, 0], taken[i, 1]) if k < 0 else (float(peaks[k, 0]), float(peaks[k, 1]))
        column, row = int(x / cell) + 3, int(y / cell) + 3
        if k >= 0:
            if blocked[row, column]:
                continue
            chosen[found, 0], chosen[found, 1] = x, y
            found += 1
        for down in range(-3, 4):
            for across in range(-3, 4):
                if down * down + across * across <= 9:
                    blocked[row + down, column + across] = True
    return chosen[:found]
