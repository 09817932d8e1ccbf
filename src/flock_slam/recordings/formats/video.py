"""H.264 and H.265 packets, as topics carry them, and video files. Decoding needs PyAV."""

import re
from collections.abc import Generator, Iterator
from contextlib import contextmanager
from pathlib import Path
from types import ModuleType
from typing import Any, NamedTuple

import cv2
import numpy as np

from flock_slam.geometry.arrays import Array
from flock_slam.model.errors import RecordingError
from flock_slam.model.samples import NS_PER_S
from flock_slam.recordings.formats.images import LONGEST_SIDE_PX, size_problem

VIDEO_SUFFIXES = (".mp4", ".m4v", ".mov", ".mkv", ".avi", ".webm", ".h264", ".h265", ".hevc")
_CODECS = {"h264": r"[hx]\.?264|\bavc", "hevc": r"[hx]\.?265|hevc"}  # formats and encoders' names
_START_CODE = re.compile(rb"\x00\x00\x01(.)", re.DOTALL)
# NAL unit types, from table 7-1 of each standard: pictures, those to start at, and parameter sets.
_UNITS = {"h264": (range(1, 6), (5,), (7, 8)), "hevc": (range(22), range(16, 22), (32, 33, 34))}
_DECODER_OPTIONS = {"max_pixels": str(LONGEST_SIDE_PX**2)}
_PLANAR_8_BITS = re.compile(r"yuvj?4\d\dp|nv\d\d|gray")  # these begin with a plane of luminance
_SEEK_FRAMES = 30  # a longer stretch of unwanted frames is jumped, not decoded


class Contents(NamedTuple):
    """What a packet holds."""

    picture: bool
    keyframe: bool
    parameters: bool


def codec_of(message: Any) -> str | None:
    """The codec of a CompressedImage, CompressedVideo or FFMPEGPacket; None for a still image."""
    is_packet = hasattr(message, "pts") or not hasattr(message, "header")
    if not (is_packet or hasattr(message, "format")):
        return None
    name = str(message.format if hasattr(message, "format") else message.encoding)
    codec = next((c for c, pattern in _CODECS.items() if re.search(pattern, name.lower())), None)
    if codec is None and is_packet:
        raise RecordingError(f"video encoded as {name!r} cannot be used; publish H.264 or H.265")
    return codec


def contents_of(packet: bytes, codec: str) -> Contents:
    """From the headers of its NAL units, in the byte stream form of Annex B."""
    headers = [match[1][0] for match in _START_CODE.finditer(packet)]
    types = {header & 0x1F if codec == "h264" else header >> 1 & 0x3F for header in headers}
    return Contents(*(bool(types.intersection(each)) for each in _UNITS[codec]))


class VideoDecoder:
    """Every packet of one stream goes in, in order. Pictures may come out some packets later."""

    def __init__(self, codec: str) -> None:
        self.codec, self._av = codec, _pyav()
        self._context = self._av.CodecContext.create(codec, "r")
        self._context.thread_count, self._context.options = 1, dict(_DECODER_OPTIONS)
        self._started, self._parameters = False, b""

    def decode(self, data: bytes, label: int) -> list[tuple[int, Array]]:
        """The grey pictures that are complete, each with the `label` of its own packet."""
        contents = contents_of(data, self.codec)
        if not contents.picture:
            self._parameters = self._parameters[-4096:] + data * contents.parameters
            return []
        # With gradual refresh there is no keyframe, and parameter sets mark where to start.
        self._started |= contents.keyframe or contents.parameters
        if not self._started:
            return []
        packet = self._av.Packet(self._parameters + data)
        packet.pts, self._parameters = label, b""
        return self._pictures(packet)

    def flush(self) -> list[tuple[int, Array]]:
        """At the end of the stream: the pictures that are still held."""
        return self._pictures(None)

    def _pictures(self, packet: Any) -> list[tuple[int, Array]]:
        try:
            frames = self._context.decode(packet)
        except self._av.FFmpegError:  # a damaged packet costs its picture
            return []
        return [(each.pts, _grey(each)) for each in frames if each.pts is not None]


