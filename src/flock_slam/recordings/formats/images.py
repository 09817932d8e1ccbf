"""Grey uint8 images from files, bags and topics alike."""

import re
import struct
from collections.abc import Callable
from typing import Any, NamedTuple

import cv2
import numpy as np

from flock_slam.geometry.arrays import Array
from flock_slam.model.errors import RecordingError

# Encoding: bytes a value, values a pixel, and the conversion to grey.
_ENCODINGS: dict[str, tuple[int, int, int | None]] = {
    "mono8": (1, 1, None),
    "8uc1": (1, 1, None),
    "mono16": (2, 1, None),
    "16uc1": (2, 1, None),
    "8uc3": (1, 3, cv2.COLOR_BGR2GRAY),
    "8uc4": (1, 4, cv2.COLOR_BGRA2GRAY),
    **dict.fromkeys(("yuv422", "uyvy"), (1, 2, cv2.COLOR_YUV2GRAY_UYVY)),
    **dict.fromkeys(("yuv422_yuy2", "yuyv"), (1, 2, cv2.COLOR_YUV2GRAY_YUY2)),
    **{
        f"{name}{8 * size}": (size, channels, conversion)
        for size in (1, 2)
        for name, channels, conversion in (
            ("rgb", 3, cv2.COLOR_RGB2GRAY),
            ("bgr", 3, cv2.COLOR_BGR2GRAY),
            ("rgba", 4, cv2.COLOR_RGBA2GRAY),
            ("bgra", 4, cv2.COLOR_BGRA2GRAY),
            # OpenCV names a Bayer pattern by its second row, ROS by its first.
            ("bayer_rggb", 1, cv2.COLOR_BayerBG2GRAY),
            ("bayer_bggr", 1, cv2.COLOR_BayerRG2GRAY),
            ("bayer_gbrg", 1, cv2.COLOR_BayerGR2GRAY),
            ("bayer_grbg", 1, cv2.COLOR_BayerGB2GRAY),
        )
    },
}
_PLANAR = ("nv12", "nv21", "nv24")  # a whole plane of luminance comes first
_SATURATED_SHARE = 0.1  # of an image: more is no highlight, so the stream has more bits
LONGEST_SIDE_PX = 8192  # 8K video fits
LARGEST_FILE_BYTES = 8 * LONGEST_SIDE_PX**2 + 4096  # uncompressed, in 16-bit RGBA
_JPEG_START, _JPEG_END = b"\xff\xd8", b"\xff\xd9"
_PNG_START, _PNG_END = b"\x89PNG", b"IEND"
_NOT_AN_IMAGE = "the data is not a PNG or JPEG image, nor a TIFF, BMP or PGM one"


def size_problem(width: int, height: int) -> str | None:
    """Why no image may be of this size, if it is too large."""
    if max(width, height) <= LONGEST_SIDE_PX:
        return None
    return f"{width}x{height} is past the limit of {LONGEST_SIDE_PX} pixels a side; scale it down"


class BitDepth:
    """How many of their 16 bits one stream's images use: many drivers fill only 10 or 12.

    `decide` tells it for a whole stream; otherwise the first image does. Later highlights
    saturate, so that they do not change the brightness of the rest.
    """

    def __init__(self, decide: Callable[[], int] | None = None) -> None:
        self._decide, self._bits = decide, 0

    def eight_bits(self, image: Array) -> Array:
        if image.dtype == np.uint8:
            return image
        if not self._bits:
            self._bits = self._decide() if self._decide else bits_of(image)
        if np.count_nonzero(image > (1 << self._bits) - 1) > _SATURATED_SHARE * image.size:
            self._bits = bits_of(image)
        return np.minimum(image >> (self._bits - 8), 255).astype(np.uint8)


def bits_of(image: Array) -> int:
    brightest = int(image.max())
    return next(bits for bits in (8, 10, 12, 16) if brightest < 1 << bits)


class StreamImage(NamedTuple):
    """A message, or a picture that is already decoded, and the depth of its stream."""

    source: Any
    depth: BitDepth


def decode_message(message: Any) -> Array:
    """The image in a `sensor_msgs` Image or CompressedImage, or in a `StreamImage`."""
    source, depth = message if isinstance(message, StreamImage) else (message, BitDepth())
    return depth.eight_bits(source if isinstance(source, np.ndarray) else grey_of_message(source))


def grey_of_message(message: Any) -> Array:
    """The same in the message's own 8 or 16 bits."""
    if hasattr(message, "format"):
        return grey_of_file(message.data)
    layout = message.width, message.height, message.step, message.encoding
    return _grey_of_raw(message.data, *layout, bool(message.is_bigendian))


def decode_raw(
    data: bytes | memoryview | Array,
    width: int,
    height: int,
    step: int,
    encoding: str,
    is_bigendian: bool = False,
) -> Array:
    """The image in the fields of a `sensor_msgs/Image`; `step` is the bytes in a row."""
    return BitDepth().eight_bits(_grey_of_raw(data, width, height, step, encoding, is_bigendian))


