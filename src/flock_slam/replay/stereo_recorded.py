"""Two recordings and their ranges, as a `stereo.Scene`. Setpoints move nothing here."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import product
from pathlib import Path

import numpy as np

from flock_slam.geometry.arrays import Array
from flock_slam.model.errors import RecordingError
from flock_slam.model.ranges import Ranges
from flock_slam.model.samples import NS_PER_S, Frame, ImuSamples
from flock_slam.pair.stereo.uav import StereoOutput
from flock_slam.recordings.formats.ranges import read_radios, read_ranges
from flock_slam.recordings.recording import Recording
from flock_slam.recordings.stamps import seconds_text


class RecordedCraft:
    def __init__(self, name: str, recording: Recording, antenna_m: Array) -> None:
        self.name, self.rig, self.antenna_m = name, recording.rig, antenna_m
        self.frame_stamps_ns, self.truth = recording.frame_stamps_ns, recording.truth
        self.warnings = recording.warnings
        self._imu, self._given, self._frames = recording.imu, 0, recording.frames()
        self._next = next(self._frames, None)

    @property
    def next_ns(self) -> int | None:
        return self._next.stamp_ns if self._next else None

    def take(self) -> tuple[ImuSamples, Frame]:
        frame, self._next, first = self._next, next(self._frames, None), self._given
        assert frame is not None
        taken_ns = frame.stamp_ns + round(self.rig.cameras[0].time_offset_s * NS_PER_S)
        self._given = int(np.searchsorted(self._imu.stamps_ns, taken_ns)) + 1
        return self._imu[first : self._given], frame

    def steer(self, output: StereoOutput) -> None:
        pass


class RecordedPair:
    """`ranges` are those between the two UAVs' antennas; `source` names them in errors."""

    def __init__(self, craft: Sequence[RecordedCraft], ranges: Ranges, source: str) -> None:
        self.craft, self._ranges, self._given = craft, ranges, 0
        spans = [each.frame_stamps_ns[[0, -1]] for each in craft]
        first_ns, last_ns = max(span[0] for span in spans), min(span[1] for span in spans)
        if first_ns >= last_ns:
            told = " and ".join(f"{c.name}'s {_span(s)}" for c, s in zip(craft, spans, strict=True))
            raise RecordingError(
                f"the recordings share no time ({told}); both UAVs must fly together, on one clock"
            )
        if not ((ranges.stamps_ns >= first_ns) & (ranges.stamps_ns <= last_ns)).any():
            raise RecordingError(
                f"{source}: no range falls within the images' time ({_span([first_ns, last_ns])}); "
                "stamp ranges by the images' clock"
            )

    def new_ranges(self, now_ns: int) -> Ranges:
        first, self._given = (
            self._given,
            int(np.searchsorted(self._ranges.stamps_ns, now_ns, "right")),
        )
        return self._ranges[first : self._given]

    def goal(self, now_ns: int) -> None:
        return None


def _span(ends_ns: Array | Sequence[int]) -> str:
    return f"from {seconds_text(int(ends_ns[0]))} to {seconds_text(int(ends_ns[1]))} s"


def read_pair_ranges(
    path: Path, anchors: Path | None, uavs: Sequence[str], warnings: list[str]
) -> tuple[Ranges, list[Array]]:
    """The ranges between a radio on each of `uavs`, less their bias, and those radios' levers.

    Of several such pairs of radios, the one with most ranges is taken.
    """
    ranges, radios = read_ranges(path, warnings), read_radios(anchors)
    tags = radios.tags_of(uavs)

    def between(radio: str, other: str) -> Ranges:
        pair = [radio, other]
        return ranges[np.isin(ranges.tags, pair) & np.isin(ranges.others, pair)]

    carried = ([name for name, tag in tags.items() if tag.agent == uav] for uav in uavs)
    best = max(product(*carried), key=lambda pair: len(between(*pair)), default=None)
    if best is None or not len(found := between(*best)):
        raise RecordingError(
            f"{path}: no range is between {uavs[0]} and {uavs[1]}; its radios are "
            f"{', '.join(ranges.names[:8])}. Name the recordings after theirs, as in "
            "NAME=RECORDING, or list the tags in the file given with --anchors"
        )
    if len(found) < len(ranges):
        warnings.append(
            f"{path}: only the {len(found)} ranges between {' and '.join(best)} are used"
        )
    metres = (found.metres - radios.offset_m) / (1.0 + radios.per_metre)
    return replace(found, metres=metres), [tags[name].lever_m for name in best]
