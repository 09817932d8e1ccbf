"""A depth frame made ready for fusion: undistorted, corrected, cleaned, weighted and coloured."""

from dataclasses import dataclass
from functools import cached_property

import cv2
import numpy as np

from flock_slam.dense.integration import LEAST_NOISE_M
from flock_slam.geometry.arrays import Array, fast_kernel
from flock_slam.geometry.camera import Camera
from flock_slam.geometry.radtan import RadTanCamera
from flock_slam.model.depth import ColourView, DenseSettings, DepthCamera, DepthFrame
from flock_slam.model.errors import CalibrationError

MIN_DEPTH_M = 0.05  # no depth camera measures nearer
_NOISE_AT_1_M = 0.001  # no sensor does much better, and noise grows with the square of depth
_NOISE_WINDOW_PX = 5
_CURVATURE_PER_SIGMA = 2 * np.sqrt(
    12 / np.pi
)  # the mean of two absolute second differences, summed
_JUMP = 0.04  # a larger share of depth between neighbours is an edge, not a slope
_WIDEST_RAY = 2.0  # tan(63 degrees); a fisheye is cut there


@dataclass(frozen=True)
class Measurement:
    """A pinhole image: fx, fy, cx, cy, depth (0 for none), and `pixels` for `update_bricks`."""

    stamp_ns: int
    pinhole: Array
    depth_m: Array
    pixels: Array


class Measurer:
    """Prepares the frames of one camera."""

    def __init__(self, sensor: DepthCamera, settings: DenseSettings) -> None:
        self._sensor, self._settings = sensor, settings
        self._lookup: Array | None = None
        self.camera = sensor.camera
        if sensor.camera.model != RadTanCamera.model or any(sensor.camera.distortion):
            self.camera = _pinhole_around(sensor.camera)
            self._lookup = lookup_of(sensor.camera, self._xy)

    @cached_property
    def _xy(self) -> Array:
        """Undistorted coordinates (2, height, width) of the pinhole's pixels."""
        camera = self.camera
        x = (np.arange(camera.width) - camera.cx) / camera.fx
        y = (np.arange(camera.height) - camera.cy) / camera.fy
        return np.array(np.meshgrid(x, y), np.float32)

    @cached_property
    def _stretch(self) -> Array:
        return np.sqrt(1 + (self._xy**2).sum(axis=0))

    def measure(self, frame: DepthFrame) -> Measurement:
        given, camera = self._sensor.camera, self.camera
        if frame.depth_m.shape != (given.height, given.width):
            height, width = frame.depth_m.shape[:2]
            raise CalibrationError(
                f"depth images are {width}x{height}, but the intrinsics are for "
                f"{given.width}x{given.height}; give those of the depth camera, at this size"
            )
        raw = np.ascontiguousarray(frame.depth_m, np.float32)
        depth, roughness = np.zeros_like(raw), np.zeros_like(raw)
        _clean(raw, self._settings.max_depth_m, depth, roughness)
        depth, noise = self._straight(depth), self._straight(self._noise_m(frame, roughness))
        if correction := self._sensor.correction:
            change_m = correction.change_m(depth * self._stretch, *self._xy) / self._stretch
            depth = np.where(depth > 0, np.maximum(depth + change_m, 0), 0).astype(np.float32)
        pixels = np.empty((*depth.shape, 3), np.float32)
        at_1_m = _NOISE_AT_1_M if frame.noise_m is None and self._settings.noise_weighting else 0.0
        _pack(depth, noise, at_1_m, self._colours(frame.colour, depth), pixels)
        pinhole = np.array([camera.fx, camera.fy, camera.cx, camera.cy], np.float64)
        return Measurement(frame.stamp_ns, pinhole, depth, pixels)

    def _noise_m(self, frame: DepthFrame, roughness: Array) -> Array:
        """The sensor's own figure, or else the roughness of the image around each pixel."""
        if not self._settings.noise_weighting:
            return np.zeros_like(roughness)
        if frame.noise_m is not None and frame.noise_m.shape == roughness.shape:
            return np.nan_to_num(np.ascontiguousarray(frame.noise_m, np.float32), nan=1.0)
        return cv2.blur(roughness, (_NOISE_WINDOW_PX, _NOISE_WINDOW_PX))

    def _straight(self, image: Array) -> Array:
        if self._lookup is None:
            return image
        return cv2.remap(image, self._lookup, None, cv2.INTER_NEAREST)

    def _colours(self, view: ColourView | None, depth: Array) -> Array:
        """RGBA for each pixel of `depth`, with an alpha of 0 where there is no colour."""
        if view is None:
            return np.zeros((*depth.shape, 4), np.uint8)
        grey = view.image.ndim == 2
        image: Array = cv2.cvtColor(view.image, cv2.COLOR_GRAY2RGBA if grey else cv2.COLOR_RGB2RGBA)
        if view.camera is None:
            size = self._sensor.camera.width, self._sensor.camera.height
            if image.shape[1::-1] != size:
                image = cv2.resize(image, size, interpolation=cv2.INTER_AREA)
            return self._straight(image)
        T = view.T_colour_depth.astype(np.float32)
        x, y, z = (depth * (r[0] * self._xy[0] + r[1] * self._xy[1] + r[2]) + r[3] for r in T[:3])
        ahead = (depth > 0) & (z > MIN_DEPTH_M)
        z[~ahead] = 1.0
        lookup = lookup_of(view.camera, np.array([x / z, y / z]))
        lookup[~ahead] = -1
        return cv2.remap(image, lookup, None, cv2.INTER_NEAREST)


