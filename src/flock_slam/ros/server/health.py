"""Gives the live page what the agents say of themselves: the link's messages do not carry that."""

from collections import defaultdict
from typing import Any

from diagnostic_msgs.msg import DiagnosticArray
from rclpy.qos import QoSProfile, ReliabilityPolicy

from flock_slam.report.board import Board, Health
from flock_slam.ros.common.diagnostics import OK, WARN
from flock_slam.ros.common.loop import Loop

_DEPTH = 100
_LONGEST_NAME = 64


def follow_diagnostics(loop: Loop, board: Board) -> None:
    def hear(message: Any, received_ns: int) -> None:
        reports: dict[str, dict[str, Health]] = defaultdict(dict)
        for status in message.status:
            owner, _, part = status.name.partition(": ")
            if owner == status.hardware_id != "server" and len(owner) <= _LONGEST_NAME:
                level = {OK: "ok", WARN: "warn"}.get(status.level, "error")
                values = {pair.key: pair.value for pair in status.values}
                reports[owner][part] = Health(level, status.message, values)
        for name, health in reports.items():
            board.note_health(name, health)

    # The next report comes in a second, so a lost one is not worth the radio's time.
    lossy = QoSProfile(depth=_DEPTH, reliability=ReliabilityPolicy.BEST_EFFORT)
    loop.subscribe(DiagnosticArray, "/diagnostics", lossy, hear)
