"""A keyframe's features, as agent and server both match them."""

from dataclasses import dataclass

import numpy as np

from flock_slam.geometry.arrays import Array
from flock_slam.geometry.matching import packed
from flock_slam.model.messages import LEVEL_SCALE, Keyframe

_TRACKED_SIGMA_PX = 0.5
_DETECTED_SIGMA_PX = 0.7  # at full size; it grows with the level
_NOWHERE = 1e3  # far outside any image


@dataclass(frozen=True)
class Features:
    """Undistorted `xy` (N, 2), its standard deviation (N,), and packed `descriptors` (N, 4).

    A feature that the camera model cannot undistort is put where it matches nothing.
    """

    xy: Array
    sigmas: Array
    words: Array  # the descriptors, in 64-bit machine words

    @property
    def descriptors(self) -> Array:
        return self.words

    @staticmethod
    def of(keyframe: Keyframe, carried_words: Array) -> "Features":
        """`carried_words` are the descriptors that the keyframe leaves out."""
        camera = keyframe.rig.cameras[0].camera
        xy = camera.undistort(keyframe.pixels)
        placed = np.isfinite(xy[:, 0])
        xy[~placed] = 0.0
        pixel_sigmas = _DETECTED_SIGMA_PX * LEVEL_SCALE ** keyframe.levels.astype(np.float64)
        pixel_sigmas[: len(keyframe.track_ids)] = _TRACKED_SIGMA_PX
        sigmas = pixel_sigmas / camera.magnifications(xy)
        xy[~placed] = _NOWHERE
        return Features(xy, sigmas, np.concatenate([carried_words, packed(keyframe.descriptors)]))
