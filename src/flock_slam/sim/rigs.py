"""The sensors that scenarios can name."""

import numpy as np

from flock_slam.geometry.lie import rotation_of, transform
from flock_slam.geometry.radtan import RadTanCamera
from flock_slam.model.rig import ImuNoise, MountedCamera, Rig

# Columns: the optical frame's axes, in a frame with x forward, y left and z up.
R_FORWARD_CAM = np.array([[0.0, 0.0, 1.0], [-1.0, 0.0, 0.0], [0.0, -1.0, 0.0]])

_ROTORS_FOCAL_PX = 376 / np.tan(np.radians(40)).item()  # 80 degrees across

RIGS = {
    # The left camera of the EuRoC MAV's VI sensor, so that its real IMU data fit the images.
    "euroc": Rig(
        (
            MountedCamera(
                RadTanCamera(
                    752, 480, 458.654, 457.296, 367.215, 248.375, (-0.2834, 0.074, 1.9e-4, 1.8e-5)
                ),
                transform(
                    rotation_of(np.array([-0.007707, 0.010499, 0.701753, 0.712301])),
                    np.array([-0.02164, -0.06468, 0.00981]),
                ),
            ),
        ),
        ImuNoise(1.6968e-4, 1.9393e-5, 2e-3, 3e-3),
    ),
    "rotors": Rig(
        (
            MountedCamera(
                RadTanCamera(
                    752, 480, _ROTORS_FOCAL_PX, _ROTORS_FOCAL_PX, 375.5, 239.5, (0.0,) * 4
                ),
                transform(R_FORWARD_CAM, np.array([0.0, 0.055, -0.0048])),
            ),
        ),
        ImuNoise(3.394e-4, 3.8785e-5, 4e-3, 6e-3),
    ),
}
