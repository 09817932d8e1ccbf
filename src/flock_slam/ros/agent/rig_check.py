"""What `flock-slam check` asks of a stereo pair and of depth, on a few frames. It needs no ROS."""

import re
from collections.abc import Generator
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path

import numpy as np

from flock_slam.dense.agreement import median_depth
from flock_slam.geometry.arrays import Array
from flock_slam.model.errors import FlockError
from flock_slam.model.samples import NS_PER_S, ImuSamples
from flock_slam.recordings.depth.recording import DepthRecording, Stream
from flock_slam.recordings.depth.validation import check_depth
from flock_slam.recordings.recording import Footage, Recording
from flock_slam.recordings.validation.cameras import with_cameras_judged
from flock_slam.recordings.validation.scale import with_scale_judged
from flock_slam.ros.common.frames import Decoder, Joined
from flock_slam.ros.common.rig_finder import FoundRig

_FRAMES, _STEP_NS = 3, NS_PER_S // 3
_MOST_TRIES, _PAUSE_NS = 5, 10 * NS_PER_S  # on the ground a pair may show nothing to match
_SOURCE = Path("live")
_UNIT_KEY = "depth_unit in depth_calibration"
# What `check` says of the corrections that a replay makes. A node makes none.
_CORRECTION = re.compile(r", so (they were exchanged|their transform was inverted)")


class RigCheck:
    """It runs in another thread, on the first frames that have every camera's image."""

    def __init__(self, found: FoundRig) -> None:
        self._found, self._decoder = found, Decoder(found, lambda *_: None)
        self._frames: list[Joined] = []
        self._tries, self._last_ns, self._gap_ns = 0, 0, 0
        self._running: Future[tuple[list[str], bool]] | None = None

    def add(self, joined: Joined) -> None:
        if self._running is not None or self._tries >= _MOST_TRIES or None in joined.images:
            return
        if joined.stamp_ns < self._last_ns:  # the clock went back
            self._frames.clear()
        elif joined.stamp_ns - self._last_ns < self._gap_ns:
            return
        self._frames.append(joined)
        self._last_ns, self._gap_ns = joined.stamp_ns, _STEP_NS
        if len(self._frames) == _FRAMES:
            pool = ThreadPoolExecutor(1)
            self._running = pool.submit(self._judge, self._frames)
            pool.shutdown(wait=False)
            self._frames, self._tries, self._gap_ns = [], self._tries + 1, _PAUSE_NS

    def findings(self, wait: bool = False) -> list[str]:
        """Each is given once."""
        if self._running is None or not (wait or self._running.done()):
            return []
        (faults, is_settled), self._running = self._running.result(), None
        if faults or is_settled:
            self._tries = _MOST_TRIES
        texts = (_CORRECTION.sub("", each.removeprefix(f"{_SOURCE}: ")) for each in faults)
        return [f"by a check of the cameras, {each}" for each in texts]

    def _judge(self, frames: list[Joined]) -> tuple[list[str], bool]:
        """The faults, and whether the frames showed enough to find any."""
        if (recording := self._recording(frames)) is None:
            return [], False
        try:
            if recording.depth is not None:
                check_depth(recording.depth, None, False, _UNIT_KEY)
            recording, overlaps = with_cameras_judged(recording)
            with_scale_judged(recording)
        except FlockError as error:
            return [*recording.warnings, str(error)], True
        has_all_depth = (recording.depth is None) == (self._found.depth is None)
        return recording.warnings, has_all_depth and all(each.fit for each in overlaps)

    def _recording(self, frames: list[Joined]) -> Recording | None:
        found, stamps_ns = self._found, np.array([each.stamp_ns for each in frames])

        def stream_of(images: list[Array | None]) -> Stream | None:
            held = {t: x for t, x in zip(stamps_ns.tolist(), images, strict=True) if x is not None}

            def read(wanted_ns: Array) -> Generator[Array, None, None]:
                return (held[each] for each in wanted_ns.tolist())

            return Stream(stamps_ns, read) if len(held) == len(frames) else None

        footage = []
        for camera in range(len(found.rig.cameras)):
            if (own := stream_of([self._decoder.image(x, camera) for x in frames])) is None:
                return None
            footage.append(Footage(f"cam{camera}", stamps_ns, own.read))
        first, *others = footage
        recording = Recording(_SOURCE, found.rig, ImuSamples.join([]), stamps_ns, None, first.read)
        recording = replace(recording, others=tuple(others))
        depths = stream_of([self._decoder.stored_depth(each) for each in frames])
        if found.depth is None or depths is None or np.isnan(median_depth([depths.first()])):
            return recording
        depth = DepthRecording(_SOURCE, found.depth, depths, None, found.unit_m)
        return replace(recording, depth=depth)
