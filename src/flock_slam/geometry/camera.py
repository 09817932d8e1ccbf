"""What every camera model offers. Each model adds only its distortion, in its own file.

Undistorted coordinates `xy` are (X/Z, Y/Z) in the optical frame: x right, y down, z forward.
Pixel (0, 0) is the centre of the top left pixel.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from flock_slam.geometry.arrays import Array


@dataclass(frozen=True)
class Camera(ABC):
    """Image size, pinhole intrinsics in pixels, and the distortion coefficients."""

    model: ClassVar[str]

    width: int
    height: int
    fx: float
    fy: float
    cx: float
    cy: float
    distortion: tuple[float, ...] = ()

    @abstractmethod
    def _distort(self, xy: Array) -> Array:
        """Where the distortion puts undistorted coordinates (N, 2)."""

    @abstractmethod
    def _undistort(self, distorted: Array) -> Array:
        """The inverse of `_distort`; NaN where there is none."""

    def pixels_of(self, xy: Array) -> Array:
        """Pixels (N, 2) of undistorted coordinates (N, 2)."""
        distorted = self._distort(np.ascontiguousarray(xy, dtype=np.float64))
        return distorted * (self.fx, self.fy) + (self.cx, self.cy)

    def project(self, points_cam: Array) -> Array:
        """Pixels (N, 2) of points (N, 3) in front of the camera."""
        return self.pixels_of(points_cam[:, :2] / points_cam[:, 2:])

    def undistort(self, pixels: Array) -> Array:
        """Undistorted coordinates (N, 2) of pixels; NaN where the camera sees nothing ahead."""
        centred = np.ascontiguousarray(pixels, dtype=np.float64) - (self.cx, self.cy)
        return self._undistort(centred / (self.fx, self.fy))

    def pixel_jacobians(self, xy: Array) -> Array:
        """d pixel / d xy, (N, 2, 2): what turns an error in `xy` into one in pixels."""
        step = 1e-6
        moved = self.pixels_of(np.concatenate([xy, xy + (step, 0.0), xy + (0.0, step)]))
        here, along_x, along_y = moved.reshape(3, -1, 2)
        return np.stack([along_x - here, along_y - here], axis=2) / step

    def magnifications(self, xy: Array) -> Array:
        """Pixels (N,) to a unit of `xy`, as the geometric mean over both directions."""
        a, b, c, d = self.pixel_jacobians(xy).reshape(-1, 4).T
        return np.sqrt(np.abs(a * d - b * c))

    def _coefficients(self, count: int) -> Array:
        """The first `count` coefficients, with zeros for those not given."""
        return np.array((*self.distortion, *[0.0] * count)[:count], dtype=np.float64)
