"""From recordings to a result folder: what `flock-slam run`, the demo and the benchmarks call."""

from collections.abc import Callable, Sequence
from contextlib import ExitStack, closing
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import cv2
import numpy as np

from flock_slam.agent.monocular.warm_up import warm_up_camera_only
from flock_slam.agent.warm_up import warm_up
from flock_slam.model.depth import DenseSettings
from flock_slam.model.errors import RecordingError, SettingsError
from flock_slam.model.results import AgentOutput, MappedTrajectory, MapResult
from flock_slam.model.samples import NS_PER_S, Frame, Trajectory
from flock_slam.model.settings import Settings
from flock_slam.replay.destination import check_destination, replacing
from flock_slam.replay.flyer import Flight, Flyer
from flock_slam.replay.outputs import (
    check_names,
    runs_by_agent,
    write_map,
    write_odometry,
    write_runs,
    write_trajectory,
)
from flock_slam.replay.radio import LinkFaults, Radio
from flock_slam.replay.ranged import Ranging, concluded_thinly
from flock_slam.replay.team import fly
from flock_slam.replay.team_mesh import TeamMesh, write_meshes
from flock_slam.replay.worker import Worker
from flock_slam.report.layout import MAP, REPORT
from flock_slam.report.live import LiveView
from flock_slam.report.page import write_report
from flock_slam.report.records import RunRecord
from flock_slam.report.scores import Scores, score_folder

__all__ = ["Flight", "LinkFaults", "Outcome", "Radio", "run_team"]

_DEFAULTS = Settings()
_DENSE = DenseSettings(voxel_m=0.02)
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
    *,
    radio: Radio | None = None,
    saved_map: Path | None = None,
    localize_only: bool = False,
    vocabulary: Path | None = None,
    dense: DenseSettings = _DENSE,
    ranging: Ranging | None = None,
) -> Outcome:
    """Fly all `flights` together, and replace the result in `out` if that succeeds.

    `progress` is told the phase and the count of images done. For results that repeat to the
    byte, call `flock_slam.threads.pin_threads` before importing this module. `radio` is the link,
    by default a perfect one. `saved_map` is a map file to continue from, or only to localise in.
    `vocabulary` is a DBoW file, to recognise places by. `dense` is for flights with depth.
    With no server, each agent fuses its own part of `ranging` on board.
    """
    out = Path(out)
    _check(flights)
    if saved_map is not None or localize_only:
        _check_saved_map(saved_map, localize_only, use_server, out)
    if vocabulary is not None and not use_server:
        raise SettingsError("--vocabulary is for the server; leave out --no-server")
    thin = ranging is not None and (ranging.thin or not use_server)
    if ranging is not None and (localize_only or (thin and saved_map is not None)):
        flags = "--thin with --map" if thin else "--ranges with --localize-only"
        raise SettingsError(f"{flags} cannot place an agent in that map; leave out one of them")
    depths = {f.name: (f.depth, f.recording.frame_stamps_ns) for f in flights if f.depth}
    truths = {each.name: each.recording.truth is not None for each in flights}
    check_destination(out, truths, bool(depths))
    cv2.setNumThreads(1)
    with ExitStack() as stack:
        progress("starting", 0)
        ground = None
        saved: Sequence[MappedTrajectory] = ()
        if use_server:
            worker = stack.enter_context(Worker())
            from flock_slam.replay.ground import Ground
            from flock_slam.replay.retrieval import index_for

            index = index_for(vocabulary)
            radios = None if ranging is None else ranging.radios
            ground = Ground(settings.server, worker, saved_map, localize_only, index, radios)
            saved = ground.glance().trajectories
        for has_imu in {each.recording.rig.has_imu for each in flights}:
            (warm_up if has_imu else warm_up_camera_only)()
        flyers = [
            stack.enter_context(
                closing(Flyer(each, settings.agent, _run_id(each, saved), thin=thin))
            )
            for each in flights
        ]
        if ranging is not None:
            ranging.equip(flyers, on_board=not use_server)
        team_mesh = stack.enter_context(closing(TeamMesh(depths, dense)))

        def on_frame(now_ns: int, flyer: Flyer, frame: Frame, output: AgentOutput | None) -> None:
            progress("flying", sum(each.frames for each in flyers))
            team_mesh.follow(flyer.name, frame.stamp_ns, output)
            if view is not None:
                rig, agent = flyer.flight.recording.rig, flyer.agent
                view.show_frame(now_ns, flyer.name, rig, frame, agent.tracks.pixels, output)
                if ground is not None and view.wants_map(now_ns):
                    view.show_map(ground.glance())

        radio = radio or Radio()
        end_ns = fly(flyers, ground, radio, on_frame)
        if not any(flyer.logs for flyer in flyers):
            raise RecordingError("; ".join(map(_never_started, flyers)))
        frames = sum(len(each.recording.frame_stamps_ns) for each in flights)
        progress("optimising", frames)
        result = _unjoined(flyers) if ground is None else ground.conclude()
        if thin:
            result = concluded_thinly(result, flyers, ground, radio, end_ns)
        if depths:
            progress("meshing", frames)
        meshes = team_mesh.meshes(result)
    if view is not None:
        view.show_map(result)

    progress("writing", frames)
    warnings = _warnings(flyers) + ([] if ground is None else ground.warnings())
    warnings += _not_delivered(flyers) if use_server else []
    warnings += _not_localised(flyers, result, len(saved)) if saved else []
    warnings += team_mesh.warnings
    with replacing(out) as staging:
        files = write_meshes(staging, meshes)
        summary = _write_result(staging, flyers, result, settings, warnings, len(saved), files)
        if ground is not None:
            ground.keeper.write(staging / MAP)
        scores = score_folder(staging)
        server_s = None if ground is None else ground.stage_s()
        records = [flyer.record() for flyer in flyers]
        run = RunRecord(summary, records, result, scores, server_s, settings, len(saved), meshes)
        write_report(staging, run)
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


