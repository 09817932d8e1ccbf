"""The pinhole camera with radial-tangential distortion."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from flock_slam.geometry.arrays import Array
from flock_slam.geometry.camera import Camera
from flock_slam.geometry.rational import distort_all, undistort_all


@dataclass(frozen=True)
class RadTanCamera(Camera):
    """`distortion` is (k1, k2, p1, p2) and optionally k3, in OpenCV's order."""

    model = "radtan"

    def _distort(self, xy: Array) -> Array:
        return distort_all(xy, _as_rational(*self.distortion))

    def _undistort(self, distorted: Array) -> Array:
        return undistort_all(distorted, _as_rational(*self.distortion))


@lru_cache(64)
def _as_rational(*distortion: float) -> Array:
    return np.array((*distortion[:5], *[0.0] * 8)[:8], dtype=np.float64)
