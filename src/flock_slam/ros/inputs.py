"""A sensor's topic: a subscription that suits whoever publishes, and says so when nobody does."""

import time
from collections.abc import Sequence
from difflib import SequenceMatcher
from math import inf
from typing import Any

from rclpy.qos import QoSProfile, ReliabilityPolicy

from flock_slam.ros.diagnostics import Meter
from flock_slam.ros.loop import Handler, Loop

PATIENCE_S = 2.0  # of silence, before it is reported; discovery takes about a second
_SUGGESTIONS = 4


def type_name(kind: Any) -> str:
    return f"{kind.__module__.partition('.')[0]}/msg/{kind.__name__}"


def similar_topics(node: Any, topic: str, kinds: Sequence[Any]) -> list[str]:
    """Other topics on which one of `kinds` is published, the likest name first."""
    wanted = {type_name(kind) for kind in kinds}
    others = [
        name
        for name, types in node.get_topic_names_and_types()
        if name != topic
        and wanted.intersection(types)
        and any(
            (each.node_namespace, each.node_name) != (node.get_namespace(), node.get_name())
            for each in node.get_publishers_info_by_topic(name)
        )
    ]
    others.sort(key=lambda name: -SequenceMatcher(None, topic, name).ratio())
    return others[:_SUGGESTIONS]


class Input:
    """One topic that carries one of `kinds`, the first unless a publisher shows otherwise.

    A reliable subscription hears nothing of a best-effort publisher, and a best-effort one loses
    large images. So this starts reliable, and `follow_publishers` changes it if it must.
    """

    def __init__(
        self,
        loop: Loop,
        parameter: str,
        topic: str,
        kinds: Sequence[Any],
        depth: int,
        handler: Handler,
    ) -> None:
        self.parameter, self.topic = parameter, loop.node.resolve_topic_name(topic)
        self.meter = Meter()
        self._loop, self._kinds, self._depth, self._handler = loop, kinds, depth, handler
        self._given_topic = topic
        self._heard_s = loop.started_s
        self._manner = (kinds[0], ReliabilityPolicy.RELIABLE)
        self._subscription: Any = None
        self._subscribed_s = inf

    @property
    def silent(self) -> bool:
        return time.monotonic() - self._heard_s > PATIENCE_S

    def follow_publishers(self) -> None:
        if self.meter.total and not self.silent:
            return
        publishers = self._loop.node.get_publishers_info_by_topic(self.topic)
        for kind in self._kinds:
            offers = [
                each.qos_profile.reliability
                for each in publishers
                if each.topic_type == type_name(kind)
            ]
            if offers:
                lossy = ReliabilityPolicy.BEST_EFFORT
                manner = (kind, lossy if lossy in offers else ReliabilityPolicy.RELIABLE)
                if manner != self._manner:
                    self.close()
                    self._manner = manner
                    self.open()
                return

    def complaint(self) -> str | None:
        """What is awaited and what might be meant instead; None while all is well."""
        if not self.silent:
            return None
        node = self._loop.node
        offered = {each.topic_type for each in node.get_publishers_info_by_topic(self.topic)}
        if offered & {type_name(kind) for kind in self._kinds}:
            # A player starts only when it has seen this subscription.
            if not self.meter.total and time.monotonic() - self._subscribed_s < PATIENCE_S:
                return None
            state = "it has stopped" if self.meter.total else "nothing arrives from its publisher"
        elif offered:
            state = f"it carries {min(offered)}, not {type_name(self._kinds[0])}"
        else:
            state = "nobody publishes it"
        similar = ", ".join(similar_topics(node, self.topic, self._kinds)) or "none"
        return f"waiting for {self.topic} ({self.parameter}): {state}; similar topics: {similar}"

    def close(self) -> None:
        self._loop.unsubscribe(self._subscription)

    def open(self) -> None:
        kind, reliability = self._manner
        self._subscribed_s = time.monotonic()
        qos = QoSProfile(depth=self._depth, reliability=reliability)
        self._subscription = self._loop.subscribe(kind, self._given_topic, qos, self._hear)

    def _hear(self, message: Any, received_ns: int) -> None:
        self._heard_s = time.monotonic()
        self.meter.add()
        self._handler(message, received_ns)
