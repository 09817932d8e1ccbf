"""A recording's cameras and depth as a driver's topics: images, CameraInfo and /tf_static."""

from array import array
from collections.abc import Iterator
from typing import Any

import numpy as np
from rclpy.qos import DurabilityPolicy, QoSProfile
from sensor_msgs.msg import CameraInfo, Image

from flock_slam.dense.stereo import stereo_pairs
from flock_slam.geometry.arrays import Array
from flock_slam.geometry.lie import inverse
from flock_slam.model.depth import DepthFrame
from flock_slam.model.samples import NS_PER_S, Frame
from flock_slam.recordings.recording import Recording
from flock_slam.ros import names
from flock_slam.ros.common import conversions
from flock_slam.ros.common.outlet import Outlet
from flock_slam.ros.common.rig_finder import camera_topics
from flock_slam.ros.common.sensors import installed_types

_IMAGE_DEPTH = 200  # what can still be resent: ten seconds
_LATCHED = QoSProfile(depth=1, durability=DurabilityPolicy.TRANSIENT_LOCAL)


class PlayedCameras:
    """`outlets` are those of the cameras' images, then of depth."""

    def __init__(
        self, node: Any, name: str, recording: Recording, image_topic: str, depth_topic: str
    ) -> None:
        cameras, depth = recording.rig.cameras[: recording.cameras], recording.depth_camera
        topics = camera_topics(image_topic, len(cameras))
        self._frames = [f"{name}/camera{index or ''}_optical" for index in range(len(cameras))]
        self._infos = [conversions.camera_info_of(each.camera) for each in cameras]
        self._lags_ns = [
            round((each.time_offset_s - cameras[0].time_offset_s) * NS_PER_S) for each in cameras
        ]
        mounts = {frame: x.T_imu_cam for frame, x in zip(self._frames, cameras, strict=True)}
        for a, b in stereo_pairs(cameras):
            if b == a + 1 and b % 2:
                T_a_b = inverse(cameras[a].T_imu_cam) @ cameras[b].T_imu_cam
                _set_baseline(self._infos[a], self._infos[b], T_a_b)
        if depth is not None:
            is_registered = np.allclose(depth.T_body_depth, cameras[0].T_imu_cam)
            self._frames.append(self._frames[0] if is_registered else f"{name}/depth_optical")
            mounts[self._frames[-1]] = depth.T_body_depth
            topics.append(depth_topic)
            self._infos.append(conversions.camera_info_of(depth.camera))
        self.outlets = [Outlet(node, Image, topic, _IMAGE_DEPTH) for topic in topics]
        self._info_outlets = [
            Outlet(node, CameraInfo, names.camera_info_topic(each.publisher.topic_name), 10)
            for each in self.outlets
        ]
        for kind in installed_types("tf2_msgs/msg/TFMessage") if len(topics) > 1 else ():
            edges = [conversions.transform_stamped(0, f"{name}/imu", *x) for x in mounts.items()]
            self._tf = Outlet(node, kind, "/tf_static", _LATCHED)
            self._tf.publish(kind(transforms=edges))

    def messages(self, frame: Frame) -> Iterator[tuple[Outlet, Any]]:
        """Each must be published before the next is asked for."""
        is_blind = bool(frame.others) and not frame.image.any()
        for index, image in enumerate([None if is_blind else frame.image, *frame.others]):
            if image is not None:
                own = Frame(frame.stamp_ns - self._lags_ns[index], image)
                yield from self._with_info(index, conversions.image_of(own, self._frames[index]))
        if frame.depth is not None:
            yield from self._with_info(-1, _depth_image(frame.depth, self._frames[-1]))

    def _with_info(self, index: int, image: Any) -> Iterator[tuple[Outlet, Any]]:
        self._infos[index].header = image.header
        yield self._info_outlets[index], self._infos[index]
        yield self.outlets[index], image


def _set_baseline(first: Any, second: Any, T_first_second: Array) -> None:
    """Give two CameraInfo the R and P of a pair that is rectified along its baseline."""
    baseline_m = float(np.linalg.norm(T_first_second[:3, 3]))
    x = T_first_second[:3, 3] / baseline_m
    sign = 1.0 if x[0] >= 0 else -1.0  # so that neither image is turned on its head
    y = np.cross((0.0, 0.0, 1.0), sign * x)
    if np.linalg.norm(y) > 0.5:  # or one is ahead of the other, which only tf can say
        y /= np.linalg.norm(y)
        R = np.array([sign * x, y, np.cross(sign * x, y)])
        first.r, second.r = R.ravel(), (R @ T_first_second[:3, :3]).ravel()
        second.p[3] = -second.p[0] * sign * baseline_m


def _depth_image(depth: DepthFrame, frame_id: str) -> Any:
    height, width = depth.depth_m.shape
    message = Image(height=height, width=width, encoding="32FC1", step=4 * width)
    message.header = conversions.header_of(depth.stamp_ns, frame_id)
    message.data = array("B", depth.depth_m.astype("<f4").tobytes())
    return message
