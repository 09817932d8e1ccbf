from copy import deepcopy

import numpy as np
import pytest
from synthetic import Circling, Room, serve, team_error

from flock_slam.geometry.lie import yaw_rotation
from flock_slam.model.settings import ServerSettings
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


@pytest.mark.parametrize(("count", "maps"), [(900, 2), (2500, 1)])
def test_an_overlap_too_short_for_n_matches_merges_only_if_certain(count, maps):
    room, server = Room(count=count), Server(ServerSettings(merge_matches=6, merge_spacing=3))
    serve(server, Circling(4.0, 1).keyframes(room, "a", until(4)), optimise=False)
    brief = Circling(2.0, 2, phase=0.5, radius=3.5).keyframes(room, "b", until(1.4))
    assert len(serve(server, brief, optimise=False).map_ids) == maps


def test_a_loop_that_has_drifted_is_closed():
    """Four blind seconds leave more drift than projection bridges, so recognition must."""
    flight, blind = Circling(LAP_S + 4), Room(count=0)
    times = until(LAP_S + 4)
    keyframes = list(
        flight.keyframes(lambda t: blind if 6 < t < 10 else ROOM, "a", times, yaw_drift=0.01)
    )
    server = Server(ServerSettings())
    result = serve(server, keyframes, optimise=False)
    assert (
        len(result.loops) == 1 and result.loops[0].stamp_ns - result.loops[0].other_stamp_ns > 10e9
    )
    assert team_error(serve(server), a=flight) < min(0.03, team_error(result, a=flight))


def test_a_place_that_looks_alike_in_part_does_not_merge():
    streams = (
        Circling(8.0, i, phase=phase, rate=0.05).keyframes(
            with_copy(-0.15, 0.55, np.pi), name, until(8)
        )
        for i, (name, phase) in enumerate((("a", 0.0), ("b", np.pi)))
    )
    assert serve(Server(ServerSettings()), *streams).map_ids == [0, 1]
    # With the rest of the wall bare, the same sector is enough.
    bare = with_copy(-0.15, 0.55, np.pi)
    kept = (np.arctan2(bare.points[:, 1], bare.points[:, 0]) + 0.15) % np.pi < 0.7
    bare.points, bare.descriptors = bare.points[kept], bare.descriptors[kept]
    streams = (
        Circling(8.0, i, phase=phase, rate=0.05).keyframes(bare, name, until(8))
        for i, (name, phase) in enumerate((("a", 0.0), ("b", np.pi)))
    )
    assert serve(Server(ServerSettings()), *streams).map_ids == [0]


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
        in_flight.setattr("flock_slam.server.fusion.convincing", lambda *_: False)
        assert serve(server, *streams).map_ids == [0, 1]
    if pinned:
        server.pin()
    result = serve(server)
    assert result.map_ids == maps
    assert (team_error(result, a=a, b=b) < 0.03) != pinned
