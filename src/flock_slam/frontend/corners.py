"""Shi-Tomasi corners, to a fraction of a pixel, spread over the image."""

import numpy as np

from flock_slam.geometry.arrays import Array, fast_kernel, kernel

MARGIN_PX = 10  # no corner is found or followed nearer to the edge
_MIN_STRENGTH = 3.0  # (grey levels per pixel)^2; sensor noise alone stays below this
_GRID_CELLS = 24
# Strength counts relative to the cell's best to this power, which equalises contrast in part:
# dim regions get corners too, yet a strong corner still beats noise on a blank wall.
_EQUALISATION = 0.8
_SPACING_CELLS = 3  # of the grid that keeps corners apart
_LANES = 64  # rows are padded to a multiple of this, so that no loop ends in scalar steps


class Peaks:
    """Every candidate for a corner in one image, or in its `usable` pixels."""

    def __init__(self, image: Array, usable: Array | None = None) -> None:
        self._height, self._width = image.shape
        self._peaks = _peaks(np.ascontiguousarray(image))
        if usable is not None:
            x, y = self._peaks[:, :2].astype(np.int32).T
            self._peaks = self._peaks.compress(usable[y, x], 0)
        self._ranks = _equalised(self._peaks, self._height, self._width)

    def best(self, count: int, spacing_px: float, taken: Array) -> Array:
        """Up to `count` corners (N, 2), `spacing_px` from each other and from `taken` (M, 2)."""
        taken, size = np.ascontiguousarray(taken), (self._height, self._width)
        return _spread(self._peaks, self._ranks, taken, count, spacing_px, *size)


@fast_kernel
def _gradient_products(above: Array, here: Array, below: Array, out: Array) -> None:
    """xx, xy and yy (3, N) of the Sobel gradients at the middle row's pixels 1 to N."""
    xx, xy, yy, two = out[0], out[1], out[2], np.float32(2)
    for x in range(len(xx) - _LANES):
        falling, rising = below[x + 2] - above[x], above[x + 2] - below[x]
        gx = falling + rising + two * (here[x + 2] - here[x])
        gy = falling - rising + two * (below[x + 1] - above[x + 1])
        xx[x], xy[x], yy[x] = gx * gx, gx * gy, gy * gy


@fast_kernel
def _binomial(
    a: np.float32, b: np.float32, c: np.float32, d: np.float32, e: np.float32
) -> np.float32:
    return a + e + np.float32(4) * (b + d) + np.float32(6) * c


@fast_kernel
def _smooth_down(ring: Array, middle: int, out: Array) -> None:
    a, b, c = ring[(middle - 2) % 5], ring[(middle - 1) % 5], ring[middle % 5]
    d, e = ring[(middle + 1) % 5], ring[(middle + 2) % 5]
    for x in range(len(out)):
        out[x] = _binomial(a[x], b[x], c[x], d[x], e[x])


@fast_kernel
def _strengths(a: Array, b: Array, c: Array, out: Array) -> None:
    """Smooth xx, xy and yy along the row, and write that tensor's smaller eigenvalue."""
    scale = np.float32(0.5 / (64 * 256))  # undoes the gains of Sobel and of the window
    for x in range(len(out) - _LANES):
        xx = _binomial(a[x], a[x + 1], a[x + 2], a[x + 3], a[x + 4])
        xy = _binomial(b[x], b[x + 1], b[x + 2], b[x + 3], b[x + 4])
        yy = _binomial(c[x], c[x + 1], c[x + 2], c[x + 3], c[x + 4])
        out[x] = scale * (xx + yy - np.sqrt((xx - yy) ** 2 + np.float32(4) * xy * xy))


