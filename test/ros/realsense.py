"""A mock of realsense2_camera's topics for a D435i, filled with a real stereo flight."""

import cv2
import numpy as np
from sensor_msgs.msg import CameraInfo, Image, Imu
from tf2_msgs.msg import TFMessage

from flock_slam.geometry.lie import inverse, transform
from flock_slam.geometry.radtan import RadTanCamera
from flock_slam.model.samples import Frame
from flock_slam.ros.common import conversions

OPTICAL = transform(np.array([[0.0, 0, 1], [-1, 0, 0], [0, -1, 0]]), np.zeros(3))


class MockRealSense:
    """Its images are rectified. The right one's CameraInfo has the left's frame, and the baseline
    in P. Each sensor has a frame on the camera's link and an optical one under that."""

    def __init__(self, node, name, recording):
        from rclpy.qos import DurabilityPolicy, QoSProfile, ReliabilityPolicy

        left, right = recording.rig.cameras[:2]
        T, size = inverse(right.T_imu_cam) @ left.T_imu_cam, (752, 480)
        lenses = [
            (np.array([[c.fx, 0, c.cx], [0, c.fy, c.cy], [0, 0, 1]]), np.array(c.distortion))
            for c in (left.camera, right.camera)
        ]
        R0, R1, P0, P1 = cv2.stereoRectify(
            *lenses[0], *lenses[1], size, T[:3, :3].copy(), T[:3, 3:].copy(), alpha=0
        )[:4]
        self._maps = [
            cv2.initUndistortRectifyMap(*lens, R, P, size, cv2.CV_16SC2)
            for lens, R, P in zip(lenses, (R0, R1), (P0, P1), strict=True)
        ]
        pinhole = RadTanCamera(*size, P0[0, 0], P0[1, 1], P0[0, 2], P0[1, 2])
        self._infos = [conversions.camera_info_of(pinhole) for _ in range(2)]
        self._infos[1].p[3] = P1[0, 3]
        self.T_imu_left = left.T_imu_cam @ transform(R0.T, np.zeros(3))
        self.baseline_m, self._name = -P1[0, 3] / P1[0, 0], name
        on_left = {
            "infra1": np.eye(4),
            "infra2": transform(np.eye(3), np.array([self.baseline_m, 0, 0])),
            "imu": inverse(self.T_imu_left),
        }
        edges = []
        for sensor, T in on_left.items():
            own = f"{name}_{sensor}_frame"
            edges.append((f"{name}_link", own, OPTICAL @ T @ inverse(OPTICAL)))
            edges.append((own, f"{name}_{sensor}_optical_frame", OPTICAL))
        latched = QoSProfile(depth=1, durability=DurabilityPolicy.TRANSIENT_LOCAL)
        self._tf = node.create_publisher(TFMessage, "/tf_static", latched)
        self._tf.publish(
            TFMessage(transforms=[conversions.transform_stamped(0, *x) for x in edges])
        )
        lossy = QoSProfile(depth=1000, reliability=ReliabilityPolicy.BEST_EFFORT)
        self.imu = node.create_publisher(Imu, f"/{name}/imu", lossy)
        self.images, self._info_publishers = (
            [node.create_publisher(kind, f"/{name}/infra{n}/{leaf}", 100) for n in (1, 2)]
            for kind, leaf in ((Image, "image_rect_raw"), (CameraInfo, "camera_info"))
        )

    def send_imu(self, samples):
        for stamp_ns, gyro, accel in zip(
            samples.stamps_ns.tolist(), samples.gyro, samples.accel, strict=True
        ):
            message = Imu(header=conversions.header_of(stamp_ns, f"{self._name}_imu_optical_frame"))
            conversions.set_xyz(message.angular_velocity, gyro)
            conversions.set_xyz(message.linear_acceleration, accel)
            self.imu.publish(message)

    def send_images(self, frame, cameras=(0, 1)):
        for index in cameras:
            image = cv2.remap((frame.image, *frame.others)[index], *self._maps[index], 1)
            own = f"{self._name}_infra{index + 1}_optical_frame"
            self.images[index].publish(conversions.image_of(Frame(frame.stamp_ns, image), own))
            info = self._infos[index]
            info.header = conversions.header_of(
                frame.stamp_ns, f"{self._name}_infra1_optical_frame"
            )
            self._info_publishers[index].publish(info)
