"""OpenCV's ORB descriptor at given points, without the cost of its pyramid and keypoint objects."""

import cv2
import numpy as np

from flock_slam.frontend.orb_pattern import PATTERN
from flock_slam.geometry.arrays import Array, fast_kernel, kernel
from flock_slam.model.messages import DESCRIPTOR_BYTES

PATCH_PX = 31
PAD_PX = 24  # lets a turned patch reach past the edge of the image
_BITS = 8 * DESCRIPTOR_BYTES
_BLUR_RADIUS_PX = 3
_BELL = np.exp(-0.5 * (np.arange(-_BLUR_RADIUS_PX, _BLUR_RADIUS_PX + 1) / 2.0) ** 2)
_TAPS = (_BELL / _BELL.sum()).astype(np.float32)


def padded(image: Array) -> Array:
    return cv2.copyMakeBorder(image, *(PAD_PX,) * 4, cv2.BORDER_REFLECT_101)


def descriptors_at(rimmed: Array, centres: Array, towards: Array) -> Array:
    """Descriptors (N, 32) of the patches at `centres` (N, 2), each turned `towards` (N, 2).

    `rimmed` is the image as `padded` gives it, and `centres` are from `centres_of`.
    """
    angles = np.arctan2(towards[:, 1], towards[:, 0])
    return _compare(_blurred(rimmed), centres, np.nan_to_num(angles), PATTERN)


def centres_of(rimmed: Array, pixels: Array) -> Array:
    """The nearest whole pixels (N, 2) that lie in the image, as counted in the padded one."""
    last = np.array(rimmed.shape[::-1]) - 2 * PAD_PX - 1
    return np.clip(np.rint(np.nan_to_num(pixels)).astype(np.int64, order="C"), 0, last) + PAD_PX


@fast_kernel
def _blurred(image: Array) -> Array:
    """ORB's Gaussian blur, but for the outermost pixels."""
    height, width = image.shape
    smooth, line = np.zeros_like(image), np.empty(width, np.float32)
    ring = np.empty((len(_TAPS), width), np.float32)
    for y in range(height):
        source, across = image[y], ring[y % len(_TAPS)]
        for x in range(width):
            line[x] = source[x]
        for x in range(width - 6):
            a, b, c = line[x] + line[x + 6], line[x + 1] + line[x + 5], line[x + 2] + line[x + 4]
            across[x] = _TAPS[0] * a + _TAPS[1] * b + _TAPS[2] * c + _TAPS[3] * line[x + 3]
        if y < 6:
            continue
        r1, r2, r3 = ring[(y - 1) % 7], ring[(y - 2) % 7], ring[(y - 3) % 7]
        r4, r5, r6 = ring[(y - 4) % 7], ring[(y - 5) % 7], ring[(y - 6) % 7]
        out = smooth[y - 3, 3:]
        for x in range(width - 6):
            a, b, c = across[x] + r6[x], r1[x] + r5[x], r2[x] + r4[x]
            total = _TAPS[0] * a + _TAPS[1] * b + _TAPS[2] * c + _TAPS[3] * r3[x]
            out[x] = np.int32(total + np.float32(0.5))
    return smooth


@kernel
def _compare(image: Array, centres: Array, angles: Array, pattern: Array) -> Array:
    descriptors = np.empty((len(centres), DESCRIPTOR_BYTES), np.uint8)
    width, flat, xs, ys = image.shape[1], image.reshape(-1), pattern[0], pattern[1]
    cells = np.empty(2 * _BITS, np.uint32)
    for i in range(len(centres)):
        cos, sin = np.float32(np.cos(angles[i])), np.float32(np.sin(angles[i]))
        centre, stride = np.int32(centres[i, 1] * width + centres[i, 0]), np.float32(width)
        for k in range(2 * _BITS):
            across, down = np.rint(xs[k] * cos - ys[k] * sin), np.rint(xs[k] * sin + ys[k] * cos)
            cells[k] = centre + np.int32(down * stride + across)
        for byte in range(DESCRIPTOR_BYTES):
            value = np.int64(0)
            for bit in range(8):
                k = 8 * byte + bit
                value |= np.int64(flat[cells[k]] < flat[cells[_BITS + k]]) << bit
            descriptors[i, byte] = value
    return descriptors
