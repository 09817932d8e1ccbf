"""A publisher that cannot bring its node down."""

from typing import Any

from rclpy.impl.implementation_singleton import rclpy_implementation as rcl
from rclpy.qos import QoSProfile

_REPEAT_S = 10.0


class Outlet:
    """Fast DDS can refuse a message while it resends older ones to a subscriber that lags.

    What the nodes publish is either resent or soon superseded, so such a message is dropped.
    """

    def __init__(self, node: Any, kind: Any, topic: str, qos: QoSProfile | int) -> None:
        self.kind, self._log = kind, node.get_logger()
        self.publisher = node.create_publisher(kind, topic, qos)

    @property
    def heard(self) -> bool:
        """Whether anything subscribes."""
        return bool(self.publisher.get_subscription_count())

    def publish(self, message: Any) -> None:
        try:
            self.publisher.publish(message)
        except rcl.RCLError:
            text = f"DDS refused a message on {self.publisher.topic_name}; a subscriber may lag"
            self._log.warning(text, throttle_duration_sec=_REPEAT_S)
