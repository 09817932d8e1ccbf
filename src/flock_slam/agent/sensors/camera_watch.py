"""Says when one of a rig's cameras stops, freezes, is covered or drops frames."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from flock_slam.agent.sensors.notices import Notices
from flock_slam.frontend.layout import NO_PARTNER, Layout
from flock_slam.frontend.tracker import FEW_TRACKS, Tracks
from flock_slam.geometry.arrays import Array
from flock_slam.model.samples import NS_PER_S, Frame

_NOTABLE_NS = NS_PER_S
_MOST_DROPPED, _LEAST_FRAMES = 0.05, 100
_LEAST_RANGED = 0.1  # of a camera's tracks have a depth
_ROW_STEP = 23  # sensor noise tells two pictures apart in any row
_GOES_ON = "the agent goes on with the rest"


@dataclass
class _Spell:
    """Of frames in which something was amiss."""

    since_ns: int | None = None

    def lasts(self, amiss: bool, stamp_ns: int) -> bool:
        self.since_ns = (stamp_ns if self.since_ns is None else self.since_ns) if amiss else None
        return self.since_ns is not None and stamp_ns - self.since_ns >= _NOTABLE_NS


class CameraWatch:
    def __init__(self, notices: Notices, layout: Layout, has_sensor: bool) -> None:
        self._notices, self._layout, self._has_sensor = notices, layout, has_sensor
        self._spells: dict[str, _Spell] = defaultdict(_Spell)
        count = len(layout.cameras)
        self._rows = [b""] * count  # of each camera's newest picture
        self._frames, self._drops, self._missing = 0, [0] * count, [0] * count

    def without_frozen(self, frame: Frame) -> Frame:
        """Less any camera's picture that has stayed the same while another's has not."""
        images = (frame.image, *frame.others)
        rows = [b"" if each is None else each[::_ROW_STEP].tobytes() for each in images]
        same = [now == before for now, before in zip(rows, self._rows, strict=True)]
        self._rows = rows
        if all(stayed or image is None for stayed, image in zip(same, images, strict=True)):
            return frame
        others = (None if same[k] else image for k, image in enumerate(frame.others, 1))
        first = np.zeros_like(frame.image) if same[0] else frame.image
        return replace(frame, image=first, others=tuple(others))

    def note(self, frame: Frame, images: Sequence[Array | None], tracks: Tracks) -> None:
        """`images` are by camera, with None for any that gave no new picture."""
        self._frames += 1
        someone_sees = len(tracks.best) >= FEW_TRACKS
        for index, (image, own) in enumerate(zip(images, tracks.by_camera, strict=True)):
            name = f"camera {index}"
            self._count_drops(index, image is None)
            gone = image is None and len(images) > 1
            self._warn(frame, gone, f"{name} gives no new picture", "check its driver and cable")
            if index in self._layout.tracked and image is not None:
                blind = someone_sees and int(np.count_nonzero(own.ages)) < FEW_TRACKS
                self._warn(frame, blind, f"{name} shows nothing to track", "is it covered?")
            if own.depths is not None and len(own) >= FEW_TRACKS:
                self._judge_depths(frame, index, own.depths)
        if self._has_sensor:
            self._warn(frame, frame.depth is None, "no depth comes", "check its driver and stamps")

    def _judge_depths(self, frame: Frame, index: int, depths: Array) -> None:
        partner, few = self._layout.partners[index], np.mean(depths[:, 1] > 0) < _LEAST_RANGED
        if partner == NO_PARTNER:
            advice = "check its unit and extrinsics, and that the scene is within its range"
            self._warn(frame, bool(few), "the depth camera has no depth at the corners", advice)
        else:
            fault = f"camera {partner} does not show the corners of camera {index}"
            advice = "if it is not covered, check the calibration with `flock-slam check`"
            self._warn(frame, bool(few), fault, advice)

    def _count_drops(self, index: int, missing: bool) -> None:
        """A spell counts once, so that a camera that stops is not also said to drop frames."""
        self._drops[index] += self._missing[index] > 0 and not missing
        self._missing[index] = (self._missing[index] + 1) * missing
        if self._frames >= _LEAST_FRAMES and self._drops[index] > _MOST_DROPPED * self._frames:
            self._notices.once(
                f"drops {index}",
                f"camera {index} drops frames, or its stamps are too far from the others'; "
                f"{_GOES_ON}, but trigger all together, at a rate that their bus can carry",
            )

    def _warn(self, frame: Frame, amiss: bool, fault: str, advice: str) -> None:
        if (spell := self._spells[fault]).lasts(amiss, frame.stamp_ns):
            since_s = (spell.since_ns or 0) / NS_PER_S
            self._notices.once(fault, f"from {since_s:.2f} s {fault}, so {_GOES_ON}; {advice}")
