from functools import partial
from operator import floordiv

import numpy as np
import pytest
from synthetic import Circling, Room, team_error, work_off

from flock_slam.model.settings import ServerSettings
from flock_slam.runtime.pool import Pool
from flock_slam.server.lockstep import alone, in_turn, together
from flock_slam.server.server import Server


def shares_of_twelve(log, name, *numbers):
    total = 0
    for number in numbers:
        log.append(name)
        total += yield partial(floordiv, 12, number)
    return total


def test_works_go_on_in_turn_and_their_tasks_run_together():
    log, batches = [], []

    def runner(tasks):
        batches.append(len(tasks))
        return in_turn(tasks[::-1])[::-1]

    assert together(
        [shares_of_twelve(log, "a", 2, 4, 6), shares_of_twelve(log, "b", 8)], runner
    ) == [11, 1]
    assert log == ["a", "b", "a", "a"] and batches[:3] == [2, 1, 1]
    assert alone(shares_of_twelve(log, "a", 2, 4, 6)) == 11


def test_a_fault_in_a_task_ends_its_own_work_alone():
    failed, done = together(
        [shares_of_twelve([], "a", 2, 0, 2), shares_of_twelve([], "b", 2, 2, 2)], in_turn
    )
    assert isinstance(failed, ZeroDivisionError) and done == 18


@pytest.mark.parametrize("workers", [2, 5])
def test_the_map_is_the_same_to_the_byte_with_any_number_of_threads(workers):
    room, times = Room(), np.arange(0.0, 6.0, 0.3)
    flights = {f"uav{k}": Circling(6.0, k, phase=0.6 * k) for k in range(4)}
    batches = list(
        zip(*(x.keyframes(room, name, times) for name, x in flights.items()), strict=True)
    )

    def served(runner):
        server = Server(ServerSettings(), runner=runner)
        for second, batch in enumerate(batches):
            assert server.receive_all(batch) == []
            assert len(server.feedback(second * 10**9)) == len(flights)
            work_off(server)
        return server

    with Pool(workers) as pool:
        threaded, plain = served(pool.run), served(in_turn)
    assert pool.mapping_s > 0 and not threaded.warnings
    assert threaded.result().map_ids == [0] and team_error(threaded.result(), **flights) < 0.03
    assert {k: v.tobytes() for k, v in threaded.save().items()} == {
        k: v.tobytes() for k, v in plain.save().items()
    }
