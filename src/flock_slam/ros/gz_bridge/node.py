"""The bridge as a ROS 2 node."""

import os
import time
from collections import defaultdict
from collections.abc import Sequence
from contextlib import closing
from functools import partial
from typing import Any

from geometry_msgs.msg import Twist
from nav_msgs.msg import Odometry
from std_msgs.msg import Float64

from flock_slam.gazebo.installation import find_gazebo
from flock_slam.gazebo.transport import Transport
from flock_slam.model.samples import NS_PER_S
from flock_slam.recordings.formats.bag_files import xyz
from flock_slam.ros.common.conversions import stamp_of
from flock_slam.ros.common.loop import Every, Loop, running
from flock_slam.ros.common.outlet import Outlet
from flock_slam.ros.gz_bridge.messages import CONVERSIONS
from flock_slam.ros.gz_bridge.routes import TWIST, Route
from flock_slam.ros.gz_bridge.truth import TruthLog
from flock_slam.ros.options import prepare_out

_IDLE_S = 0.02
_SILENCE_S = 60.0  # Gazebo takes a while to load a world
_TRUTH_DEPTH = 1000
_LONGEST_BLACKOUT_S = 1e6


def run_bridge(routes: Sequence[Route], out: str, ros_arguments: Sequence[str]) -> None:
    """Run until SIGINT or SIGTERM. With `out`, write the truth there."""
    truth = TruthLog(routes, prepare_out(out))
    with (
        closing(Transport(find_gazebo(), {})) as transport,
        running("gz_bridge", "", ros_arguments) as loop,
    ):
        try:
            Bridge(loop, transport, routes, truth).run()
        finally:
            truth.write()


def run_truth_log(routes: Sequence[Route], out: str, ros_arguments: Sequence[str]) -> None:
    """Write the truth that another bridge publishes."""
    truth = TruthLog(routes, prepare_out(out))

    def keep(topic: str, message: Any, received_ns: int) -> None:
        p, q = message.pose.pose.position, message.pose.pose.orientation
        truth.add(topic, stamp_of(message), (*xyz(p), *xyz(q), q.w))

    with running("gz_truth", "", ros_arguments) as loop:
        for topic in truth.names:
            loop.subscribe(Odometry, topic, _TRUTH_DEPTH, partial(keep, topic))
        while not loop.stopping:
            loop.turn(0.2)
        truth.write()


class Bridge:
    """Asks Gazebo for a topic once it is wanted, since Gazebo renders only what is asked for."""

    def __init__(
        self, loop: Loop, transport: Transport, routes: Sequence[Route], truth: TruthLog
    ) -> None:
        self._loop, self._transport, self._truth = loop, transport, truth
        self._outlets: dict[str, list[tuple[Route, Outlet]]] = defaultdict(list)
        self._subscribed: set[str] = set()
        self._wanted_dark_ns: dict[str, int] = {}  # a blackout's length, until its first image
        self._dark_until_ns: dict[str, int] = {}
        for route in routes:
            if route.kind == TWIST:
                transport.advertise(route.gz_topic)
                loop.subscribe(Twist, route.ros_topic, 1, partial(self._on_twist, route.gz_topic))
                continue
            outlet = Outlet(loop.node, CONVERSIONS[route.kind][0], route.ros_topic, route.queue)
            self._outlets[route.gz_topic].append((route, outlet))
            if route.kind == "Image":
                folder, slash, _ = route.ros_topic.rpartition("/")
                handler = partial(self._on_blackout, route.gz_topic)
                loop.subscribe(Float64, f"{folder}{slash}blackout", 1, handler)

    def run(self) -> None:
        log, looking, heard_s = self._loop.node.get_logger(), Every(0.2), time.monotonic()
        log.info(f"bridging {len(self._outlets)} topics from Gazebo")
        while not self._loop.stopping:
            for topic, message in self._transport.receive(_IDLE_S):
                self._carry(topic, message)
                heard_s = time.monotonic()
            self._loop.turn(0.0)
            if looking.due():
                self._subscribe_to_wanted()
                if not self._subscribed:
                    heard_s = time.monotonic()
                elif time.monotonic() - heard_s > _SILENCE_S:
                    partition = os.environ.get("GZ_PARTITION", "unset")
                    text = (
                        f"nothing comes from Gazebo; is it running, with GZ_PARTITION {partition}?"
                    )
                    log.warning(text, throttle_duration_sec=_SILENCE_S)

    def _subscribe_to_wanted(self) -> None:
        for topic in self._outlets.keys() - self._subscribed:
            for route, outlet in self._outlets[topic]:
                if outlet.heard or route.ros_topic in self._truth.names:
                    self._transport.subscribe(topic, route.kind)
                    self._subscribed.add(topic)
                    break

    def _carry(self, topic: str, message: Any) -> None:
        if topic in self._wanted_dark_ns:
            self._dark_until_ns[topic] = message.stamp_ns + self._wanted_dark_ns.pop(topic)
        if message.stamp_ns < self._dark_until_ns.get(topic, 0):
            message = message._replace(data=bytes(len(message.data)))
        for route, outlet in self._outlets[topic]:
            if route.ros_topic in self._truth.names:
                self._truth.add(route.ros_topic, message.stamp_ns, message.pose)
            if outlet.heard:
                outlet.publish(CONVERSIONS[route.kind][1](message))

    def _on_twist(self, topic: str, message: Any, received_ns: int) -> None:
        self._transport.twist(topic, (*xyz(message.linear), *xyz(message.angular)))

    def _on_blackout(self, topic: str, message: Any, received_ns: int) -> None:
        seconds = min(message.data, _LONGEST_BLACKOUT_S) if message.data > 0 else 0.0
        self._wanted_dark_ns[topic] = round(seconds * NS_PER_S)
        self._loop.node.get_logger().info(f"{topic} is black for the next {seconds:g} s")
