"""A mesher's end of the link to the server."""

import time
from typing import Any

from rclpy.qos import DurabilityPolicy, QoSProfile
from std_msgs.msg import UInt32

from flock_slam.model.errors import MessageError
from flock_slam.model.mesh_messages import PieceReceipt, SubVolumePiece
from flock_slam.model.wire import size_of
from flock_slam.ros import names
from flock_slam.ros.common.diagnostics import OK, WARN, Diagnostics, Finding, Meter
from flock_slam.ros.common.inputs import START_PATIENCE_S
from flock_slam.ros.common.link import from_ros, ros_type, to_ros
from flock_slam.ros.common.loop import Loop
from flock_slam.ros.common.outlet import Outlet
from flock_slam.ros.mesher.sharing import Sharing

_DEPTH = 8
_IDLE_S = 0.02
_DELIVERY_PATIENCE_S = 30.0  # for a receipt; the server may be busy with the agents' last keyframes


class MesherLink:
    """Sends pieces only while the agent beside it has few keyframes waiting."""

    def __init__(self, loop: Loop, name: str, sharing: Sharing, diagnostics: Diagnostics) -> None:
        self._loop, self._sharing, self._diagnostics = loop, sharing, diagnostics
        self._outlet = Outlet(loop.node, ros_type(SubVolumePiece), names.SUB_VOLUMES_TOPIC, _DEPTH)
        self._bytes, self._backlog, self._dropped = Meter(), 0, 0
        latched = QoSProfile(depth=1, durability=DurabilityPolicy.TRANSIENT_LOCAL)
        self._agent = loop.subscribe(UInt32, names.BACKLOG_TOPIC, latched, self._on_backlog)
        loop.subscribe(ros_type(PieceReceipt), names.receipt_topic(name), 50, self._on_receipt)

    def send(self) -> None:
        queue = self._sharing.queue
        if len(queue) and self._outlet.heard:
            if self._backlog and not self._loop.node.count_publishers(self._agent.topic_name):
                self._backlog = 0  # the agent has gone
            if (piece := queue.due(time.monotonic(), self._backlog)) is not None:
                self._outlet.publish(to_ros(piece))
                self._bytes.add(size_of(piece))

    def deliver(self) -> None:
        """Stay until the server has every piece, for as long as it makes progress."""
        loop, queue, since_s = self._loop, self._sharing.queue, time.monotonic()
        self._sharing.finish()
        if (left := len(queue)) and self._outlet.heard:
            text = f"delivering {queue.bytes / 1e6:.1f} MB of sub-volumes; a second Ctrl-C gives up"
            loop.node.get_logger().info(text)
        while left and self._outlet.heard and not loop.hurried:
            self.send()
            loop.turn(_IDLE_S)
            if len(queue) < left:
                left, since_s = len(queue), time.monotonic()
            elif time.monotonic() - since_s > _DELIVERY_PATIENCE_S:
                break
        if left:
            text = f"{queue.bytes / 1e6:.1f} MB of sub-volumes did not reach a server"
            loop.node.get_logger().warning(text)

    def finding(self) -> Finding:
        queue, before = self._sharing.queue, self._dropped
        self._dropped = queue.dropped
        values = {
            "waiting_mb": queue.bytes / 1e6,
            "up_kB_s": self._bytes.rate() / 1e3,
            "delivered_pieces": queue.delivered,
            "dropped_sub_volumes": queue.dropped,
        }
        if queue.dropped > before:
            message = (
                f"{queue.dropped} sub-volumes dropped so far, for want of a link; raise "
                "team_voxel_m, or on a good link team_kB_s"
            )
            return Finding("link", WARN, message, values)
        if not self._outlet.heard:
            message = f"no server on {names.SUB_VOLUMES_TOPIC}; start one with mesh:=true"
            is_due = time.monotonic() - self._loop.started_s > START_PATIENCE_S and len(queue) > 0
            return Finding("link", WARN, message, values, logged=is_due)
        return Finding("link", OK, "connected", values)

    def _on_backlog(self, message: Any, received_ns: int) -> None:
        self._backlog = message.data

    def _on_receipt(self, received: Any, received_ns: int) -> None:
        try:
            self._sharing.receive(from_ros(PieceReceipt, received))
        except MessageError as error:
            self._diagnostics.warn("malformed", f"dropped a malformed PieceReceipt: {error}")
