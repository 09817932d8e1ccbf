"""A map of format version 1, made by the simulator, must open in every release."""

import hashlib
from pathlib import Path

import numpy as np

from flock_slam.model.settings import ServerSettings
from flock_slam.recordings.tum import read_tum
from flock_slam.replay.exporting import export_map
from flock_slam.report.scores import ate
from flock_slam.server.optimiser import solve
from flock_slam.store.keeper import Keeper

FOLDER = Path(__file__).parent / "version_1"
MAP = FOLDER / "map.flock"


def error_m(paths):
    truths = (read_tum(FOLDER / f"{name}_truth.tum") for name in ("alpha", "bravo"))
    return ate(list(zip(paths, truths, strict=True))).ate_m


def test_the_file_is_still_the_one_that_version_1_wrote():
    assert hashlib.sha256(MAP.read_bytes()).hexdigest().startswith("fb4029cf68138cd4")


def test_it_holds_two_merged_flights_that_match_the_simulators_truth(tmp_path):
    result = Keeper(ServerSettings(), start=MAP).result()
    counts = [(run.agent, len(run.frames)) for run in result.trajectories]
    assert counts == [("alpha", 118), ("bravo", 37)] and result.map_ids == [0]
    assert sum(len(run.keyframes) for run in result.trajectories) == 16
    assert sum(len(run.culled) for run in result.trajectories) == 2
    assert [(each.agent, each.other_agent) for each in result.merges] == [("bravo", "alpha")]
    assert len(result.points) > 200 and np.abs(result.points).max() < 10
    files = export_map(MAP, tmp_path, ["tum", "colmap"])
    assert error_m(map(read_tum, files[:2])) < 0.01
    errors_px = [float(line.split()[7]) for line in files[-1].read_text().splitlines()]
    assert np.mean(errors_px) < 1.0


def test_its_sightings_and_imu_can_be_optimised_again():
    server = Keeper(ServerSettings(), start=MAP).server
    server.request_optimisation()
    observations = 0
    while job := server.next_job():
        observations += job.observations
        server.finish_job(solve(job))
    assert observations > 1000 and not server.warnings
    assert error_m(run.frames for run in server.result().trajectories) < 0.01
