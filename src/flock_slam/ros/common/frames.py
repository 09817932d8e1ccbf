"""The messages of several cameras and depth, joined into frames and decoded. It needs no ROS."""

import heapq
from collections import deque
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from flock_slam.geometry.arrays import Array
from flock_slam.model.depth import DepthFrame
from flock_slam.model.errors import RecordingError
from flock_slam.model.samples import NS_PER_S, Frame
from flock_slam.recordings.clock.pairing import PATIENCE_NS, Paired, Pairing
from flock_slam.recordings.depth.images import depth_of_message, in_metres, usual_unit_m
from flock_slam.recordings.formats.images import decode_message
from flock_slam.ros.common.rig_finder import FoundRig

_PATIENCE_AN_IMAGE_NS = NS_PER_S // 25  # a node with a long queue would rather lag than go without
_LONGEST_PATIENCE_NS = NS_PER_S
_TOGETHER_NS = NS_PER_S // 10  # two messages that arrive within this are of about one instant
_OTHER_CLOCK_NS = 2 * NS_PER_S  # between their stamps; more than any driver's delay


class Arrival(NamedTuple):
    stamp_ns: int
    stream: int
    message: Any
    received_ns: int


Joined = Paired[Arrival]


class Joiner:
    """The streams are the cameras, then depth. Until `begin`, each holds its newest `queue`.

    A node that has been busy takes all of one topic's messages, then all of the next's. So they
    are only paired in `take`, in the order of their stamps, or one camera would seem to have
    stopped. `apart_s` has each stream that is left out for being on another clock than the first.
    """

    def __init__(self, cameras: int, has_depth: bool, queue: int) -> None:
        self.apart_s: dict[int, float] = {}
        self._cameras, self._riders, self._queue = cameras, int(has_depth), queue
        self._arrived: list[deque[Arrival]] = [deque() for _ in range(cameras + has_depth)]
        self._newest: dict[int, Arrival] = {}
        self._pairing: Pairing[Arrival] | None = None

    def begin(self, found: FoundRig) -> None:
        offsets_s = [each.time_offset_s for each in found.rig.cameras]
        shifts_ns = [round((each - offsets_s[0]) * NS_PER_S) for each in offsets_s]
        patience_ns = min(self._queue * _PATIENCE_AN_IMAGE_NS, _LONGEST_PATIENCE_NS)
        patience_ns = max(patience_ns, PATIENCE_NS)
        self._pairing = Pairing(self._cameras, self._riders, shifts_ns, patience_ns)

    def add(self, stream: int, stamp_ns: int, message: Any, received_ns: int) -> None:
        self._newest[stream] = arrival = Arrival(stamp_ns, stream, message, received_ns)
        self._arrived[stream].append(arrival)
        if self._pairing is None and len(self._arrived[stream]) > self._queue:
            self._arrived[stream].popleft()

    def take(self, ended: bool = False) -> list[Joined]:
        """The frames that are complete; if the input has `ended`, all."""
        if (pairing := self._pairing) is None or not (ended or any(self._arrived)):
            return []
        frames = pairing.flush() if self._clocks_have_parted() else []
        for each in heapq.merge(*self._arrived, key=lambda arrival: arrival.stamp_ns):
            if each.stream not in self.apart_s:
                frames += pairing.add(each.stream, each.stamp_ns, each)
        for arrived in self._arrived:
            arrived.clear()
        return frames + pairing.flush() if ended else frames

    def _clocks_have_parted(self) -> bool:
        first, before = self._newest.get(0), set(self.apart_s)
        for stream, own in self._newest.items():
            if first is not None and abs(own.received_ns - first.received_ns) < _TOGETHER_NS:
                self.apart_s.pop(stream, None)
                if abs(gap_ns := own.stamp_ns - first.stamp_ns) > _OTHER_CLOCK_NS:
                    self.apart_s[stream] = gap_ns / NS_PER_S
        return not before.issuperset(self.apart_s)


def received_ns_of(joined: Joined) -> int:
    """When the last of its messages arrived."""
    return max(each.received_ns for each in joined.images if each is not None)


class Decoder:
    """An image that cannot be read is left out, and `complain` gets its stream and the reason."""

    def __init__(self, found: FoundRig, complain: Callable[[int, str], object]) -> None:
        self._found, self._complain, self._cameras = found, complain, len(found.rig.cameras)

    def frame(self, stamp_ns: int, joined: Joined) -> Frame:
        first, *others = images = [self.image(joined, index) for index in range(self._cameras)]
        if all(each is None for each in images):
            raise RecordingError("no camera's picture can be read")
        if first is None:
            camera = self._found.rig.cameras[0].camera
            first = np.zeros((camera.height, camera.width), np.uint8)
        return Frame(stamp_ns, first, tuple(others), self.depth(joined))

    def image(self, joined: Joined, camera: int) -> Array | None:
        return self._decoded(joined.images[camera], decode_message)

    def stored_depth(self, joined: Joined) -> Array | None:
        if self._found.depth is None:
            return None
        return self._decoded(joined.images[-1], depth_of_message)

    def depth(self, joined: Joined) -> DepthFrame | None:
        if (stored := self.stored_depth(joined)) is None or (own := joined.images[-1]) is None:
            return None
        unit_m = self._found.unit_m or usual_unit_m(stored)
        return DepthFrame(own.stamp_ns, in_metres(stored, unit_m))

    def _decoded(self, arrival: Arrival | None, decode: Callable[[Any], Array]) -> Array | None:
        if arrival is None:
            return None
        try:
            return decode(arrival.message)
        except RecordingError as error:
            self._complain(arrival.stream, str(error))
            return None
