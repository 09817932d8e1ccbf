"""ORB descriptors for tracked corners, and further corners at several scales."""

import cv2
import numpy as np

from flock_slam.frontend import orb
from flock_slam.frontend.corners import Peaks
from flock_slam.geometry.arrays import Array, kernel
from flock_slam.geometry.camera import Camera
from flock_slam.model.messages import DESCRIPTOR_BYTES, LEVEL_SCALE

_LEVELS = 5
_RADIUS_PX = orb.PATCH_PX // 2
_LEVELS_A_SEARCH = 2  # neighbouring levels have much the same corners, so they share one search
# Patches are turned to gravity, which tells more apart than turning them to their own contrast.
# Looking up or down more steeply than this (sine), gravity has no steady direction in the image.
_MAX_STEEPNESS = 0.82
# An agent's patches subtend the angle that they do at this focal length, which is EuRoC's.
PATCH_FOCAL_PX = 458.0
_NEAR_ENOUGH = 1.25  # a descriptor survives this much change of scale
_MOST_STEPS = 3  # pyramid levels by which an image is enlarged
_LEAST_SIDE_PX = 340  # to which its longer side is reduced


class Describer:
    """With a `focal_px`, patches are sized as in an image of that focal length, not in pixels."""

    def __init__(self, camera: Camera, count: int, focal_px: float | None = None) -> None:
        self._camera, self._steps = camera, 0
        excess = np.log(focal_of(camera) / focal_px) if focal_px else 0.0
        if abs(excess) > np.log(_NEAR_ENOUGH):
            room = np.log(max(camera.width, camera.height) / _LEAST_SIDE_PX) / np.log(LEVEL_SCALE)
            steps = round(excess / np.log(LEVEL_SCALE))
            self._steps = int(np.clip(steps, -_MOST_STEPS, max(room, 0.0)))
        shares = LEVEL_SCALE ** -np.arange(_LEVELS)
        self._counts = np.round(count * shares / shares.sum()).astype(int).tolist()

    def describe(
        self,
        image: Array,
        tracked: Array,
        up_cam: Array,
        more: bool = True,
        peaks: Peaks | None = None,
    ) -> tuple[Array, Array, Array]:
        """Pixels (N, 2), levels (N,) and descriptors (N, 32), with the `tracked` pixels first.

        Without `more`, there are no others. The image's `peaks`, if at hand, save a search.
        `image` may be of any size; pixels are the camera's.
        """
        size = np.array([self._camera.width, self._camera.height])
        shape = np.round(size / LEVEL_SCALE**self._steps).astype(int).tolist()
        if list(image.shape[::-1]) != shape:
            image, peaks = cv2.resize(image, shape, interpolation=cv2.INTER_LINEAR), None
        images, places = self._features(image, tracked, peaks) if more else ([image], [tracked])
        pixels, counts = np.concatenate(places), [len(each) for each in places]
        towards = None if abs(up_cam[2]) > _MAX_STEEPNESS else self._upwards(pixels, up_cam)
        descriptors, first = np.empty((len(pixels), DESCRIPTOR_BYTES), np.uint8), 0
        for level_image, count in zip(images, counts, strict=True):
            rows, rimmed = slice(first, first + count), orb.padded(level_image)
            local = (pixels[rows] + 0.5) * (level_image.shape[::-1] / size) - 0.5
            centres = orb.centres_of(rimmed, local)
            turns = _centroids(rimmed, centres) if towards is None else towards[rows]
            descriptors[rows], first = orb.descriptors_at(rimmed, centres, turns), rows.stop
        levels = np.maximum(np.repeat(np.arange(len(counts)), counts) + self._steps, 0)
        return pixels, levels, descriptors

    def _features(
        self, image: Array, tracked: Array, peaks: Peaks | None
    ) -> tuple[list[Array], list[Array]]:
        """Each level's image, and its features (N, 2) in the camera's pixels."""
        images, places, first = [], [], np.array(image.shape[::-1])
        size = np.array([self._camera.width, self._camera.height])
        peaks, searched = peaks or Peaks(image), image
        for level, count in enumerate(self._counts):
            if level:
                shape = np.round(first / LEVEL_SCALE**level).astype(int).tolist()
                image = cv2.resize(image, shape, interpolation=cv2.INTER_LINEAR)
            if level and level % _LEVELS_A_SEARCH == 0:
                peaks, searched = Peaks(image), image
            taken = tracked if level == 0 else np.empty((0, 2))
            spacing_px = 0.3 * float(np.sqrt(searched.size / max(count + len(taken), 1)))
            local = (taken + 0.5) * (first / size) - 0.5 if self._steps else taken
            found = (peaks.best(count, spacing_px, local) + 0.5) * (size / searched.shape[::-1])
            images.append(image)
            places.append(np.concatenate([taken, found - 0.5]))
        return images, places

    def _upwards(self, pixels: Array, up_cam: Array) -> Array:
        """The direction (N, 2) in the image that is up at each of `pixels`."""
        xy = np.nan_to_num(self._camera.undistort(pixels))
        rising = up_cam[:2] - xy * up_cam[2]
        return (self._camera.pixel_jacobians(xy) @ rising[..., None])[..., 0]


def focal_of(camera: Camera) -> float:
    """Pixels to a radian, on the optical axis."""
    return float(np.sqrt(np.abs(np.linalg.det(camera.pixel_jacobians(np.zeros((1, 2)))[0]))))


@kernel
def _centroids(image: Array, centres: Array) -> Array:
    """The direction (N, 2) from each centre to its patch's centroid of brightness."""
    radius, moments = _RADIUS_PX, np.zeros((len(centres), 2))
    for i in range(len(centres)):
        along_x, along_y = np.int64(0), np.int64(0)
        for dy in range(-radius, radius + 1):
            reach = int(np.sqrt(radius * radius - dy * dy))
            for dx in range(-reach, reach + 1):
                value = np.int64(image[centres[i, 1] + dy, centres[i, 0] + dx])
                along_x, along_y = along_x + dx * value, along_y + dy * value
        moments[i, 0], moments[i, 1] = along_x, along_y
    return moments
