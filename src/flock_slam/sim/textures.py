"""Surface textures, each painted afresh from its own seed, so that none repeats.

The procedural ones follow the dead-leaves model of natural images: overlapping shapes that cover
the same share of the surface at every scale, which gives corners at every viewing distance.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import cv2
import numpy as np

from flock_slam.geometry.arrays import Array, fast_kernel
from flock_slam.model.errors import SettingsError

MIP_LEVELS = 8
_LARGEST_MARK_M = 0.5  # half size; each further octave halves it
_SMALLEST_MARK_TEXELS = 1.4
_FULL_COVER_M = 0.1
_RIM_M = 0.02  # a dark joint runs round every face
_PHOTO_SUFFIXES = {".jpg", ".jpeg", ".png", ".bmp", ".tif", ".tiff", ".webp"}
_PHOTO_SIDE_PX = 1024
_PHOTO_PATCH_M = 1.2


@dataclass(frozen=True)
class Finish:
    """How a face looks: its mean `grey`, and `busyness` from 0 (bland) to 1 (full of marks)."""

    seed: int
    grey: float
    busyness: float


def read_photographs(folder: Path) -> list[Array]:
    """The pictures in `folder`, grey and of moderate size."""
    photographs = []
    for path in sorted(folder.rglob("*")):
        if path.suffix.lower() not in _PHOTO_SUFFIXES:
            continue
        image = cv2.imread(str(path), cv2.IMREAD_GRAYSCALE)
        if image is None or min(image.shape) < 32:
            raise SettingsError(f"{path}: not a picture of at least 32x32 pixels; remove it")
        scale = min(1.0, _PHOTO_SIDE_PX / min(image.shape))
        photographs.append(
            cv2.resize(image, None, fx=scale, fy=scale, interpolation=cv2.INTER_AREA)
        )
    if not photographs:
        raise SettingsError(f"{folder}: no photographs here; name a folder of JPEG or PNG files")
    return photographs


def paint(finish: Finish, size_m: Array, texel_m: float, photographs: Sequence[Array]) -> Array:
    """A uint8 texture for a face of `size_m` (2,). A finer `texel_m` only adds smaller marks."""
    width, height = (int(side) for side in np.ceil(size_m / texel_m / 8) * 8)
    rng = np.random.default_rng(finish.seed)
    stains = _smooth_field(rng, size_m, 0.7)
    canvas: Array = cv2.resize(finish.grey * (1.0 + 0.07 * stains), (width, height))
    if photographs:
        _paste_photographs(canvas, size_m, rng, photographs)
    else:
        crowding = _smooth_field(rng, size_m, 0.9)
        half_m = _LARGEST_MARK_M
        while half_m >= _SMALLEST_MARK_TEXELS * texel_m:
            marks = _marks(rng, size_m, half_m, finish, crowding)
            _draw_marks(canvas, marks, size_m[0] / width, size_m[1] / height)
            half_m /= 2
    rim = round(min(_RIM_M, size_m.min() / 20) / texel_m)
    canvas[:rim] *= 0.55
    canvas[height - rim :] *= 0.55
    canvas[:, :rim] *= 0.55
    canvas[:, width - rim :] *= 0.55
    return cv2.convertScaleAbs(canvas)


def mip_levels(texture: Array) -> list[Array]:
    """The texture at MIP_LEVELS sizes, each half the last, down to 2x2."""
    levels = [texture]
    while len(levels) < MIP_LEVELS:
        height, width = (max(2, (side + 1) // 2) for side in levels[-1].shape)
        levels.append(cv2.resize(levels[-1], (width, height), interpolation=cv2.INTER_AREA))
    return levels


def _smooth_field(rng: np.random.Generator, size_m: Array, scale_m: float) -> Array:
    """Noise of about unit size that changes over `scale_m`, on a coarse grid over the face."""
    columns, rows = (int(side / scale_m) + 2 for side in size_m)
    coarse = rng.standard_normal((rows, columns), dtype=np.float32)
    return cv2.resize(coarse, None, fx=6, fy=6, interpolation=cv2.INTER_CUBIC)


def _marks(
    rng: np.random.Generator, size_m: Array, half_m: float, finish: Finish, crowding: Array
) -> Array:
    """One octave of marks (N, 8): centre, half sizes, angle, slant, grey and opacity."""
    # Small marks are sparser, or they would bury the large ones under a speckle.
    cover = (0.05 + 0.22 * finish.busyness) * min(1.0, half_m / _FULL_COVER_M) ** 0.55
    draws = rng.random((9, rng.poisson(cover * size_m.prod() / (2 * half_m) ** 2 * 2)))
    rows, columns = crowding.shape
    local = crowding[(draws[1] * rows).astype(int), (draws[0] * columns).astype(int)]
    x, y, size, stretch, angle, slant, grey, opacity, _ = draws[:, draws[8] < 0.55 + 0.45 * local]
    half, stretch = half_m * 2 ** (size - 0.5), 1.0 + 2.5 * stretch**3
    # Made things have edges along their own sides, so half of the marks are square to the face.
    square = slant < 0.5
    return np.column_stack(
        [
            x * size_m[0],
            y * size_m[1],
            half * stretch,
            half / stretch,
            np.where(square, np.round(angle) / 2, angle) * np.pi,
            np.where(square, 0.0, 3.0 * (slant - 0.75)),
            np.minimum(finish.grey * 2 ** (3.6 * grey - 2.3), 255.0),
            (0.12 + 0.88 * finish.busyness) * (0.45 + 0.55 * opacity),
        ]
    )


@fast_kernel
def _draw_marks(canvas: Array, marks: Array, texel_x_m: float, texel_y_m: float) -> None:
    """Blend parallelograms into `canvas`, with edges one texel soft."""
    height, width = canvas.shape
    sharpness, zero, one = np.float32(2.0 / (texel_x_m + texel_y_m)), np.float32(0), np.float32(1)
    for i in range(len(marks)):
        x, y, half_a, half_b = marks[i, 0], marks[i, 1], marks[i, 2], marks[i, 3]
        turn_a, turn_b = marks[i, 4], marks[i, 4] + marks[i, 5]
        ax, ay, bx, by = np.cos(turn_a), np.sin(turn_a), -np.sin(turn_b), np.cos(turn_b)
        area = abs(ax * by - ay * bx)
        reach_x = (half_a * abs(by) + half_b * abs(ay)) / area + texel_x_m
        reach_y = (half_a * abs(bx) + half_b * abs(ax)) / area + texel_y_m
        left = max(0, int((x - reach_x) / texel_x_m))
        right = min(width, int((x + reach_x) / texel_x_m) + 1)
        top = max(0, int((y - reach_y) / texel_y_m))
        grey, opacity = np.float32(marks[i, 6]), np.float32(marks[i, 7])
        limit_a, limit_b = np.float32(half_a + texel_x_m / 2), np.float32(half_b + texel_x_m / 2)
        step_a, step_b = np.float32(ax * texel_x_m), np.float32(bx * texel_x_m)
        for row in range(top, min(height, int((y + reach_y) / texel_y_m) + 1)):
            dx, dy = (left + 0.5) * texel_x_m - x, (row + 0.5) * texel_y_m - y
            a, b = np.float32(ax * dx + ay * dy), np.float32(bx * dx + by * dy)
            line = canvas[row, left:right]
            for k in range(len(line)):
                inside_a = (limit_a - abs(a + step_a * np.float32(k))) * sharpness
                inside_b = (limit_b - abs(b + step_b * np.float32(k))) * sharpness
                share = min(max(inside_a, zero), one) * min(max(inside_b, zero), one)
                line[k] += opacity * share * (grey - line[k])


def _paste_photographs(
    canvas: Array, size_m: Array, rng: np.random.Generator, photographs: Sequence[Array]
) -> None:
    """Cover `canvas` with patches, each a blend of two random crops, so that no two are alike."""
    columns, rows = (int(side / _PHOTO_PATCH_M) + 1 for side in size_m)
    for band in np.array_split(canvas, min(rows, canvas.shape[0]), axis=0):
        for patch in np.array_split(band, min(columns, canvas.shape[1]), axis=1):
            for _ in range(2):
                photograph = photographs[int(rng.integers(len(photographs)))]
                side = int(min(photograph.shape) * rng.uniform(0.4, 1.0))
                top, left = (rng.integers(extent - side + 1) for extent in photograph.shape)
                crop = np.rot90(
                    photograph[top : top + side, left : left + side], int(rng.integers(4))
                )
                crop = np.ascontiguousarray(crop[:: rng.choice([-1, 1])], dtype=np.float32)
                method = cv2.INTER_AREA if side > max(patch.shape) else cv2.INTER_LINEAR
                crop = cv2.resize(crop, patch.shape[::-1], interpolation=method)
                patch += 0.65 * (crop - crop.mean())
