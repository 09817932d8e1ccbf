"""RootSIFT features of a keyframe's image (Lowe, 2004; Arandjelovic and Zisserman, 2012).

Each patch takes its size and its orientation from the image alone. So a descriptor is the same at
any focal length, pitch and roll, with or without an IMU.
"""

from collections.abc import Callable
from dataclasses import dataclass

import cv2
import numpy as np

from flock_slam.frontend.jpeg import shrunk
from flock_slam.geometry.arrays import Array, kernel
from flock_slam.geometry.camera import Camera

_FEATURES = 1500
_CONTRAST = 0.02  # half of Lowe's: the strongest are chosen anyway
_CLAHE = (3.0, (6, 4))  # clip limit, tiles
_SIGMA_PX = (0.5, 0.1)  # of a position: at least, and for each pixel of the keypoint's diameter
_WIDEST = 2.5  # undistorted radius, 68 degrees; beyond it, errors are far from round
# The ground that is rectified, in heights of the camera, and the pixels to one such height.
_GROUND_AHEAD, _GROUND_SIDE, _GROUND_PX = (1.3, 4.0), 2.0, 110.0
_GROUND_FEATURES = 600
_UNIT = 512.0  # the length of a descriptor, as bytes
SAME_SPOT = 0.01  # undistorted units: one blob, found at two scales or orientations


@dataclass(frozen=True)
class Sift:
    """Undistorted `xy` (N, 2), `sigmas` (N,) and descriptors (N, 128) uint8, strongest first."""

    xy: Array
    sigmas: Array
    descriptors: Array


def describe(image: Array, camera: Camera) -> Sift:
    """`image` is the camera's whole view, at any size."""
    image = _equalised(image)
    zoom = np.array([camera.width, camera.height]) / image.shape[::-1]
    return _detect(image, None, _FEATURES, lambda at: camera.undistort((at + 0.5) * zoom - 0.5))


def describe_ground(image: Array, camera: Camera, up_cam: Array) -> Sift:
    """Features of the level ground ahead, rectified to how it looks from above.

    From a level camera, it is too foreshortened to match what a downward one sees.
    """
    right = np.cross((0.0, 0.0, 1.0), up_cam)
    right /= np.linalg.norm(right)
    axes = np.array([right, np.cross(right, up_cam)]) / _GROUND_PX  # columns run backwards
    width, height = np.round(_GROUND_PX * np.array([2 * _GROUND_SIDE, np.ptp(_GROUND_AHEAD)]))
    corner = -up_cam - _GROUND_PX * (_GROUND_SIDE * axes[0] + _GROUND_AHEAD[1] * axes[1])

    def xy_of(pixels: Array) -> Array:
        rays = corner + pixels @ axes
        return rays[:, :2] / np.maximum(rays[:, 2:], 1e-3)

    image, shape = _equalised(image), (int(height), int(width))
    xy = xy_of(np.indices(shape[::-1]).T.reshape(-1, 2))
    shares = (camera.pixels_of(xy) + 0.5) / (camera.width, camera.height)
    seen = (np.abs(shares - 0.5) < 0.49).all(axis=1) & (np.hypot(*xy.T) < _WIDEST)
    x, y = (np.clip(shares, 0, 1) * image.shape[::-1] - 0.5).astype(np.float32).T
    above = cv2.remap(image, x.reshape(shape), y.reshape(shape), cv2.INTER_LINEAR)
    above = cv2.GaussianBlur(above, (3, 1), 0.7)  # it shrinks sideways, and would alias
    return _detect(above, seen.reshape(shape).astype(np.uint8), _GROUND_FEATURES, xy_of)


def _equalised(image: Array) -> Array:
    return cv2.createCLAHE(*_CLAHE).apply(shrunk(image))