class VideoFile:
    """A file's first video stream. Frames are numbered in the order in which they are shown."""

    def __init__(self, path: Path) -> None:
        self.path = path
        with self._opened() as (container, stream):
            ticks = [
                each.pts for each in container.demux(stream) if each.size and not each.is_discard
            ]
            self._tick_s, self._count = stream.time_base, len(ticks)
        if not ticks:
            raise RecordingError(f"{path} holds no frames")
        self._ticks = None if None in ticks or len(set(ticks)) < len(ticks) else sorted(ticks)

    def __len__(self) -> int:
        return self._count

    def times_ns(self) -> Array | None:
        """From the first frame, by the file's own clock. A bare stream has none."""
        if self._ticks is None:
            return None
        return np.array(
            [round((t - self._ticks[0]) * self._tick_s * NS_PER_S) for t in self._ticks]
        )

    def read(self, numbers: Array) -> Generator[Array | RecordingError, None, None]:
        with self._opened() as (container, stream):
            frames: Iterator[tuple[int, Any]] = iter(())
            at, frame = None, None
            for number in numbers.tolist():
                far = at is not None and self._ticks is not None and number > at + _SEEK_FRAMES
                if (
                    at is None
                    or far
                    or (number < at and frame is not None and self._ticks is None)
                    or number < at - _SEEK_FRAMES
                ):
                    frames, at = self._frames_from(container, stream, number), -1
                while at < number:
                    at, frame = next(frames, (self._count, None))
                if at == number and frame is not None:
                    yield _grey(frame)
                else:
                    yield RecordingError(f"{self.path}: frame {number} cannot be decoded")

    def _frames_from(self, container: Any, stream: Any, number: int) -> Iterator[tuple[int, Any]]:
        if self._ticks is None:  # a bare stream can only be read from its start
            with self._opened() as opened:
                yield from enumerate(_decoded(*opened))
            return
        numbers = {tick: index for index, tick in enumerate(self._ticks)}
        # A seek goes by decoding time in some containers, so it aims a little early.
        container.seek(self._ticks[max(number - 4, 0)], stream=stream, backward=True)
        for frame in _decoded(container, stream):
            if frame.pts in numbers:
                yield numbers[frame.pts], frame

    @contextmanager
    def _opened(self) -> Iterator[tuple[Any, Any]]:
        av = _pyav()
        try:
            # Given a file object and no protocol, FFmpeg can follow no reference to anything else.
            with (
                open(self.path, "rb") as file,
                av.open(file, "r", options={"protocol_whitelist": "none"}) as container,
            ):
                if not container.streams.video:
                    raise RecordingError(f"{self.path} holds no video")
                stream = container.streams.video[0]
                if problem := size_problem(stream.width or 0, stream.height or 0):
                    raise RecordingError(f"{self.path}: {problem}")
                stream.thread_count = 1
                yield container, stream
        except (av.FFmpegError, OSError) as error:
            raise RecordingError(
                f"{self.path} cannot be read as a video ({error.strerror}); was it cut off?"
            ) from None


def _decoded(container: Any, stream: Any) -> Iterator[Any]:
    damage = _pyav().FFmpegError
    for packet in container.demux(stream):
        try:
            yield from packet.decode()
        except damage:
            continue


def _grey(frame: Any) -> Array:
    """Luminance from 0 to 255. Video holds it from 16 to 235 unless it says otherwise."""
    if not _PLANAR_8_BITS.fullmatch(name := frame.format.name):
        return np.ascontiguousarray(frame.to_ndarray(format="gray"))
    plane = frame.planes[0]
    rows = np.frombuffer(plane, np.uint8)[: plane.line_size * frame.height]
    luminance = rows.reshape(frame.height, plane.line_size)[:, : frame.width]
    if name == "gray" or name.startswith("yuvj") or frame.color_range == 2:
        return luminance.copy()
    return cv2.LUT(luminance, _FULL_RANGE)


_FULL_RANGE = np.clip(np.round((np.arange(256) - 16) * 255 / 219), 0, 255).astype(np.uint8)


def _pyav() -> ModuleType:
    try:
        import av
    except ImportError:
        raise RecordingError(
            "video needs PyAV; install it with: pip install 'flock_slam[video]'"
        ) from None
    return av
