"""The topic `odometry_status`, on which a controller learns whether to rely on `odometry`."""

from typing import Any

from diagnostic_msgs.msg import DiagnosticStatus, KeyValue
from rclpy.qos import DurabilityPolicy, QoSProfile

from flock_slam.model.status import OdometryStatus
from flock_slam.ros.agent.flight import Flight
from flock_slam.ros.common.diagnostics import ERROR, OK, STALE, WARN
from flock_slam.ros.common.outlet import Outlet

_LEVELS = {"starting": STALE, "tracking": OK, "coasting": WARN, "lost": ERROR}


class StatusTopic:
    """Latched, and published at each change."""

    def __init__(self, node: Any, name: str, flight: Flight) -> None:
        latched = QoSProfile(depth=1, durability=DurabilityPolicy.TRANSIENT_LOCAL)
        self._outlet = Outlet(node, DiagnosticStatus, "odometry_status", latched)
        self._name, self._flight = name, flight
        self._published: OdometryStatus | None = None

    def update(self) -> bool:
        """Whether it has changed."""
        if (status := self._flight.status) == self._published:
            return False
        self._published = status
        message = DiagnosticStatus(level=_LEVELS[status.state], message=status.state)
        message.name, message.hardware_id = f"{self._name}: odometry", self._name
        message.values = [
            KeyValue(key=key, value=str(getattr(status, key)))
            for key in ("restarts", "failed_updates", "lacking")
        ]
        if (rig := self._flight.rig) is not None:
            message.values.append(KeyValue(key="metric", value=str(self._flight.metric)))
            message.values.append(KeyValue(key="gravity_aligned", value=str(rig.has_imu)))
        self._outlet.publish(message)
        return True
