"""From recordings to a result folder: what `flock-slam run`, the demo and the benchmarks call."""

from collections.abc import Callable, Sequence
from contextlib import ExitStack, closing
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import cv2
import numpy as np

from flock_slam.agent.visual.warm_up import warm_up_camera_only
from flock_slam.agent.warm_up import warm_up
from flock_slam.model.depth import DenseSettings
from flock_slam.model.errors import RecordingError, SettingsError
from flock_slam.model.log import LOG, each_once, log_warnings
from flock_slam.model.paths import PathLike, as_path
from flock_slam.model.results import AgentOutput, MappedTrajectory, MapResult
from flock_slam.model.samples import NS_PER_S, Frame, Trajectory
from flock_slam.model.settings import Settings
from flock_slam.replay.agent_driver import AgentDriver, Flight
from flock_slam.replay.flights import Team, flights_of
from flock_slam.replay.radio import LinkFaults, Radio
from flock_slam.replay.ranged import Ranging, concluded_thinly
from flock_slam.replay.team import fly
from flock_slam.replay.team_mesh import TeamMesh, write_meshes
from flock_slam.report.layout import MAP, REPORT
from flock_slam.report.live import LiveView
from flock_slam.report.page import write_report
from flock_slam.report.records import RunRecord
from flock_slam.report.scores import Scores, score_folder
from flock_slam.runtime.destination import check_destination, replacing
from flock_slam.runtime.meshing import usual_settings
from flock_slam.runtime.outputs import (
    check_names,
    longest_of,
    runs_by_agent,
    write_calibration,
    write_map,
    write_odometry,
    write_runs,
    write_trajectory,
)
from flock_slam.runtime.pool import Pool

__all__ = ["Flight", "LinkFaults", "Outcome", "Radio", "run_team"]

_DEFAULTS = Settings()
TEAM_VOXEL_M = 0.02
_NO_POSES = Trajectory(np.empty(0, np.int64), np.empty((0, 4, 4)))


@dataclass(frozen=True)
class Outcome:
    """The contents of `summary.json`, the scores, where the report is, and the maps."""

    summary: dict[str, Any]
    scores: Scores
    report: Path
    result: MapResult | None = None


