"""An agent's `odometry` as PX4's `VehicleOdometry`."""

import time
from collections.abc import Sequence
from typing import Any

import numpy as np
from diagnostic_msgs.msg import DiagnosticStatus
from nav_msgs.msg import Odometry
from rclpy.qos import DurabilityPolicy, QoSProfile

from flock_slam.model.samples import NS_PER_S
from flock_slam.ros import names
from flock_slam.ros.common.conversions import stamp_of
from flock_slam.ros.common.diagnostics import ERROR, OK, PERIOD_S, WARN, Diagnostics, Finding, Meter
from flock_slam.ros.common.inputs import START_PATIENCE_S, type_name
from flock_slam.ros.common.loop import Every, Loop, running
from flock_slam.ros.common.outlet import Outlet
from flock_slam.ros.parameters import declare, warn_of_unknown
from flock_slam.ros.px4.options import Px4Options
from flock_slam.ros.px4.relay import Relay, in_px4_axes

_DEPTH = 50  # as the agent's: the samples that waited for a slow image come in one burst
_IDLE_S = 0.05
# PX4 fuses at most 0.2 s into the past, and takes a stamp from the future for the present.
_AGES_S = (-0.05, 0.2)


def run_px4(namespace: str, options: Px4Options, ros_arguments: Sequence[str]) -> None:
    """Run until SIGINT or SIGTERM. ROS parameters override `options`."""
    with running("px4", namespace, ros_arguments) as loop:
        options = declare(loop.node, options)
        warn_of_unknown(loop.node)
        Px4Node(loop, options).run()


class Px4Node:
    """Sends only while the agent says that it has poses, so that PX4 notices when it has none."""

    def __init__(self, loop: Loop, options: Px4Options) -> None:
        from px4_msgs.msg import VehicleOdometry  # users build it for their firmware

        node = loop.node
        self._loop, self._relay = loop, Relay(options.px4_rate_hz)
        self._diagnostics = Diagnostics(node, names.agent_name(node.get_namespace()))
        self._outlet = Outlet(node, VehicleOdometry, options.px4_topic, 10)
        self._topic = self._outlet.publisher.topic_name
        self._message = VehicleOdometry(
            pose_frame=VehicleOdometry.POSE_FRAME_FRD,  # not NED: the heading is arbitrary
            velocity_frame=VehicleOdometry.VELOCITY_FRAME_BODY_FRD,
        )
        self._sent, self._reported, self._age_s = Meter(), 0, 0.0
        latched = QoSProfile(depth=10, durability=DurabilityPolicy.TRANSIENT_LOCAL)
        loop.subscribe(DiagnosticStatus, "odometry_status", latched, self._on_status)
        self._source = loop.subscribe(Odometry, "odometry", _DEPTH, self._on_odometry).topic_name

    def run(self) -> None:
        self._loop.node.get_logger().info(f"px4 reads {self._source}, and sends {self._topic}")
        reports = Every(PERIOD_S)
        while not self._loop.stopping:
            self._loop.turn(_IDLE_S)
            if reports.due():
                self._diagnostics.publish([self._finding()])

    def _on_status(self, message: Any, received_ns: int) -> None:
        values = {pair.key: pair.value for pair in message.values}
        restarts = int(text) if (text := values.get("restarts", "")).isdecimal() else 0
        has_imu = "False" not in (values.get("metric"), values.get("gravity_aligned"))
        self._relay.note_status(message.message, restarts, has_imu)

    def _on_odometry(self, odometry: Any, received_ns: int) -> None:
        stamp_ns, q = stamp_of(odometry), odometry.pose.pose.orientation
        if stamp_ns < 0 or not self._relay.admits(stamp_ns, q.x, q.y):
            return
        twist, attitude = odometry.twist.twist, np.array([q.x, q.y, q.z, q.w])
        position, *speeds = (
            np.array([each.x, each.y, each.z])
            for each in (odometry.pose.pose.position, twist.linear, twist.angular)
        )
        spreads = (each.covariance.reshape(6, 6) for each in (odometry.pose, odometry.twist))
        message, now_ns = self._message, self._loop.node.get_clock().now().nanoseconds
        for name, values in in_px4_axes(position, attitude, np.hstack(speeds), *spreads).items():
            getattr(message, name)[:] = values
        message.timestamp, message.timestamp_sample = now_ns // 1000, stamp_ns // 1000
        message.reset_counter, message.quality = self._relay.reset_counter, self._relay.quality
        self._outlet.publish(message)
        self._sent.add()
        self._age_s = (now_ns - stamp_ns) / NS_PER_S

    def _finding(self) -> Finding:
        relay, node = self._relay, self._loop.node
        sending, self._reported = self._sent.total > self._reported, self._sent.total
        values = {
            "topic": self._topic,
            "rate_hz": self._sent.rate(),
            "age_ms": 1e3 * self._age_s,
            "quality": relay.quality,
            "reset_counter": relay.reset_counter,
        }
        discovered = time.monotonic() - self._loop.started_s > START_PATIENCE_S
        if not relay.metric:
            fault = (
                "the agent has no IMU, so its odometry is not level or has no scale; PX4 gets none"
            )
        elif relay.tilted:
            fault = (
                "the body's z axis is not up, so nothing is sent to PX4; set the agent's "
                "base_from_imu, for x forward, y left and z up"
            )
        elif node.count_publishers(self._topic) > 1:
            fault = f"another node publishes {self._topic} too; give each PX4 a namespace"
        elif not self._outlet.heard:
            return Finding("px4", WARN, self._unheard(), values, logged=discovered)
        elif not node.count_publishers(self._source):
            text = f"waiting for {self._source}: nobody publishes it; give the agent's name"
            return Finding("px4", WARN, text, values, logged=discovered)
        elif not sending:
            text = f"nothing is sent to PX4: the odometry is {relay.state}"
            return Finding("px4", WARN, text, values, logged=relay.state != "starting")
        elif not _AGES_S[0] < self._age_s < _AGES_S[1]:
            fault = (
                f"the odometry's stamps are {self._age_s:+.2f} s behind this computer's clock, too "
                "far for PX4; stamp the sensors by that clock, and check the agent's load"
            )
        else:
            return Finding("px4", OK, "sending", values)
        return Finding("px4", ERROR, fault, values)

    def _unheard(self) -> str:
        node = self._loop.node
        others = [
            name
            for name, kinds in node.get_topic_names_and_types()
            if type_name(self._outlet.kind) in kinds and "/in/vehicle_visual" in name
            if name != self._topic and node.count_subscribers(name)
        ]
        hint = f"PX4 reads {', '.join(others)}" if others else "is MicroXRCEAgent running?"
        return f"nothing subscribes to {self._topic} (px4_topic); {hint}"
