"""A node's health, on /diagnostics and in its log."""

import time
from collections import deque
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from diagnostic_msgs.msg import DiagnosticArray, DiagnosticStatus, KeyValue

from flock_slam.ros.common.outlet import Outlet

OK, WARN, ERROR, STALE = (
    DiagnosticStatus.OK,
    DiagnosticStatus.WARN,
    DiagnosticStatus.ERROR,
    DiagnosticStatus.STALE,
)
PERIOD_S = 1.0
WINDOW_S = 5.0  # rates and latencies are of this much of the past
_REPEAT_S = 10.0  # between log lines about one lasting problem


class Meter:
    """A running total, and how fast it has lately grown."""

    def __init__(self) -> None:
        self.total = 0
        self._readings = deque([(time.monotonic(), 0)])

    def add(self, amount: int = 1) -> None:
        self.total += amount

    def rate(self) -> float:
        """Growth a second, going by the earlier calls of the last `WINDOW_S`."""
        now_s = time.monotonic()
        while len(self._readings) > 1 and now_s - self._readings[0][0] > WINDOW_S:
            self._readings.popleft()
        then_s, total_then = self._readings[0]
        self._readings.append((now_s, self.total))
        return (self.total - total_then) / max(now_s - then_s, 1e-9)


@dataclass(frozen=True)
class Finding:
    """The state of one part of a node."""

    part: str
    level: bytes
    message: str
    values: Mapping[str, object] = field(default_factory=dict)
    logged: bool = True  # if it is a problem; False where another finding gives the cause


class Diagnostics:
    """Publishes findings, and logs those that are problems without flooding the log."""

    def __init__(self, node: Any, owner: str) -> None:
        self._node, self._owner = node, owner
        self._publisher = Outlet(node, DiagnosticArray, "/diagnostics", 10)
        self._logged_s: dict[str, float] = {}

    def publish(self, findings: Sequence[Finding]) -> None:
        message = DiagnosticArray(status=[self._status(finding) for finding in findings])
        message.header.stamp = self._node.get_clock().now().to_msg()
        self._publisher.publish(message)
        for finding in findings:
            if finding.logged and finding.level in (WARN, ERROR):
                self.warn(finding.part, finding.message)

    def warn(self, subject: str, text: str) -> None:
        """Log `text`, unless `subject` has just been warned of."""
        now_s = time.monotonic()
        if now_s - self._logged_s.get(subject, -_REPEAT_S) >= _REPEAT_S:
            self._logged_s[subject] = now_s
            self._node.get_logger().warning(text)

    def _status(self, finding: Finding) -> Any:
        return DiagnosticStatus(
            level=finding.level,
            name=f"{self._owner}: {finding.part}",
            message=finding.message,
            hardware_id=self._owner,
            values=[
                KeyValue(key=key, value=f"{value:.1f}" if isinstance(value, float) else str(value))
                for key, value in finding.values.items()
            ],
        )
