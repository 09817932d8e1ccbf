import numpy as np
from synthetic import Circling, Room, serve, team_error

from flock_slam.model.settings import ServerSettings
from flock_slam.server.server import Server

ROOM = Room()


def test_a_young_map_keeps_the_bends_of_agents_that_fly_together():
    flights = {name: Circling(9.0, seed, phase=0.1 * seed) for seed, name in enumerate("ab")}
    streams = (each.keyframes(ROOM, name, np.arange(0, 9, 0.3)) for name, each in flights.items())
    result = serve(Server(ServerSettings()), *streams)
    assert result.map_ids == [0]
    assert sum(len(each.culled) for each in result.trajectories) <= 3


def test_culling_joins_imu_intervals_and_costs_no_accuracy(monkeypatch):
    monkeypatch.setattr(
        "flock_slam.server.mapping.culling._SETTLED_KEYFRAMES", 20
    )  # a shorter flight
    monkeypatch.setattr("flock_slam.server.mapping.culling._MOST_SHARP_BENDS", (4, 16))
    flight = Circling(24.0, rate=0.8)
    keyframes = list(flight.keyframes(ROOM, "a", np.arange(0, 24, 0.3)))
    server = Server(ServerSettings())
    whole, thinned = serve(Server(ServerSettings(cull=False)), keyframes), serve(server, keyframes)
    path = thinned.trajectories[0]
    assert len(whole.trajectories[0].culled) == 0 and len(path.culled) > 0.25 * len(keyframes)
    assert len(path.frames) == len(whole.trajectories[0].frames)
    assert team_error(thinned, a=flight) < team_error(whole, a=flight) + 0.005
    server.request_optimisation()
    seconds = [link.steps[:, 0].sum() for link in server.next_job().problem.links]
    assert np.allclose(seconds, np.diff(path.keyframes.stamps_ns) / 1e9) and max(seconds) <= 2.0


def test_hovering_stops_adding_keyframes_and_points():
    flight, server = Circling(75.0, rate=0.0), Server(ServerSettings())
    keyframes = list(flight.keyframes(ROOM, "a", np.arange(0, 75, 0.5)))
    early, late = serve(server, keyframes[:100], optimise=False), serve(server, keyframes[100:])
    assert len(late.trajectories[0].keyframes) <= len(early.trajectories[0].keyframes) + 5
    assert len(late.points) <= 1.05 * len(early.points)
    assert team_error(late, a=flight) < 0.02
    assert len(server._atlas.features) <= 1.5 * len(server.save()["features.xy"])


def test_a_budget_is_kept_and_every_frame_still_has_its_pose():
    flight = Circling(18.0)
    keyframes = list(flight.keyframes(ROOM, "a", np.arange(0, 18, 0.3)))
    result = serve(Server(ServerSettings(keyframe_budget=30)), keyframes)
    assert len(result.trajectories[0].keyframes) == 30
    assert len(result.trajectories[0].frames) == 2 * len(keyframes) - 1
    assert team_error(result, a=flight) < 0.03


def test_a_few_sharp_bends_outlive_the_keyframes_around_them(monkeypatch):
    keyframes = list(Circling(20.0, rate=0.0).keyframes(ROOM, "a", np.arange(0, 20, 0.5)))
    monkeypatch.setattr("flock_slam.server.mapping.culling._TWINS", 1)
    kept = []
    for most in (0, 6):
        monkeypatch.setattr("flock_slam.server.mapping.culling._MOST_SHARP_BENDS", (most, 160))
        result = serve(Server(ServerSettings()), keyframes, optimise=False)
        kept.append(len(result.trajectories[0].keyframes))
    assert kept[0] < kept[1] <= kept[0] + 6


def test_a_visitor_that_only_localises_keeps_its_newest_keyframes_and_all_poses(monkeypatch):
    monkeypatch.setattr("flock_slam.server.mapping.culling._VISITOR_KEYFRAMES", 12)
    a, b = Circling(12.0, 1), Circling(12.0, 2, radius=2.4)
    times = np.arange(0.0, 12.0, 0.3)
    server = Server(ServerSettings())
    serve(server, a.keyframes(ROOM, "a", times))
    server.pin()
    visitor = (result := serve(server, b.keyframes(ROOM, "b", times))).trajectories[1]
    assert len(visitor.keyframes) < 20 and len(visitor.frames) == 79
    assert team_error(result, a=a, b=b) < 0.03
