"""Gazebo's topics, by way of `relay.py` in Gazebo's own Python."""

import socket
import subprocess
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from multiprocessing.connection import Connection
from typing import Any, NamedTuple

import cv2
import numpy as np

from flock_slam.gazebo.installation import RELAY, GazeboError, Installation
from flock_slam.geometry.arrays import Array
from flock_slam.geometry.lie import rotation_of, transform

_L_INT8, _RGB_INT8 = 1, 3  # gz.msgs.PixelFormatType
_MOST_AT_ONCE = 100  # so that a fast simulation cannot hold its reader
_PARTING_S = 5.0


class Clock(NamedTuple):
    stamp_ns: int


class Imu(NamedTuple):
    stamp_ns: int
    frame: str
    gyro: tuple[float, ...]
    accel: tuple[float, ...]


class Image(NamedTuple):
    stamp_ns: int
    frame: str
    width: int
    height: int
    pixel_format: int
    data: bytes

    def grey(self) -> Array:
        if self.pixel_format not in (_L_INT8, _RGB_INT8):
            raise GazeboError(f"the camera {self.frame} must have the format R8G8B8 or L8")
        pixels = np.frombuffer(self.data, np.uint8).reshape(self.height, self.width, -1)
        return cv2.cvtColor(pixels, cv2.COLOR_RGB2GRAY) if pixels.shape[2] == 3 else pixels[..., 0]


class CameraInfo(NamedTuple):
    stamp_ns: int
    frame: str
    width: int
    height: int
    d: list[float]
    k: list[float]
    r: list[float]
    p: list[float]


class Odometry(NamedTuple):
    """`pose` is x, y, z, qx, qy, qz, qw. `twist` is linear, then angular, in the child frame."""

    stamp_ns: int
    frame: str
    child_frame: str
    pose: tuple[float, ...]
    twist: tuple[float, ...]

    def transform(self) -> Array:
        return transform(rotation_of(np.array(self.pose[3:])), np.array(self.pose[:3]))


class Answer(NamedTuple):
    ready: bool


# By their names in gz.msgs.
KINDS: dict[str, Any] = {
    "Clock": Clock,
    "IMU": Imu,
    "Image": Image,
    "CameraInfo": CameraInfo,
    "Odometry": Odometry,
    "Answer": Answer,
}


class Transport:
    """`variables` add to the relay's environment, as GZ_PARTITION does."""

    def __init__(self, gazebo: Installation, variables: Mapping[str, str]) -> None:
        ours, theirs = socket.socketpair()
        with theirs:
            self._relay = subprocess.Popen(
                [str(gazebo.python), str(RELAY), str(theirs.fileno())],
                stdin=subprocess.DEVNULL,
                pass_fds=[theirs.fileno()],
                env=gazebo.environment() | dict(variables),
                start_new_session=True,
            )
        self._connection = Connection(ours.detach())

    def subscribe(self, topic: str, kind: str) -> None:
        self._request("subscribe", topic, kind)

    def advertise(self, topic: str) -> None:
        """Prepare `topic` for `twist`."""
        self._request("advertise", topic)

    def twist(self, topic: str, linear_angular: Sequence[float]) -> None:
        self._request("twist", topic, [float(each) for each in linear_angular])

    def greet(self, world: str) -> None:
        """Pause the world. An `Answer` says whether it is ready."""
        self._request("greet", f"/world/{world}/control")

    def step(self, world: str, steps: int) -> None:
        self._request("step", f"/world/{world}/control", steps)

    def receive(self, timeout_s: float) -> Iterator[tuple[str, Any]]:
        """The messages that have come, with their topics; it waits only for the first."""
        for count in range(_MOST_AT_ONCE):
            try:
                if not self._connection.poll(0.0 if count else timeout_s):
                    return
                topic, kind, fields = self._connection.recv()
            except (EOFError, OSError):
                raise GazeboError("the relay to Gazebo ended; its own message is above") from None
            yield topic, KINDS[kind](*fields)

    def close(self) -> None:
        self._connection.close()
        with suppress(subprocess.TimeoutExpired):
            self._relay.wait(_PARTING_S)
        self._relay.kill()
        self._relay.wait()

    def _request(self, *request: Any) -> None:
        with suppress(OSError):  # `receive` reports it
            self._connection.send(request)
