"""Gazebo's messages as ROS's."""

from collections.abc import Callable
from typing import Any

from nav_msgs.msg import Odometry
from rosgraph_msgs.msg import Clock
from sensor_msgs.msg import CameraInfo, Image, Imu

from flock_slam.gazebo import transport
from flock_slam.model.samples import Frame
from flock_slam.ros.common.conversions import header_of, image_of, time_of


def _frame(name: str) -> str:
    """Gazebo scopes names with ::, which tf does not."""
    return name.replace("::", "/")


def _clock(clock: transport.Clock) -> Any:
    return Clock(clock=time_of(clock.stamp_ns))


def _image(image: transport.Image) -> Any:
    """In grey, as RotorS's VI sensor gives it."""
    return image_of(Frame(image.stamp_ns, image.grey()), _frame(image.frame))


def _camera_info(info: transport.CameraInfo) -> Any:
    message = CameraInfo(header=header_of(info.stamp_ns, _frame(info.frame)), d=info.d)
    message.width, message.height, message.distortion_model = info.width, info.height, "plumb_bob"
    message.k, message.r, message.p = info.k, info.r, info.p
    return message


def _imu(sample: transport.Imu) -> Any:
    message = Imu(header=header_of(sample.stamp_ns, _frame(sample.frame)))
    message.orientation_covariance[0] = -1.0  # there is no orientation
    gyro, accel = message.angular_velocity, message.linear_acceleration
    gyro.x, gyro.y, gyro.z, accel.x, accel.y, accel.z = *sample.gyro, *sample.accel
    return message


def _odometry(odometry: transport.Odometry) -> Any:
    message = Odometry(header=header_of(odometry.stamp_ns, _frame(odometry.frame)))
    message.child_frame_id = _frame(odometry.child_frame)
    p, q = message.pose.pose.position, message.pose.pose.orientation
    p.x, p.y, p.z, q.x, q.y, q.z, q.w = odometry.pose
    v, w = message.twist.twist.linear, message.twist.twist.angular
    v.x, v.y, v.z, w.x, w.y, w.z = odometry.twist
    return message


# By Gazebo's type: ROS's, and the conversion.
CONVERSIONS: dict[str, tuple[Any, Callable[[Any], Any]]] = {
    "Clock": (Clock, _clock),
    "Image": (Image, _image),
    "CameraInfo": (CameraInfo, _camera_info),
    "IMU": (Imu, _imu),
    "Odometry": (Odometry, _odometry),
}
