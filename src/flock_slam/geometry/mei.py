"""The unified (Mei and Rives) camera: a sphere, a pinhole `xi` behind its centre, then radtan."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from flock_slam.geometry.arrays import Array
from flock_slam.geometry.camera import Camera
from flock_slam.geometry.radtan import RadTanCamera


@dataclass(frozen=True)
class MeiCamera(Camera):
    """`distortion` is (xi, k1, k2, p1, p2).

    `fx` and `fy` are pixels per radian at the centre, as in every model. The generalised focal
    lengths that calibration files give (gamma) are 1 + xi times as long.
    """

    model = "mei"

    @property
    def xi(self) -> float:
        return float(self.distortion[0]) if self.distortion else 0.0

    @cached_property
    def _pinhole(self) -> RadTanCamera:
        return RadTanCamera(1, 1, 1.0 + self.xi, 1.0 + self.xi, 0.0, 0.0, self.distortion[1:5])

    def _distort(self, xy: Array) -> Array:
        length = np.sqrt(1.0 + (xy * xy).sum(axis=1, keepdims=True))
        return self._pinhole.pixels_of(xy / (1.0 + self.xi * length))

    def _undistort(self, distorted: Array) -> Array:
        plane, xi = self._pinhole.undistort(distorted), self.xi
        r2 = (plane * plane).sum(axis=1, keepdims=True)
        with np.errstate(invalid="ignore", divide="ignore"):  # outside the sphere's image
            reach = (xi + np.sqrt(1.0 + (1.0 - xi * xi) * r2)) / (1.0 + r2)
            return np.where(reach > xi, plane * (reach / (reach - xi)), np.nan)
