"""Puts the two UAVs' views side by side in time. Their clocks agree; their shutters need not."""

from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from flock_slam.geometry.arrays import Array
from flock_slam.geometry.lie import exp_so3, inverse, log_so3, transform
from flock_slam.model.samples import NS_PER_S
from flock_slam.pair.relative.views import PairView

_PATIENCE_NS = 10 * NS_PER_S  # one UAV's views may come this much later than the other's
_REWIND_NS = 2 * NS_PER_S  # a stamp this far back is a bag or a simulator starting again
_SAME_NS = 1_000_000  # stamps this close are one instant
_LONGEST_GAP_NS = 6 * NS_PER_S // 10  # B's odometry is not interpolated across more
_MOST_HELD = 1000


@dataclass(frozen=True)
class Pair:
    """A view of A's, and B's nearest. `T_b_then` is B's camera at A's stamp, in that of `b`.

    `described` are the newest views of A and B that have descriptors.
    """

    a: PairView
    b: PairView
    T_b_then: Array
    described: tuple[PairView | None, PairView | None]


class Pairing:
    """Holds each of A's views until B's have reached its stamp."""

    def __init__(self) -> None:
        self._queues: tuple[deque[PairView], ...] = tuple(deque(maxlen=_MOST_HELD) for _ in "ab")
        self._newest: list[PairView | None] = [None, None]
        self._described: list[PairView | None] = [None, None]

    def add(self, side: int, view: PairView) -> None:
        """Take a view of A's (0) or B's (1). One that comes again, or out of order, is dropped."""
        queue, newest = self._queues[side], self._newest[side]
        if newest is not None and view.stamp_ns <= newest.stamp_ns:
            if view.run_id == newest.run_id and newest.stamp_ns - view.stamp_ns < _REWIND_NS:
                return
            queue.clear()  # its clock has been set back
            self._described[side] = None
        queue.append(view)
        self._newest[side] = view
        while view.stamp_ns - queue[0].stamp_ns > _PATIENCE_NS:
            queue.popleft()

    def pairs(self) -> Iterator[Pair]:
        """Those that have become complete, in order."""
        own, peer = self._queues
        while own and peer and peer[-1].stamp_ns >= own[0].stamp_ns - _SAME_NS:
            a = self._note(0, own.popleft())
            while len(peer) > 1 and peer[1].stamp_ns <= a.stamp_ns + _SAME_NS:
                self._note(1, peer.popleft())
            before = peer[0]
            if abs(before.stamp_ns - a.stamp_ns) <= _SAME_NS:
                b, T_b_then = before, np.eye(4)
            elif before.stamp_ns < a.stamp_ns and _follows(before, after := peer[1]):
                share = (a.stamp_ns - before.stamp_ns) / (after.stamp_ns - before.stamp_ns)
                step = inverse(before.odom_from_camera) @ after.odom_from_camera
                part = transform(exp_so3(share * log_so3(step[:3, :3].copy())), share * step[:3, 3])
                b, T_b_then = (before, part) if share <= 0.5 else (after, inverse(step) @ part)
            else:
                continue
            if b is not before:
                self._note(1, before)
            self._note(1, b)
            yield Pair(a, b, T_b_then, (self._described[0], self._described[1]))

    def _note(self, side: int, view: PairView) -> PairView:
        held = self._described[side]
        if held is not None and held.run_id != view.run_id:  # its track ids may mean others now
            held = None
        if len(view.descriptors) and (held is None or view.stamp_ns > held.stamp_ns):
            held = view
        self._described[side] = held
        return view


def _follows(before: PairView, after: PairView) -> bool:
    return before.run_id == after.run_id and after.stamp_ns - before.stamp_ns <= _LONGEST_GAP_NS
