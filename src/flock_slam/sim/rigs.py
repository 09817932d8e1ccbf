"""The sensors that scenarios can name."""

import numpy as np

from flock_slam.geometry.arrays import Array
from flock_slam.geometry.equidistant import EquidistantCamera
from flock_slam.geometry.lie import exp_so3, rotation_of, transform
from flock_slam.geometry.radtan import RadTanCamera
from flock_slam.model.rig import ImuNoise, MountedCamera, Rig

# Columns: the optical frame's axes, in a frame with x forward, y left and z up.
R_FORWARD_CAM = np.array([[0.0, 0.0, 1.0], [-1.0, 0.0, 0.0], [0.0, -1.0, 0.0]])

_ROTORS_FOCAL_PX = 376 / np.tan(np.radians(40)).item()  # 80 degrees across
_ROTORS = RadTanCamera(752, 480, _ROTORS_FOCAL_PX, _ROTORS_FOCAL_PX, 375.5, 239.5, (0.0,) * 4)
_KITTI = RadTanCamera(1226, 370, 707.0912, 707.0912, 601.8873, 183.1104, (0.0,) * 4)
# The EuRoC MAV's VI sensor, so that its real IMU data fit the images.
_LEFT = RadTanCamera(752, 480, 458.654, 457.296, 367.215, 248.375, (-0.2834, 0.074, 1.9e-4, 1.8e-5))
_RIGHT = RadTanCamera(752, 480, 457.587, 456.134, 379.999, 255.238, (-0.2837, 0.0745, -1e-4, -4e-5))
_T_IMU_LEFT = transform(
    rotation_of(np.array([-0.007707, 0.010499, 0.701753, 0.712301])),
    np.array([-0.02164, -0.06468, 0.00981]),
)
_EUROC_NOISE = ImuNoise(1.6968e-4, 1.9393e-5, 2e-3, 3e-3)


def _beside_left(turn_rad: tuple[float, ...], position_m: tuple[float, ...]) -> Array:
    return _T_IMU_LEFT @ transform(exp_so3(np.array(turn_rad)), np.array(position_m))


def _forward(position_m: tuple[float, ...]) -> Array:
    return transform(R_FORWARD_CAM, np.array(position_m))


RIGS = {
    "euroc": Rig(
        (
            MountedCamera(_LEFT, _T_IMU_LEFT),
            MountedCamera(_RIGHT, _beside_left((0.0141, -0.0004, 0.0023), (0.1101, -2e-4, 9e-4))),
        ),
        _EUROC_NOISE,
    ),
    "rotors": Rig(
        tuple(MountedCamera(_ROTORS, _forward((0.0, y, -0.0048))) for y in (0.055, -0.055)),
        ImuNoise(3.394e-4, 3.8785e-5, 4e-3, 6e-3),
    ),
    # About 150 degrees across, with lenses that are neither alike nor parallel.
    "fisheye": Rig(
        (
            MountedCamera(
                EquidistantCamera(640, 480, 240.0, 240.0, 318.0, 242.0, (0.004, 0.001, -0.002, 0)),
                _T_IMU_LEFT,
            ),
            MountedCamera(
                EquidistantCamera(640, 480, 236.0, 236.5, 323.0, 237.0, (-0.003, 0.002, 0, 0)),
                _beside_left((0.02, 0.04, -0.01), (0.12, 0.002, -0.001)),
            ),
        ),
        _EUROC_NOISE,
    ),
    "front_rear": Rig(
        (
            MountedCamera(_LEFT, _T_IMU_LEFT),
            MountedCamera(_RIGHT, _beside_left((0.0, np.pi, 0.0), (0.0, 0.0, -0.2))),
        ),
        _EUROC_NOISE,
    ),
    # The grey pair of KITTI's sequences 04 to 12, with an IMU at the left camera.
    "kitti": Rig(tuple(MountedCamera(_KITTI, _forward((0.0, y, 0.0))) for y in (0.0, -0.5372))),
}
