"""A map of format version 1, made by the simulator, must open in every release."""

import hashlib
import shutil
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest

from flock_slam.model.settings import ServerSettings
from flock_slam.recordings.tum import read_tum
from flock_slam.report.scores import ate
from flock_slam.runtime.exporting import export_map
from flock_slam.server.optimiser import solve
from flock_slam.store.map_file import read_map_file
from flock_slam.store.map_store import MapStore

FOLDER = Path(__file__).parent / "version_1"
MAP = FOLDER / "map.flock"
UNCLOSED = Path(__file__).parent / "version_1_journal" / "map.flock"


def error_m(paths):
    truths = (read_tum(FOLDER / f"{name}_truth.tum") for name in ("alpha", "bravo"))
    return ate(list(zip(paths, truths, strict=True))).ate_m


def test_the_file_is_still_the_one_that_version_1_wrote():
    assert hashlib.sha256(MAP.read_bytes()).hexdigest().startswith("fb4029cf68138cd4")
    assert hashlib.sha256(UNCLOSED.read_bytes()).hexdigest().startswith("141750584e57d279")


def test_it_holds_two_merged_flights_that_match_the_simulators_truth(tmp_path):
    result = MapStore(ServerSettings(), start=MAP).result()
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


def test_its_observations_and_imu_can_be_optimised_again():
    server = MapStore(ServerSettings(), start=MAP).server
    server.request_optimisation()
    observations = 0
    while job := server.next_job():
        observations += job.observations
        server.finish_job(solve(job))
    assert observations > 1000 and not server.warnings
    assert error_m(run.frames for run in server.result().trajectories) < 0.01


@pytest.mark.parametrize("how", ["continued", "localised in", "resumed by its server"])
def test_a_map_whose_journal_is_not_empty_opens_whole(tmp_path, how):
    contents = read_map_file(UNCLOSED)
    assert (len(contents.arrays["keyframes.run"]), len(contents.journal)) == (4, 11)
    assert len(contents.arrays["ranges.metres"]) == 30
    if how == "resumed by its server":
        own = Path(shutil.copy(UNCLOSED, tmp_path))
        MapStore(ServerSettings(), file=own).close()
        assert not read_map_file(own).journal
        store = MapStore(ServerSettings(), file=own)
    else:
        store = MapStore(ServerSettings(), UNCLOSED, localize_only=how == "localised in")
    with closing(store):
        result, metres = store.result(), store.server.save()["ranges.metres"]
    (run,) = result.trajectories
    assert (len(run.frames), len(run.keyframes) + len(run.culled)) == (96, 11)
    assert run.frames.stamps_ns[[0, -1]].tolist() == [1_002_000_000_000, 1_006_750_000_000]
    assert len(metres) == 67 and metres.sum() == pytest.approx(221.6464)
    assert len(result.points) > 100 and not store.server.warnings
    assert ate([(run.frames, read_tum(UNCLOSED.with_name("alpha_truth.tum")))]).ate_m < 0.03
