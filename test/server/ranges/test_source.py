import numpy as np
import pytest
from ranged import CLEAN, CORNERS
from synthetic import EPOCH_NS, Circling, Room, ns, serve, team_error

from flock_slam.agent.link.ranges import RangeLink
from flock_slam.model.ranges import Radios, Ranges
from flock_slam.model.samples import Trajectory
from flock_slam.model.settings import ServerSettings
from flock_slam.server.optimiser import solve
from flock_slam.server.server import Server
from flock_slam.sim.ranges import simulate_ranges
from flock_slam.store.map_store import MapStore

TIMES = np.arange(0.0, 7.0, 0.3)


def reports(flights, radios):
    t, link = np.arange(0.0, TIMES[-1], 0.05), RangeLink(next(iter(flights)))
    stamps_ns = np.array(list(map(ns, t)))
    paths = {name: Trajectory(stamps_ns, flight.pose(t)) for name, flight in flights.items()}
    link.add(simulate_ranges(paths, radios, CLEAN))
    return link.everything(0)


def flown(server, flights, radios):
    """Each flight in a room of its own, so that no view is shared."""
    for report in reports(flights, radios):
        server.receive(report)
    streams = (
        f.keyframes(Room(seed), name, TIMES) for seed, (name, f) in enumerate(flights.items())
    )
    serve(server, *streams, optimise=False)
    server.request_optimisation()
    while job := server.next_job():
        server.finish_job(solve(job))
    return server.result()


def test_maps_that_share_no_view_merge_by_ranges_in_the_anchors_frame():
    flights = {"a": Circling(7.0), "b": Circling(7.0, 1, phase=2.5, rate=-0.55, radius=1.2)}
    server = Server(ServerSettings(), radios=Radios(CORNERS))
    result = flown(server, flights, Radios(CORNERS))
    assert result.map_ids == [0] and len(result.merges) == 1 and not server.warnings
    assert team_error(result, **flights) < 0.03
    for run in result.trajectories:
        true = flights[run.agent].pose((run.frames.stamps_ns - EPOCH_NS) / 1e9)
        assert np.abs(run.frames.positions - true[:, :3, 3]).max() < 0.08
    assert len(result.ranges.links) == 9
    assert server.feedback(0)[1].map_id == 0

    again = Server(ServerSettings())
    again.restore(server.save())
    kept, told = again.station.ledger.ranges, server.station.ledger.ranges
    assert len(kept) > 500 and all(map(np.array_equal, vars(kept).values(), vars(told).values()))


def test_maps_stay_apart_while_ranges_leave_their_places_open():
    flights = {"a": Circling(7.0), "b": Circling(7.0, 1, phase=2.5)}  # they keep their distance
    server = Server(ServerSettings())
    result = flown(server, flights, Radios({"ghost": np.ones(3)}))
    assert result.map_ids == [0, 1] and " b " in result.ranges.doubts[0]
    assert "unknown tag ghost" in server.warnings[0]


@pytest.mark.parametrize("checkpoint", [False, True])
def test_acknowledged_ranges_outlive_the_server(tmp_path, checkpoint):
    store, link = MapStore(ServerSettings(), file=tmp_path / "map.flock"), RangeLink("a")
    link.add(Ranges.between("a", "mast", [5, 6], [2.5, 3.5]))
    for report in 2 * link.everything(0):
        store.server.receive(report)
    link.receive(*store.server.corrections())
    assert not link.unacknowledged
    if checkpoint:
        store.checkpoint()
    store.close()
    store = MapStore(ServerSettings(), file=tmp_path / "map.flock")
    assert store.server.station.ledger.ranges.metres.tolist() == [2.5, 3.5]
    store.close()
