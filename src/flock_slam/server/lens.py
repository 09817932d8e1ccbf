"""What a calibration has left of a lens, learnt for cameras that have no IMU beside them.

Nothing else holds such a camera's scale, and it drifts with the lens's error: on KITTI, a radial
term of 0.01 left out changes it by 6% in one street corner.
"""

from typing import NamedTuple

import numpy as np

from flock_slam.geometry.arrays import Array

_FOCAL_SIGMA = 0.003
_RADIAL_SIGMA = 0.01  # of the radius, at the corners of the image
_STEPS = 6


class Lens(NamedTuple):
    """What is truly at `xy`, the calibration puts at `xy (1 + focal) (1 + radial |xy|^2)`."""

    focal: float = 0.0
    radial: float = 0.0

    def bent(self, xy: Array) -> Array:
        return xy * self._gain(xy)

    def straightened(self, bent: Array) -> Array:
        xy = bent
        for _ in range(_STEPS):
            xy = bent / self._gain(xy)
        return xy

    def _gain(self, xy: Array) -> Array:
        radial = np.clip(self.radial * (xy**2).sum(axis=1, keepdims=True), -0.2, 0.2)
        return (1.0 + self.focal) * (1.0 + radial)


def lens_sigmas(reach: Array) -> Lens:
    """How far a calibration may be off, for a camera that sees out to `reach` in x and y."""
    return Lens(_FOCAL_SIGMA, _RADIAL_SIGMA / float(reach @ reach))
