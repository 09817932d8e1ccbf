"""A replay's ranges: who measures which, and the result where the map stays on board."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from flock_slam.model.ranges import Radios, RangeResult, Ranges
from flock_slam.model.results import MappedTrajectory, MapResult
from flock_slam.model.samples import NS_PER_S

if TYPE_CHECKING:
    from flock_slam.replay.agent_driver import AgentDriver
    from flock_slam.replay.radio import Radio
    from flock_slam.replay.server_driver import ServerDriver

_STEP_NS, _PATIENCE_NS = NS_PER_S // 4, 120 * NS_PER_S


@dataclass(frozen=True)
class Ranging:
    """The team's ranges, on the recordings' clock. A `thin` link carries them and poses alone."""

    ranges: Ranges
    radios: Radios
    thin: bool = False

    def equip(self, drivers: Sequence["AgentDriver"], on_board: bool) -> None:
        for driver in drivers:
            ranges = self.sent_by(driver.name, [] if on_board else [each.name for each in drivers])
            driver.ranges = ranges[ranges.stamps_ns >= driver.first_stamp_ns]
            if on_board:
                from flock_slam.runtime.on_board import OnBoard

                driver.on_board = OnBoard(self.radios, driver.refusals.add)

    def sent_by(self, agent: str, team: Sequence[str] = ()) -> Ranges:
        """Those whose first radio that rides on `agent`, or on any of `team`, is that agent's."""
        tags, ranges = self.radios.tags_of([agent, *team]), self.ranges
        own = [name for name, tag in tags.items() if tag.agent == agent]
        first = np.where(np.isin(ranges.tags, list(tags)), ranges.tags, ranges.others)
        return ranges[np.isin(first, own)]


def concluded_thinly(
    result: MapResult,
    drivers: Sequence["AgentDriver"],
    server_driver: "ServerDriver | None",
    radio: "Radio",
    now_ns: int,
) -> MapResult:
    """The result of agents that kept their maps on board."""
    if server_driver is None:
        return _with_what_stayed(_fused_on_board(drivers), drivers)
    _hand_back(drivers, server_driver, radio, now_ns)
    return _with_what_stayed(result, drivers)


def _hand_back(
    drivers: Sequence["AgentDriver"], server_driver: "ServerDriver", radio: "Radio", now_ns: int
) -> None:
    """Keep thin links up until every agent holds the last correction."""

    def lacks(driver: "AgentDriver") -> bool:
        held, station = driver.agent.ranging.version_of, server_driver.store.server.station
        return any(held(key) != station.version_of((driver.name, key)) for key in driver.logs)

    end_ns = now_ns + _PATIENCE_NS
    while (waiting := [driver for driver in drivers if lacks(driver)]) and now_ns < end_ns:
        now_ns += _STEP_NS
        for driver in waiting:
            for packet in driver.send(now_ns):
                radio.send(None, packet, now_ns)
        for name, packet in server_driver.exchange(radio.arrivals(None, now_ns), now_ns):
            radio.send(name, packet, now_ns)
        for driver in waiting:
            for packet in radio.arrivals(driver.name, now_ns):
                driver.receive(packet, now_ns)


def _fused_on_board(drivers: Sequence["AgentDriver"]) -> MapResult:
    """Each robot's own last fusion. Those in the frame of surveyed anchors share a map."""
    runs: list[MappedTrajectory] = []
    fits: list[RangeResult] = []
    surveyed: int | None = None
    for driver in drivers:
        assert driver.on_board is not None
        station, first = driver.on_board.station, len(runs)
        driver.on_board.conclude([driver.agent], driver.agent.receive)
        map_ids = {}
        for run in station.trajectories():
            map_ids[run.map_id] = first + run.map_id
            if station.is_surveyed((run.agent, run.run_id)):
                surveyed = map_ids[run.map_id] = (
                    first + run.map_id if surveyed is None else surveyed
                )
            runs.append(replace(run, map_id=map_ids[run.map_id]))
        if (fit := station.fit) is not None:
            anchors = {n: (map_ids[m], p) for n, (m, p) in fit.anchors.items() if m in map_ids}
            fits.append(replace(fit, anchors=anchors))
    ranges = RangeResult(
        tuple(link for fit in fits for link in fit.links),
        {name: place for fit in reversed(fits) for name, place in fit.anchors.items()},
        tuple(dict.fromkeys(line for fit in fits for line in fit.doubts)),
    )
    return MapResult(tuple(runs), np.empty((0, 3)), np.empty(0, np.uint32), (), (), ranges)


def _with_what_stayed(result: MapResult, drivers: Sequence["AgentDriver"]) -> MapResult:
    """With the pose of every frame and the map's points, as each agent has corrected them."""
    by_name, runs = {driver.name: driver for driver in drivers}, []
    points, map_ids = [result.points], [result.point_map_ids]
    for run in result.trajectories:
        if (driver := by_name.get(run.agent)) and run.run_id in driver.logs:
            link = driver.agent.ranging
            run = replace(
                run, frames=link.corrected(run.run_id, driver.logs[run.run_id].odometry())
            )
            points.append(link.points(run.run_id))
            map_ids.append(np.full(len(points[-1]), run.map_id))
        runs.append(run)
    return replace(
        result,
        trajectories=tuple(runs),
        points=np.concatenate(points),
        point_map_ids=np.concatenate(map_ids),
    )
