"""Depth from two cameras with any lenses: their images are rectified, and matched semi-globally."""

from collections.abc import Sequence

import cv2
import numpy as np

from flock_slam.dense.measurement import lookup_of, rays_at_rim
from flock_slam.geometry.arrays import Array
from flock_slam.geometry.lie import inverse, transform
from flock_slam.geometry.radtan import RadTanCamera
from flock_slam.model.depth import DepthCamera
from flock_slam.model.errors import CalibrationError
from flock_slam.model.rig import MountedCamera

DISPARITY_SIGMA_PX = 0.25
QUICK_PIXELS, FINE_PIXELS = 150_000, 400_000  # of the rectified image, at most

_FACING_COS = np.cos(np.radians(50.0))  # cameras that are turned further apart share little
_WIDEST_RAY = 1.2  # tan(50 degrees); a pinhole would spend its pixels on what lies beyond
_NEAREST_BASELINES = 5.0
_LEAST_DISPARITY_PX = 5.0  # depth is then uncertain by a twentieth
_BLOCK_PX = 5
_LEAST_TEXTURE = 1.0  # grey levels from pixel to pixel, along the rows
_TEXTURE_WINDOW_PX = 9


def stereo_pairs(cameras: Sequence[MountedCamera]) -> list[tuple[int, int]]:
    """Each camera after the earlier one that faces most nearly its way, if one does."""
    axes, pairs = np.array([each.T_imu_cam[:3, 2] for each in cameras]), []
    for index in range(1, len(cameras)):
        alike = (axes[:index] @ axes[index]).round(3)
        pairs += [(int(alike.argmax()), index)] * bool(alike.max() > _FACING_COS)
    return pairs


class StereoMatcher:
    """Its `sensor` is a pinhole at the first camera, whose rows run along the baseline."""

    def __init__(self, first: MountedCamera, second: MountedCamera, pixels: int) -> None:
        T_first_second = inverse(first.T_imu_cam) @ second.T_imu_cam
        self.baseline_m = float(np.linalg.norm(T_first_second[:3, 3]))
        R_first_rectified = _rectifying(T_first_second)
        turns = R_first_rectified, T_first_second[:3, :3].T @ R_first_rectified
        camera = _pinhole_within(first, R_first_rectified, pixels)
        self.sensor = DepthCamera(camera, first.T_imu_cam @ transform(turns[0], np.zeros(3)))
        grid = np.indices((camera.height, camera.width))[::-1].reshape(2, -1).T
        rays = np.column_stack([camera.undistort(grid), np.ones(len(grid))])
        self._lookups, self._seen, self._blurs_px = [], [], []
        for own, R in zip((first.camera, second.camera), turns, strict=True):
            x, y, z = (R @ rays.T).reshape(3, camera.height, camera.width)
            lookup = lookup_of(own, np.array([x, y]) / np.maximum(z, 1e-3))
            inside: Array = np.asarray(
                ((lookup >= 0) & (lookup <= (own.width - 1, own.height - 1))).all(axis=2)
            )
            self._lookups.append(lookup)
            self._seen.append(cv2.erode(inside.astype(np.uint8), np.ones((_BLOCK_PX,) * 2)) > 0)
            self._blurs_px.append(0.5 * np.sqrt(max((own.fx / camera.fx) ** 2 - 1, 0.01)))
        disparities = 16 * int(np.ceil(min(camera.fx / _NEAREST_BASELINES, camera.width / 4) / 16))
        self._matcher = cv2.StereoSGBM.create(
            numDisparities=disparities,
            blockSize=_BLOCK_PX,
            P1=8 * _BLOCK_PX**2,
            P2=64 * _BLOCK_PX**2,
            disp12MaxDiff=1,
            preFilterCap=31,
            uniquenessRatio=15,
            speckleWindowSize=150,
            speckleRange=1,
            mode=cv2.STEREO_SGBM_MODE_SGBM_3WAY,
        )

    def depth_m(self, first: Array, second: Array) -> Array:
        """Float32 metres along the `sensor`'s axis, with 0 where the images do not tell."""
        left, right = (
            cv2.remap(cv2.GaussianBlur(image, (0, 0), blur_px), lookup, None, cv2.INTER_LINEAR)
            for image, lookup, blur_px in zip(
                (first, second), self._lookups, self._blurs_px, strict=True
            )
        )
        both = self._seen[0] & self._seen[1]
        right = cv2.convertScaleAbs(right, alpha=(left[both].mean() + 1) / (right[both].mean() + 1))
        disparity_px = self._matcher.compute(left, right).astype(np.float32) / 16
        slopes = np.abs(cv2.Sobel(left, cv2.CV_32F, 1, 0, scale=1 / 8))
        sound = cv2.blur(slopes, (_TEXTURE_WINDOW_PX,) * 2) > _LEAST_TEXTURE
        columns = np.arange(left.shape[1]) - disparity_px.astype(int).clip(min=0)
        sound &= self._seen[0] & np.take_along_axis(self._seen[1], columns, axis=1)
        sound &= disparity_px >= _LEAST_DISPARITY_PX
        product = np.float32(self.sensor.camera.fx * self.baseline_m)
        return np.divide(product, disparity_px, out=np.zeros_like(disparity_px), where=sound)


def _rectifying(T_first_second: Array) -> Array:
    """Axes with x along the baseline, and z as near to both optical axes as that allows."""
    x = T_first_second[:3, 3] / (np.linalg.norm(T_first_second[:3, 3]) + 1e-12)
    y = np.cross(T_first_second[:3, 2] + (0.0, 0.0, 1.0), x)
    if np.linalg.norm(y) < 1:
        raise CalibrationError("one camera is behind the other; stereo needs them side by side")
    y /= np.linalg.norm(y)
    return np.column_stack([x, y, np.cross(x, y)])


def _pinhole_within(first: MountedCamera, R_first_rectified: Array, pixels: int) -> RadTanCamera:
    """It has the first camera's view without the stretched corners, and no finer pixels."""
    own = first.camera
    middles = np.array(
        [[0, own.cy], [own.width - 1, own.cy], [own.cx, 0], [own.cx, own.height - 1]]
    )
    xy = own.undistort(middles)
    xy = xy if np.isfinite(xy).all() else rays_at_rim(own)
    rays = np.column_stack([xy, np.ones(len(xy))]) @ R_first_rectified
    xy = np.clip(rays[:, :2] / np.maximum(rays[:, 2:], 1e-3), -_WIDEST_RAY, _WIDEST_RAY)
    low, extent = xy.min(axis=0), np.ptp(xy, axis=0)
    focal_px = min(own.fx, float(np.sqrt(pixels / extent.prod())))
    width, height = (np.round(focal_px * extent).astype(int) + 1).tolist()
    return RadTanCamera(width, height, focal_px, focal_px, *(-focal_px * low).tolist())