def run_team(
    flights: Team,
    out: PathLike,
    settings: Settings = _DEFAULTS,
    use_server: bool = True,
    view: LiveView | None = None,
    progress: Callable[[str, int], None] = lambda phase, frames: None,
    *,
    radio: Radio | None = None,
    saved_map: PathLike | None = None,
    localize_only: bool = False,
    vocabulary: PathLike | None = None,
    dense: DenseSettings | None = None,
    ranging: Ranging | None = None,
    workers: int | None = None,
    cluster: str = "",
) -> Outcome:
    """Fly all `flights` together, and replace the result in `out` if that succeeds.

    Each is a `Flight`, a `Recording` or a recording's path; a dictionary names the agents.
    `progress` is told the phase and the count of images done. For results that repeat to the
    byte, call `flock_slam.threads.pin_threads` before importing this module. `radio` is the link,
    by default a perfect one. `saved_map` is a map file to continue from, or only to localise in.
    `vocabulary` is a DBoW file, for place recognition. `dense` is for the team's mesh.
    With no server, each agent fuses its own part of `ranging` on board. The server has so many
    `workers`, or sends its jobs to the Dask `cluster` at that address; the result is the same.
    """
    flights, out = flights_of(flights), as_path(out)
    saved_map, vocabulary = (None if x is None else as_path(x) for x in (saved_map, vocabulary))
    _check(flights)
    if saved_map is not None or localize_only:
        _check_saved_map(saved_map, localize_only, use_server, out)
    for flag, given in (("vocabulary", vocabulary), ("workers", workers), ("cluster", cluster)):
        if given and not use_server:
            raise SettingsError(f"--{flag} is for the server; leave out --no-server")
    thin = ranging is not None and (ranging.thin or not use_server)
    if ranging is not None and (localize_only or (thin and saved_map is not None)):
        flags = "--thin with --map" if thin else "--ranges with --localize-only"
        raise SettingsError(f"{flags} cannot place an agent in that map; leave out one of them")
    depths = {f.name: (f.depth, f.recording.frame_stamps_ns) for f in flights if f.depth}
    dense = dense or usual_settings([depth for depth, _ in depths.values()], TEAM_VOXEL_M)
    truths = {each.name: each.recording.truth is not None for each in flights}
    check_destination(out, truths, bool(depths))
    cv2.setNumThreads(1)
    with ExitStack() as stack:
        on_opening = (f"{each.name}: {x}" for each in flights for x in each.recording.warnings)
        logged = stack.enter_context(each_once(on_opening))
        LOG.info("flying %s", ", ".join(f"{x.name} in {x.recording.path}" for x in flights))
        progress("starting", 0)
        server_driver = None
        saved: Sequence[MappedTrajectory] = ()
        if use_server:
            pool = stack.enter_context(Pool(workers, cluster))
            from flock_slam.replay.server_driver import ServerDriver
            from flock_slam.runtime.retrieval import index_for

            index = index_for(vocabulary)
            radios = None if ranging is None else ranging.radios
            server_driver = ServerDriver(
                settings.server, pool, saved_map, localize_only, index, radios
            )
            saved = server_driver.glance().trajectories
        for has_imu in {each.recording.rig.has_imu for each in flights}:
            (warm_up if has_imu else warm_up_camera_only)()
        drivers = [
            stack.enter_context(
                closing(AgentDriver(each, settings.agent, _run_id(each, saved), thin=thin))
            )
            for each in flights
        ]
        if ranging is not None:
            ranging.equip(drivers, on_board=not use_server)
        team_mesh = stack.enter_context(closing(TeamMesh(depths, dense)))

        def on_frame(
            now_ns: int, driver: AgentDriver, frame: Frame, output: AgentOutput | None
        ) -> None:
            progress("flying", sum(each.frames for each in drivers))
            team_mesh.follow(driver.name, frame.stamp_ns, output)
            if view is not None:
                rig, agent = driver.flight.recording.rig, driver.agent
                view.show_frame(now_ns, driver.name, rig, frame, agent.tracks.pixels, output)
                if server_driver is not None and view.wants_map(now_ns):
                    view.show_map(server_driver.glance())

        radio = radio or Radio()
        end_ns = fly(drivers, server_driver, radio, on_frame)
        if not any(driver.logs for driver in drivers):
            raise RecordingError("; ".join(map(_never_started, drivers)))
        frames = sum(len(each.recording.frame_stamps_ns) for each in flights)
        progress("optimising", frames)
        LOG.info("%d images have been flown; optimising", frames)
        result = _unjoined(drivers) if server_driver is None else server_driver.conclude()
        if thin:
            result = concluded_thinly(result, drivers, server_driver, radio, end_ns)
        if depths:
            progress("meshing", frames)
        meshes = team_mesh.meshes(result)
    if view is not None:
        view.show_map(result)

    progress("writing", frames)
    warnings = _warnings(drivers) + ([] if server_driver is None else server_driver.warnings())
    warnings += _not_delivered(drivers) if use_server else []
    warnings += _not_localised(drivers, result, len(saved)) if saved else []
    warnings += team_mesh.warnings
    with replacing(out) as staging:
        files = write_meshes(staging, meshes)
        summary = _write_result(staging, drivers, result, settings, warnings, len(saved), files)
        if server_driver is not None:
            server_driver.store.write(staging / MAP)
        scores = score_folder(staging)
        server_s = None if server_driver is None else server_driver.stage_s()
        records = [driver.record() for driver in drivers]
        run = RunRecord(summary, records, result, scores, server_s, settings, len(saved), meshes)
        write_report(staging, run)
    log_warnings(text for text in summary["warnings"] if text not in logged)
    LOG.info("the result is in %s", out)
    return Outcome(summary, scores, out / REPORT, result)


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
    from flock_slam.store.map_store import check_start

    check_start(saved_map, localize_only, out / MAP)
    if not use_server:
        raise SettingsError("--map needs the server, which holds the map; leave out --no-server")


def _run_id(flight: Flight, saved: Sequence[MappedTrajectory]) -> int:
    """An id that no saved run of that name has, nor any of the ids that follow it."""
    taken = [run.run_id for run in saved if run.agent == flight.name]
    return (max(taken, default=-1) + 1) % 2**64


def _never_started(driver: AgentDriver) -> str:
    return (
        f"{driver.name} never started in {driver.frames} images of {driver.flight.recording.path}: "
        "it needs a few seconds of textured images and a calibration that fits"
        + ("" if driver.agent.metric else ", and with no IMU it must move")
    )


