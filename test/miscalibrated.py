"""A made-up flight whose true camera is not the one that `synthetic` gives the estimators."""

from dataclasses import replace

import numpy as np
from scipy.spatial.transform import Rotation
from synthetic import CAMERA, T_IMU_CAM, Circling

from flock_slam.frontend.tracker import Tracks
from flock_slam.geometry.lie import angle_of, exp_so3, inverse, transform
from flock_slam.model.rig import MountedCamera

RIGHT = MountedCamera(CAMERA, T_IMU_CAM)
ROUGH = MountedCamera(
    replace(CAMERA, fx=388.0, fy=388.0, cx=323.0, distortion=(-0.085, 0.02, 0.0, 0.0)),
    T_IMU_CAM @ transform(exp_so3(np.radians([1.2, -1.2, 1.0])), np.array([0.01, 0.01, -0.01])),
    readout_s=0.02,
)


class Swaying(Circling):
    """Turns briskly about every axis. `latency` gives the camera's time offset at each time."""

    def __init__(self, seconds, true=RIGHT, latency=lambda t: 0.0, **options):
        self.true, self.latency = true, latency
        super().__init__(seconds, **options)

    def pose(self, t):
        turns = 0.15 * np.sin(np.multiply.outer(t, [3.1, 2.3, 2.7]))
        T = super().pose(t)
        T[..., :3, :3] = T[..., :3, :3] @ Rotation.from_rotvec(turns).as_matrix()
        return T

    def tracks(self, room, t, sigma_px):
        t, true = t + self.latency(t), self.true
        ids, pixels = room.seen_from(self.pose(t))
        for _ in range(3):  # a row's instant decides the pose, which decides the row
            instants = t + true.readout_s * ((pixels[:, 1] + 0.5) / CAMERA.height - 0.5)
            T = inverse(self.pose(instants) @ true.T_imu_cam)
            points = np.einsum("nij,nj->ni", T[:, :3, :3], room.points[ids]) + T[:, :3, 3]
            pixels = true.camera.project(points)
        inside = ((pixels > 5) & (pixels < (635, 475))).all(axis=1)
        pixels = pixels[inside] + self.random.normal(size=(inside.sum(), 2)) * sigma_px
        return Tracks.at(CAMERA, ids[inside], pixels, np.full(len(pixels), 5))


def errors_of(found, true):
    """Of a mounted camera: focal length as a share, rotation in degrees, and readout time."""
    turn_deg = np.degrees(angle_of(inverse(found.T_imu_cam) @ true.T_imu_cam))
    return (
        abs(found.camera.fx / true.camera.fx - 1),
        turn_deg,
        abs(found.readout_s - true.readout_s),
    )
