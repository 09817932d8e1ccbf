"""Gazebo's topics as plain Python values, over a socket. `transport.py` is the other end.

Gazebo's bindings are built for one Python, seldom ours, so that Python runs this file. It imports
nothing of the package. With no argument, it says whether the bindings are there.
"""

import os
import signal
import sys
from collections.abc import Callable
from importlib import import_module
from multiprocessing.connection import Connection
from threading import Lock
from typing import Any

# gz-transport and gz-msgs of Harmonic, Ionic, and the later releases that number neither.
_RELEASES = (("13", "10"), ("14", "11"), ("", ""))
_CLOCK_HZ = 100  # Gazebo sends one for each physics step, and a thousand a second while paused
_ANSWER_MS = 500


def _stamp(time: Any) -> int:
    return int(time.sec * 1_000_000_000 + time.nsec)


def _xyz(vector: Any) -> tuple[float, float, float]:
    return vector.x, vector.y, vector.z


def _header(message: Any) -> tuple[int, str]:
    frames = [each.value[0] for each in message.header.data if each.key == "frame_id"]
    return _stamp(message.header.stamp), "".join(frames)


def _odometry(message: Any) -> tuple[Any, ...]:
    pose, twist = message.pose, message.twist
    child = [each.value[0] for each in message.header.data if each.key == "child_frame_id"]
    values = _xyz(pose.position) + _xyz(pose.orientation) + (pose.orientation.w,)
    return *_header(message), "".join(child), values, _xyz(twist.linear) + _xyz(twist.angular)


def _camera_info(m: Any) -> tuple[Any, ...]:
    matrices = m.distortion.k, m.intrinsics.k, m.rectification_matrix, m.projection.p
    return *_header(m), m.width, m.height, *map(list, matrices)


# For each type: its module, and its fields in the order that `transport.py` names them.
_KINDS: dict[str, tuple[str, Callable[[Any], tuple[Any, ...]]]] = {
    "Clock": ("clock", lambda m: (_stamp(m.sim),)),
    "IMU": ("imu", lambda m: (*_header(m), _xyz(m.angular_velocity), _xyz(m.linear_acceleration))),
    "Image": ("image", lambda m: (*_header(m), m.width, m.height, m.pixel_format_type, m.data)),
    "CameraInfo": ("camera_info", _camera_info),
    "Odometry": ("odometry", _odometry),
}


class Relay:
    """Each public method is a request from the other end."""

    def __init__(self, connection: Connection, transport: Any, messages: str) -> None:
        self._connection, self._lock = connection, Lock()
        self._transport, self._messages, self._node = transport, messages, transport.Node()
        self._publishers: dict[str, Any] = {}

    def subscribe(self, topic: str, kind: str) -> None:
        module, fields = _KINDS[kind]
        options = self._transport.SubscribeOptions()
        if kind == "Clock":
            options.msgs_per_sec = _CLOCK_HZ
        self._node.subscribe(
            self._type(module, kind), topic, lambda m: self._send(topic, kind, fields(m)), options
        )

    def advertise(self, topic: str) -> None:
        self._publishers[topic] = self._node.advertise(topic, self._type("twist", "Twist"))

    def twist(self, topic: str, values: list[float]) -> None:
        message = self._type("twist", "Twist")()
        linear, angular = message.linear, message.angular
        linear.x, linear.y, linear.z, angular.x, angular.y, angular.z = values
        self._publishers[topic].publish(message)

    def greet(self, service: str) -> None:
        """Say whether the world answers, and every controller listens."""
        answered = self._control(service, 0, _ANSWER_MS)
        heard = all(each.has_connections() for each in self._publishers.values())
        self._send(service, "Answer", (answered and heard,))

    def step(self, service: str, steps: int) -> None:
        # The bindings hold the GIL while they wait, and the answer would queue behind a
        # subscriber's callback that needs it. The sensors' stamps are the acknowledgement.
        self._control(service, steps, 0)

    def _control(self, service: str, steps: int, wait_ms: int) -> bool:
        kind, answer = self._type("world_control", "WorldControl"), self._type("boolean", "Boolean")
        request = kind(pause=True, multi_step=steps)
        return bool(self._node.request(service, request, kind, answer, wait_ms)[0])

    def _type(self, module: str, name: str) -> Any:
        return getattr(import_module(f"{self._messages}.{module}_pb2"), name)

    def _send(self, *message: Any) -> None:
        try:
            with self._lock:
                self._connection.send(message)
        except OSError:
            os._exit(0)


def _bindings() -> tuple[Any, str]:
    for transport, messages in _RELEASES:
        try:
            import_module(f"gz.msgs{messages}.twist_pb2")
            return import_module(f"gz.transport{transport}"), f"gz.msgs{messages}"
        except ImportError:
            continue
    sys.exit("this Python has no gz.transport")


def main() -> None:
    transport, messages = _bindings()
    if len(sys.argv) < 2:
        return print("ready")
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # it ends when the other end closes
    connection = Connection(int(sys.argv[1]))
    relay = Relay(connection, transport, messages)
    try:
        while True:
            method, *arguments = connection.recv()
            getattr(relay, method)(*arguments)
    except (EOFError, OSError):
        os._exit(0)  # a node's destructor would wait for callbacks that wait for the GIL


if __name__ == "__main__":
    main()
