"""One case, run by flock-slam or by an outside command, each as a process of its own."""

import shlex
import sys
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from measure import CommandError, Cost, measure, yardstick_ms

from flock_slam.model.errors import RecordingError
from flock_slam.recordings.formats.euroc import euroc_root, read_image_list
from flock_slam.recordings.opening import open_recording, read_truth
from flock_slam.recordings.tum import read_tum
from flock_slam.report.layout import read_summary
from flock_slam.report.scores import Ate, ate, score_folder


@dataclass(frozen=True)
class Trial:
    """Our run of a case. A team that ended in several maps has no `errors`."""

    case: str
    summary: dict[str, Any]
    errors: dict[str, Ate]
    cost: Cost
    yardstick_ms: float | None

    def total(self, key: str) -> float:
        return sum(agent[key] for agent in self.summary["agents"].values())

    @property
    def agents_cpu_s(self) -> float:
        agents = self.summary["agents"].values()
        return sum(agent["cpu_ms_per_frame"] * agent["frames"] for agent in agents) / 1000


@dataclass(frozen=True)
class OutsideTrial:
    """Another system's run of one flight. `poses` is None if it was not asked for any."""

    case: str
    system: str
    frames: int
    poses: int | None
    error: Ate | None
    cost: Cost
    yardstick_ms: float | None


def run_ours(
    case: str,
    flights: Mapping[str, Path],
    out: Path,
    options: Sequence[str],
    yardstick: float | None,
) -> Trial:
    recordings = [f"{name}={path}" for name, path in flights.items()]
    cost = measure([sys.executable, "-m", "flock_slam", "run", *recordings, "--out", out, *options])
    scores = score_folder(out)
    whole = scores.teams if len(flights) > 1 else list(scores.agents.values())
    errors = next((score.estimates for score in whole if len(score.agents) == len(flights)), {})
    return Trial(case, read_summary(out), errors, cost, yardstick)


def run_outside(
    case: str, system: str, template: str, recording: Path, out: Path, yardstick: float | None
) -> OutsideTrial:
    """`template` holds {recording}, and {out} if the command writes a TUM file to be scored."""
    out.parent.mkdir(parents=True, exist_ok=True)
    out.unlink(missing_ok=True)
    words = [word.replace("{recording}", str(recording)) for word in shlex.split(template)]
    cost = measure([word.replace("{out}", str(out)) for word in words])
    poses, error = None, None
    if "{out}" in template:
        try:
            estimate = read_tum(out)
        except RecordingError as problem:
            raise CommandError(f"{system} left no poses: {problem}") from None
        poses, error = len(estimate), ate([(estimate, read_truth(recording, []))])
    return OutsideTrial(case, system, len(_images(recording)), poses, error, cost, yardstick)


def yardstick_of(script: Path, recordings: Sequence[Path], duration_s: float | None) -> float:
    """The yardstick's milliseconds a frame, weighted by the frames of each recording."""
    played = [_images(recording, duration_s) for recording in recordings]
    return sum(yardstick_ms(script, each) * len(each) for each in played) / sum(map(len, played))


def _images(recording: Path, duration_s: float | None = None) -> list[Path]:
    stamps_ns = open_recording(recording, duration_s=duration_s).frame_stamps_ns
    camera = (euroc_root(recording) or recording) / "cam0"
    files = read_image_list(camera / "data.csv", [])
    return [camera / "data" / files[stamp_ns] for stamp_ns in stamps_ns.tolist()]