def _check_saved_map(
    saved_map: Path | None, localize_only: bool, use_server: bool, out: Path
) -> None:
    from flock_slam.store.keeper import check_start

    check_start(saved_map, localize_only, out / MAP)
    if not use_server:
        raise SettingsError("--map needs the server, which holds the map; leave out --no-server")


def _run_id(flight: Flight, saved: Sequence[MappedTrajectory]) -> int:
    """An id that no saved run of that name has, nor any of the ids that follow it."""
    taken = [run.run_id for run in saved if run.agent == flight.name]
    return (max(taken, default=-1) + 1) % 2**64


def _never_started(flyer: Flyer) -> str:
    return (
        f"{flyer.name} never started in {flyer.frames} images of {flyer.flight.recording.path}: "
        "it needs a few seconds of textured images and a calibration that fits"
        + ("" if flyer.has_imu else ", and with no IMU it must move")
    )


def _warnings(flyers: Sequence[Flyer]) -> list[str]:
    warnings = []
    for flyer in flyers:
        warnings += [f"{flyer.name}: {text}" for text in flyer.flight.recording.warnings]
        warnings += flyer.agent.take_warnings()
        warnings += [f"{flyer.name} refused feedback: {why}" for why in sorted(flyer.refusals)]
        if not flyer.logs:
            warnings.append(_never_started(flyer))
        elif flyer.frames_lost:
            warnings.append(
                f"{flyer.name}: {flyer.frames_lost} images after its start have no pose"
            )
    return warnings


def _not_delivered(flyers: Sequence[Flyer]) -> list[str]:
    return [
        f"{flyer.name}: the server never acknowledged {flyer.agent.unacknowledged} of its "
        f"{flyer.agent.keyframes} keyframes, so final.tum may end early"
        for flyer in flyers
        if flyer.agent.unacknowledged
    ]


def _not_localised(flyers: Sequence[Flyer], result: MapResult, inherited_runs: int) -> list[str]:
    saved = {run.map_id for run in result.trajectories[:inherited_runs]}
    found = {run.agent for run in result.trajectories[inherited_runs:] if run.map_id in saved}
    return [
        f"{flyer.name} never recognised a place of the saved map, so its poses are not in that "
        "map's frame"
        for flyer in flyers
        if flyer.logs and flyer.name not in found
    ]


def _localised_s(flyer: Flyer, inherited_runs: int) -> float | None:
    """From the agent's first pose to its first in a saved map, whose id is that of a saved run."""
    entries = [ns for map_id, ns in flyer.map_entries_ns.items() if map_id < inherited_runs]
    if not entries:
        return None
    first_ns = int(next(iter(flyer.logs.values())).odometry().stamps_ns[0])
    return round((min(entries) - first_ns) / NS_PER_S, 3)


def _unjoined(flyers: Sequence[Flyer]) -> MapResult:
    """With no server, each run's odometry is a map of its own."""
    flown = [(flyer, run_id, log) for flyer in flyers for run_id, log in flyer.logs.items()]
    runs = tuple(
        MappedTrajectory(
            flyer.name,
            run_id,
            index,
            np.eye(4),
            log.odometry(),
            flyer.keyframes(run_id),
            _NO_POSES,
            metric=flyer.has_imu,
            has_imu=flyer.has_imu,
        )
        for index, (flyer, run_id, log) in enumerate(flown)
    )
    return MapResult(runs, np.empty((0, 3)), np.empty(0, np.uint32), (), ())


def _write_result(
    folder: Path,
    flyers: Sequence[Flyer],
    result: MapResult,
    settings: Settings,
    warnings: list[str],
    inherited_runs: int,
    meshes: dict[str, int],
) -> dict[str, Any]:
    mapped, entries = runs_by_agent(result.trajectories[inherited_runs:]), {}
    for flyer in flyers:
        name, truth, record = flyer.name, flyer.flight.recording.truth, flyer.record()
        runs, together = mapped.get(name, ([], []))
        lives = [flyer.logs[run.run_id].live(run.T_map_origin) for run in runs]
        write_runs(folder, name, "live", lives, together)
        write_odometry(folder, name, list(flyer.logs.values()))
        if not runs:
            write_trajectory(folder, name, "final", _NO_POSES)
        if truth is not None:
            write_trajectory(folder, name, "truth", truth)
        entries[name] = {
            "frames": record.frames,
            "poses": sum(map(len, flyer.logs.values())),
            "keyframes_made": flyer.agent.keyframes,
            "duration_s": round(record.duration_s, 3),
            "cpu_ms_per_frame": round(1000 * flyer.watch.total_s / record.frames, 3),
            "bytes_up": sum(record.bytes_up),
            "bytes_down": sum(record.bytes_down),
            "matches_to_other_agents": int(flyer.agent.matches_to_other_agents),
            "time_offset_s": round(float(flyer.agent.time_offset_s), 6),
            "recording": record.source,
            "truth": truth is not None,
        }
        if inherited_runs:
            entries[name]["localised_s"] = _localised_s(flyer, inherited_runs)
    return write_map(folder, result, settings, entries, warnings, inherited_runs, meshes)
