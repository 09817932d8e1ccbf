from types import SimpleNamespace

import pytest

from flock_slam.model.settings import ServerSettings
from flock_slam.replay import server_driver
from flock_slam.runtime.worker import Worker


@pytest.mark.parametrize(("observations", "due_ms"), [(0, 300), (10_000, 700)])
def test_a_solution_lands_at_a_time_set_by_the_jobs_size_alone(monkeypatch, observations, due_ms):
    jobs, solutions = iter([SimpleNamespace(observations=observations), None]), []
    server = SimpleNamespace(
        next_job=jobs.__next__,
        finish_job=solutions.append,
        feedback=lambda now_ns: [],
        corrections=list,
    )
    monkeypatch.setattr(server_driver, "MapStore", lambda *_, **__: SimpleNamespace(server=server))
    with Worker("builtins:vars") as worker:
        station = server_driver.ServerDriver(ServerSettings(), worker)
        for now_ms in (0, due_ms - 1):
            station.exchange([], now_ms * 10**6)
        assert not solutions
        station.exchange([], due_ms * 10**6)  # the worker is still starting, and is waited for
    assert solutions == [{"observations": observations}]
