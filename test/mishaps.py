"""Faults for a replayed team, and the verdict on what it left. The benchmark uses them too."""

import os
import signal
from contextlib import closing
from dataclasses import dataclass, replace
from pathlib import Path
from random import Random

import numpy as np

from flock_slam.model.messages import Feedback, Keyframe, Status
from flock_slam.model.settings import ServerSettings
from flock_slam.model.wire import MAX_MESSAGE_BYTES, decode, encode
from flock_slam.recordings.opening import open_recording
from flock_slam.recordings.tum import read_tum
from flock_slam.replay.run import Flight, Radio, run_team
from flock_slam.report.scores import ate
from flock_slam.store.map_store import MapStore

FLIGHTS = {"red": "MH_01_flight", "blue": "MH_03_flight"}


def flights(data, duration_s=None):
    return [
        Flight(name, open_recording(data / "euroc" / folder, duration_s=duration_s))
        for name, folder in FLIGHTS.items()
    ]


def blacked_out(flight, start_s, seconds):
    """The flight with its lens covered for a while."""
    recording = flight.recording

    def read_images(stamps_ns):
        times_s = (stamps_ns - recording.frame_stamps_ns[0]) / 1e9
        with closing(recording.read_images(stamps_ns)) as images:
            for time_s, image in zip(times_s, images, strict=True):
                yield np.zeros_like(image) if start_s <= time_s < start_s + seconds else image

    return replace(flight, recording=replace(recording, read_images=read_images))


class Shuffling(Radio):
    """Sends every packet twice, each copy up to a second late."""

    def __init__(self, faults=None):
        super().__init__(faults)
        self._dice, self._late = Random(1), []

    def send(self, to, packet, now_ns):
        self._late += [(now_ns + self._dice.randrange(10**9), to, packet) for _ in range(2)]

    def arrivals(self, to, now_ns):
        for _, whom, packet in (each for each in self._late if each[0] <= now_ns):
            super().send(whom, packet, now_ns)
        self._late = [each for each in self._late if each[0] > now_ns]
        return super().arrivals(to, now_ns)


class Garbling(Radio):
    """Sends a spoilt copy ahead of every keyframe and feedback."""

    def __init__(self, faults=None):
        super().__init__(faults)
        self._dice = Random(2)

    def send(self, to, packet, now_ns):
        message = decode(packet, Keyframe, Status, Feedback)
        if not isinstance(message, Status):
            super().send(to, self._spoilt(message, packet), now_ns)
        super().send(to, packet, now_ns)

    def _spoilt(self, message, packet):
        pose = "odom_from_imu" if isinstance(message, Keyframe) else "map_from_odom"
        no_rotation = replace(message, **{pose: np.full((4, 4), 7.0)})
        return self._dice.choice(
            [
                packet[: self._dice.randrange(len(packet))],
                self._dice.randbytes(500),
                b"\xc8" + packet[1:],  # another protocol version
                packet + bytes(MAX_MESSAGE_BYTES),
                encode(no_rotation),
                encode(no_rotation).replace(np.float64(7).tobytes(), np.float64(np.nan).tobytes()),
            ]
        )


def optimisers_of(parent):
    """The ids of the worker processes that process `parent` has started."""
    lists = Path(f"/proc/{parent}/task").glob("*/children")
    children = [int(pid) for each in lists for pid in each.read_text().split()]
    return [
        pid for pid in children if b"runtime.worker" in Path(f"/proc/{pid}/cmdline").read_bytes()
    ]


def optimiser_killer(*at_frames):
    """A `progress` for `run_team` that kills its optimiser after those counts of images."""

    def progress(phase, frames):
        if phase == "flying" and frames in at_frames:
            for pid in optimisers_of(os.getpid()):
                os.kill(pid, signal.SIGKILL)

    return progress


@dataclass(frozen=True)
class Verdict:
    """`poses_lost` are those that an agent tracked and that the map file lacks."""

    maps: int
    runs: int
    keyframes: int
    keyframes_lost: int
    poses_lost: int
    ate_m: float


def replayed(data, out, team, **options):
    """The outcome of `run_team`, and the verdict on it."""
    outcome = run_team(team, out, **options)
    made = sum(each["keyframes_made"] for each in outcome.summary["agents"].values())
    return outcome, verdict(data, out, made)


def verdict(data, out, keyframes_made, *agent_folders):
    """From `out/map.flock` and the agents' own odometry, for the two real flights."""
    result = MapStore(ServerSettings(), start=out / "map.flock").result()
    truths = [each.recording.truth for each in flights(data)]
    runs = result.trajectories

    def truth_of(run):
        return min(truths, key=lambda each: abs(each.stamps_ns[0] - run.frames.stamps_ns[0]))

    files = [file for folder in agent_folders or [out] for file in folder.glob("*/odometry*.tum")]
    tracked = np.concatenate([read_tum(file).stamps_ns for file in files])
    return Verdict(
        len(result.map_ids),
        len(runs),
        keyframes_made,
        keyframes_made - sum(len(run.keyframes) + len(run.culled) for run in runs),
        len(np.setdiff1d(tracked, np.concatenate([run.frames.stamps_ns for run in runs]))),
        ate([(run.frames, truth_of(run)) for run in runs if len(run.frames) > 2]).ate_m,
    )
