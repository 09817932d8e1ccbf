"""Lucas-Kanade patch alignment, inverse compositional and blind to gain and offset.

`follow` finds a patch roughly, from one pyramid to the next. `align` then fits it, with an affine
warp, to a template cut when the track began, so that error does not add up from frame to frame.
"""

import cv2
import numpy as np

from flock_slam.geometry.arrays import Array, fast_kernel

PAD_PX = 16  # around every level, so that patches need no test at each pixel
_COARSEST_WIDTH_PX = 80
_SIDE = 12  # of the patch that `follow` moves, in pixels of each level
_RADIUS = 7  # of the template
TEMPLATE_SIZE = (2 * _RADIUS + 1) ** 2
_GRID_Y, _GRID_X = (
    np.mgrid[-_RADIUS : _RADIUS + 1, -_RADIUS : _RADIUS + 1].reshape(2, -1).astype(np.float32)
)
_MAX_STEPS = 10
# (image noise / change of warp a frame)^2: holds the warp where the patch does not determine it.
_WARP_STIFFNESS = 4e4


def pyramid_of(image: Array, levels: int = 99) -> list[Array]:
    """Up to so many padded levels, each half the size of the one before; at least two."""
    images = [image, cv2.pyrDown(image)]
    while len(images) < levels and max(images[-1].shape) >= 2 * _COARSEST_WIDTH_PX:
        images.append(cv2.pyrDown(images[-1]))
    pad = (PAD_PX,) * 4
    return [cv2.copyMakeBorder(level, *pad, cv2.BORDER_REPLICATE) for level in images]


def follow(before: list[Array], now: list[Array], pixels: Array, guesses: Array) -> Array:
    """Where `pixels` (N, 2) went, to about half a pixel, searching from `guesses`."""
    found = guesses.copy()
    for level in range(len(now) - 1, 0, -1):
        _follow_level(before[level], now[level], pixels, found, 0.5**level)
    return found


@fast_kernel
def _cut(image: Array, x: float, y: float, out: Array) -> bool:
    """Fill the square `out` with the patch centred on (x, y), if that is within the padding."""
    side = len(out)
    left, top = x + PAD_PX - 0.5 * (side - 1), y + PAD_PX - 0.5 * (side - 1)
    if not (0 <= left < image.shape[1] - side - 1 and 0 <= top < image.shape[0] - side - 1):
        return False
    column, row = int(left), int(top)
    across, down = np.float32(left - column), np.float32(top - row)
    for i in range(side):
        upper, lower, line = image[row + i, column:], image[row + i + 1, column:], out[i]
        for j in range(side):
            a, b = np.float32(upper[j]), np.float32(upper[j + 1])
            c, d = np.float32(lower[j]), np.float32(lower[j + 1])
            high = a + across * (b - a)
            line[j] = high + down * (c + across * (d - c) - high)
    return True


@fast_kernel
def _dot(a: Array, b: Array) -> float:
    total = np.float32(0)
    for i in range(len(a)):
        total += a[i] * b[i]
    return float(total)


@fast_kernel
def _centre(values: Array) -> None:
    total = np.float32(0)
    for i in range(len(values)):
        total += values[i]
    mean = total / np.float32(len(values))
    for i in range(len(values)):
        values[i] -= mean


@fast_kernel
def _describe(patch: Array, rows: Array) -> float:
    """From a patch with a one-pixel rim, write the template and its Jacobian; return its energy.

    Row 0 is the template less its mean, and rows 1 and 2 its derivatives by x and y. Four more
    rows, if there are any, are those by the warp's entries. Gain and offset are projected out.
    """
    side = len(patch) - 2
    for i in range(side):
        for j in range(side):
            k = i * side + j
            rows[0, k] = patch[i + 1, j + 1]
            rows[1, k] = np.float32(0.5) * (patch[i + 1, j + 2] - patch[i + 1, j])
            rows[2, k] = np.float32(0.5) * (patch[i + 2, j + 1] - patch[i, j + 1])
    if len(rows) > 3:
        for k in range(side * side):
            x, y = _GRID_X[k], _GRID_Y[k]
            rows[3, k], rows[4, k] = rows[1, k] * x, rows[1, k] * y
            rows[5, k], rows[6, k] = rows[2, k] * x, rows[2, k] * y
    template = rows[0]
    _centre(template)
    energy = _dot(template, template) + 1e-3
    for r in range(1, len(rows)):
        row = rows[r]
        _centre(row)
        along = np.float32(_dot(row, template) / energy)
        for k in range(len(row)):
            row[k] -= along * template[k]
    return energy


@fast_kernel
def _follow_level(before: Array, now: Array, pixels: Array, found: Array, scale: float) -> None:
    rimmed, patch = (
        np.empty((_SIDE + 2, _SIDE + 2), np.float32),
        np.empty((_SIDE, _SIDE), np.float32),
    )
    rows, seen = np.empty((3, _SIDE * _SIDE), np.float32), patch.reshape(-1)
    for i in range(len(pixels)):
        if not _cut(before, pixels[i, 0] * scale, pixels[i, 1] * scale, rimmed):
            continue
        energy = _describe(rimmed, rows)
        xx, xy, yy = _dot(rows[1], rows[1]), _dot(rows[1], rows[2]), _dot(rows[2], rows[2])
        damping = 0.01 * (xx + yy) + 1.0  # an edge leaves the guess alone along its length
        xx, yy = xx + damping, yy + damping
        x, y = found[i, 0] * scale, found[i, 1] * scale
        for _ in range(_MAX_STEPS):
            if not _cut(now, x, y, patch):
                break
            _centre(seen)
            gain = np.sqrt((_dot(seen, seen) + 1e-3) / energy)
            bx, by = _dot(rows[1], seen) / gain, _dot(rows[2], seen) / gain
            determinant = xx * yy - xy * xy
            dx, dy = (yy * bx - xy * by) / determinant, (xx * by - xy * bx) / determinant
            x, y = x - dx, y - dy
            if dx * dx + dy * dy < 0.15**2:
                found[i, 0], found[i, 1] = x / scale, y / scale
                break


