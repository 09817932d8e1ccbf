"""Keeps each keyframe until the server has acknowledged it: a few in memory, the rest on disk."""

from collections import deque
from collections.abc import Hashable
from dataclasses import dataclass
from itertools import islice
from typing import Any, Protocol

from flock_slam.model.errors import StoreError
from flock_slam.model.messages import Keyframe
from flock_slam.model.plausibility import MAX_IN_FLIGHT
from flock_slam.model.wire import decode, encode, size_of

_RESEND_NS = 2_000_000_000  # without any new acknowledgement
_PROBE = 2  # keyframes resent to a server that has gone quiet
_USUAL_BYTES = 2**20  # in memory, before keyframes go to the spill
_MOST_BYTES = 64 * 2**20  # in memory, when there is no spill or it takes no more


class Spill(Protocol):
    """Somewhere other than memory to leave bytes. A driver provides it."""

    def put(self, data: bytes) -> Hashable:
        """A ticket for `data`; `StoreError` if there is no room."""

    def get(self, ticket: Any) -> bytes: ...

    def drop(self, ticket: Any) -> None: ...


@dataclass(frozen=True, slots=True)
class _Entry:
    sequence: int
    keyframe: Keyframe | None  # None if it is spilled
    ticket: Hashable = None


class Shelf:
    """The room that all of an agent's runs share.

    Once `full`, it stays so until half of its memory is free. It never throws a keyframe away:
    the agent stops making them.
    """

    def __init__(self, spill: Spill | None = None, most_bytes: int = _MOST_BYTES) -> None:
        self._spill, self._most_bytes = spill, most_bytes
        self._spill_failed = False
        self.memory_bytes, self.full = 0, False
        self.warnings: list[str] = []

    def put(self, keyframe: Keyframe) -> _Entry:
        size = size_of(keyframe)
        if self._spill is not None and self.memory_bytes + size > _USUAL_BYTES:
            try:
                return _Entry(keyframe.sequence, None, self._spill.put(encode(keyframe)))
            except StoreError as error:
                if not self._spill_failed:
                    self.warnings.append(f"{error}; keyframes now wait in memory")
                self._spill_failed = True
        else:
            self._spill_failed = False
        self.memory_bytes += size
        self.full |= self.memory_bytes >= self._most_bytes
        return _Entry(keyframe.sequence, keyframe)

    def get(self, entry: _Entry) -> Keyframe:
        if entry.keyframe is not None:
            return entry.keyframe
        assert self._spill is not None
        return decode(self._spill.get(entry.ticket), Keyframe)

    def drop(self, entry: _Entry) -> None:
        if entry.keyframe is not None:
            self.memory_bytes -= size_of(entry.keyframe)
            self.full &= 2 * self.memory_bytes > self._most_bytes
        elif self._spill is not None:
            self._spill.drop(entry.ticket)


class Outbox:
    """The keyframes of one run."""

    def __init__(self, shelf: Shelf) -> None:
        self._shelf = shelf
        self._waiting: deque[_Entry] = deque()
        self._sent = 0  # how many of the waiting have gone out
        self._waited_since_ns: int | None = None
        self._heard = False  # from the server, since the last resend

    def __len__(self) -> int:
        return len(self._waiting)

    def put(self, keyframe: Keyframe) -> None:
        self._waiting.append(self._shelf.put(keyframe))

    def acknowledge(self, before_sequence: int) -> None:
        """Let go of the keyframes before that one, as far as they have been sent."""
        self._heard = True
        while self._sent and self._waiting[0].sequence < before_sequence:
            self._shelf.drop(self._waiting.popleft())
            self._sent, self._waited_since_ns = self._sent - 1, None

    def due(self, now_ns: int) -> list[Keyframe]:
        """The keyframes to send now, for the first time or again."""
        if self._waited_since_ns is None or self._sent == 0 or now_ns < self._waited_since_ns:
            self._waited_since_ns = now_ns
        again: list[_Entry] = []
        if now_ns - self._waited_since_ns >= _RESEND_NS:
            again = list(
                islice(self._waiting, self._sent if self._heard else min(_PROBE, self._sent))
            )
            self._waited_since_ns, self._heard = now_ns, False
        fresh = list(islice(self._waiting, self._sent, MAX_IN_FLIGHT))
        self._sent += len(fresh)
        return [self._shelf.get(entry) for entry in again + fresh]
