"""What an agent sends during a flight. No server changes that, so it is recorded once and kept."""

import hashlib
import sys
from collections.abc import Callable
from contextlib import closing
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path

import numpy as np

import flock_slam
from flock_slam.model.messages import Feedback, Keyframe, KeyframeImage, Status
from flock_slam.model.samples import NS_PER_S, Trajectory
from flock_slam.model.settings import AgentSettings
from flock_slam.model.wire import decode, encode, kind_of, layouts
from flock_slam.recordings.opening import open_recording, read_truth
from flock_slam.recordings.recording import Recording
from flock_slam.replay.agent_driver import AgentDriver, Flight
from flock_slam.runtime.outputs import write_atomically

_SOURCES = (
    "agent/**/*.py",
    "frontend/*.py",
    "geometry/*.py",
    "model/*.py",
    "recordings/**/*.py",
    "replay/agent_driver.py",
)


@dataclass(frozen=True)
class Stream:
    """Encoded keyframes and images, each with the time into the flight at which it left."""

    name: str
    packets: tuple[tuple[int, bytes], ...]
    truth: Trajectory

    @property
    def duration_s(self) -> float:
        return self.packets[-1][0] / NS_PER_S if self.packets else 0.0

    def delayed(self, seconds: float) -> "Stream":
        delay_ns = round(seconds * NS_PER_S)
        return replace(self, packets=tuple((ns + delay_ns, each) for ns, each in self.packets))

    def without_images(self) -> "Stream":
        return replace(
            self, packets=tuple(p for p in self.packets if kind_of(p[1]) != KeyframeImage.kind)
        )

    def cut(self, seconds: float) -> "Stream":
        return replace(self, packets=tuple(p for p in self.packets if p[0] <= seconds * NS_PER_S))


def stream_of(
    name: str,
    path: Path,
    settings: AgentSettings,
    folder: Path,
    start_s: float = 0.0,
    duration_s: float | None = None,
    use_imu: bool = True,
    altered: tuple[str, Callable[[Recording], Recording]] | None = None,
) -> Stream:
    """The stream from `folder`, recorded now unless this very code has recorded it there.

    `altered` is a name, and the function of that name through which the recording passes.
    """
    what = (_source_digest(), name, path.resolve(), settings, start_s, duration_s)
    what += (use_imu, altered and altered[0]) if altered or not use_imu else ()
    file = folder / f"{name}-{hashlib.sha256(repr(what).encode()).hexdigest()[:16]}.npz"
    if not file.is_file():
        print(f"recording the keyframes of {name}", file=sys.stderr, flush=True)
        recording = open_recording(path, (), start_s, duration_s, use_imu)
        packets = _record(Flight(name, altered[1](recording) if altered else recording), settings)
        write_atomically(file, lambda partial: _write(partial, packets))
    with np.load(file) as saved:
        pieces = np.split(saved["data"], saved["ends"])[:-1]
        packets = list(zip(saved["sent_ns"].tolist(), map(bytes, pieces), strict=True))
    return Stream(name, tuple(packets), read_truth(path, []))


def _record(flight: Flight, settings: AgentSettings) -> list[tuple[int, bytes]]:
    packets = []
    with closing(AgentDriver(flight, settings)) as driver:
        while (now_ns := driver.next_ns) is not None:
            driver.step()
            for packet in driver.send(now_ns, images=True):
                message = decode(packet, Keyframe, KeyframeImage, Status)
                if not isinstance(message, Status):
                    packets.append((now_ns, packet))
                if isinstance(message, Keyframe):
                    driver.receive(encode(_acknowledgement(message)), now_ns)
    return packets


def _acknowledgement(keyframe: Keyframe) -> Feedback:
    """A feedback with no map in it."""
    values = {name: np.empty(0) for name, layout in layouts(Feedback).items() if layout.shape}
    values |= {"agent": keyframe.agent, "run_id": keyframe.run_id, "map_id": 0, "whole": True}
    values |= {"sequence": keyframe.sequence, "acknowledged": keyframe.sequence + 1}
    return Feedback(**values | {"map_from_origin": np.eye(4), "map_from_odom": np.eye(4)})


def _write(path: Path, packets: list[tuple[int, bytes]]) -> None:
    with open(path, "wb") as file:
        np.savez(
            file,
            sent_ns=np.array([ns for ns, _ in packets], np.int64),
            ends=np.cumsum([len(packet) for _, packet in packets], dtype=np.int64),
            data=np.frombuffer(b"".join(packet for _, packet in packets), np.uint8),
        )


@cache
def _source_digest() -> str:
    package = Path(flock_slam.__file__).parent
    files = sorted(file for pattern in _SOURCES for file in package.glob(pattern))
    return hashlib.sha256(b"".join(file.read_bytes() for file in files)).hexdigest()
