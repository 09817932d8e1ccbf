"""The topic `odometry_status`, on which a controller learns whether to rely on `odometry`."""

from dataclasses import replace
from typing import Any

from diagnostic_msgs.msg import DiagnosticStatus, KeyValue
from rclpy.qos import DurabilityPolicy, QoSProfile

from flock_slam.model.samples import NS_PER_S
from flock_slam.model.status import OdometryStatus
from flock_slam.ros.agent.flight import COAST_NS, Flight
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

    def update(self) -> None:
        if (status := self._status()) == self._published:
            return
        self._published = status
        message = DiagnosticStatus(level=_LEVELS[status.state], message=status.state)
        message.name, message.hardware_id = f"{self._name}: odometry", self._name
        message.values = [
            KeyValue(key=key, value=str(getattr(status, key)))
            for key in ("restarts", "failed_updates", "lacking")
        ]
        self._outlet.publish(message)

    def _status(self) -> OdometryStatus:
        run = self._flight.run
        if run is None or run.frame_ns is None:
            return OdometryStatus("starting", lacking="images, IMU samples and a calibration")
        waited_ns = self._flight.newest_ns.get("imu", 0) - run.frame_ns
        if run.newest is not None and waited_ns > COAST_NS:
            return replace(run.agent.status, state="lost", lacking="images")
        image_ns, imu_ns = (self._flight.newest_ns.get(each) for each in ("image", "imu"))
        if run.newest is not None and image_ns and imu_ns and image_ns - imu_ns > NS_PER_S:
            return replace(run.agent.status, state="lost", lacking="IMU samples")
        return run.agent.status
