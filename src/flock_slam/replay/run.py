"""From recordings to a result folder: what `flock-slam run`, the demo and the benchmarks call."""

from collections.abc import Callable, Sequence
from contextlib import ExitStack, closing
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import cv2
import numpy as np

from flock_slam.agent.warm_up import warm_up
from flock_slam.model.errors import RecordingError, SettingsError
from flock_slam.model.results import AgentOutput, MappedTrajectory, MapResult
from flock_slam.model.samples import NS_PER_S, Frame, Trajectory
from flock_slam.model.settings import Settings
from flock_slam.replay.destination import check_destination, replacing
from flock_slam.replay.flyer import Flight, Flyer
from flock_slam.replay.outputs import check_names, main_runs, write_map, write_trajectory
from flock_slam.replay.team import fly
from flock_slam.replay.worker import Worker
from flock_slam.report.layout import REPORT
from flock_slam.report.live import LiveView
from flock_slam.report.page import write_report
from flock_slam.report.records import RunRecord
from flock_slam.report.scores import Scores, score_folder

__all__ = ["Flight", "Outcome", "run_team"]

_DEFAULTS = Settings()
_NO_POSES = Trajectory(np.empty(0, np.int64), np.empty((0, 4, 4)))


@dataclass(frozen=True)
class Outcome:
    """The contents of `summary.json`, the scores, and where the report is."""

    summary: dict[str, Any]
    scores: Scores
    report: Path


def run_team(
    flights: Sequence[Flight],
    out: Path,
    settings: Settings = _DEFAULTS,
    use_server: bool = True,
    view: LiveView | None = None,
    progress: Callable[[str, int], None] = lambda phase, frames: None,
) -> Outcome:
    """Fly all `flights` together, and replace the result in `out` if that succeeds.

    `progress` is told the phase and the count of images done. For results that repeat to the
    byte, call `flock_slam.threads.pin_threads` before importing this module.
    """
    out = Path(out)
    _check(flights)
    check_destination(out, {each.name: each.recording.truth is not None for each in flights})
    cv2.setNumThreads(1)
    with ExitStack() as stack:
        progress("starting", 0)
        ground = None
        if use_server:
            worker = stack.enter_context(Worker())
            from flock_slam.replay.ground import Ground

            ground = Ground(settings.server, worker)
        warm_up()
        flyers = [stack.enter_context(closing(Flyer(each, settings.agent))) for each in flights]

        def on_frame(now_ns: int, flyer: Flyer, frame: Frame, output: AgentOutput | None) -> None:
            progress("flying", sum(each.frames for each in flyers))
            if view is not None:
                rig, agent = flyer.flight.recording.rig, flyer.agent
                view.show_frame(now_ns, flyer.name, rig, frame, agent.tracks.pixels, output)
                if ground is not None and view.wants_map(now_ns):
                    view.show_map(ground.glance())

        fly(flyers, ground, on_frame)
        if not any(flyer.poses for flyer in flyers):
            raise RecordingError("; ".join(map(_never_started, flyers)))
        frames = sum(len(each.recording.frame_stamps_ns) for each in flights)
        progress("optimising", frames)
        result = _unjoined(flyers) if ground is None else ground.conclude()
    if view is not None:
        view.show_map(result)

    progress("writing", frames)
    warnings = _warnings(flyers)
    with replacing(out) as staging:
        summary = _write_result(staging, flyers, result, settings, use_server, warnings)
        scores = score_folder(staging)
        server_s = None if ground is None else ground.stage_s()
        records = [flyer.record() for flyer in flyers]
        write_report(staging, RunRecord(summary, records, result, scores, server_s, settings))
    return Outcome(summary, scores, out / REPORT)


def _check(flights: Sequence[Flight]) -> None:
    if not flights:
        raise SettingsError("there is nothing to run; give at least one recording")
    check_names([flight.name for flight in flights])
    for flight in flights:
        first_ns, last_ns = flight.recording.frame_stamps_ns[[0, -1]]
        odometry = flight.odometry
        if odometry is not None and not (
            len(odometry) and odometry.stamps_ns[0] < last_ns and odometry.stamps_ns[-1] > first_ns
        ):
            raise RecordingError(
                f"the odometry given for {flight.name} has no pose during its images, from "
                f"{first_ns / NS_PER_S:.1f} to {last_ns / NS_PER_S:.1f} s; give it the same stamps"
            )


def _never_started(flyer: Flyer) -> str:
    return (
        f"{flyer.name} never started in {flyer.frames} images of {flyer.flight.recording.path}: "
        "it needs a few seconds of textured images and a calibration that fits"
    )


def _warnings(flyers: Sequence[Flyer]) -> list[str]:
    warnings = []
    for flyer in flyers:
        warnings += [f"{flyer.name}: {text}" for text in flyer.flight.recording.warnings]
        if not flyer.poses:
            warnings.append(_never_started(flyer))
        elif flyer.frames_lost:
            warnings.append(
                f"{flyer.name}: {flyer.frames_lost} images after its start have no pose"
            )
    return warnings


def _unjoined(flyers: Sequence[Flyer]) -> MapResult:
    """With no server, each agent's odometry is a map of its own."""
    started = [flyer for flyer in flyers if flyer.poses]
    runs = tuple(
        MappedTrajectory(
            flyer.name, 0, index, np.eye(4), flyer.poses.odometry(), flyer.keyframes(), _NO_POSES
        )
        for index, flyer in enumerate(started)
    )
    return MapResult(runs, np.empty((0, 3)), np.empty(0, np.uint32), (), ())


def _write_result(
    folder: Path,
    flyers: Sequence[Flyer],
    result: MapResult,
    settings: Settings,
    use_server: bool,
    warnings: list[str],
) -> dict[str, Any]:
    runs, entries = main_runs(result), {}
    for flyer in flyers:
        name, truth, record = flyer.name, flyer.flight.recording.truth, flyer.record()
        odometry = live = flyer.poses.odometry()
        if name not in runs:
            write_trajectory(folder, name, "final", _NO_POSES)
        elif use_server:
            live = flyer.poses.live(runs[name].T_map_origin)
        write_trajectory(folder, name, "odometry", odometry)
        write_trajectory(folder, name, "live", live)
        if truth is not None:
            write_trajectory(folder, name, "truth", truth)
        entries[name] = {
            "frames": record.frames,
            "poses": len(odometry),
            "duration_s": round(record.duration_s, 3),
            "cpu_ms_per_frame": round(1000 * flyer.watch.total_s / record.frames, 3),
            "bytes_up": sum(record.bytes_up),
            "bytes_down": sum(record.bytes_down),
            "matches_to_other_agents": int(flyer.agent.matches_to_other_agents),
            "time_offset_s": round(float(flyer.agent.time_offset_s), 6),
            "recording": record.source,
            "truth": truth is not None,
        }
    return write_map(folder, result, settings, entries, warnings=warnings)
