"""A keyframe's image as it travels and is stored: a small grey JPEG."""

import struct

import cv2
import numpy as np

from flock_slam.geometry.arrays import Array

# At a fixed number of bytes, SIFT finds as many true matches at this size as at EuRoC's 752 x 480,
# in under half the time (real images).
USUAL_PIXELS = 204_000
USUAL_BYTES = 20_000
MOST_PIXELS = 4 * 2**20  # that a receiver decodes
MOST_BYTES = 2**20
_QUALITIES = (8, 92)
_BYTES_BY_QUALITY = 0.65  # the size of a JPEG grows about as this power of its quality
_FRAME_MARKERS = (0xC0, 0xC1, 0xC2)


def shrunk(image: Array) -> Array:
    """With no more than the usual number of pixels."""
    zoom = np.sqrt(USUAL_PIXELS / image.size)
    if zoom >= 1.0:
        return image
    size = np.maximum(np.round(np.array(image.shape[::-1]) * zoom), 1).astype(int).tolist()
    # Above half size, INTER_AREA takes six times as long and matches no better.
    return cv2.resize(image, size, interpolation=cv2.INTER_LINEAR if zoom > 0.5 else cv2.INTER_AREA)


class JpegEncoder:
    """Steers the quality so that each image takes about `USUAL_BYTES`."""

    def __init__(self) -> None:
        self._quality = 40.0

    def encode(self, image: Array) -> Array:
        image = shrunk(image)
        for _ in range(2):
            flags = [cv2.IMWRITE_JPEG_QUALITY, round(self._quality), cv2.IMWRITE_JPEG_OPTIMIZE, 1]
            jpeg = np.asarray(cv2.imencode(".jpg", image, flags)[1]).ravel()
            excess = len(jpeg) / USUAL_BYTES
            wanted = self._quality / excess ** (1 / _BYTES_BY_QUALITY)
            self._quality = float(np.clip(wanted, *_QUALITIES))
            if excess < 1.3:
                break
        return jpeg


def decode_jpeg(jpeg: bytes, small: bool = False) -> Array | None:
    """The grey image, if `small` at an eighth; None if it is no whole JPEG, or is too large."""
    if len(jpeg) > MOST_BYTES or not 0 < _pixels_of(jpeg) <= MOST_PIXELS:
        return None
    size = cv2.IMREAD_REDUCED_GRAYSCALE_8 if small else cv2.IMREAD_GRAYSCALE
    return cv2.imdecode(np.frombuffer(jpeg, np.uint8), size | cv2.IMREAD_IGNORE_ORIENTATION)


def _pixels_of(jpeg: bytes) -> int:
    """As its frame header declares; 0 if there is none."""
    at = 2 if jpeg.startswith(b"\xff\xd8") and jpeg.endswith(b"\xff\xd9") else len(jpeg)
    while at + 9 <= len(jpeg) and jpeg[at] == 0xFF and jpeg[at + 1] >= 0xC0:
        marker, length, _, height, width = struct.unpack_from(">BHBHH", jpeg, at + 1)
        if marker in _FRAME_MARKERS:
            return int(height * width)
        if marker not in (0xC4, 0xDB, 0xDD, 0xFE) and not 0xE0 <= marker <= 0xEF:
            break
        at += 2 + length
    return 0
