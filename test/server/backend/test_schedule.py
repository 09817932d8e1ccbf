"""Which job comes when, and what becomes of one that the map has overtaken."""

import numpy as np
from synthetic import Circling, Room, ns, serve, team_error

from flock_slam.model.settings import ServerSettings
from flock_slam.runtime.solutions import is_correction
from flock_slam.server.optimiser import solve
from flock_slam.server.server import Server

ROOM, LAP_S = Room(), 2 * np.pi / 0.4


def land(server, job):
    server.finish_job(solve(job), job)
    while server.tend():
        pass


def test_a_loop_is_corrected_while_an_adjustment_is_out_and_again_after_that():
    flight, blind = Circling(LAP_S + 4), Room(count=0)
    server = Server(ServerSettings(rematch=False))
    times = np.arange(0.0, LAP_S + 4, 0.3)
    flight.imu.gyro[flight.imu.stamps_ns > ns(6.0), 2] += 0.01
    sent = list(flight.keyframes(lambda t: blind if 6 < t < 10 else ROOM, "a", times, 0.01))
    serve(server, sent[:38], optimise=False)
    adjustment = server.another_job()
    assert not is_correction(adjustment) and server.another_job() is None and not server.loops

    drifted = team_error(serve(server, sent[38:], optimise=False), a=flight)
    correction = server.another_job()
    assert server.loops == 1 and is_correction(correction) and correction.observations == 0
    land(server, correction)
    assert team_error(server.result(), a=flight) < 0.6 * drifted
    assert len(server.save()["loops.keyframes"]) == 1
    land(server, adjustment)
    assert is_correction(again := server.another_job())
    land(server, again)
    assert team_error(server.result(), a=flight) < 0.6 * drifted
    assert not server.warnings and not is_correction(server.another_job())


def test_a_merge_does_not_waste_the_job_of_the_map_that_it_moves():
    a, b = Circling(9.0, 1), Circling(9.0, 2, phase=3.0, radius=2.4)
    times, server = np.arange(0.0, 9.0, 0.3), Server(ServerSettings(cull=False))
    first, second = list(a.keyframes(ROOM, "a", times)), list(b.keyframes(ROOM, "b", times))
    assert serve(server, first[:10], second[:10], optimise=False).map_ids == [0, 1]
    jobs = [server.another_job(), server.another_job()]
    assert serve(server, first[10:], second[10:], optimise=False).map_ids == [0]

    for job in jobs:
        ids, solution = job.problem.keyframe_ids, solve(job)
        assert not np.allclose(server.save()["keyframes.bias"][ids], solution.states.bias)
        server.finish_job(solution, job)
        assert np.array_equal(server.save()["keyframes.bias"][ids], solution.states.bias)
    assert team_error(server.result(), a=a, b=b) < 0.05
    assert team_error(serve(server), a=a, b=b) < 0.02
