"""The size at which a camera's images are tracked.

Patches, margins and gates are counted in pixels of this size. It has about the same area for every
camera, so they cover the same share of the view, and cost does not grow with megapixels.
"""

from dataclasses import replace

import cv2
import numpy as np

from flock_slam.frontend.tracker import Tracks
from flock_slam.geometry.arrays import Array
from flock_slam.geometry.camera import Camera
from flock_slam.model.errors import CalibrationError
from flock_slam.model.rig import Rig

_AREA_PX = 752 * 480
# An image within these shares of that area is used as it is, or as binning 2x2 pixels leaves it.
# Binning is the cheapest reduction, and the only cheap one that does not alias.
_LEAST_SHARE, _MOST_SHARE = 0.6, 1.5
_LEAST_USABLE_SHARE = 0.15  # a mask that leaves less is most likely inverted


class WorkingSize:
    """`rig` is the given one, with its first camera at the working size."""

    def __init__(self, rig: Rig) -> None:
        self.given = rig.cameras[0].camera
        self._sizes = _reductions(self.given.width, self.given.height)
        self.camera = resized(self.given, *self._sizes[-1]) if self._sizes else self.given
        first = replace(rig.cameras[0], camera=self.camera)
        self.rig = replace(rig, cameras=(first, *rig.cameras[1:]))

    def image_of(self, image: Array) -> Array:
        """An image of the given camera, at the working size."""
        for size in self._sizes:
            image = cv2.resize(image, size, interpolation=cv2.INTER_LINEAR)  # halving bins
        return image

    def mask_of(self, mask: Array, source: str) -> Array:
        """A mask of the given camera, zero where it shows the vehicle, as working booleans."""
        mask, (width, height) = np.asarray(mask), (self.given.width, self.given.height)
        if mask.shape != (height, width):
            size = (
                "x".join(map(str, (*mask.shape[1::-1], *mask.shape[2:])))
                if mask.ndim
                else "no image"
            )
            raise CalibrationError(
                f"{source}: the mask is {size} but the images are {width}x{height}; draw it over "
                "one of them, in one channel"
            )
        usable: Array = self.image_of(np.uint8(255) * (mask != 0)) > 127
        if usable.mean() < _LEAST_USABLE_SHARE:
            raise CalibrationError(
                f"{source}: the mask leaves {usable.mean():.0%} of the image; make the scene "
                "white and the vehicle black"
            )
        return usable

    def as_given(self, tracks: Tracks) -> Tracks:
        """Tracks in working images, with pixels of the given camera."""
        if not self._sizes:
            return tracks
        scale = np.array([self.given.width, self.given.height]) / self._sizes[-1]
        jacobians = tracks.pixel_jacobians * scale[:, None]
        return replace(
            tracks, pixels=(tracks.pixels + 0.5) * scale - 0.5, pixel_jacobians=jacobians
        )


def resized(camera: Camera, width: int, height: int) -> Camera:
    """The camera whose images are those of `camera`, scaled to another size."""
    x, y = width / camera.width, height / camera.height
    cx, cy = (camera.cx + 0.5) * x - 0.5, (camera.cy + 0.5) * y - 0.5
    return replace(
        camera, width=width, height=height, fx=camera.fx * x, fy=camera.fy * y, cx=cx, cy=cy
    )


def _reductions(width: int, height: int) -> list[tuple[int, int]]:
    """The sizes through which an image passes, none less than half as wide as the one before."""
    sizes = []
    while (share := width * height / _AREA_PX) > _MOST_SHARE:
        factor = 2.0 if share >= 4 * _LEAST_SHARE else share**0.5
        width, height = max(round(width / factor), 1), max(round(height / factor), 1)
        sizes.append((width, height))
    return sizes
