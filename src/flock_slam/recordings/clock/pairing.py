"""The images of several cameras, whose stamps may differ a little, joined into frames."""

from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass, field
from statistics import median_low
from typing import Generic, TypeVar

import numpy as np

from flock_slam.geometry.arrays import Array
from flock_slam.model.samples import NS_PER_S
from flock_slam.recordings.clock.timeline import usual_period_ns

Image = TypeVar("Image")

PATIENCE_NS = NS_PER_S // 5  # more than one camera's images usually arrive after another's
_UNKNOWN_PERIOD_NS = NS_PER_S // 30
_STEPS = 15  # over which a period is measured
_APART = 0.75  # periods between a frame that lacks the first camera and the frame before


@dataclass(frozen=True)
class Paired(Generic[Image]):
    """One frame: each stream's image, or None. Its stamp is on the first camera's clock."""

    stamp_ns: int
    images: tuple[Image | None, ...]


@dataclass
class _Stream(Generic[Image]):
    waiting: deque[tuple[int, Image]] = field(default_factory=deque)
    steps_ns: deque[int] = field(default_factory=lambda: deque(maxlen=_STEPS))
    last_ns: int | None = None
    stopped: bool = False

    @property
    def period_ns(self) -> int:
        return median_low(self.steps_ns) if self.steps_ns else 0


