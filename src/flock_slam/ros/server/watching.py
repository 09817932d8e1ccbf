"""Gives the live page what the agents say of themselves, however far behind their keyframes are."""

from collections import defaultdict
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from math import isfinite
from threading import Event
from typing import Any

from diagnostic_msgs.msg import DiagnosticArray
from geometry_msgs.msg import TransformStamped
from rclpy.qos import QoSProfile, ReliabilityPolicy

from flock_slam.report.board import Board, Health
from flock_slam.ros import names
from flock_slam.ros.common.conversions import stamp_of
from flock_slam.ros.common.diagnostics import OK, WARN
from flock_slam.ros.common.loop import Loop

_DEPTH = 100
_IDLE_S = 0.2
_LONGEST_NAME = 64


@contextmanager
def watching_agents(node: Any, board: Board, map_frame: str) -> Iterator[None]:
    """In a thread of its own, since the server's may spend half a second on one image."""
    loop, ended = Loop(node, serving=False), Event()

    def listen() -> None:
        while not ended.is_set():
            loop.turn(_IDLE_S)

    _subscribe(loop, board, map_frame)
    with ThreadPoolExecutor(1, "watching") as pool:
        listening = pool.submit(listen)
        try:
            yield
        finally:
            ended.set()
        listening.result()


def _subscribe(loop: Loop, board: Board, map_frame: str) -> None:
    def hear_pose(message: Any, received_ns: int) -> None:
        map_id, at = (
            names.map_id_of(map_frame, message.header.frame_id),
            message.transform.translation,
        )
        if map_id is not None and isfinite(at.x + at.y + at.z):
            board.note_position(
                message.child_frame_id, map_id, stamp_of(message), (at.x, at.y, at.z)
            )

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

    # The next comes within a second, so a lost one is not worth the radio's time.
    lossy = QoSProfile(depth=_DEPTH, reliability=ReliabilityPolicy.BEST_EFFORT)
    loop.subscribe(DiagnosticArray, "/diagnostics", lossy, hear)
    loop.subscribe(TransformStamped, names.POSES_TOPIC, lossy, hear_pose)
