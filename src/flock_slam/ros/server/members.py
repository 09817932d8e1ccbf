"""The agents that the server's node has heard, and its end of the link to each."""

import time
from dataclasses import dataclass, field
from typing import Any

from flock_slam.model.messages import Feedback
from flock_slam.model.range_messages import Correction
from flock_slam.model.wire import size_of
from flock_slam.ros import names
from flock_slam.ros.common.diagnostics import OK, STALE, Finding, Meter
from flock_slam.ros.common.link import ros_type, to_ros
from flock_slam.ros.common.outlet import Outlet

_GONE_S = 5.0  # of silence, after which an agent has left


@dataclass
class Member:
    node: Any
    name: str
    heard_s: float = 0.0
    present: bool = False
    metric_odometry: bool = False  # by its newest keyframe
    bytes_up: Meter = field(default_factory=Meter)
    bytes_down: Meter = field(default_factory=Meter)

    def __post_init__(self) -> None:
        self._feedback = Outlet(self.node, ros_type(Feedback), names.feedback_topic(self.name), 10)
        self._corrections: Outlet | None = None

    def hear(self, size: int) -> None:
        if not self.present:
            self.node.get_logger().info(f"{self.name} has joined")
        self.heard_s, self.present = time.monotonic(), True
        self.bytes_up.add(size)

    def note_silence(self, listened_s: float) -> None:
        if self.present and listened_s - self.heard_s > _GONE_S:
            self.present = False
            self.node.get_logger().info(f"{self.name} has left; its part of the map stays")

    def expect_corrections(self) -> None:
        if self._corrections is None:
            topic = names.correction_topic(self.name)
            self._corrections = Outlet(self.node, ros_type(Correction), topic, 50)

    def send(self, answer: Feedback | Correction) -> None:
        feedback = self._feedback if self.present else None
        if (outlet := feedback if isinstance(answer, Feedback) else self._corrections) is not None:
            outlet.publish(to_ros(answer))
            self.bytes_down.add(size_of(answer))

    def finding(self, map_id: int | None, up_kB_s: float) -> Finding:
        values = {
            "map": "none" if map_id is None else map_id,
            "silent_s": time.monotonic() - self.heard_s,
            "up_kB_s": up_kB_s,
            "down_kB_s": self.bytes_down.rate() / 1e3,
        }
        level, state = (OK, "connected") if self.present else (STALE, "left")
        return Finding(f"agent {self.name}", level, state, values)
