"""A keyframe travels at its camera's own size, and is made and mapped at the working size."""

from dataclasses import replace

import numpy as np

from flock_slam.frontend.working_size import resized
from flock_slam.model.messages import PIXEL_STEPS, Keyframe, intrinsics_of


def resized_keyframe(keyframe: Keyframe, width: int, height: int) -> Keyframe:
    """The same keyframe, had its image been of another size."""
    size = np.array([width, height])
    if (keyframe.image_size == size).all():
        return keyframe
    camera = resized(keyframe.rig.cameras[0].camera, width, height)
    pixels = (keyframe.pixels + 0.5) * (size / keyframe.image_size) - 0.5
    return replace(
        keyframe,
        image_size=size,
        intrinsics=intrinsics_of(camera),
        pixel_steps=np.round(pixels * (PIXEL_STEPS / size.max())).clip(0, PIXEL_STEPS),
    )