@fast_kernel
def _peaks(image: Array) -> Array:
    """Local maxima of corner strength, as rows of (x, y, strength)."""
    height, width = image.shape
    skip = MARGIN_PX - 4  # columns; a peak's neighbour, the window and Sobel reach over the rest
    used = max(width - 2 * skip, 0)
    span = -(-used // _LANES) * _LANES + _LANES
    greys, strength = np.zeros((3, span), np.float32), np.zeros((3, span), np.float32)
    products, tensor = np.zeros((5, 3, span), np.float32), np.zeros((3, span), np.float32)
    is_peak, eights = np.zeros(span, np.uint8), np.empty(span // 8, np.uint32)
    any_peak = is_peak.view(np.uint64)
    peaks, count = np.empty((height * width // 4 + width, 3), np.float32), 0
    for row in range(skip, height - skip):
        source, grey = image[row, skip:], greys[row % 3]
        for x in range(used):
            grey[x] = source[x]
        _gradient_products(
            greys[(row - 2) % 3], greys[(row - 1) % 3], grey, products[(row - 1) % 5]
        )
        _smooth_down(products.reshape(5, -1), row - 3, tensor.reshape(-1))
        _strengths(tensor[0], tensor[1], tensor[2], strength[(row - 3) % 3])
        y = row - 4
        if y < MARGIN_PX:
            continue
        a, b, c = strength[(y - 1) % 3], strength[y % 3], strength[(y + 1) % 3]
        for x in range(span - _LANES):
            s = b[x + 1]
            before = (s > a[x]) & (s > a[x + 1]) & (s > a[x + 2]) & (s > b[x])
            after = (s >= b[x + 2]) & (s >= c[x]) & (s >= c[x + 1]) & (s >= c[x + 2])
            is_peak[x] = before & after & (s > np.float32(_MIN_STRENGTH))
        is_peak[max(width - 2 * MARGIN_PX, 0) :] = 0
        # Peaks are too scattered for a branch to predict, so they are listed without one.
        busy = 0
        for i in range(len(eights)):
            eights[busy] = i
            busy += any_peak[i] != 0
        first = count
        for i in range(busy):
            for k in range(8):
                peaks[count, 0] = 8 * eights[i] + k
                count += is_peak[8 * eights[i] + k]
        for i in range(first, count):
            at = np.uint32(peaks[i, 0])
            top = b[at + 1]
            peaks[i, 0] = MARGIN_PX + at + _vertex(b[at], top, b[at + 2])
            peaks[i, 1], peaks[i, 2] = y + _vertex(a[at + 1], top, c[at + 1]), top
    return peaks[:count]


@kernel
def _vertex(before: float, top: float, after: float) -> float:
    """How far from the middle sample the parabola through three samples peaks."""
    return 0.5 * (before - after) / ((before - top) + (after - top))


@kernel
def _equalised(peaks: Array, height: int, width: int) -> Array:
    per_px = np.sqrt(_GRID_CELLS / (height * width))
    columns, cells = int(width * per_px) + 1, np.empty(len(peaks), np.uint32)
    best, ranks = np.zeros(columns * (int(height * per_px) + 1)), np.empty(len(peaks))
    for i in range(len(peaks)):
        cells[i] = int(peaks[i, 0] * per_px) + columns * int(peaks[i, 1] * per_px)
        best[cells[i]] = max(best[cells[i]], peaks[i, 2])
    divisors = best**_EQUALISATION
    for i in range(len(peaks)):
        ranks[i] = peaks[i, 2] / divisors[cells[i]]
    return ranks


@kernel
def _spread(
    peaks: Array, ranks: Array, taken: Array, count: int, spacing: float, height: int, width: int
) -> Array:
    """The `count` best of `peaks` that keep their distance."""
    per_px, rim = _SPACING_CELLS / spacing, 2 * _SPACING_CELLS + 1
    blocked = np.zeros((int(height * per_px) + rim, int(width * per_px) + rim), np.bool_)
    for i in range(len(taken)):
        _block(blocked, taken[i, 0] * per_px, taken[i, 1] * per_px)
    centres = blocked[_SPACING_CELLS:, _SPACING_CELLS:]
    heap, size = np.empty(len(peaks), np.int64), 0  # few are needed, so they are not all sorted
    for i in range(len(peaks)):
        heap[size] = i
        size += not centres[int(peaks[i, 1] * per_px), int(peaks[i, 0] * per_px)]
    for i in range(size // 2 - 1, -1, -1):
        _sink(heap, size, i, ranks)
    chosen, found = np.empty((max(count, 0), 2)), 0
    while size and found < count:
        x, y = peaks[heap[0], 0], peaks[heap[0], 1]
        size -= 1
        heap[0] = heap[size]
        _sink(heap, size, 0, ranks)
        if not centres[int(y * per_px), int(x * per_px)]:
            chosen[found, 0], chosen[found, 1] = x, y
            found += 1
            _block(blocked, x * per_px, y * per_px)
    return chosen[:found]


@fast_kernel
def _sink(heap: Array, size: int, at: int, ranks: Array) -> None:
    entry = heap[at]
    while 2 * at + 1 < size:
        left = 2 * at + 1
        child = left + int(ranks[heap[min(left + 1, size - 1)]] > ranks[heap[left]])
        if ranks[heap[child]] <= ranks[entry]:
            break
        heap[at], at = heap[child], child
    heap[at] = entry


@fast_kernel
def _block(blocked: Array, x: float, y: float) -> None:
    reach = _SPACING_CELLS
    for down in range(-reach, reach + 1):
        for across in range(-reach, reach + 1):
            if down * down + across * across <= reach * reach:
                blocked[int(y) + reach + down, int(x) + reach + across] = True
