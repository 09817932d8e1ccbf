"""The pinhole camera with equidistant (fisheye, Kannala-Brandt) distortion."""

from dataclasses import dataclass

import numpy as np

from flock_slam.geometry.arrays import Array, kernel
from flock_slam.geometry.camera import Camera


@dataclass(frozen=True)
class EquidistantCamera(Camera):
    """`distortion` is (k1, k2, k3, k4), as in Kalibr and OpenCV's fisheye module."""

    model = "equidistant"

    def _distort(self, xy: Array) -> Array:
        return _distort_all(xy, self._coefficients(4))

    def _undistort(self, distorted: Array) -> Array:
        return _undistort_all(distorted, self._coefficients(4))


def equidistant_like(camera: Camera) -> EquidistantCamera:
    """The one nearest to a radially symmetric `camera`, for tools that lack that one's model."""
    corner = np.array(
        [max(camera.cx, camera.width - camera.cx), max(camera.cy, camera.height - camera.cy)]
    )
    theta = np.linspace(0.01, np.radians(85.0), 200)
    pixels = camera.pixels_of(np.column_stack([np.tan(theta), np.zeros_like(theta)]))
    radii = (pixels[:, 0] - camera.cx) / camera.fx
    seen = radii <= np.linalg.norm(corner / (camera.fx, camera.fy))
    powers = theta[seen, None] ** np.array([3, 5, 7, 9])
    k = np.linalg.lstsq(powers, (radii - theta)[seen], rcond=None)[0]
    sizes = camera.width, camera.height, camera.fx, camera.fy, camera.cx, camera.cy
    return EquidistantCamera(*sizes, tuple(k.tolist()))


@kernel
def _radius(theta: float, k: Array) -> tuple[float, float]:
    """The distorted radius of a ray `theta` off the axis, and its derivative."""
    t2 = theta * theta
    return (
        theta * (1.0 + t2 * (k[0] + t2 * (k[1] + t2 * (k[2] + t2 * k[3])))),
        1.0 + t2 * (3.0 * k[0] + t2 * (5.0 * k[1] + t2 * (7.0 * k[2] + 9.0 * t2 * k[3]))),
    )


@kernel
def _distort_all(xy: Array, k: Array) -> Array:
    out = np.empty_like(xy)
    for i in range(len(xy)):
        r = np.hypot(xy[i, 0], xy[i, 1])
        scale = _radius(np.arctan(r), k)[0] / r if r > 1e-12 else 1.0
        out[i, 0], out[i, 1] = scale * xy[i, 0], scale * xy[i, 1]
    return out


@kernel
def _undistort_all(distorted: Array, k: Array) -> Array:
    out = np.full_like(distorted, np.nan)
    for i in range(len(distorted)):
        wanted = np.hypot(distorted[i, 0], distorted[i, 1])
        theta = wanted
        for _ in range(20):
            radius, slope = _radius(theta, k)
            if abs(radius - wanted) < 1e-12:
                if 0.0 <= theta < np.pi / 2:
                    scale = np.tan(theta) / wanted if wanted > 1e-12 else 1.0
                    out[i, 0], out[i, 1] = scale * distorted[i, 0], scale * distorted[i, 1]
                break
            theta += (wanted - radius) / slope
    return out
