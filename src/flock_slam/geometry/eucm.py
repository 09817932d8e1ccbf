"""The enhanced unified camera of Khomutenko, Garcia and Martinet (RA-L 2016): `eucm`."""

from dataclasses import dataclass

import numpy as np

from flock_slam.geometry.arrays import Array
from flock_slam.geometry.camera import Camera


@dataclass(frozen=True)
class EucmCamera(Camera):
    """`distortion` is (alpha, beta). With beta 1 it is the unified camera, Basalt's `ucm`."""

    model = "eucm"

    def _distort(self, xy: Array) -> Array:
        alpha, beta = self._coefficients(2)
        r2 = (xy * xy).sum(axis=1, keepdims=True)
        return xy / (alpha * np.sqrt(1.0 + beta * r2) + 1.0 - alpha)

    def _undistort(self, distorted: Array) -> Array:
        alpha, beta = self._coefficients(2)
        r2 = beta * (distorted * distorted).sum(axis=1, keepdims=True)
        with np.errstate(invalid="ignore", divide="ignore"):  # outside the ellipsoid's image
            z = (1 - alpha * alpha * r2) / (alpha * np.sqrt(1 - (2 * alpha - 1) * r2) + 1 - alpha)
            return np.where(z > 0.0, distorted / z, np.nan)