def rays_at_rim(camera: Camera) -> Array:
    """Undistorted coordinates (N, 2) of the outermost pixels that the camera model can place."""
    grid = np.meshgrid(np.linspace(0, camera.width - 1, 17), np.linspace(0, camera.height - 1, 17))
    xy = camera.undistort(np.reshape(grid, (2, -1)).T)
    return np.clip(xy[np.isfinite(xy[:, 0])], -_WIDEST_RAY, _WIDEST_RAY)


def _pinhole_around(camera: Camera) -> Camera:
    """The pinhole of the same focal length that sees all that `camera` does."""
    reached = rays_at_rim(camera) * (camera.fx, camera.fy)
    low, high = np.floor(reached.min(axis=0)), np.ceil(reached.max(axis=0))
    width, height = (high - low + 1).astype(int).tolist()
    return RadTanCamera(width, height, camera.fx, camera.fy, -low[0], -low[1])


def lookup_of(camera: Camera, xy: Array) -> Array:
    """For `cv2.remap`: the pixel of `camera` on each ray (2, height, width)."""
    if camera.model == RadTanCamera.model and not any(camera.distortion):
        return cv2.merge([xy[0] * camera.fx + camera.cx, xy[1] * camera.fy + camera.cy]).astype(
            np.float32, copy=False
        )
    pixels = camera.pixels_of(xy.reshape(2, -1).T).reshape(*xy.shape[1:], 2).astype(np.float32)
    # Further out, polynomial distortion folds back into the image.
    pixels[(xy**2).sum(axis=0) > 1.01 * (rays_at_rim(camera) ** 2).sum(axis=1).max()] = -1
    return pixels


@fast_kernel
def _clean(raw: Array, far_m: float, depth: Array, roughness: Array) -> None:
    """Keep depth that is in range and not adrift, and note how it departs from its neighbours.

    A pixel on an edge mixes two surfaces and lands between them, far from both neighbours.
    """
    f32 = np.float32
    near, far, zero, scale = f32(MIN_DEPTH_M), f32(far_m), f32(0), f32(1 / _CURVATURE_PER_SIGMA)
    for row in range(1, len(raw) - 1):
        above, here, below = raw[row - 1], raw[row], raw[row + 1]
        kept, rough = depth[row], roughness[row]
        for i in range(len(here) - 2):
            z = here[i + 1]
            sound = (z >= near) & (z <= far)
            z = z if sound else zero
            jump = f32(_JUMP) * z
            a, b, c, d = here[i], here[i + 2], above[i + 1], below[i + 1]
            a, b = (a if a > zero else zero) - z, (b if b > zero else zero) - z
            c, d = (c if c > zero else zero) - z, (d if d > zero else zero) - z
            adrift = (min(abs(a), abs(b)) > jump) | (min(abs(c), abs(d)) > jump)
            kept[i + 1] = zero if adrift else z
            curvature = min(abs(a + b), f32(2) * jump) + min(abs(c + d), f32(2) * jump)
            rough[i + 1] = curvature * scale if sound else zero


@fast_kernel
def _pack(depth: Array, noise: Array, at_1_m: float, rgba: Array, pixels: Array) -> None:
    """A weight is the inverse of a variance. The paper takes its root, which gains less."""
    least, growth = np.float32(LEAST_NOISE_M), np.float32(at_1_m)
    depths, noises, flat = depth.reshape(-1), noise.reshape(-1), pixels.reshape(-1)
    colours = rgba.reshape(-1).view(np.int32)
    for i in range(len(depths)):
        z = depths[i]
        sigma = max(noises[i], growth * z * z, least)
        flat[3 * i], flat[3 * i + 1] = z, (least / sigma) ** 2 if z > 0 else np.float32(0)
        flat[3 * i + 2] = np.int32((colours[i] & 0xFFFFFF) + 1 if colours[i] < 0 else 0)
    flat[1] = 0.0
