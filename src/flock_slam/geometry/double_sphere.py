"""The double sphere camera of Usenko, Demmel and Cremers (3DV 2018): Kalibr's and Basalt's `ds`."""

from dataclasses import dataclass

import numpy as np

from flock_slam.geometry.arrays import Array
from flock_slam.geometry.camera import Camera


@dataclass(frozen=True)
class DoubleSphereCamera(Camera):
    """`distortion` is (xi, alpha).

    `fx` and `fy` are pixels per radian at the centre, as in every model. The focal lengths that
    calibration files give are 1 + xi times as long.
    """

    model = "ds"

    def _distort(self, xy: Array) -> Array:
        xi, alpha = self._coefficients(2)
        r2 = (xy * xy).sum(axis=1, keepdims=True)
        z = 1.0 + xi * np.sqrt(1.0 + r2)  # from the second sphere's centre
        return xy * (1.0 + xi) / (alpha * np.sqrt(r2 + z * z) + (1.0 - alpha) * z)

    def _undistort(self, distorted: Array) -> Array:
        xi, alpha = self._coefficients(2)
        plane = distorted / (1.0 + xi)
        r2 = (plane * plane).sum(axis=1, keepdims=True)
        with np.errstate(invalid="ignore", divide="ignore"):  # outside the spheres' image
            z = (1 - alpha * alpha * r2) / (alpha * np.sqrt(1 - (2 * alpha - 1) * r2) + 1 - alpha)
            reach = (z * xi + np.sqrt(z * z + (1.0 - xi * xi) * r2)) / (z * z + r2)
            ahead = reach * z - xi
            return np.where(ahead > 0.0, plane * (reach / ahead), np.nan)
