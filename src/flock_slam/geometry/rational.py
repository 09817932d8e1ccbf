"""The pinhole camera with OpenCV's rational distortion, CameraInfo's `rational_polynomial`."""

from dataclasses import dataclass

import numpy as np

from flock_slam.geometry.arrays import Array, kernel
from flock_slam.geometry.camera import Camera


@dataclass(frozen=True)
class RationalCamera(Camera):
    """`distortion` is (k1, k2, p1, p2, k3, k4, k5, k6); the last three are the denominator's."""

    model = "rational"

    def _distort(self, xy: Array) -> Array:
        return distort_all(xy, self._coefficients(8))

    def _undistort(self, distorted: Array) -> Array:
        return undistort_all(distorted, self._coefficients(8))


@kernel
def _distorted(x: float, y: float, k: Array) -> tuple[float, float, float, float, float]:
    """The distorted point, then the xx, xy and yy entries of its symmetric Jacobian."""
    r2 = x * x + y * y
    below = 1.0 + r2 * (k[5] + r2 * (k[6] + r2 * k[7]))
    if below == 0.0:
        return np.nan, np.nan, np.nan, np.nan, np.nan
    radial = (1.0 + r2 * (k[0] + r2 * (k[1] + r2 * k[4]))) / below
    above_slope = k[0] + r2 * (2.0 * k[1] + 3.0 * r2 * k[4])
    below_slope = k[5] + r2 * (2.0 * k[6] + 3.0 * r2 * k[7])
    slope = 2.0 * (above_slope - radial * below_slope) / below
    return (
        x * radial + 2.0 * k[2] * x * y + k[3] * (r2 + 2.0 * x * x),
        y * radial + k[2] * (r2 + 2.0 * y * y) + 2.0 * k[3] * x * y,
        radial + slope * x * x + 2.0 * k[2] * y + 6.0 * k[3] * x,
        slope * x * y + 2.0 * k[2] * x + 2.0 * k[3] * y,
        radial + slope * y * y + 6.0 * k[2] * y + 2.0 * k[3] * x,
    )


@kernel
def distort_all(xy: Array, k: Array) -> Array:
    out = np.empty_like(xy)
    for i in range(len(xy)):
        out[i, 0], out[i, 1], _, _, _ = _distorted(xy[i, 0], xy[i, 1], k)
    return out


@kernel
def undistort_all(distorted: Array, k: Array) -> Array:
    out = np.full_like(distorted, np.nan)
    for i in range(len(distorted)):
        x, y = distorted[i, 0], distorted[i, 1]
        for _ in range(30):
            u, v, a, b, c = _distorted(x, y, k)
            du, dv, determinant = distorted[i, 0] - u, distorted[i, 1] - v, a * c - b * b
            if not (determinant > 0.0 and a > 0.0):  # past the radius at which the model folds
                break
            if du * du + dv * dv < 1e-22:
                out[i, 0], out[i, 1] = x, y
                break
            x += (c * du - b * dv) / determinant
            y += (a * dv - b * du) / determinant
    return out
