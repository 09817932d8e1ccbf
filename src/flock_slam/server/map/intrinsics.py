"""What a calibration has left of the intrinsics, learnt for cameras that have no IMU beside them.

Nothing else holds such a camera's scale, and it drifts with their error: on KITTI, a radial
term of 0.01 left out changes it by 6% in one street corner.
"""

from typing import NamedTuple

import numpy as np

from flock_slam.geometry.arrays import Array
from flock_slam.geometry.image_warp import centred, grid_of, warp_bases
from flock_slam.model.calibration import FINE_SIGMAS, SIZE, WARP, CalibrationEstimate
from flock_slam.model.rig import MountedCamera

_FOCAL_SIGMA = 0.003
_RADIAL_SIGMA = 0.01  # of the radius, at the corners of the image
_STEPS = 6


class IntrinsicsCorrection(NamedTuple):
    """What is truly at `xy`, the calibration puts at `xy (1 + focal) (1 + radial |xy|^2)`."""

    focal: float = 0.0
    radial: float = 0.0

    def uncorrected(self, xy: Array) -> Array:
        return xy * self._gain(xy)

    def corrected(self, uncorrected: Array) -> Array:
        xy = uncorrected
        for _ in range(_STEPS if any(self) else 0):
            xy = uncorrected / self._gain(xy)
        return xy

    def _gain(self, xy: Array) -> Array:
        radial = np.clip(self.radial * (xy**2).sum(axis=1, keepdims=True), -0.2, 0.2)
        return (1.0 + self.focal) * (1.0 + radial)


def correction_sigmas(reach: Array) -> IntrinsicsCorrection:
    """How far a calibration may be off, for a camera that sees out to `reach` in x and y."""
    return IntrinsicsCorrection(_FOCAL_SIGMA, _RADIAL_SIGMA / float(reach @ reach))


def as_estimate(found: IntrinsicsCorrection, given: MountedCamera) -> CalibrationEstimate:
    """The warp of the image that does what `found` does. It claims no more than a fine prior."""
    camera = given.camera
    pixels, xy = grid_of(camera, np.zeros(WARP.stop - WARP.start))
    positions, correction = centred(camera, pixels), np.zeros(SIZE)
    shifts = centred(camera, camera.pixels_of(found.corrected(xy))) - positions
    bases = warp_bases(positions).reshape(shifts.size, -1)
    correction[WARP] = np.linalg.lstsq(bases, shifts.ravel(), rcond=None)[0]
    return CalibrationEstimate(given, correction, np.diag(FINE_SIGMAS**2), None)
