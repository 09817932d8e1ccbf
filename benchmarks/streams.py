"""What an agent sends during a flight. No server changes that, so it is recorded once and kept."""

import hashlib
import sys
from contextlib import closing
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path

import numpy as np

import flock_slam
from flock_slam.model.messages import Feedback, Keyframe, Status
from flock_slam.model.samples import NS_PER_S, Trajectory
from flock_slam.model.settings import AgentSettings
from flock_slam.model.wire import decode, encode, layouts
from flock_slam.recordings.opening import open_recording, read_truth
from flock_slam.replay.flyer import Flight, Flyer
from flock_slam.replay.outputs import write_atomically

_SOURCES = ("agent/**/*.py", "geometry/*.py", "model/*.py", "recordings/*.py", "replay/flyer.py")


@dataclass(frozen=True)
class Stream:
    """Encoded keyframes, each with the time since the flight's first image at which it left."""

    name: str
    packets: tuple[tuple[int, bytes], ...]
    truth: Trajectory

    @property
    def duration_s(self) -> float:
        return self.packets[-1][0] / NS_PER_S if self.packets else 0.0

    def delayed(self, seconds: float) -> "Stream":
        delay_ns = round(seconds * NS_PER_S)
        return replace(self, packets=tuple((ns + delay_ns, each) for ns, each in self.packets))

    def cut(self, seconds: float) -> "Stream":
        return replace(self, packets=tuple(p for p in self.packets if p[0] <= seconds * NS_PER_S))


def stream_of(
    name: str,
    path: Path,
    settings: AgentSettings,
    folder: Path,
    start_s: float = 0.0,
    duration_s: float | None = None,
) -> Stream:
    """The stream from `folder`, recorded now unless this very code has recorded it there."""
    what = (_source_digest(), name, path.resolve(), settings, start_s, duration_s)
    file = folder / f"{name}-{hashlib.sha256(repr(what).encode()).hexdigest()[:16]}.npz"
    if not file.is_file():
        print(f"recording the keyframes of {name}", file=sys.stderr, flush=True)
        packets = _record(Flight(name, open_recording(path, (), start_s, duration_s)), settings)
        write_atomically(file, lambda partial: _write(partial, packets))
    with np.load(file) as saved:
        pieces = np.split(saved["data"], saved["ends"])[:-1]
        packets = list(zip(saved["sent_ns"].tolist(), map(bytes, pieces), strict=True))
    return Stream(name, tuple(packets), read_truth(path, []))


def _record(flight: Flight, settings: AgentSettings) -> list[tuple[int, bytes]]:
    packets = []
    with closing(Flyer(flight, settings)) as flyer:
        while (now_ns := flyer.next_ns) is not None:
            flyer.step()
            for packet in flyer.send(now_ns):
                if isinstance(message := decode(packet, Keyframe, Status), Keyframe):
                    packets.append((now_ns, packet))
                    flyer.receive(encode(_acknowledgement(message)), now_ns)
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
