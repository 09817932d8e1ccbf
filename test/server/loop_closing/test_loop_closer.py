from copy import deepcopy
from dataclasses import replace

import numpy as np
import pytest
from synthetic import Circling, Room, ns, serve, team_error

from flock_slam.geometry.lie import inverse, transform, yaw_rotation
from flock_slam.model.settings import ServerSettings
from flock_slam.server.loop_closing.match import Match
from flock_slam.server.optimiser import Solution, solve
from flock_slam.server.server import Server

ROOM, LAP_S = Room(), 2 * np.pi / 0.4


def until(seconds):
    return np.arange(0.0, seconds, 0.3)


def with_copy(first_rad, end_rad, turn_rad):
    """The room, with one sector of its wall repeated `turn_rad` farther round."""
    room = deepcopy(ROOM)
    bearings = np.arctan2(room.points[:, 1], room.points[:, 0])
    source, target = (
        (bearings - first_rad - turn) % (2 * np.pi) < end_rad - first_rad for turn in (0, turn_rad)
    )
    room.points = np.vstack([room.points[~target], room.points[source] @ yaw_rotation(turn_rad).T])
    room.descriptors = np.vstack([room.descriptors[~target], room.descriptors[source]])
    return room


def test_two_agents_in_one_room_become_one_map_with_each_point_once():
    a, b = Circling(8.0, 1), Circling(8.0, 2, phase=2.0, radius=2.4)
    result = serve(
        Server(ServerSettings()), a.keyframes(ROOM, "a", until(8)), b.keyframes(ROOM, "b", until(8))
    )
    assert result.map_ids == [0] and len(result.merges) == 1
    assert team_error(result, a=a, b=b) < 0.02
    seen = {i for flight in (a, b) for t in until(8) for i in ROOM.seen_from(flight.pose(t))[0]}
    assert 0.8 * len(seen) < len(result.points) <= 1.02 * len(seen)


def test_agents_in_different_rooms_stay_apart():
    streams = (Circling(6.0, i).keyframes(Room(i), name, until(6)) for i, name in enumerate("ab"))
    assert serve(Server(ServerSettings()), *streams).map_ids == [0, 1]


@pytest.mark.parametrize(("count", "matches", "maps"), [(900, 3, 2), (2500, 3, 1), (2500, 4, 2)])
def test_two_certain_matches_merge_unless_the_user_asks_for_more(monkeypatch, count, matches, maps):
    room, server = Room(count=count), Server(ServerSettings(merge_matches=matches))
    monkeypatch.setattr("flock_slam.server.loop_closing.search._SOUGHT_AROUND", 0)
    serve(server, Circling(4.0, 1).keyframes(room, "a", until(4)), optimise=False)
    brief = Circling(2.0, 2, phase=0.5, radius=3.5).keyframes(room, "b", until(0.5))
    result = serve(server, brief, optimise=False)
    assert len(result.map_ids) == maps
    assert maps == 1 or f"merge_matches asks for {matches}" in str(result.near_misses[0])


def test_a_loop_that_has_drifted_is_closed():
    """Four blind seconds leave more drift than projection bridges, so recognition must."""
    flight, blind = Circling(LAP_S + 4), Room(count=0)
    times = until(LAP_S + 4)
    flight.imu.gyro[flight.imu.stamps_ns > ns(6.0), 2] += 0.005
    keyframes = list(
        flight.keyframes(lambda t: blind if 6 < t < 10 else ROOM, "a", times, yaw_drift=0.01)
    )
    server, unlucky = Server(ServerSettings()), Server(ServerSettings(rematch=False))
    result = serve(server, keyframes, optimise=False)
    assert (
        len(result.loops) == 1 and result.loops[0].stamp_ns - result.loops[0].other_stamp_ns > 10e9
    )
    assert team_error(serve(server), a=flight) < min(0.03, team_error(result, a=flight))

    serve(unlucky, keyframes, optimise=False)
    assert unlucky.result().loops and unlucky.next_job().edges
    unlucky.finish_job(Solution(None, "out of memory"))
    assert not unlucky.result().loops and not len(unlucky.save()["loops.keyframes"])


def test_a_place_that_looks_alike_in_part_does_not_merge():
    streams = (
        Circling(8.0, i, phase=phase, rate=0.05).keyframes(
            with_copy(-0.15, 0.55, np.pi), name, until(8)
        )
        for i, (name, phase) in enumerate((("a", 0.0), ("b", np.pi)))
    )
    result = serve(Server(ServerSettings()), *streams)
    assert result.map_ids == [0, 1] and "look alike" in result.near_misses[0].lack
    # With the rest of the wall bare, the same sector is enough.
    bare = with_copy(-0.15, 0.55, np.pi)
    kept = (np.arctan2(bare.points[:, 1], bare.points[:, 0]) + 0.15) % np.pi < 0.7
    bare.points, bare.descriptors = bare.points[kept], bare.descriptors[kept]
    streams = (
        Circling(8.0, i, phase=phase, rate=0.05).keyframes(bare, name, until(8))
        for i, (name, phase) in enumerate((("a", 0.0), ("b", np.pi)))
    )
    assert serve(Server(ServerSettings()), *streams).map_ids == [0]


