"""Standard ROS messages from our types, and back."""

from array import array
from typing import Any

import numpy as np
from builtin_interfaces.msg import Time
from geometry_msgs.msg import PoseStamped, TransformStamped
from nav_msgs.msg import Path
from sensor_msgs.msg import CameraInfo, Image, PointCloud2, PointField
from std_msgs.msg import Header

from flock_slam.geometry.arrays import Array
from flock_slam.geometry.camera import Camera
from flock_slam.geometry.lie import quaternion_of, rotation_of, transform
from flock_slam.model.samples import NS_PER_S, Frame, Odometry
from flock_slam.recordings.calibration.cameras import ros_distortion


def time_of(stamp_ns: int) -> Any:
    seconds, nanoseconds = divmod(int(stamp_ns), NS_PER_S)
    return Time(sec=seconds, nanosec=nanoseconds)


def stamp_of(message: Any) -> int:
    """From its header; Foxglove's messages have none."""
    stamp = message.header.stamp if hasattr(message, "header") else message.timestamp
    return int(stamp.sec * NS_PER_S + stamp.nanosec)


def header_of(stamp_ns: int, frame: str) -> Any:
    return Header(stamp=time_of(stamp_ns), frame_id=frame)


def set_xyz(target: Any, vector: Array) -> None:
    target.x, target.y, target.z = vector.tolist()


def _set_transform(translation: Any, rotation: Any, T: Array) -> None:
    set_xyz(translation, T[:3, 3])
    quaternion = quaternion_of(np.ascontiguousarray(T[:3, :3]))
    rotation.x, rotation.y, rotation.z, rotation.w = quaternion.tolist()


def set_pose(pose: Any, T: Array) -> None:
    _set_transform(pose.position, pose.orientation, T)


def transform_of_pose(pose: Any) -> Array | None:
    """The transform of a `geometry_msgs/Pose`; None if it is not finite or has no rotation."""
    p, q = pose.position, pose.orientation
    values = np.array([p.x, p.y, p.z, q.x, q.y, q.z, q.w])
    if not np.isfinite(values).all() or not values[3:].any():
        return None
    return transform(rotation_of(values[3:]), values[:3])


def pose_stamped(stamp_ns: int, frame: str, T: Array) -> Any:
    message = PoseStamped(header=header_of(stamp_ns, frame))
    set_pose(message.pose, T)
    return message


def transform_stamped(stamp_ns: int, parent: str, child: str, T_parent_child: Array) -> Any:
    message = TransformStamped(header=header_of(stamp_ns, parent), child_frame_id=child)
    _set_transform(message.transform.translation, message.transform.rotation, T_parent_child)
    return message


def set_odometry(message: Any, odometry: Odometry) -> None:
    """Fill a `nav_msgs/Odometry` in place: making one costs more than sending it."""
    message.header.stamp = time_of(odometry.stamp_ns)
    set_pose(message.pose.pose, odometry.T_odom_imu)
    set_xyz(message.twist.twist.linear, odometry.velocity_imu)
    set_xyz(message.twist.twist.angular, odometry.angular_velocity_imu)
    message.pose.covariance[:] = odometry.pose_covariance.ravel()
    message.twist.covariance[:] = odometry.twist_covariance.ravel()


def thinned(count: int, most: int) -> Array:
    """At most `most` evenly spread indices below `count`, the last among them."""
    return np.arange(count - 1, -1, -max(1, -(-count // most)))[::-1]


def path_of(header: Any, stamps_ns: Array, poses: Array) -> Any:
    stamped = zip(stamps_ns.tolist(), poses, strict=True)
    return Path(header=header, poses=[pose_stamped(t, header.frame_id, T) for t, T in stamped])


def cloud_of(header: Any, points: Array) -> Any:
    """A `PointCloud2` of points (N, 3)."""
    fields = [
        PointField(name=axis, offset=4 * index, datatype=PointField.FLOAT32, count=1)
        for index, axis in enumerate("xyz")
    ]
    message = PointCloud2(header=header, height=1, width=len(points), fields=fields, is_dense=True)
    message.point_step, message.row_step = 12, 12 * len(points)
    message.data = array("B", points.astype("<f4").tobytes())
    return message


def image_of(frame: Frame, frame_id: str) -> Any:
    height, width = frame.image.shape
    message = Image(height=height, width=width, encoding="mono8", step=width)
    message.header = header_of(frame.stamp_ns, frame_id)
    message.data = array("B", frame.image.tobytes())
    return message


def camera_info_of(camera: Camera) -> Any:
    model, coefficients = ros_distortion(camera)
    fx, fy, cx, cy = map(float, (camera.fx, camera.fy, camera.cx, camera.cy))
    return CameraInfo(
        width=camera.width,
        height=camera.height,
        distortion_model=model,
        d=coefficients,
        k=[fx, 0.0, cx, 0.0, fy, cy, 0.0, 0.0, 1.0],
        r=np.eye(3).ravel(),
        p=[fx, 0.0, cx, 0.0, 0.0, fy, cy, 0.0, 0.0, 0.0, 1.0, 0.0],
    )
