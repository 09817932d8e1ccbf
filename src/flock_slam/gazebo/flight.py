"""The missions, flown by the truth in lockstep with Gazebo, and recorded.

Gazebo advances one control period at a time, so a slow or busy machine flies the same flight.
"""

import shutil
from collections.abc import Callable
from itertools import pairwise
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import yaml

from flock_slam.gazebo.firefly import Topics
from flock_slam.gazebo.installation import GazeboError, Installation
from flock_slam.gazebo.recorder import Recorder
from flock_slam.gazebo.scenario import GazeboScenario, VehiclePlan
from flock_slam.gazebo.server import Server, paused_server
from flock_slam.gazebo.steering import Steering, has_arrived, has_passed
from flock_slam.gazebo.transport import Answer, Odometry
from flock_slam.gazebo.world import STEP_NS, WORLD_NAME, write_world
from flock_slam.geometry.arrays import Array
from flock_slam.model.samples import NS_PER_S
from flock_slam.report.provenance import RECEIPT
from flock_slam.sim.writing import check_replaceable

_PERIOD_NS = 20_000_000
_REST_S = 1.5  # on the floor, so that the odometry starts at rest
_DRAIN_S = 0.5  # an image comes when the next is due, at the latest
_SLACK, _SLACK_S = 2.0, 15.0  # a mission that takes this much longer than planned is stuck
_UPSET = 0.5  # the cosine of a tilt that the controller never commands


def expected_seconds(scenario: GazeboScenario) -> float:
    """About how long the longest mission takes."""
    return max(_planned_s(scenario, plan) for plan in scenario.missions.values())


def _planned_s(scenario: GazeboScenario, plan: VehiclePlan) -> float:
    route = scenario.route(plan)
    corners = [plan.T_world_start[:3, 3], *(each.position for each in route)]
    legs_m = [float(np.linalg.norm(b - a)) for a, b in pairwise(corners)]
    return _REST_S + 3.0 + sum(m / each.speed_m_s for m, each in zip(legs_m, route, strict=True))


def record_flights(
    gazebo: Installation,
    scenario: GazeboScenario,
    out: Path,
    duration_s: float | None = None,
    threads: int = 1,
    on_time: Callable[[float], object] = lambda seconds: None,
) -> dict[str, int]:
    """Write `out`/NAME for each vehicle, and return their numbers of images.

    An earlier simulation there is replaced only once this one is whole.
    """
    missions = scenario.missions
    check_replaceable(out, missions)
    out.mkdir(parents=True, exist_ok=True)
    with TemporaryDirectory(prefix=".gazebo-", dir=out) as temporary:
        draft = Path(temporary).absolute()
        recorders = {name: Recorder(name, scenario.rig, draft / name) for name in missions}
        pilots = [_Pilot(name, scenario, plan) for name, plan in missions.items()]
        unlimited = scenario.model_copy(update={"real_time_factor": 0.0})
        with paused_server(gazebo, write_world(unlimited, draft, threads)) as server:
            _Lockstep(server, pilots, list(recorders.values())).fly(duration_s, on_time)
        plan = yaml.safe_dump(scenario.model_dump(mode="json", exclude_unset=True), sort_keys=False)
        for recorder in recorders.values():
            recorder.write()
        for name in missions:
            (out / name).mkdir(exist_ok=True)
            note = f"# Vehicle {name} of this scenario, flown and rendered by Gazebo.\n"
            (out / name / RECEIPT).write_text(note + plan, encoding="utf-8")
            shutil.rmtree(out / name / "mav0", ignore_errors=True)
            (draft / name / "mav0").rename(out / name / "mav0")
    return {name: recorder.images for name, recorder in recorders.items()}


class _Pilot:
    """Steers one vehicle by its true pose."""

    def __init__(self, name: str, scenario: GazeboScenario, plan: VehiclePlan) -> None:
        self.topics, self.arrived = Topics(name), False
        self._route, self._steering = scenario.route(plan), Steering()
        self._limit_s = _SLACK * _planned_s(scenario, plan) + _SLACK_S

    def command(self, truth: Odometry, elapsed_s: float) -> Array:
        T_world_body = truth.transform()
        while has_passed(T_world_body[:3, 3], self._route):
            del self._route[0]
        self.arrived |= len(self._route) == 1 and has_arrived(T_world_body, self._route[0])
        if T_world_body[2, 2] < _UPSET or (elapsed_s > self._limit_s and not self.arrived):
            x, y, z = truth.pose[:3]
            raise GazeboError(
                f"{self.topics.name} crashed or is stuck at ({x:.1f}, {y:.1f}, {z:.1f}) after "
                f"{elapsed_s:.0f} s; keep the routes apart, or lower the speed"
            )
        return self._steering.command(truth.stamp_ns, T_world_body, self._route)


class _Lockstep:
    def __init__(self, server: Server, pilots: list[_Pilot], recorders: list[Recorder]) -> None:
        self._server, self._transport = server, server.transport
        self._pilots, self._recorders = pilots, recorders
        self._owners = {topic: each for each in recorders for topic in each.topics}
        self._newest: dict[str, Any] = {}
        self._now_ns, self._ready = 0, False

    def fly(self, duration_s: float | None, on_time: Callable[[float], object]) -> None:
        self._connect()
        first_ns = self._now_ns
        for recorder in self._recorders:
            recorder.begin(first_ns)
        while not all(pilot.arrived for pilot in self._pilots):
            elapsed_s = (self._now_ns - first_ns) / NS_PER_S
            if duration_s is not None and elapsed_s >= duration_s:
                break
            for pilot in self._pilots if elapsed_s >= _REST_S else ():
                twist = pilot.command(self._newest[pilot.topics.body_truth], elapsed_s)
                self._transport.twist(pilot.topics.twist, twist.tolist())
            self._advance()
            on_time(elapsed_s)
        for recorder in self._recorders:
            recorder.end(self._now_ns)
        for _ in range(round(_DRAIN_S * NS_PER_S / _PERIOD_NS)):
            self._advance()

    def _connect(self) -> None:
        """Step on the floor until every topic has come. The renderer starts in its own time."""
        kinds = {topic: each.topics[topic] for topic, each in self._owners.items()}
        for pilot in self._pilots:
            self._transport.advertise(pilot.topics.twist)
            kinds[pilot.topics.body_truth] = "Odometry"
        for topic, kind in kinds.items():
            self._transport.subscribe(topic, kind)
        self._server.wait(
            "an answer", lambda: self._ready, self._take, lambda: self._transport.greet(WORLD_NAME)
        )
        self._server.wait(
            "images", lambda: kinds.keys() <= self._newest.keys(), self._take, self._step
        )
        self._advance()

    def _step(self) -> None:
        self._now_ns += _PERIOD_NS
        self._transport.step(WORLD_NAME, _PERIOD_NS // STEP_NS)

    def _advance(self) -> None:
        """One period on. Its last true pose is under half a period old."""
        self._step()
        topics, due_ns = [p.topics.body_truth for p in self._pilots], self._now_ns - _PERIOD_NS // 2
        self._server.wait(
            "the next step",
            lambda: all(self._newest[topic].stamp_ns > due_ns for topic in topics),
            self._take,
        )

    def _take(self, topic: str, message: Any) -> None:
        if isinstance(message, Answer):
            self._ready |= message.ready
            return
        self._newest[topic] = message
        if topic in self._owners:
            self._owners[topic].add(topic, message)
