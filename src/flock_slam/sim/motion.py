"""A smooth motion of the IMU, to be sampled at any time."""

import numpy as np
from scipy.interpolate import CubicSpline

from flock_slam.geometry.arrays import Array
from flock_slam.geometry.lie import rotation_of, transform
from flock_slam.model.samples import NS_PER_S, Trajectory


class Motion:
    """Twice differentiable splines through positions (N, 3) and quaternions (N, 4)."""

    def __init__(self, stamps_ns: Array, positions: Array, quaternions: Array) -> None:
        self.start_ns, self.end_ns = int(stamps_ns[0]), int(stamps_ns[-1])
        self.positions = positions
        self._position = CubicSpline(self._seconds(stamps_ns), positions)
        self._quaternion = CubicSpline(self._seconds(stamps_ns), without_sign_flips(quaternions))

    def stamps_ns(self, rate_hz: float, margin_ns: int = 0) -> Array:
        """Regular stamps that keep `margin_ns` from both ends."""
        span_ns = self.end_ns - self.start_ns - 2 * margin_ns
        offsets = np.arange(int(span_ns * rate_hz / NS_PER_S) + 1) * (NS_PER_S / rate_hz)
        return np.round(offsets).astype(np.int64) + (self.start_ns + margin_ns)

    def trajectory(self, stamps_ns: Array) -> Trajectory:
        t = self._seconds(stamps_ns)
        return Trajectory(stamps_ns, transform(rotation_of(self._quaternion(t)), self._position(t)))

    def angular_velocity_imu(self, stamps_ns: Array) -> Array:
        """(N, 3): the vector part of 2 q* dq/dt / |q|^2."""
        t = self._seconds(stamps_ns)
        q, dq = self._quaternion(t), self._quaternion(t, 1)
        vector = q[:, 3:] * dq[:, :3] - dq[:, 3:] * q[:, :3] - np.cross(q[:, :3], dq[:, :3])
        return np.asarray(2.0 * vector / (q**2).sum(axis=1, keepdims=True))

    def acceleration_world(self, stamps_ns: Array) -> Array:
        return np.asarray(self._position(self._seconds(stamps_ns), 2))

    def _seconds(self, stamps_ns: Array) -> Array:
        return (stamps_ns - self.start_ns) / NS_PER_S


def without_sign_flips(quaternions: Array) -> Array:
    """The same rotations (N, 4), each on the side of the sphere of the one before."""
    flips = np.where((quaternions[1:] * quaternions[:-1]).sum(axis=1) < 0, -1.0, 1.0)
    return quaternions * np.cumprod(np.append(1.0, flips))[:, None]


def wander(rng: np.random.Generator, t: Array, hz: tuple[float, float], axes: int) -> Array:
    """Smooth random signals (len(t), axes) of unit variance, with frequencies in the band `hz`."""
    waves = 4
    frequencies = np.linspace(*hz, waves, endpoint=False)
    frequencies = frequencies + rng.random((axes, waves)) * (hz[1] - hz[0]) / waves
    phases = t[:, None, None] * frequencies + rng.random((axes, waves))
    return np.asarray(np.sin(2 * np.pi * phases).sum(axis=2) * np.sqrt(2 / waves))
