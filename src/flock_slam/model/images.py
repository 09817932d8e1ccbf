"""Any camera's image as the grey uint8 one that the tracker takes."""

import cv2
import numpy as np

from flock_slam.geometry.arrays import Array
from flock_slam.model.errors import ImageError

_TO_GREY = {3: cv2.COLOR_BGR2GRAY, 4: cv2.COLOR_BGRA2GRAY}
_FLOAT_WHITE = 1.5  # a float image below this runs from 0 to 1; filters overshoot a little
_BITS = (8, 10, 12, 16)  # many drivers put 10 or 12 bits in the low end of 16


def as_grey(image: Array) -> Array:
    """A contiguous (height, width) uint8 image, from a grey, BGR or BGRA one.

    Values are integers of up to 16 bits, or floats on such a scale or from 0 to 1.
    """
    if not isinstance(image, np.ndarray) or image.dtype.kind not in "uif":
        kind = f"holds {image.dtype}" if isinstance(image, np.ndarray) else f"is {type(image)}"
        raise ImageError(f"an image {kind}; give a NumPy array of integers or floats")
    if image.ndim == 3 and image.shape[2] == 1:
        image = image[..., 0]
    if not image.size or not (image.ndim == 2 or (image.ndim == 3 and image.shape[2] in _TO_GREY)):
        raise ImageError(
            f"an image has the shape {image.shape}; give (height, width) for grey, or "
            "(height, width, 3 or 4) for BGR or BGRA"
        )
    image = np.ascontiguousarray(eight_bits(image))
    return image if image.ndim == 2 else cv2.cvtColor(image, _TO_GREY[image.shape[2]])


def eight_bits(image: Array) -> Array:
    """The top 8 of the bits that the image uses."""
    if image.dtype == np.uint8:
        return image
    darkest, brightest = float(image.min()), float(image.max())
    if not -0.25 * brightest <= darkest <= brightest < 1 << _BITS[-1]:
        raise ImageError(
            f"an image's values run from {darkest:g} to {brightest:g}; give finite brightness "
            "from 0 to 1, 255 or 65535"
        )
    if image.dtype.kind == "f" and brightest < _FLOAT_WHITE:
        return np.clip(image * np.float32(255) + 0.5, 0, 255).astype(np.uint8)
    bits = next(bits for bits in _BITS if brightest < 1 << bits)
    return (np.maximum(image, 0).astype(np.uint16) >> (bits - 8)).astype(np.uint8)
