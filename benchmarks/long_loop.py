"""One agent round a ring so long that its map gets thousands of keyframes. There are no images:
points are projected, with noise, as in the tests."""

import sys
import time
from collections import Counter
from dataclasses import dataclass
from pathlib import Path

import numpy as np

sys.path.insert(0, str(Path(__file__).parents[1] / "test"))

from station import Station
from streams import Stream
from synthetic import EPOCH_NS, Circling, Room

from flock_slam.model.messages import Keyframe
from flock_slam.model.samples import NS_PER_S
from flock_slam.model.settings import ServerSettings
from flock_slam.model.wire import encode
from flock_slam.ros.server.optimising import Optimiser
from flock_slam.runtime.pool import Pool
from flock_slam.server.server import Server

_STEP_S, _SPEED_M_S, _POINTS_A_METRE = 0.3, 1.0, 30
_LIVE_S = (20.0, 25.0)  # flown in real time, before and after the loop's end
_PROBE = 200  # keyframes over which a cost is taken
_PER_KEYFRAME = ("association", "local BA", "places", "culling", "feedback")


@dataclass(frozen=True)
class LongLoop:
    """`keyframe_ms` is the main thread's CPU at a tenth of the way, and at the end of it."""

    keyframes: int
    keyframe_ms: tuple[float, float]
    correction_m: float | None
    correction_s: float | None  # from the keyframe that closed the loop to the corrected feedback
    pause_s: float  # the longest that the main thread went without a look for feedback


class _Wall(Room):
    """A ring of points some 5 m outside the path. Only those near it are projected."""

    def __init__(self, radius_m: float) -> None:
        super().__init__(count=round(_POINTS_A_METRE * 2 * np.pi * radius_m))
        outward = self.points[:, :2] / np.linalg.norm(self.points[:, :2], axis=1, keepdims=True)
        self.points[:, :2] += (radius_m - 2.0) * outward

    def seen_from(self, T_world_imu):
        near = np.flatnonzero(np.abs(self.points - T_world_imu[:3, 3]).max(axis=1) < 12.0)
        part = Room(count=0)
        part.points = self.points[near]
        rows, pixels = part.seen_from(T_world_imu)
        return near[rows], pixels


def fly_long_loop(keyframes: int) -> LongLoop:
    lap_s = keyframes * _STEP_S + _LIVE_S[0]
    radius_m, end_s = lap_s * _SPEED_M_S / (2 * np.pi), lap_s + _LIVE_S[1]
    flight = Circling(end_s, rate=2 * np.pi / lap_s, radius=radius_m)
    sent = list(flight.keyframes(_Wall(radius_m), "a", np.arange(0.0, end_s, _STEP_S)))
    with Station(ServerSettings(cull=False)) as station:
        watch, costs_ms, done = station.server_driver.watch, [], 0
        for end in (keyframes // 10 + _PROBE // 2, keyframes):
            station.fly([_stream(sent[done : end - _PROBE])])
            before = Counter(watch.seconds)
            station.fly([_stream(sent[end - _PROBE : end])])
            spent, done = Counter(watch.seconds) - before, end
            costs_ms.append(1000 * sum(spent[stage] for stage in _PER_KEYFRAME) / _PROBE)
        station.server_driver.exchange([], station.now_ns + 1000 * NS_PER_S)  # the jobs land
        live = _live(station.server_driver.store.server, sent[keyframes:])
    return LongLoop(keyframes, (costs_ms[0], costs_ms[1]), *live)


def _stream(sent: list[Keyframe]) -> Stream:
    first_ns = sent[0].stamp_ns - round(_STEP_S * NS_PER_S) if sent else EPOCH_NS
    return Stream("a", tuple((each.stamp_ns - first_ns, encode(each)) for each in sent), None)


def _live(server: Server, sent: list[Keyframe]) -> tuple[float | None, float | None, float]:
    """As the server's node turns, with an optimisation asked for as the flight goes on.

    The correction is the largest step of the agent's place in the map, from feedback to feedback.
    """
    optimiser, waiting = Optimiser(server, print, Pool(live=True)), sent[::-1]
    found_s, before, steps, pause_s = None, None, [], 0.0
    began_s = looked_s = time.monotonic()
    try:
        while waiting:
            due_s = began_s + (len(sent) - len(waiting)) * _STEP_S
            if time.monotonic() >= due_s:
                server.receive(newest := waiting.pop())
                if len(sent) - len(waiting) == round(0.5 * _LIVE_S[0] / _STEP_S):
                    server.request_optimisation()
                if found_s is None and server.loops:
                    found_s = due_s
            optimiser.poll()
            for each in server.feedback(time.monotonic_ns()):
                if before is not None and found_s is not None:
                    moved = (each.map_from_odom - before) @ newest.odom_from_imu[:, 3]
                    steps.append((float(np.linalg.norm(moved)), time.monotonic() - found_s))
                before = each.map_from_odom
            pause_s, looked_s = max(pause_s, time.monotonic() - looked_s), time.monotonic()
            time.sleep(0.0 if optimiser.has_work else 0.005)
    finally:
        optimiser.close()
    return *max(steps, default=(None, None)), pause_s