def _warnings(drivers: Sequence[AgentDriver]) -> list[str]:
    warnings = []
    for driver in drivers:
        warnings += [f"{driver.name}: {text}" for text in driver.flight.recording.warnings]
        warnings += driver.agent.take_warnings()
        warnings += [f"{driver.name} refused feedback: {why}" for why in sorted(driver.refusals)]
        if not driver.logs:
            warnings.append(_never_started(driver))
        elif driver.frames_lost:
            warnings.append(
                f"{driver.name}: {driver.frames_lost} images after its start have no pose"
            )
    return warnings


def _not_delivered(drivers: Sequence[AgentDriver]) -> list[str]:
    return [
        f"{driver.name}: the server never acknowledged {driver.agent.unacknowledged} of its "
        f"{driver.agent.keyframes} keyframes, so final.tum may end early"
        for driver in drivers
        if driver.agent.unacknowledged
    ]


def _not_localised(
    drivers: Sequence[AgentDriver], result: MapResult, inherited_runs: int
) -> list[str]:
    saved = {run.map_id for run in result.trajectories[:inherited_runs]}
    found = {run.agent for run in result.trajectories[inherited_runs:] if run.map_id in saved}
    return [
        f"{driver.name} never recognised a place of the saved map, so its poses are not in that "
        "map's frame"
        for driver in drivers
        if driver.logs and driver.name not in found
    ]


def _localised_s(driver: AgentDriver, inherited_runs: int) -> float | None:
    """From the agent's first pose to its first in a saved map, whose id is that of a saved run."""
    entries = [ns for map_id, ns in driver.map_entries_ns.items() if map_id < inherited_runs]
    if not entries:
        return None
    first_ns = int(next(iter(driver.logs.values())).odometry().stamps_ns[0])
    return round((min(entries) - first_ns) / NS_PER_S, 3)


def _unjoined(drivers: Sequence[AgentDriver]) -> MapResult:
    """With no server, each run's odometry is a map of its own."""
    flown = [(driver, run_id, log) for driver in drivers for run_id, log in driver.logs.items()]
    runs = tuple(
        MappedTrajectory(
            driver.name,
            run_id,
            index,
            np.eye(4),
            log.odometry(),
            driver.keyframes(run_id),
            _NO_POSES,
            metric=driver.agent.metric,
            has_imu=driver.has_imu,
        )
        for index, (driver, run_id, log) in enumerate(flown)
    )
    return MapResult(runs, np.empty((0, 3)), np.empty(0, np.uint32), (), ())


def _write_result(
    folder: Path,
    drivers: Sequence[AgentDriver],
    result: MapResult,
    settings: Settings,
    warnings: list[str],
    inherited_runs: int,
    meshes: dict[str, int],
) -> dict[str, Any]:
    mapped, entries = runs_by_agent(result.trajectories[inherited_runs:]), {}
    for driver in drivers:
        name, truth, record = driver.name, driver.flight.recording.truth, driver.record()
        runs, together = mapped.get(name, ([], []))
        lives = [driver.logs[run.run_id].live(run.T_map_origin) for run in runs]
        write_runs(folder, name, "live", lives, together)
        write_odometry(folder, name, list(driver.logs.values()))
        if not runs:
            write_trajectory(folder, name, "final", _NO_POSES)
        if truth is not None:
            write_trajectory(folder, name, "truth", truth)
        entries[name] = {
            "frames": record.frames,
            "poses": sum(map(len, driver.logs.values())),
            "keyframes_made": driver.agent.keyframes,
            "duration_s": round(record.duration_s, 3),
            "cpu_ms_per_frame": round(1000 * driver.watch.total_s / record.frames, 3),
            "bytes_up": sum(record.bytes_up),
            "bytes_down": sum(record.bytes_down),
            "matches_to_other_agents": int(driver.agent.matches_to_other_agents),
            "time_offset_s": round(float(driver.agent.time_offset_s), 6),
            "recording": record.source,
            "truth": truth is not None,
            "cameras": driver.flight.recording.cameras,
            "depth": driver.flight.recording.depth is not None,
            "metric_odometry": driver.agent.metric,
        }
        if (estimate := driver.agent.calibration) and not (
            runs and longest_of(runs, together).calibration
        ):
            write_calibration(folder, name, estimate, "filter")
            entries[name]["calibration"] = "filter"
        if inherited_runs:
            entries[name]["localised_s"] = _localised_s(driver, inherited_runs)
    return write_map(folder, result, settings, entries, warnings, inherited_runs, meshes)
