"""The sensors of one robot and how they are mounted."""

from dataclasses import dataclass

from flock_slam.geometry.arrays import Array
from flock_slam.geometry.camera import Camera
from flock_slam.geometry.equidistant import EquidistantCamera
from flock_slam.geometry.radtan import RadTanCamera

CAMERA_MODELS: dict[str, type[Camera]] = {
    RadTanCamera.model: RadTanCamera,
    EquidistantCamera.model: EquidistantCamera,
}


@dataclass(frozen=True)
class ImuNoise:
    """Continuous-time noise densities and bias random walks, as Kalibr gives them."""

    gyro_density: float = 2e-4  # rad/s/sqrt(Hz)
    gyro_walk: float = 2e-5  # rad/s^2/sqrt(Hz)
    accel_density: float = 2e-3  # m/s^2/sqrt(Hz)
    accel_walk: float = 3e-3  # m/s^3/sqrt(Hz)


@dataclass(frozen=True)
class MountedCamera:
    """A camera on a rig. An image stamped t was taken at t + `time_offset_s` on the IMU's clock."""

    camera: Camera
    T_imu_cam: Array
    time_offset_s: float = 0.0


@dataclass(frozen=True)
class Rig:
    """One IMU and its cameras. The estimators use the first camera."""

    cameras: tuple[MountedCamera, ...]
    imu_noise: ImuNoise = ImuNoise()
