"""Two recordings and their ranges, as a `stereo.Scene`. Setpoints move nothing here."""

from collections.abc import Sequence

import numpy as np

from flock_slam.geometry.arrays import Array
from flock_slam.model.errors import RecordingError
from flock_slam.model.ranges import Ranges
from flock_slam.model.samples import NS_PER_S, Frame, ImuSamples
from flock_slam.pair.stereo.uav import StereoOutput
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
