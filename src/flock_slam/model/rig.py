"""The sensors of one robot and how they are mounted."""

from dataclasses import astuple, dataclass

import numpy as np

from flock_slam.geometry.arrays import Array
from flock_slam.geometry.camera import Camera
from flock_slam.geometry.double_sphere import DoubleSphereCamera
from flock_slam.geometry.equidistant import EquidistantCamera
from flock_slam.geometry.eucm import EucmCamera
from flock_slam.geometry.mei import MeiCamera
from flock_slam.geometry.radtan import RadTanCamera
from flock_slam.geometry.rational import RationalCamera

CAMERA_MODELS: dict[str, type[Camera]] = {
    RadTanCamera.model: RadTanCamera,
    EquidistantCamera.model: EquidistantCamera,
    MeiCamera.model: MeiCamera,
    RationalCamera.model: RationalCamera,
    DoubleSphereCamera.model: DoubleSphereCamera,
    EucmCamera.model: EucmCamera,
}


@dataclass(frozen=True)
class ImuNoise:
    """Continuous-time noise densities and bias random walks, as Kalibr gives them."""

    gyro_density: float = 2e-4  # rad/s/sqrt(Hz)
    gyro_walk: float = 2e-5  # rad/s^2/sqrt(Hz)
    accel_density: float = 2e-3  # m/s^2/sqrt(Hz)
    accel_walk: float = 3e-3  # m/s^3/sqrt(Hz)

    @property
    def spectra(self) -> Array:
        """The four figures as `geometry.preintegration` takes them, (4, 3, 3)."""
        densities = np.array(
            [self.gyro_density, self.accel_density, self.gyro_walk, self.accel_walk]
        )
        return densities[:, None, None] ** 2 * np.eye(3)

    def in_flight(self) -> "ImuNoise":
        """What the estimators assume.

        Data sheets and bench calibrations leave out vibration, scale error and misalignment,
        so each figure is raised to the least that a MEMS IMU on a flying frame achieves.
        """
        return ImuNoise(*map(max, astuple(self), astuple(_FLIGHT_FLOOR)))


_FLIGHT_FLOOR = ImuNoise(gyro_density=2e-4, gyro_walk=4e-5, accel_density=6e-3, accel_walk=3e-3)


@dataclass(frozen=True)
class MountedCamera:
    """A camera on a rig. An image stamped t was taken at t + `time_offset_s` on the IMU's clock.

    That is the instant of its middle row. A rolling shutter takes `readout_s` from top to bottom.
    """

    camera: Camera
    T_imu_cam: Array
    time_offset_s: float = 0.0
    readout_s: float = 0.0


@dataclass(frozen=True)
class Rig:
    """One IMU and its cameras. The estimators use the first camera.

    With no IMU, that camera stands in its place: every `T_*_imu` is then the camera's pose.
    """

    cameras: tuple[MountedCamera, ...]
    imu_noise: ImuNoise = ImuNoise()
    has_imu: bool = True

    @staticmethod
    def camera_only(camera: Camera) -> "Rig":
        return Rig((MountedCamera(camera, np.eye(4)),), has_imu=False)
