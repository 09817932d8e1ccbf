"""The images on one topic of a bag: listed in one pass, and read again when they are wanted."""

from collections.abc import Callable, Generator, Iterator
from pathlib import Path
from typing import Any

import numpy as np
from rosbags.highlevel import AnyReader, AnyReaderError

from flock_slam.geometry.arrays import Array
from flock_slam.model.errors import RecordingError
from flock_slam.model.samples import NS_PER_S
from flock_slam.recordings.formats import topics
from flock_slam.recordings.formats.bag_files import Message, messages, opened, stamp_in
from flock_slam.recordings.formats.images import decode_message, grey_of_message
from flock_slam.recordings.formats.streams import ImageRows
from flock_slam.recordings.formats.video import VideoDecoder, codec_of, contents_of

Images = Generator[Array | RecordingError, None, None]

_SEEK_NS = NS_PER_S // 2  # a longer stretch of unwanted images is jumped, not read
_MOST_REORDERED = 16  # pictures that a decoder may hold back, by both standards


class ImageTopic:
    """Give it each of the topic's messages in the bag's order, then ask for its `rows`."""

    def __init__(self, path: Path, topic: str) -> None:
        self._path, self._topic = path, topic
        self._stamps_ns: list[int] = []
        self._recorded_ns: list[int] = []
        self._sizes: list[int] = []
        self._codec: str | None = None
        self._pictures: list[int] = []  # the messages that hold one; the others are parameter sets
        self._starts: dict[int, bytes] = {}  # where decoding may start, and the sets that it needs
        self._parameters = b""

    def add(self, bag: AnyReader, message: Message) -> None:
        index = len(self._stamps_ns)
        self._stamps_ns.append(stamp_in(bag, message))
        self._recorded_ns.append(message.recorded_ns)
        self._sizes.append(len(message.data))
        if not index and message.kind != topics.IMAGE:
            self._codec = codec_of(bag.deserialize(message.data, message.kind))
        if self._codec is None:
            return self._pictures.append(index)
        data = _packet(bag, message)
        contents = contents_of(data, self._codec)
        if contents.parameters and not contents.picture:
            self._parameters = self._parameters[-4096:] + data
        elif contents.parameters or (contents.keyframe and (self._starts or self._parameters)):
            self._starts[index] = self._parameters if self._parameters else self._sets_in(data)
        if contents.picture and self._starts:
            self._pictures.append(index)

    def rows(self) -> ImageRows:
        source, stamps_ns = f"{self._path}, {self._topic}", np.array(self._stamps_ns, np.int64)
        if not self._pictures:
            raise RecordingError(
                f"{source}: its video has no keyframe with parameter sets; have the encoder repeat "
                "them, or start recording before it"
            )
        indices = np.array(self._pictures)
        if self._codec is not None:  # packets come in the order of decoding, not of showing
            steps_ns = np.diff(stamps_ns[indices], prepend=stamps_ns[indices[0]])
            indices = indices[np.lexsort((stamps_ns[indices], np.cumsum(steps_ns < -_SEEK_NS)))]

        def read(rows: Array) -> Images:
            if self._codec is not None:
                return self._read_video(indices[rows].tolist(), self._codec)
            keys = [(self._recorded_ns[i], self._stamps_ns[i]) for i in indices[rows].tolist()]
            return _read_stills(self._path, self._topic, keys, grey_of_message)

        return ImageRows(stamps_ns[indices], read, source, np.array(self._sizes)[indices])

    def _sets_in(self, packet: bytes) -> bytes:
        """The parameter sets in a packet, or else those of the start before."""
        assert self._codec is not None
        units = [b"\0\0\1" + unit for unit in packet.split(b"\0\0\1")[1:]]
        sets = b"".join(unit for unit in units if contents_of(unit[:4], self._codec).parameters)
        return sets or next(reversed(self._starts.values()))

    def _read_video(self, indices: list[int], codec: str) -> Images:
        starts = np.array(list(self._starts))
        with opened(self._path) as bag:
            decoded: Iterator[tuple[int, list[tuple[int, Array]]]] = iter(())
            held: dict[int, Array] = {}
            at = None  # the newest packet that the decoder has had
            for index in indices:
                place = max(int(np.searchsorted(starts, index, side="right")) - 1, 0)
                # A picture may be shown before the keyframe that it follows, and need the last.
                place -= bool(place and self._stamps_ns[index] < self._stamps_ns[starts[place]])
                start = int(starts[place])
                if index not in held and (
                    at is None or start > at + 1 or index < at - 2 * _MOST_REORDERED
                ):
                    decoded, at = self._decoded_from(bag, start, codec), start - 1
                while index not in held and at is not None and at <= index + _MOST_REORDERED:
                    at, pictures = next(decoded, (at + 1, []))
                    held = {i: x for i, x in held.items() if abs(i - index) <= _MOST_REORDERED}
                    held.update(pictures)
                lost = f"{self._topic} at {self._stamps_ns[index]}: the packet cannot be decoded"
                yield held[index] if index in held else RecordingError(lost)

    def _decoded_from(
        self, bag: AnyReader, start: int, codec: str
    ) -> Iterator[tuple[int, list[tuple[int, Array]]]]:
        decoder, start_ns = VideoDecoder(codec), self._recorded_ns[start]
        decoder.decode(self._starts[start], start)
        first = self._recorded_ns.index(start_ns)
        for index, message in enumerate(messages(bag, [self._topic], start_ns), first):
            if index >= start:
                yield index, decoder.decode(_packet(bag, message), index)
        yield len(self._stamps_ns), decoder.flush()


def read_stamped(
    path: Path,
    topic: str,
    recorded_ns: dict[int, int],
    stamps_ns: Array,
    decode: Callable[[Any], Array] = decode_message,
) -> Images:
    """The images with these distinct stamps, each recorded at `recorded_ns` of its stamp."""
    return _read_stills(path, topic, [(recorded_ns[ns], ns) for ns in stamps_ns.tolist()], decode)


def _read_stills(
    path: Path, topic: str, keys: list[tuple[int, int]], decode: Callable[[Any], Array]
) -> Images:
    """Each key is when a message was recorded, and its stamp."""
    steps_ns = np.diff([recorded_ns for recorded_ns, _ in keys])
    ends = [*(1 + np.flatnonzero((steps_ns <= 0) | (steps_ns > _SEEK_NS))).tolist(), len(keys)]
    with opened(path) as bag:
        for first, end in zip([0, *ends], ends if keys else [], strict=False):
            found = messages(bag, [topic], keys[first][0], keys[end - 1][0] + 1)
            for key in keys[first:end]:
                message = next(x for x in found if (x.recorded_ns, stamp_in(bag, x)) == key)
                try:
                    image: Array | RecordingError = decode(
                        bag.deserialize(message.data, message.kind)
                    )
                except (RecordingError, AnyReaderError) as error:
                    image = RecordingError(f"{topic} at {key[1]}: {error}")
                yield image


def _packet(bag: AnyReader, message: Message) -> bytes:
    try:
        body: Any = bag.deserialize(message.data, message.kind)
    except AnyReaderError:
        return b""
    return bytes(body.data)
