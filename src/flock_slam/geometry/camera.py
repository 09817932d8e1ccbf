"""What every camera model offers. Each model adds only its distortion, in its own file.

Undistorted coordinates `xy` are (X/Z, Y/Z) in the optical frame: x right, y down, z forward.
Pixel (0, 0) is the centre of the top left pixel.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from flock_slam.geometry.arrays import Array, kernel

_STEP = 1e-6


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
        return _shifted(distorted, *self._intrinsics)

    def project(self, points_cam: Array) -> Array:
        """Pixels (N, 2) of points (N, 3) in front of the camera."""
        return self.pixels_of(points_cam[:, :2] / points_cam[:, 2:])

    def undistort(self, pixels: Array) -> Array:
        """Undistorted coordinates (N, 2) of pixels; NaN where the camera sees nothing ahead."""
        pixels = np.ascontiguousarray(pixels, dtype=np.float64)
        return self._undistort(_unshifted(pixels, *self._intrinsics))

    def pixel_jacobians(self, xy: Array) -> Array:
        """d pixel / d xy, (N, 2, 2): what turns an error in `xy` into one in pixels."""
        return _slopes(self.pixels_of(_stepped(np.ascontiguousarray(xy, dtype=np.float64))))

    def magnifications(self, xy: Array) -> Array:
        """Pixels (N,) to a unit of `xy`, as the geometric mean over both directions."""
        a, b, c, d = self.pixel_jacobians(xy).reshape(-1, 4).T
        return np.sqrt(np.abs(a * d - b * c))

    @property
    def _intrinsics(self) -> tuple[float, float, float, float]:
        return float(self.fx), float(self.fy), float(self.cx), float(self.cy)

    def _coefficients(self, count: int) -> Array:
        """The first `count` coefficients, with zeros for those not given."""
        return np.array((*self.distortion, *[0.0] * count)[:count], dtype=np.float64)


# NumPy is slow along an axis of two, and these run several times for each image.
@kernel
def _shifted(distorted: Array, fx: float, fy: float, cx: float, cy: float) -> Array:
    pixels = np.empty((len(distorted), 2))
    for i in range(len(pixels)):
        pixels[i, 0], pixels[i, 1] = distorted[i, 0] * fx + cx, distorted[i, 1] * fy + cy
    return pixels


@kernel
def _unshifted(pixels: Array, fx: float, fy: float, cx: float, cy: float) -> Array:
    distorted = np.empty((len(pixels), 2))
    for i in range(len(pixels)):
        distorted[i, 0], distorted[i, 1] = (pixels[i, 0] - cx) / fx, (pixels[i, 1] - cy) / fy
    return distorted


@kernel
def _stepped(xy: Array) -> Array:
    """Three rows for each point: itself, a step along x, and a step along y."""
    around = np.empty((3 * len(xy), 2))
    for i in range(len(around)):
        around[i, 0] = xy[i // 3, 0] + _STEP * (i % 3 == 1)
        around[i, 1] = xy[i // 3, 1] + _STEP * (i % 3 == 2)
    return around


@kernel
def _slopes(pixels: Array) -> Array:
    """From the pixels of `_stepped`."""
    slopes = np.empty((len(pixels) // 3, 2, 2))
    for i in range(len(slopes)):
        for row in range(2):
            for by in range(2):
                slopes[i, row, by] = (pixels[3 * i + 1 + by, row] - pixels[3 * i, row]) / _STEP
    return slopes
