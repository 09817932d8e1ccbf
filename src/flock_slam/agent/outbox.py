"""Keeps each keyframe until the server has acknowledged it."""

from collections import deque
from itertools import islice

from flock_slam.model.messages import Keyframe

_IN_FLIGHT = 16  # keyframes sent and not yet acknowledged; a backlog must not flood the link
_RESEND_NS = 2_000_000_000  # without any new acknowledgement
_PROBE = 2  # keyframes resent to a server that has gone quiet


class Outbox:
    def __init__(self) -> None:
        self._waiting: deque[Keyframe] = deque()
        self._sent = 0  # how many of the waiting have gone out
        self._waited_since_ns: int | None = None
        self._heard = False  # from the server, since the last resend

    def __len__(self) -> int:
        return len(self._waiting)

    def put(self, keyframe: Keyframe) -> None:
        self._waiting.append(keyframe)

    def acknowledge(self, before_sequence: int) -> None:
        self._heard = True
        while self._waiting and self._waiting[0].sequence < before_sequence:
            self._waiting.popleft()
            self._sent, self._waited_since_ns = max(self._sent - 1, 0), None

    def due(self, now_ns: int) -> list[Keyframe]:
        """The keyframes to send now, for the first time or again."""
        if self._waited_since_ns is None or self._sent == 0 or now_ns < self._waited_since_ns:
            self._waited_since_ns = now_ns
        again: list[Keyframe] = []
        if now_ns - self._waited_since_ns >= _RESEND_NS:
            again = list(
                islice(self._waiting, self._sent if self._heard else min(_PROBE, self._sent))
            )
            self._waited_since_ns, self._heard = now_ns, False
        fresh = list(islice(self._waiting, self._sent, _IN_FLIGHT))
        self._sent += len(fresh)
        return again + fresh
