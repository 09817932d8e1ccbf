"""Depth and colour images from files, bags and topics alike.

Depth comes out as stored: uint16, usually in millimetres, or float32, usually in metres.
"""

import struct
from typing import Any

import cv2
import numpy as np

from flock_slam.geometry.arrays import Array, kernel
from flock_slam.model.errors import RecordingError
from flock_slam.recordings.formats.images import decode_message, raw_rows, size_problem, unpack

_DEPTH_TYPES = {"16uc1": "u2", "mono16": "u2", "32fc1": "f4"}
_CHANNELS = {"rgb8": [0, 1, 2], "bgr8": [2, 1, 0], "rgba8": [0, 1, 2], "bgra8": [2, 1, 0]}
_QUANTISATION = struct.Struct("<4xff")  # the head of a compressedDepth message
_RVL_SIZE = struct.Struct("<II")
_NO_RETURN = 65535  # several sensors mark a missing value so


def usual_unit_m(stored: Array) -> float:
    """REP 118: whole numbers are millimetres, and floats metres."""
    return 0.001 if stored.dtype == np.uint16 else 1.0


def in_metres(stored: Array, unit_m: float) -> Array:
    depth_m = stored.astype(np.float32) * np.float32(unit_m)
    if stored.dtype == np.uint16:
        depth_m[stored == _NO_RETURN] = 0.0
    return depth_m


def depth_of_file(data: bytes | Array) -> Array:
    image = unpack(data, cv2.IMREAD_ANYDEPTH | cv2.IMREAD_ANYCOLOR)
    if image.ndim != 2 or image.dtype not in (np.uint16, np.float32):
        raise RecordingError(
            "it is a picture in 8 bits or in colour, not depth; give 16-bit images of one channel"
        )
    return image


def depth_of_message(message: Any) -> Array:
    """The depth in an Image, or in a CompressedImage of either image transport."""
    if hasattr(message, "format"):
        return _compressed_depth(bytes(message.data), message.format.lower())
    kind = _DEPTH_TYPES.get(message.encoding.lower())
    if kind is None:
        raise RecordingError(
            f"images encoded as {message.encoding!r} are not depth; publish 16UC1 or 32FC1"
        )
    stored = np.dtype((">" if message.is_bigendian else "<") + kind)
    return _rows(message, stored.itemsize).view(stored).astype(kind, copy=False)


def colour_of_file(data: bytes | Array) -> Array:
    """RGB (height, width, 3)."""
    return cv2.cvtColor(unpack(data, cv2.IMREAD_COLOR), cv2.COLOR_BGR2RGB)


def colour_of_message(message: Any) -> Array:
    """RGB (height, width, 3), or grey for any encoding but RGB's and BGR's."""
    if hasattr(message, "format"):
        return colour_of_file(message.data)
    encoding = message.encoding.lower()
    if encoding not in _CHANNELS:
        return decode_message(message)
    pixels = _rows(message, len(encoding) - 1).reshape(message.height, message.width, -1)
    return np.ascontiguousarray(pixels[..., _CHANNELS[encoding]])


def _rows(message: Any, pixel_bytes: int) -> Array:
    layout = message.width, message.height, message.step, message.encoding
    return raw_rows(message.data, *layout, pixel_bytes)


def _compressed_depth(data: bytes, described: str) -> Array:
    if "compresseddepth" not in described or data.startswith(b"\x89PNG"):
        return depth_of_file(data)
    if len(data) < _QUANTISATION.size + _RVL_SIZE.size:
        raise RecordingError("the image is cut off")
    packed = data[_QUANTISATION.size :]
    stored = _rvl(packed) if "rvl" in described else depth_of_file(packed)
    if not described.startswith("32fc1"):
        return stored
    a, b = _QUANTISATION.unpack_from(data)  # floats travel as a / depth + b
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(stored > 0, a / (stored.astype(np.float32) - b), 0).astype(np.float32)


def _rvl(packed: bytes) -> Array:
    """The code of Wilson, Fast Lossless Depth Image Compression (2017)."""
    width, height = _RVL_SIZE.unpack_from(packed)
    if problem := size_problem(width, height):
        raise RecordingError(problem)
    words = np.frombuffer(packed, "<u4", (len(packed) - _RVL_SIZE.size) // 4, _RVL_SIZE.size)
    nibbles = (words[:, None] >> np.arange(28, -1, -4, dtype=np.uint32) & 15).astype(np.uint8)
    image = np.zeros((height, width), np.uint16)
    if not image.size or _expand(nibbles.ravel(), image.reshape(-1)) != image.size:
        raise RecordingError("the RVL image is cut off or damaged")
    return image


@kernel
def _expand(nibbles: Array, pixels: Array) -> int:
    """Numbers come three bits at a time: a count of zeros, a count of others, then their steps."""
    at = number = shift = depth = 0
    left = -1  # steps to come; -1 before the count of zeros, 0 before the count of others
    for nibble in nibbles:
        if at >= len(pixels) or shift > 30:
            break
        number |= (int(nibble) & 7) << shift
        shift += 3
        if nibble & 8:
            continue
        if left < 0:
            at, left = at + number, 0
        elif left == 0:
            left = number if number else -1
        else:
            depth += (number >> 1) ^ -(number & 1)
            pixels[at] = depth
            at, left = at + 1, left - 1 if left > 1 else -1
        number = shift = 0
    return at
