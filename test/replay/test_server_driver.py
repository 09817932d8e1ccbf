from types import SimpleNamespace

import pytest

from flock_slam.model.settings import ServerSettings
from flock_slam.replay import server_driver
from flock_slam.runtime.pool import Pool


@pytest.mark.parametrize(("observations", "due_ms"), [(0, 300), (10_000, 700)])
def test_a_solution_lands_at_a_time_set_by_the_jobs_size_alone(monkeypatch, observations, due_ms):
    job = SimpleNamespace(observations=observations)
    jobs, solutions = [job], []
    server = SimpleNamespace(
        another_job=lambda: jobs.pop() if jobs else None,
        finish_job=lambda solution, job: solutions.append(solution),
        tend=bool,
        receive_all=list,
        feedback=lambda now_ns: [],
        corrections=list,
    )
    monkeypatch.setattr(server_driver, "MapStore", lambda *_, **__: SimpleNamespace(server=server))
    with Pool(function="pickle:loads") as pool:
        station = server_driver.ServerDriver(ServerSettings(), pool)
        for now_ms in (0, due_ms - 50):
            station.exchange([], now_ms * 10**6)
        assert not solutions
        station.exchange([], due_ms * 10**6)  # the worker is still starting, and is waited for
    assert solutions == [job]