@fast_kernel
def cut_templates(
    image: Array, pixels: Array, slots: Array, templates: Array, inverses: Array
) -> None:
    """Store, at `slots`, the templates around `pixels` and the inverses of their Hessians."""
    rimmed, hessian = np.empty((2 * _RADIUS + 3, 2 * _RADIUS + 3), np.float32), np.empty((6, 6))
    for i in range(len(slots)):
        rows = templates[slots[i]]
        _cut(image, pixels[i, 0], pixels[i, 1], rimmed)
        _describe(rimmed, rows)
        for a in range(6):
            for b in range(a + 1):
                hessian[a, b] = hessian[b, a] = _dot(rows[a + 1], rows[b + 1])
            hessian[a, a] += _WARP_STIFFNESS if a >= 2 else 1.0
        inverse = np.linalg.inv(hessian)
        for a in range(6):
            for b in range(6):
                inverses[slots[i], a, b] = inverse[a, b]


@fast_kernel
def _cut_warped(
    image: Array, centre: Array, warp: Array, out: Array, work: Array, cells: Array
) -> bool:
    """Fill `out` with the warped patch, in three passes so that the first and last vectorise."""
    x, y = centre[0] + PAD_PX, centre[1] + PAD_PX
    reach_x = _RADIUS * (abs(warp[0, 0]) + abs(warp[0, 1])) + 2.0
    reach_y = _RADIUS * (abs(warp[1, 0]) + abs(warp[1, 1])) + 2.0
    if not (reach_x < x < image.shape[1] - reach_x and reach_y < y < image.shape[0] - reach_y):
        return False
    across, down, left, top = work[0], work[1], np.float32(x), np.float32(y)
    xx, xy, yx, yy = (
        np.float32(warp[0, 0]),
        np.float32(warp[0, 1]),
        np.float32(warp[1, 0]),
        np.float32(warp[1, 1]),
    )
    width = np.int32(image.shape[1])
    for k in range(TEMPLATE_SIZE):
        u, v = left + xx * _GRID_X[k] + xy * _GRID_Y[k], top + yx * _GRID_X[k] + yy * _GRID_Y[k]
        column, row = np.int32(u), np.int32(v)
        across[k], down[k] = u - np.float32(column), v - np.float32(row)
        cells[k] = np.int32(row * width) + column
    upper, lower = image.reshape(-1), image.reshape(-1)[width:]
    for k in range(TEMPLATE_SIZE):
        at, right = np.uint64(cells[k]), np.uint64(cells[k]) + np.uint64(1)
        cells[k] = (upper[at] | upper[right] << 8) | (lower[at] | lower[right] << 8) << 16
    for k in range(TEMPLATE_SIZE):
        four = cells[k]
        a, b = np.float32(np.int32(four & 255)), np.float32(np.int32(four >> 8 & 255))
        c, d = np.float32(np.int32(four >> 16 & 255)), np.float32(np.int32(four >> 24 & 255))
        high = a + across[k] * (b - a)
        out[k] = high + down[k] * (c + across[k] * (d - c) - high)
    return True


@fast_kernel
def align(
    image: Array, pixels: Array, warps: Array, slots: Array, templates: Array, inverses: Array
) -> Array:
    """Refine `pixels` (N, 2) and `warps` (N, 2, 2) in place; return each fit's correlation."""
    correlations = np.zeros(len(pixels))
    seen = np.empty(TEMPLATE_SIZE, np.float32)
    work, cells = np.empty((2, TEMPLATE_SIZE), np.float32), np.empty(TEMPLATE_SIZE, np.uint32)
    neg_gradient, step, so_far = np.empty(6), np.empty(6), np.empty(6)
    for i in range(len(pixels)):
        rows, inverse, warp, centre = templates[slots[i]], inverses[slots[i]], warps[i], pixels[i]
        energy = _dot(rows[0], rows[0]) + 1e-3
        so_far[:] = 0.0
        for _ in range(_MAX_STEPS):
            if not _cut_warped(image, centre, warp, seen, work, cells):
                correlations[i] = 0.0
                break
            _centre(seen)
            gain = np.sqrt((_dot(seen, seen) + 1e-3) / energy)
            correlations[i] = _dot(seen, rows[0]) / (gain * energy)
            for a in range(6):
                neg_gradient[a] = _dot(rows[a + 1], seen) / gain
                if a >= 2:
                    neg_gradient[a] -= _WARP_STIFFNESS * so_far[a]
            for a in range(6):
                step[a] = 0.0
                for b in range(6):
                    step[a] += inverse[a, b] * neg_gradient[b]
                so_far[a] += step[a]
            for a in range(2):  # compose with the step's inverse, to first order
                along_x, along_y = warp[a, 0], warp[a, 1]
                centre[a] -= along_x * step[0] + along_y * step[1]
                warp[a, 0] -= along_x * step[2] + along_y * step[4]
                warp[a, 1] -= along_x * step[3] + along_y * step[5]
            if step[0] ** 2 + step[1] ** 2 < 0.08**2:
                break
    return correlations
