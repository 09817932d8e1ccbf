"""An agent's undelivered keyframes, in nameless files that end with its process."""

import os
import tempfile
from dataclasses import dataclass
from io import FileIO
from pathlib import Path

from flock_slam.model.errors import StoreError

MOST_BYTES = 2 * 2**30
_SEGMENT_BYTES = 16 * 2**20  # disk is given back a segment at a time


@dataclass(eq=False)
class _Segment:
    file: FileIO
    size: int = 0
    entries: int = 0


_Ticket = tuple[_Segment, int, int]  # with an offset and a length


class DiskSpill:
    """An `agent.outbox.Spill` in `folder`. It touches no disk until it is first needed."""

    def __init__(self, folder: Path | None = None, most_bytes: int = MOST_BYTES) -> None:
        self._folder, self._most_bytes = folder or _default_folder(), most_bytes
        self._segments: list[_Segment] = []

    @property
    def size(self) -> int:
        return sum(segment.size for segment in self._segments)

    def put(self, data: bytes) -> _Ticket:
        if self.size + len(data) > self._most_bytes:
            raise StoreError(f"the backlog on disk has reached {self._most_bytes / 2**20:.0f} MiB")
        try:
            if not self._segments or self._segments[-1].size >= _SEGMENT_BYTES:
                file = tempfile.TemporaryFile(dir=self._folder, buffering=0)  # noqa: SIM115
                self._segments.append(_Segment(file))
            segment, rest = self._segments[-1], memoryview(data)
            segment.file.seek(segment.size)
            while rest:
                rest = rest[segment.file.write(rest) :]
        except OSError as error:
            where = self._folder or "the temporary folder"
            raise StoreError(f"the backlog cannot grow in {where}: {error.strerror}") from None
        segment.size, segment.entries = segment.size + len(data), segment.entries + 1
        return segment, segment.size - len(data), len(data)

    def get(self, ticket: _Ticket) -> bytes:
        segment, offset, length = ticket
        segment.file.seek(offset)
        return segment.file.read(length)

    def drop(self, ticket: _Ticket) -> None:
        segment = ticket[0]
        segment.entries -= 1
        if segment.entries == 0:
            segment.file.close()
            self._segments.remove(segment)

    def close(self) -> None:
        while self._segments:
            self._segments.pop().file.close()


def _default_folder() -> Path | None:
    """/tmp is often memory, which a spill is meant to spare. None leaves it to `tempfile`."""
    usable = "TMPDIR" not in os.environ and os.access("/var/tmp", os.W_OK)
    return Path("/var/tmp") if usable else None