def _detect(image: Array, mask: Array | None, count: int, xy_of: Callable[[Array], Array]) -> Sift:
    detector = cv2.SIFT.create(count, contrastThreshold=_CONTRAST)
    keypoints, found = detector.detectAndCompute(image, mask)
    if not keypoints:
        return Sift(np.empty((0, 2)), np.empty(0), np.empty((0, 128), np.uint8))
    rows = np.array([(*each.pt, each.size, each.response) for each in keypoints])
    # OpenCV doubles the image first, which leaves every keypoint a quarter of a pixel too far on.
    xy, right, below = (xy_of(rows[:, :2] - 0.25 + step) for step in ((0, 0), (1, 0), (0, 1)))
    pixel = np.sqrt(np.hypot(*(right - xy).T) * np.hypot(*(below - xy).T))
    sigmas = np.hypot(_SIGMA_PX[0], _SIGMA_PX[1] * rows[:, 2]) * pixel
    kept = np.flatnonzero((np.hypot(*xy.T) < _WIDEST) & np.isfinite(sigmas))
    kept = kept[np.argsort(-rows[kept, 3], kind="stable")]
    counts = np.asarray(found)[kept]
    roots = np.sqrt(counts / np.maximum(counts.sum(axis=1, keepdims=True), 1.0))
    return Sift(xy[kept], sigmas[kept], np.minimum(_UNIT * roots + 0.5, 255).astype(np.uint8))


def similarities(a: Array, b: Array) -> Array:
    """Cosines (N, M) between two sets of descriptors. A squared distance is 2 - 2 cos."""
    return (a * np.float32(_UNIT**-2)) @ b.astype(np.float32).T


@kernel
def mutual_matches(cosines: Array, xy_b: Array, ratio: float) -> Array:
    """For each row, the column that is its best and whose best it is, or -1.

    Its distance must be under `ratio` times that of the best at any other spot.
    """
    rows, columns = cosines.shape
    matches, most = np.full(rows, -1), np.full(columns, -1.0, np.float32)
    for i in range(rows):
        for j in range(columns):
            most[j] = max(most[j], cosines[i, j])
    for i in range(rows if columns else 0):
        best = int(np.argmax(cosines[i]))
        if cosines[i, best] < most[best]:
            continue
        matches[i], rival = best, 1.0 - (1.0 - cosines[i, best]) / ratio**2
        for j in range(columns):
            if cosines[i, j] >= rival and _apart(xy_b, j, best):
                matches[i] = -1
                break
    return matches


@kernel
def guided_matches(
    cosines: Array, expected: Array, roots: Array, xy_b: Array, least: float, ratio: float
) -> Array:
    """For each row, the most alike column within its gate, or -1. None is taken twice.

    The gate is the unit disc after `roots` (N, 2, 2) has whitened the offset from `expected`.
    """
    rows, columns = cosines.shape
    owners, near = np.full(columns, -1), np.empty(columns, np.int64)
    for i in range(rows):
        count, best = 0, -1
        for j in range(columns if np.isfinite(expected[i, 0]) else 0):
            if cosines[i, j] > least:
                dx, dy = xy_b[j, 0] - expected[i, 0], xy_b[j, 1] - expected[i, 1]
                u = roots[i, 0, 0] * dx + roots[i, 0, 1] * dy
                v = roots[i, 1, 0] * dx + roots[i, 1, 1] * dy
                if u * u + v * v < 1.0:
                    near[count], count = j, count + 1
                    if best < 0 or cosines[i, j] > cosines[i, best]:
                        best = j
        if best < 0 or (owners[best] >= 0 and cosines[owners[best], best] > cosines[i, best]):
            continue
        rival, stands_out = 1.0 - (1.0 - cosines[i, best]) / ratio**2, True
        for k in range(count):
            stands_out &= not (cosines[i, near[k]] > rival and _apart(xy_b, near[k], best))
        if stands_out:
            owners[best] = i
    matches = np.full(rows, -1)
    for j in range(columns):
        if owners[j] >= 0:
            matches[owners[j]] = j
    return matches


@kernel
def _apart(xy: Array, i: int, j: int) -> bool:
    return bool((xy[i, 0] - xy[j, 0]) ** 2 + (xy[i, 1] - xy[j, 1]) ** 2 > SAME_SPOT**2)


def one_for_each_spot(xy: Array, rows: Array) -> Array:
    """Of `rows`, the first at each position: a blob may have several orientations."""
    return rows[np.sort(np.unique(xy[rows] @ (1.0, np.pi), return_index=True)[1])]