def _grey_of_raw(
    data: bytes | memoryview | Array,
    width: int,
    height: int,
    step: int,
    encoding: str,
    is_bigendian: bool,
) -> Array:
    if encoding.lower() in _PLANAR:
        return _luminance(data, width, height, step, encoding)
    if encoding.lower() not in _ENCODINGS:
        raise RecordingError(
            f"images encoded as {encoding!r} cannot be used; publish mono, RGB, YUV or Bayer"
        )
    size, channels, conversion = _ENCODINGS[encoding.lower()]
    image = raw_rows(data, width, height, step, encoding, channels * size)
    if size == 2:
        image = image.view(">u2" if is_bigendian else "<u2").astype(np.uint16)
    if conversion is not None:
        try:
            image = cv2.cvtColor(image.reshape(height, width, channels), conversion)
        except cv2.error:  # pixels that come in pairs or squares
            raise RecordingError(f"a {encoding} image cannot be {width}x{height}") from None
    return image


def _luminance(
    data: bytes | memoryview | Array, width: int, height: int, step: int, encoding: str
) -> Array:
    """The first plane. Some drivers count the colour plane into `step`, so the length decides."""
    planes = 3.0 if encoding.lower() == "nv24" else 1.5
    size = np.frombuffer(data, np.uint8).size
    if step * height * planes > size >= width * height * planes:
        step = int(size / (height * planes))
    return raw_rows(data, width, height, step, encoding, 1)


def raw_rows(
    data: bytes | memoryview | Array, width: int, height: int, step: int, encoding: str, size: int
) -> Array:
    """The bytes (height, width * `size`) of a `sensor_msgs/Image`, without its rows' padding."""
    if problem := size_problem(width, height):
        raise RecordingError(problem)
    row_bytes = width * size
    step = step or row_bytes
    flat = np.frombuffer(data, np.uint8)
    if min(width, height) < 1 or step < row_bytes or len(flat) < step * height:
        raise RecordingError(f"{len(flat)} bytes are not a {width}x{height} {encoding} image")
    return flat[: step * height].reshape(height, step)[:, :row_bytes].copy()


def decode_compressed(data: bytes | memoryview | Array) -> Array:
    """The image in a PNG or JPEG file's bytes, or in a `sensor_msgs/CompressedImage`'s data."""
    return BitDepth().eight_bits(grey_of_file(data))


def grey_of_file(data: bytes | memoryview | Array) -> Array:
    """The same in the file's own 8 or 16 bits."""
    image = unpack(data, cv2.IMREAD_GRAYSCALE | cv2.IMREAD_ANYDEPTH)
    if image.dtype not in (np.uint8, np.uint16):
        raise RecordingError(_NOT_AN_IMAGE)
    return image


def unpack(data: bytes | memoryview | Array, flags: int) -> Array:
    """An image file's bytes as `cv2.imdecode` reads them with `flags`, if they are whole."""
    packed = bytes(data)
    # A decoder would fill the rest of a cut-off image with grey, or complain on the terminal.
    for start, end in ((_JPEG_START, _JPEG_END), (_PNG_START, _PNG_END)):
        if packed.startswith(start) and packed.rfind(end) < 0:
            raise RecordingError("the image is cut off")
    try:
        size = _declared_size(packed)
    except (struct.error, KeyError):
        size = None
    if size is None:
        raise RecordingError(_NOT_AN_IMAGE)
    if problem := size_problem(*size):
        raise RecordingError(problem)
    flags |= cv2.IMREAD_IGNORE_ORIENTATION
    try:
        image = cv2.imdecode(np.frombuffer(packed, np.uint8), flags)
    except cv2.error:
        image = None
    if image is None:
        raise RecordingError(_NOT_AN_IMAGE)
    return image


def encode(image: Array, image_format: str, jpeg_quality: int = 95) -> bytes:
    """The bytes of a "png" or a "jpg" file."""
    options = [cv2.IMWRITE_JPEG_QUALITY, jpeg_quality] if image_format == "jpg" else []
    return cv2.imencode(f".{image_format}", image, options)[1].tobytes()


def _declared_size(packed: bytes) -> tuple[int, int] | None:
    """Width and height from the header, so that a small file never unpacks to a vast image."""
    if packed.startswith(_PNG_START):
        return struct.unpack_from(">II", packed, 16)
    if packed.startswith(_JPEG_START):
        at = 2
        for marker in re.compile(rb"\xff([\xc0-\xcf\xda-\xfe])").finditer(packed):
            if marker.start() >= at:  # otherwise it lies inside a segment, such as a thumbnail
                if marker[1][0] < 0xD0 and marker[1] not in b"\xc4\xc8\xcc":  # the frame's header
                    return struct.unpack_from(">HH", packed, marker.end() + 3)[::-1]
                at = marker.end() + struct.unpack_from(">H", packed, marker.end())[0]
    if packed.startswith(b"BM"):
        width, height = struct.unpack_from("<ii", packed, 18)
        return abs(width), abs(height)
    if order := {b"II*\0": "<", b"MM\0*": ">"}.get(packed[:4]):
        (at,) = struct.unpack_from(f"{order}I", packed, 4)
        tags: dict[int, int] = {}
        for entry in range(*struct.unpack_from(f"{order}H", packed, at)):
            tag, kind, _, value = struct.unpack_from(f"{order}HHI4s", packed, at + 2 + 12 * entry)
            tags.setdefault(tag, struct.unpack_from(order + ("H" if kind == 3 else "I"), value)[0])
        return tags[256], tags[257]
    if size := re.match(rb"P[2356]\s+(\d{1,9})\s+(\d{1,9})\s", re.sub(rb"#.*", b"", packed[:999])):
        return int(size[1]), int(size[2])
    return None
