"""ORB descriptors for tracked corners, and further corners at several scales."""

import cv2
import numpy as np

from flock_slam.agent.corners import find_corners
from flock_slam.geometry.arrays import Array, kernel
from flock_slam.geometry.camera import Camera
from flock_slam.model.messages import DESCRIPTOR_BYTES, LEVEL_SCALE

_LEVELS = 5
_PATCH_PX = 31
_PAD_PX = 24  # lets a turned patch reach past the edge of the image
# Patches are turned to gravity, which tells more apart than turning them to their own contrast.
# Looking up or down more steeply than this (sine), gravity has no steady direction in the image.
_MAX_STEEPNESS = 0.82


class Describer:
    def __init__(self, camera: Camera, count: int) -> None:
        self._camera = camera
        shares = LEVEL_SCALE ** -np.arange(_LEVELS)
        self._counts = np.round(count * shares / shares.sum()).astype(int).tolist()
        self._orb = cv2.ORB.create(nlevels=1, edgeThreshold=0, patchSize=_PATCH_PX)

    def describe(
        self, image: Array, tracked: Array, up_cam: Array, more: bool = True
    ) -> tuple[Array, Array, Array]:
        """Pixels (N, 2), levels (N,) and descriptors (N, 32), with the `tracked` pixels first.

        Without `more`, there are no others.
        """
        if not more:
            return (
                tracked,
                np.zeros(len(tracked)),
                self._descriptors(image, tracked, tracked, up_cam),
            )
        pixels, levels, descriptors = [], [], []
        size = np.array(image.shape[::-1])
        for level, count in enumerate(self._counts):
            if level:
                shape = np.round(size / LEVEL_SCALE**level).astype(int).tolist()
                image = cv2.resize(image, shape, interpolation=cv2.INTER_LINEAR)
            taken = tracked if level == 0 else np.empty((0, 2))
            spacing_px = 0.3 * float(np.sqrt(image.size / (count + len(taken))))
            local = np.concatenate([taken, find_corners(image, count, spacing_px, taken)])
            pixels.append((local + 0.5) * (size / image.shape[::-1]) - 0.5)
            levels.append(np.full(len(local), level))
            descriptors.append(self._descriptors(image, local, pixels[-1], up_cam))
        return np.concatenate(pixels), np.concatenate(levels), np.concatenate(descriptors)

    def _descriptors(self, image: Array, local: Array, pixels: Array, up_cam: Array) -> Array:
        if len(local) == 0:
            return np.empty((0, DESCRIPTOR_BYTES), np.uint8)
        padded = cv2.copyMakeBorder(image, *(_PAD_PX,) * 4, cv2.BORDER_REFLECT_101)
        local = local + _PAD_PX
        if abs(up_cam[2]) > _MAX_STEEPNESS:
            towards = _centroids(padded, np.round(local).astype(np.int64))
        else:
            xy = np.nan_to_num(self._camera.undistort(pixels))
            rising = up_cam[:2] - xy * up_cam[2]
            towards = (self._camera.pixel_jacobians(xy) @ rising[..., None])[..., 0]
        degrees = np.degrees(np.arctan2(towards[:, 1], towards[:, 0])) % 360.0
        rows = np.column_stack([local, degrees]).tolist()
        keypoints = [cv2.KeyPoint(x, y, _PATCH_PX, angle) for x, y, angle in rows]
        return np.asarray(self._orb.compute(padded, keypoints)[1])


@kernel
def _centroids(image: Array, centres: Array) -> Array:
    """The direction (N, 2) from each centre to its patch's centroid of brightness."""
    radius, moments = _PATCH_PX // 2, np.zeros((len(centres), 2))
    for i in range(len(centres)):
        along_x, along_y = np.int64(0), np.int64(0)
        for dy in range(-radius, radius + 1):
            reach = int(np.sqrt(radius * radius - dy * dy))
            for dx in range(-reach, reach + 1):
                value = np.int64(image[centres[i, 1] + dy, centres[i, 0] + dx])
                along_x, along_y = along_x + dx * value, along_y + dy * value
        moments[i, 0], moments[i, 1] = along_x, along_y
    return moments
