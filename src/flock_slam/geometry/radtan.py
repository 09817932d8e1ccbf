"""The pinhole camera with radial-tangential distortion."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from flock_slam.geometry.arrays import Array
from flock_slam.geometry.camera import Camera
from flock_slam.geometry.rational import distort_all, undistort_all


@dataclass(frozen=True)
class RadTanCamera(Camera):
    """`distortion` is (k1, k2, p1, p2) and optionally k3, in OpenCV's order."""

    model = "radtan"

    def _distort(self, xy: Array) -> Array:
        return distort_all(xy, self._as_rational)

    def _undistort(self, distorted: Array) -> Array:
        return undistort_all(distorted, self._as_rational)

    @cached_property
    def _as_rational(self) -> Array:
        return np.array((*self.distortion[:5], *[0.0] * 8)[:8], dtype=np.float64)
