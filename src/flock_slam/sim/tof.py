"""A time-of-flight camera like the PMD pico flexx: small images whose noise follows the echo."""

import cv2
import numpy as np

from flock_slam.geometry.arrays import Array
from flock_slam.geometry.lie import exp_so3, transform
from flock_slam.geometry.radtan import RadTanCamera
from flock_slam.model.depth import DepthCorrection, DepthFrame
from flock_slam.sim.renderer import Renderer
from flock_slam.sim.world import World

TOF_CAMERA = RadTanCamera(224, 172, 210.0, 210.0, 111.5, 85.5)
# Beside the rig's camera, and not quite parallel to it.
T_CAM_TOF = transform(exp_so3(np.radians([1.0, -1.5, 0.5])), np.array([0.04, -0.02, 0.005]))

_RAYS = 2  # across and down each pixel; where they meet two surfaces, the pixel lands between
_MID_GREY = 128.0
_NEAREST_M = 0.1
_NOISIEST_M = 0.08  # the sensor gives no depth for a weaker echo
_NOISE_ERROR = 0.15  # of the sensor's own estimate of its noise
_INVERSIONS = 8


class TofCamera:
    """`noise_m` is for a mid-grey surface that faces the camera at 1 m.

    `correction` is what would undo its systematic error, if it has one.
    """

    def __init__(
        self, world: World, noise_m: float, range_m: float, correction: DepthCorrection | None
    ) -> None:
        self._noise_m, self._range_m, self._correction = noise_m, range_m, correction
        camera = TOF_CAMERA
        cx, cy = (_RAYS * (each + 0.5) - 0.5 for each in (camera.cx, camera.cy))
        fine = RadTanCamera(
            _RAYS * camera.width,
            _RAYS * camera.height,
            _RAYS * camera.fx,
            _RAYS * camera.fy,
            cx,
            cy,
        )
        self._renderer = Renderer(world, fine)
        self._fine_x, self._fine_y = _rays(fine)
        self._x, self._y = _rays(camera)

    def shoot(self, stamp_ns: int, T_world_tof: Array, rng: np.random.Generator) -> DepthFrame:
        view = self._renderer.render(T_world_tof, with_depth=True)
        assert view.depth_m is not None
        echoes = self._echoes(view.light, view.depth_m)
        echo, stretch = _pooled(echoes) + 1e-9, np.sqrt(1 + self._x**2 + self._y**2)
        true_m = _pooled(echoes * view.depth_m) / echo * stretch
        # At 1 m, the echo's own shot noise and the ambient light's have equal shares.
        noise_m = self._noise_m * np.sqrt(0.5 / echo + 0.5 / echo**2)
        lengths_m = true_m
        for _ in range(_INVERSIONS if self._correction else 0):
            assert self._correction is not None
            lengths_m = true_m - self._correction.change_m(lengths_m, self._x, self._y)
            lengths_m = np.clip(lengths_m, 0.0, 2 * self._range_m)
        draws = rng.standard_normal((2, *echo.shape), np.float32)
        seen = (true_m > _NEAREST_M) & (true_m < self._range_m) & (noise_m < _NOISIEST_M)
        depth_m = np.where(seen, (lengths_m + noise_m * draws[0]) / stretch, 0.0)
        told_m = np.where(seen, noise_m * np.exp(_NOISE_ERROR * draws[1]), 0.0)
        return DepthFrame(stamp_ns, depth_m.astype(np.float32), None, told_m.astype(np.float32))

    def _echoes(self, light: Array, depth_m: Array) -> Array:
        """Reflectance times the cosine of incidence, over the square of the ray's length."""
        x, y = self._fine_x, self._fine_y
        near = np.divide(1, depth_m, out=np.zeros_like(depth_m), where=depth_m > 0)
        # On a plane, 1 / depth is the product of the ray and a multiple of the normal.
        n_y, n_x = (_RAYS * TOF_CAMERA.fx * _gentler_slope(near, axis) for axis in range(2))
        normal = np.sqrt(n_x**2 + n_y**2 + (near - n_x * x - n_y * y) ** 2) + 1e-9
        return light / _MID_GREY * (near / np.sqrt(1 + x * x + y * y)) ** 3 / normal


def _rays(camera: RadTanCamera) -> tuple[Array, Array]:
    rows, columns = np.mgrid[: camera.height, : camera.width].astype(np.float32)
    return (columns - camera.cx) / camera.fx, (rows - camera.cy) / camera.fy


def _pooled(image: Array) -> Array:
    return cv2.resize(image, (TOF_CAMERA.width, TOF_CAMERA.height), interpolation=cv2.INTER_AREA)


def _gentler_slope(image: Array, axis: int) -> Array:
    """To one neighbour or the other, so that no slope is taken across an edge."""
    steps = np.diff(image, axis=axis)
    before = np.concatenate([steps.take([0], axis), steps], axis)
    after = np.concatenate([steps, steps.take([-1], axis)], axis)
    return np.where(np.abs(before) < np.abs(after), before, after)
