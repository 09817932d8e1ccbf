"""Print the odometry's ATE as a median and range over start times, as Markdown.

One run says little: where the filter starts moves its error by a factor of two. Each recording is
flown by an agent alone, from 0, 1, ... 6 s after its first image to its end.

examples:
  python benchmarks/starts.py                      # the two real clips
  python benchmarks/starts.py ~/euroc/V1_02_medium --starts 0 2 4
"""

import argparse
import sys
from collections.abc import Generator
from contextlib import closing
from dataclasses import dataclass, replace
from pathlib import Path

from flock_slam.threads import pin_threads

pin_threads()  # before NumPy loads

# ruff: noqa: E402
import numpy as np
from parts import parser_of
from tabulation import diverged, table

from flock_slam.model.errors import FlockError, RecordingError
from flock_slam.model.settings import AgentSettings
from flock_slam.recordings.config import read_settings
from flock_slam.recordings.opening import cut, open_recording, playable
from flock_slam.recordings.recording import Recording
from flock_slam.replay.agent_driver import AgentDriver, Flight
from flock_slam.report.scores import Ate, ate
from flock_slam.sim.recorded import find_flight

_CLIPS = ("MH_01_flight", "MH_03_flight")
_MOST_DECODED_BYTES = 500e6


@dataclass(frozen=True)
class Start:
    """`error` is that of the longest run, as in `odometry.tum`; None if there is no pose."""

    error: Ate | None
    posed_share: float
    restarts: int

    @property
    def ate_m(self) -> float:
        if self.error is None:
            return np.inf
        return self.error.ate_m if self.error.metric else self.error.ate_scaled_m


def fly(recording: Recording, settings: AgentSettings) -> Start:
    with closing(AgentDriver(Flight("uav", recording), settings, mapping=False)) as driver:
        while driver.next_ns is not None:
            driver.step()
    if not driver.logs:
        return Start(None, 0.0, 0)
    longest = max(driver.logs.values(), key=len).odometry()
    error = ate([(longest, recording.truth)], metric=recording.rig.has_imu)
    return Start(error, len(longest) / driver.frames, len(driver.logs) - 1)


def decoded_once(recording: Recording) -> Recording:
    """With its images in memory, if they fit."""
    camera, stamps_ns = recording.rig.cameras[0].camera, recording.frame_stamps_ns
    if len(stamps_ns) * camera.width * camera.height > _MOST_DECODED_BYTES:
        return recording
    images = dict(zip(stamps_ns.tolist(), recording.read_images(stamps_ns), strict=True))

    def read_images(wanted_ns: np.ndarray) -> Generator[np.ndarray | RecordingError, None, None]:
        return (images[stamp_ns] for stamp_ns in wanted_ns.tolist())

    return replace(recording, read_images=read_images)


def starts_of(path: Path, options: argparse.Namespace) -> list[Start]:
    whole = open_recording(path, options.calibration, use_imu=not options.no_imu)
    if whole.truth is None:
        raise RecordingError(f"{path} has no truth to score by")
    whole, settings = decoded_once(whole), read_settings(options.config).agent
    starts = []
    for start_s in options.starts:
        starts.append(fly(playable(cut(whole, start_s, options.duration)), settings))
        print(f"{path.name} from {start_s:g} s: {starts[-1].ate_m:.3f} m", file=sys.stderr)
    return starts


def row(name: str, starts: list[Start]) -> list[str]:
    errors_m = [each.ate_m for each in starts]
    return [
        name,
        f"{np.median(errors_m):.3f}",
        f"{min(errors_m):.3f} to {max(errors_m):.3f}",
        " ".join(f"{each:.3f}" for each in errors_m),
        f"{min(each.posed_share for each in starts):.0%}",
        str(sum(each.restarts for each in starts)),
    ]


def main() -> None:
    parser = parser_of(__doc__)
    add = parser.add_argument
    add("recordings", nargs="*", type=Path, metavar="RECORDING", help="by default, the two clips")
    add("--starts", nargs="+", type=float, default=range(7), metavar="S", help="by default, 0 to 6")
    add("--calibration", action="append", default=[], type=Path, metavar="FILE", help="repeatable")
    add("--no-imu", action="store_true", help="by the camera alone, with scale fitted")
    options = parser.parse_args()
    paths = options.recordings or [find_flight(options.data / "euroc", name) for name in _CLIPS]
    flown = [(path.name, starts_of(path, options)) for path in paths]
    title = f"Odometry ATE in metres, from {', '.join(f'{s:g}' for s in options.starts)} s:"
    header = ["Recording", "Median", "Range", "By start", "Fewest frames with a pose", "Restarts"]
    print(table(title, header, [row(name, starts) for name, starts in flown]), end="")
    if failed := [name for name, starts in flown if any(map(_failed, starts))]:
        sys.exit(f"error: a start diverged or gave no pose on {', '.join(failed)}")


def _failed(start: Start) -> bool:
    return start.error is None or (start.error.metric and diverged(start.error))


if __name__ == "__main__":
    try:
        main()
    except FlockError as error:
        sys.exit(f"error: {error}")
