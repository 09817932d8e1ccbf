"""Jobs in local processes, and on a Dask cluster with real workers, all on loopback."""

import os
import signal
import time
from copy import deepcopy

import numpy as np
import pytest
from distributed import Client, LocalCluster
from synthetic import Circling, Room, serve

from flock_slam.model.errors import SettingsError
from flock_slam.model.settings import ServerSettings
from flock_slam.runtime import cluster as remote
from flock_slam.runtime.pool import Pool
from flock_slam.server.optimiser import solve
from flock_slam.server.server import Server


@pytest.fixture(scope="module")
def job():
    server = Server(ServerSettings())
    serve(server, Circling(4.0).keyframes(Room(), "a", np.arange(0, 4, 0.3)), optimise=False)
    return server.next_job()


def local_cluster(workers):
    nowhere = {"dashboard_address": None, "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"}}
    return LocalCluster(n_workers=workers, threads_per_worker=1, host="127.0.0.1", **nowhere)


@pytest.fixture(scope="module")
def cluster():
    with local_cluster(2) as cluster:
        yield cluster


def is_solution_of(solution, job):
    return solution.states.T_map_imu.tobytes() == solve(job).states.T_map_imu.tobytes()


class Stalling:
    """Unpickles as `job`. The first time, it writes its process id to `file` and hangs."""

    def __init__(self, job, file):
        self.job, self.file = job, str(file)

    def __reduce__(self):
        code = (
            "job if os.path.exists(file) else "
            "(Path(file).write_text(str(os.getpid())), time.sleep(600))"
        )
        modules = "dict(os=__import__('os'), time=__import__('time'), job=job, file=file, "
        modules += "Path=__import__('pathlib').Path)"
        return eval, (f"eval({code!r}, {modules})", vars(self))


def stalled_pid(file):
    while not (file.exists() and file.read_text()):
        time.sleep(0.05)
    return int(file.read_text())


def test_an_urgent_job_passes_one_that_hangs_and_a_dead_worker_is_replaced(job, tmp_path):
    with Pool(1, live=True) as pool:
        slow = pool.submit(Stalling(job, tmp_path / "pid"))
        pid = stalled_pid(tmp_path / "pid")
        assert is_solution_of(pool.submit(job, urgent=True).result(), job) and not slow.done()
        os.kill(pid, signal.SIGKILL)
        assert is_solution_of(slow.result(), job) and "was replaced" in pool.warnings[0]


def test_a_job_is_copied_at_once_unless_it_is_detached(job):
    with Pool(1) as pool:
        assert is_solution_of(pool.submit(job, detached=True).result(), job)
        changing = deepcopy(job)
        _, queued = pool.submit(job), pool.submit(changing)
        changing.problem.positions[:] = np.nan
        assert is_solution_of(queued.result(), job)


def test_a_cluster_gives_the_same_bytes_though_a_worker_is_killed_in_mid_job(
    job, cluster, tmp_path
):
    with Client(cluster, set_as_default=False) as client:
        workers = client.run(os.getpid).values()
    with Pool(1, cluster.scheduler_address) as pool:
        solved = pool.submit(Stalling(job, tmp_path / "pid"))
        assert (pid := stalled_pid(tmp_path / "pid")) in workers
        os.kill(pid, signal.SIGKILL)
        assert is_solution_of(solved.result(), job)
        assert pool.jobs_s > 0 and not pool.warnings


def test_a_replay_is_the_same_with_any_workers_and_on_a_cluster(
    flock_slam, data, cluster, tmp_path
):
    ways = ["--workers", 1], ["--workers", 3], ["--cluster", cluster.scheduler_address]
    results, flight = [], data / "euroc/MH_01_flight"
    for index, flags in enumerate(ways):
        out = tmp_path / str(index)
        flock_slam("run", f"a={flight}", f"b={flight}", "--duration", 6, "--out", out, *flags)
        results.append([x.read_bytes() for x in sorted([*out.glob("*/*.tum"), out / "points.ply"])])
    assert len(results[0]) > 6 and results[0] == results[1] == results[2]


def test_jobs_run_here_when_the_cluster_has_lost_its_workers(job, monkeypatch):
    monkeypatch.setattr(remote, "_DESERTED_S", 0.5)
    with local_cluster(1) as cluster, Pool(1, cluster.scheduler_address) as pool:
        cluster.scale(0)
        while cluster.scheduler.workers:
            time.sleep(0.05)
        assert is_solution_of(pool.submit(job).result(), job)
        assert "has no worker" in pool.warnings[0] and "jobs ran here" in pool.warnings[0]
        monkeypatch.setattr(remote, "_CONNECT_S", 1.0)
        with pytest.raises(SettingsError, match="has no worker; start one with `dask worker"):
            Pool(1, cluster.scheduler_address)


def test_what_cannot_serve_is_named(cluster, monkeypatch):
    with pytest.raises(SettingsError, match="--workers is 0; give from 1"):
        Pool(0)
    with pytest.raises(SettingsError, match="no Dask scheduler answers at pigeon://"):
        Pool(1, "pigeon://127.0.0.1")
    monkeypatch.setattr(remote, "__version__", "9.9")
    with pytest.raises(SettingsError, match=r"a worker without flock_slam 9\.9; install that on"):
        Pool(1, cluster.scheduler_address)
