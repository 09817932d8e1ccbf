"""`Imu` and `Odometry` as their CDR bytes. At IMU rate, rclpy's objects cost five times as much."""

import struct
from typing import Any, NamedTuple

from rclpy.serialization import deserialize_message
from sensor_msgs.msg import Imu

from flock_slam.geometry.arrays import Array
from flock_slam.model.samples import NS_PER_S
from flock_slam.recordings.formats.bag_files import xyz
from flock_slam.recordings.formats.imu import Vector
from flock_slam.ros.common.conversions import stamp_of

_LITTLE_ENDIAN_CDR = b"\0\1\0\0"  # what follows is aligned as if these bytes were not there
_HEADER = struct.Struct("<4siII")  # with the length of the frame's name
_IMU = struct.Struct("<104x3d72x3d")
_STAMP = struct.Struct("<4siI")


class ImuReading(NamedTuple):
    stamp_ns: int
    gyro: Vector
    accel: Vector


def imu_reading(data: bytes) -> ImuReading:
    encoding, seconds, nanoseconds, length = _HEADER.unpack_from(data)
    if encoding[:2] != _LITTLE_ENDIAN_CDR[:2]:
        message: Any = deserialize_message(data, Imu)
        gyro, accel = xyz(message.angular_velocity), xyz(message.linear_acceleration)
        return ImuReading(stamp_of(message), gyro, accel)
    values = _IMU.unpack_from(data, 4 + (12 + length + 7) // 8 * 8)
    return ImuReading(seconds * NS_PER_S + nanoseconds, values[:3], values[3:])


class OdometryPacker:
    def __init__(self, frame: str, child_frame: str) -> None:
        packed = b""
        for name in (frame.encode(), child_frame.encode()):
            packed += bytes(-len(packed) % 4) + struct.pack("<I", len(name) + 1) + name + b"\0"
        self._frames = packed + bytes(-len(packed) % 8)

    def packed(self, stamp_ns: int, terms: Array) -> bytes:
        """`terms` are all of the message's numbers, in order."""
        stamp = _STAMP.pack(_LITTLE_ENDIAN_CDR, *divmod(stamp_ns, NS_PER_S))
        return stamp + self._frames + terms.tobytes()
