"""A sensor's topic: a subscription that suits whoever publishes, and says so when nobody does."""

import re
import time
from collections.abc import Sequence
from difflib import SequenceMatcher
from math import inf
from typing import Any

from rclpy.qos import QoSProfile, ReliabilityPolicy

from flock_slam.ros.common.diagnostics import Meter
from flock_slam.ros.common.loop import Handler, Loop
from flock_slam.ros.names import TEAM

PATIENCE_S = 2.0  # of silence, before it is reported; discovery takes about a second
START_PATIENCE_S = 10.0  # before the log tells of a topic that nobody publishes yet
_SUGGESTIONS = 4
_OUR_NODES = ("agent", "player", "relative", "stereo")


def type_name(kind: Any) -> str:
    return f"{kind.__module__.partition('.')[0]}/msg/{kind.__name__}"


def similar_topics(node: Any, topic: str, kinds: Sequence[Any]) -> list[str]:
    """Other topics on which one of `kinds` is published, the likest name first.

    Those of another UAV are left out: its camera is never what this one's user meant.
    """
    wanted, own = {type_name(kind) for kind in kinds}, node.get_namespace()
    teammates = tuple(
        f"{namespace}/"
        for name, namespace in node.get_node_names_and_namespaces()
        if name in _OUR_NODES and not f"{own}/".startswith(f"{namespace.rstrip('/')}/")
    )
    others = [
        name
        for name, types in node.get_topic_names_and_types()
        if name != topic
        and not name.startswith(teammates)
        and not _is_numbered_sibling(name, own)
        and wanted.intersection(types)
        and any(
            (each.node_namespace, each.node_name) != (node.get_namespace(), node.get_name())
            for each in node.get_publishers_info_by_topic(name)
        )
    ]
    others.sort(key=lambda name: -SequenceMatcher(None, topic, name).ratio())
    return others[:_SUGGESTIONS]


def server_is_up(node: Any) -> bool:
    """Whether the server's node is there. It subscribes only once it has loaded its kernels."""
    return ("server", TEAM) in node.get_node_names_and_namespaces()


def _is_numbered_sibling(topic: str, namespace: str) -> bool:
    """Whether it is under /uav2 while we are /uav1."""
    like = re.sub(r"\d+", r"\\d+", re.escape(namespace))
    return bool(re.match(f"{like}/", topic)) and not topic.startswith(f"{namespace}/")


class Input:
    """One topic that carries one of `kinds`, the first unless a publisher shows otherwise.

    A reliable subscription hears nothing of a best-effort publisher, and a best-effort one loses
    large images. So this starts reliable, and `follow_publishers` changes it if it must.
    `optional` names the types that it would take if their packages were installed. Messages of the
    `serialised` kind are handed on as bytes.
    """

    def __init__(
        self,
        loop: Loop,
        parameter: str,
        topic: str,
        kinds: Sequence[Any],
        depth: int,
        handler: Handler,
        optional: Sequence[str] = (),
        serialised: Any = None,
    ) -> None:
        self.parameter, self.topic = parameter, loop.node.resolve_topic_name(topic)
        self.meter = Meter()
        self.received_ns = 0  # the newest message, by the system clock
        self._loop, self._kinds, self._depth, self._handler = loop, kinds, depth, handler
        self._given_topic, self._optional, self._serialised = topic, optional, serialised
        self._played = False  # by a player, which ends when its recording does
        self._heard_s = loop.started_s
        self._manner = (kinds[0], ReliabilityPolicy.RELIABLE)
        self._subscription: Any = None
        self._subscribed_s = inf

    @property
    def subscriptions(self) -> list[Any]:
        return [self._subscription]

    @property
    def silent(self) -> bool:
        return time.monotonic() - self._heard_s > PATIENCE_S

    @property
    def excused(self) -> bool:
        """Whether silence is as expected: all is still starting, or a player has finished."""
        node = self._loop.node
        if node.count_publishers(self.topic):
            # A player starts only when every one of its topics has a subscriber.
            players = [x.node_name for x in node.get_publishers_info_by_topic(self.topic)]
            return players == ["player"]
        if self.meter.total:
            return self._played
        since_s = min(self._subscribed_s, self._loop.started_s + START_PATIENCE_S)  # if compiling
        return time.monotonic() - since_s < START_PATIENCE_S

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
        elif lacking := offered.intersection(self._optional):
            package = min(lacking).partition("/")[0]
            state = f"it carries {min(lacking)}; source a workspace that has {package}"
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
        self._subscription = self._loop.subscribe(
            kind, self._given_topic, qos, self._hear, kind is self._serialised
        )

    def _hear(self, message: Any, received_ns: int) -> None:
        self._heard_s, self.received_ns = time.monotonic(), received_ns
        if not self.meter.total:
            publishers = self._loop.node.get_publishers_info_by_topic(self.topic)
            self._played = any(each.node_name == "player" for each in publishers)
        self.meter.add()
        self._handler(message, received_ns)