def test_a_part_of_the_view_that_has_changed_is_no_veto():
    before, after = Room(count=1500), Room(count=1500)
    changed = (np.abs(after.points[:, 1:] - (0.9, 0.0)) < (1.3, 1.6)).all(axis=1)
    after.descriptors[changed] = Room(1, 1500).descriptors[changed]
    a, b = (Circling(4.0, seed, rate=0.05) for seed in (1, 2))
    result = serve(
        Server(ServerSettings()),
        a.keyframes(before, "a", until(4)),
        b.keyframes(after, "b", until(4)),
    )
    assert result.map_ids == [0] and team_error(result, a=a, b=b) < 0.03


def test_a_merge_that_the_pose_graph_refutes_is_undone():
    a, b = Circling(3.0, 1), Circling(3.0, 2, phase=0.2, radius=2.4)
    server = Server(ServerSettings())
    streams = a.keyframes(ROOM, "a", until(3)), b.keyframes(ROOM, "b", until(3))
    assert serve(server, *streams, optimise=False).map_ids == [0]
    job = server.next_job()
    matches = tuple(range(sum(edge.is_match for edge in job.edges)))
    server.finish_job(replace(solve(job), refuted=matches))
    result = server.result()
    assert result.map_ids == [0, 1] and not result.merges and "was undone" in server.warnings[0]


def test_false_matches_put_into_a_map_of_twelve_agents_are_refused():
    flights = {f"uav{i}": Circling(1.5, i, phase=np.pi * i / 6, rate=0.5) for i in range(12)}
    server, room = Server(ServerSettings()), Room(count=1200)
    streams = (flight.keyframes(room, name, until(1.5)) for name, flight in flights.items())
    before = serve(server, *streams, optimise=False)
    atlas, none = server._atlas, np.empty(0, np.int64)
    assert before.map_ids == [0]

    def matches(error):
        ends = zip(atlas.runs[8].keyframes[-3:], atlas.runs[2].keyframes[-3:], strict=True)
        frames = atlas.frames
        return [Match(a, b, inverse(frames(b)) @ error @ frames(a), none, none) for a, b in ends]

    assert not server._loop_closer.weigh(matches(transform(yaw_rotation(0.3), np.full(3, 1.0))))
    assert len(server.result().merges) == 11 and not server.warnings
    assert server._loop_closer.weigh(matches(transform(yaw_rotation(0.05), np.full(3, 0.2))))


def test_a_visitor_is_solved_with_the_saved_keyframes_fixed():
    a, b = Circling(5.0, 1), Circling(3.0, 2, phase=0.2, radius=2.4)
    server = Server(ServerSettings())
    serve(server, a.keyframes(ROOM, "a", until(5)))
    server.pin()
    serve(server, b.keyframes(ROOM, "b", until(3)), optimise=False)
    job = server.next_job()
    fixed, solution = job.problem.fixed, solve(job)
    moves = np.abs(solution.states.T_map_imu - job.problem.states.T_map_imu).max(axis=(1, 2))
    assert fixed > 5 and moves[:fixed].max() < 1e-6 and moves[fixed:].max() > 1e-4
    server.finish_job(solution)
    assert team_error(serve(server), a=a, b=b) < 0.03


def test_a_merge_at_an_exact_copy_is_undone_when_the_agents_truly_meet():
    room, server = with_copy(-0.7, 0.7, np.pi), Server(ServerSettings())
    a, b = Circling(12.0, 1, rate=0.3), Circling(12.0, 2, phase=np.pi, rate=-0.3)
    first, second = (list(f.keyframes(room, name, until(9))) for f, name in ((a, "a"), (b, "b")))
    assert team_error(serve(server, first[:8], second[:8]), a=a, b=b) > 1.0
    assert server.result().map_ids == [0]
    result = serve(server, first[8:], second[8:])
    assert result.map_ids == [0] and team_error(result, a=a, b=b) < 0.03
    assert any("was undone" in warning for warning in server.warnings)


@pytest.mark.parametrize(("pinned", "maps"), [(False, [0]), (True, [0, 1])])
def test_maps_that_missed_each_other_merge_at_the_last_unless_pinned(monkeypatch, pinned, maps):
    a, b = Circling(3.0, 1), Circling(3.0, 2, phase=0.2, radius=2.4)
    streams = a.keyframes(ROOM, "a", until(3)), b.keyframes(ROOM, "b", until(3))
    server = Server(ServerSettings())
    with monkeypatch.context() as in_flight:
        in_flight.setattr("flock_slam.server.loop_closing.loop_closer.lack_of", lambda *_: "more")
        assert serve(server, *streams).map_ids == [0, 1]
    if pinned:
        server.pin()
    result = serve(server)
    assert result.map_ids == maps
    assert (team_error(result, a=a, b=b) < 0.03) != pinned