class Pairing(Generic[Image]):
    """Give it images as they arrive, each stream's in order; it returns frames in order.

    An image of the first camera takes the nearest of each other stream, within half a period.
    Where the first camera leaves a gap, the next one that has an image stands in. The streams
    are the `cameras`, then some `riders`, such as depth, which join frames but never make one.
    `shifts_ns` take each stream's stamps to the first's clock. A stream that lags by
    `patience_ns` is not waited for until it is heard again; with None, every one always is.
    `period_ns` is the first camera's, if it is known beforehand.
    """

    def __init__(
        self,
        cameras: int,
        riders: int = 0,
        shifts_ns: Sequence[int] = (),
        patience_ns: int | None = PATIENCE_NS,
        period_ns: int = 0,
    ) -> None:
        self._cameras, self._patience_ns, self._period_ns = cameras, patience_ns, period_ns
        self._shifts_ns = [*shifts_ns, *[0] * (cameras + riders - len(shifts_ns))]
        self._streams: list[_Stream[Image]] = [_Stream() for _ in self._shifts_ns]
        self._newest_ns = 0
        self._frame_ns: int | None = None

    def add(self, stream: int, stamp_ns: int, image: Image) -> list[Paired[Image]]:
        """The frames that this image completes. If its clock went back, all starts afresh."""
        stamp_ns, frames = stamp_ns + self._shifts_ns[stream], []
        if (last_ns := self._streams[stream].last_ns) is not None:
            if stamp_ns > last_ns:
                self._streams[stream].steps_ns.append(stamp_ns - last_ns)
            elif last_ns - stamp_ns > PATIENCE_NS:
                frames = self.flush()
            else:
                return []
        own = self._streams[stream]
        own.waiting.append((stamp_ns, image))
        own.last_ns, own.stopped = stamp_ns, False
        self._newest_ns = max(self._newest_ns, stamp_ns)
        return frames + self._ready(False)

    def flush(self) -> list[Paired[Image]]:
        """The frames that still wait for an image, without it."""
        frames = self._ready(True)
        self._streams = [_Stream(steps_ns=each.steps_ns) for each in self._streams]
        self._newest_ns, self._frame_ns = 0, None
        return frames

    def _ready(self, ended: bool) -> list[Paired[Image]]:
        frames: list[Paired[Image]] = []
        periods_ns = [self._period_ns, *(each.period_ns for each in self._streams[: self._cameras])]
        period_ns = next(filter(None, periods_ns), _UNKNOWN_PERIOD_NS)
        while (leader := self._leader(period_ns)) is not None:
            stamp_ns = self._streams[leader].waiting[0][0]
            rest = [each for index, each in enumerate(self._streams) if index != leader]
            if not ended and sum(self._awaited(x, stamp_ns, period_ns // 2) for x in rest):
                break
            images = tuple(_taken(each, stamp_ns, period_ns // 2) for each in self._streams)
            frames.append(Paired(stamp_ns, images))
            self._frame_ns = stamp_ns
        for rider in self._streams[self._cameras :]:  # they must not pile up while no camera runs
            while self._patience_ns and len(rider.waiting) > _STEPS:
                rider.waiting.popleft()
        return frames

    def _leader(self, period_ns: int) -> int | None:
        """The camera whose oldest image is the next frame's. Those that fit none are dropped."""
        cameras = self._streams[: self._cameras]
        first = cameras[0].waiting
        while first and self._frame_ns is not None and first[0][0] <= self._frame_ns:
            first.popleft()
        heads_ns = {0: first[0][0]} if first else {}
        for index, camera in enumerate(cameras[1:], 1):
            free_ns = -1 if self._frame_ns is None else self._frame_ns + _APART * period_ns
            due_ns = first[0][0] - period_ns // 2 if first else None
            while camera.waiting and self._is_spent(camera.waiting[0][0], free_ns, due_ns):
                camera.waiting.popleft()
            heads_ns |= {index: camera.waiting[0][0]} if camera.waiting else {}
        latest_ns = min(heads_ns.values(), default=0) + period_ns // 2
        return next((index for index, ns in heads_ns.items() if ns <= latest_ns), None)

    def _is_spent(self, stamp_ns: int, free_ns: float, due_ns: int | None) -> bool:
        """Too soon after the last frame to make one, and too early to join the next."""
        if self._frame_ns is not None and stamp_ns <= self._frame_ns:
            return True
        if due_ns is None:  # the first camera's next image may yet take it
            return stamp_ns < free_ns and self._streams[0].stopped
        return stamp_ns < min(free_ns, due_ns)

    def _awaited(self, stream: _Stream[Image], stamp_ns: int, within_ns: int) -> bool:
        """Whether an image of this stream may still come that belongs to the frame."""
        last_ns, period_ns = stream.last_ns, stream.period_ns
        if last_ns is not None and last_ns >= stamp_ns:
            return False
        if self._patience_ns is None:
            return True
        if last_ns is not None and stream is not self._streams[0]:
            if stream.waiting and stamp_ns - last_ns <= (period_ns or within_ns) // 2:
                return False
            if last_ns + period_ns > stamp_ns + 1.5 * within_ns:
                return False
        stream.stopped |= self._newest_ns - stamp_ns > self._patience_ns
        return not stream.stopped


def _taken(stream: _Stream[Image], stamp_ns: int, within_ns: int) -> Image | None:
    """The stream's image nearest the stamp, if it is near enough. Earlier ones are dropped."""
    waiting = stream.waiting
    while waiting and (
        waiting[0][0] < stamp_ns - within_ns
        or (len(waiting) > 1 and abs(waiting[1][0] - stamp_ns) < abs(waiting[0][0] - stamp_ns))
    ):
        waiting.popleft()
    return waiting.popleft()[1] if waiting and waiting[0][0] <= stamp_ns + within_ns else None


def paired_rows(
    streams: Sequence[Array], riders: int = 0, shifts_ns: Sequence[int] = ()
) -> tuple[Array, Array]:
    """Of whole streams of increasing stamps: the frames' stamps (N,), and each stream's row in
    each frame (N, streams), or -1."""
    timed = next((each for each in streams if len(each) > 1), None)
    period_ns = 0 if timed is None else usual_period_ns(timed)
    pairing: Pairing[int] = Pairing(len(streams) - riders, riders, shifts_ns, None, period_ns)
    frames = [
        frame
        for stream, stamps_ns in enumerate(streams)
        for row, stamp_ns in enumerate(stamps_ns.tolist())
        for frame in pairing.add(stream, stamp_ns, row)
    ] + pairing.flush()
    rows = [[-1 if row is None else row for row in frame.images] for frame in frames]
    stamps_ns = np.array([frame.stamp_ns for frame in frames], np.int64)
    return stamps_ns, np.array(rows, np.int64).reshape(-1, len(streams))
