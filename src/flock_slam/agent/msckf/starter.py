"""Holds the frames that wait for the filter's start, and decides when to try for one."""

from collections import deque
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from flock_slam.agent.msckf.initialiser import fit_start, has_depths, start_at_rest
from flock_slam.agent.msckf.noise_meter import NoiseMeter
from flock_slam.agent.msckf.state import Start
from flock_slam.agent.stillness import STILL_SPAN_NS
from flock_slam.frontend.tracker import Tracks
from flock_slam.geometry.arrays import Array
from flock_slam.model.rig import MountedCamera
from flock_slam.model.samples import NS_PER_S, ImuSamples

LONGEST_WAIT_NS = 10 * NS_PER_S  # of which the frames are kept
_SHORTEST_SPAN_NS, _SPAN_NS = 740_000_000, 1_950_000_000  # of flight that a start is fitted to
_MIN_FRAMES = 8
_RANGED_SPAN_NS, _RANGED_FRAMES = 190_000_000, 3  # what will do where depth gives the scale
_RETRY_NS = 240_000_000
_MAX_SCALE_SPREAD = 0.08  # for a start in motion; steady flight reveals no scale
_EARLY_SCALE_SPREAD = 0.05  # before the span is whole, when a little patience would do better
_UNSYNCHRONISED_S = 0.02  # such a time offset is worth the whole span to find
_PATIENCE_NS = 2_500_000_000  # the spread that is accepted doubles with each such wait
_NOTABLY_LATE_S, _LATE_NS = 0.01, 45_000_000  # of images on the IMU's clock: at least, at most
_IMAGE_NS = 290_000_000  # between the images that are kept, to make keyframes of
_MAX_GAP_NS = NS_PER_S  # between frames that count as tracked one after the other
_MIN_SHARED = 8  # tracks, likewise


class Waiting(NamedTuple):
    stamp_ns: int
    tracks: Tracks
    looks_still: bool
    image: Array | None


def _follows(before: Tracks, now: Tracks) -> bool:
    """Whether some camera has kept its tracks, or may have."""
    return any(
        old.absent or new.absent or np.count_nonzero(old.rows_of(new.ids) >= 0) >= _MIN_SHARED
        for old, new in zip(before.by_camera, now.by_camera, strict=True)
    )


class Starter:
    """`frames` have been tracked without a break. `lacking` says why they give no start yet."""

    def __init__(self, cameras: Sequence[MountedCamera], noise: NoiseMeter) -> None:
        self._cameras, self._mounted, self._noise = cameras, cameras[0], noise
        self.frames: deque[Waiting] = deque()
        self.lacking = ""
        self._image_ns, self._tried_ns = 0, 0
        self._first_try_ns: int | None = None

    def add(self, frame: Waiting) -> None:
        frames = self.frames
        if frames and frame.stamp_ns - frames[-1].stamp_ns > _MAX_GAP_NS:
            self.lacking = "images at a steady rate: over a second passes between them"
            frames.clear()
        if frames and not _follows(frames[-1].tracks, frame.tracks):
            self.lacking = "corners that can be tracked: the images are dark, blank or blurred"
            frames.clear()
        if not frames or frame.stamp_ns - self._image_ns >= _IMAGE_NS:
            self._image_ns = frame.stamp_ns
        else:
            frame = frame._replace(image=None)
        frames.append(frame)
        while frame.stamp_ns - frames[0].stamp_ns > LONGEST_WAIT_NS:
            frames.popleft()

    def attempt(self, imu: ImuSamples) -> tuple[Start, int] | None:
        """A start, if one can be made, and the stamp of the frame that it is for."""
        now_ns, frames = self.frames[-1].stamp_ns, list(self.frames)
        if frames[-1].looks_still:
            offset_s = self._mounted.time_offset_s
            return start_at_rest(imu, now_ns - STILL_SPAN_NS, now_ns, offset_s), now_ns
        frames = frames[max(sum(now_ns - each.stamp_ns >= _SPAN_NS for each in frames) - 1, 0) :]
        span_ns = now_ns - frames[0].stamp_ns
        if span_ns >= _SPAN_NS and len(frames) < _MIN_FRAMES:
            self.lacking = "images at 4 Hz or more, or else half a second at rest"
        index = frames[-1].tracks.best_camera
        views = [(each.stamp_ns, each.tracks.by_camera[index]) for each in frames]
        views = [view for view in views if len(view[1])]
        ranged = sum(map(has_depths, (tracks for _, tracks in views))) >= _RANGED_FRAMES
        if span_ns < (_RANGED_SPAN_NS if ranged else _SHORTEST_SPAN_NS):
            return None
        if len(views) < (_RANGED_FRAMES if ranged else _MIN_FRAMES):
            return None
        is_first_whole = span_ns >= _SPAN_NS and self._first_try_ns is None
        if now_ns - self._tried_ns < _RETRY_NS and not is_first_whole:
            return None
        self._tried_ns, spread = now_ns, _EARLY_SCALE_SPREAD
        if span_ns >= _SPAN_NS:
            self._first_try_ns = self._first_try_ns or now_ns
            spread = _MAX_SCALE_SPREAD * 2.0 ** min(
                (now_ns - self._first_try_ns) / _PATIENCE_NS, 10
            )
        spread = np.inf if ranged else spread
        mounted = replace(self._cameras[index], time_offset_s=self._mounted.time_offset_s)
        found = fit_start(imu, views, mounted, self._noise.spectra, spread)
        if isinstance(found, Start) and self._outruns_imu(found, now_ns, imu):
            covered = [view for view in views if view[0] <= now_ns - _LATE_NS]
            found = fit_start(imu, covered or views, mounted, self._noise.spectra, spread)
        if isinstance(found, str):
            self.lacking = found
            return None
        is_early = span_ns < _SPAN_NS and not ranged
        if is_early and abs(found.time_offset_s - mounted.time_offset_s) > _UNSYNCHRONISED_S:
            return None
        return found, views[0][0]

    def _outruns_imu(self, found: Start, now_ns: int, imu: ImuSamples) -> bool:
        """Whether the newest image was taken after the last sample, spoiling the fit."""
        late_s = found.time_offset_s - self._mounted.time_offset_s
        taken_ns = now_ns + round(found.time_offset_s * NS_PER_S)
        return late_s > _NOTABLY_LATE_S and taken_ns > int(imu.stamps_ns[-1])
