"""From images to tracks, and to the features of a keyframe."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from flock_slam.frontend.describer import Describer
from flock_slam.frontend.tracker import Tracker, Tracks
from flock_slam.geometry.arrays import Array
from flock_slam.geometry.camera import Camera
from flock_slam.geometry.matching import packed
from flock_slam.model.features import Features
from flock_slam.model.messages import LEVEL_SCALE
from flock_slam.model.samples import Frame
from flock_slam.pair.stereo.messages import XY_STEPS, StereoKeyframe

TRACKED_SIGMA_PX = 0.5
_MATCHED_SIGMA_PX = 0.8  # at full size; two cameras seldom put a corner in quite the same place
_CORNERS = 180
_MORE_FEATURES = 200
_STRAIGHT_DOWN = np.array([0.0, 0.0, -1.0])  # so that each patch is turned by its own contrast


class FrontEnd(Protocol):
    """All that looks at pixels."""

    def track(self, frame: Frame, R_now_before: Array) -> Tracks: ...

    def drop(self, ids: Array) -> None:
        """Give up these tracks."""

    def describe(self, frame: Frame, tracks: Tracks) -> tuple[Array, Array, Array]:
        """Pixels (N, 2), levels (N,) and descriptors (N, 32): the tracks', then others."""


class ImageFrontEnd:
    """The agent's tracker and describer."""

    def __init__(self, camera: Camera) -> None:
        self._tracker = Tracker(camera, _CORNERS)
        self._describer = Describer(camera, _MORE_FEATURES)

    def track(self, frame: Frame, R_now_before: Array) -> Tracks:
        return self._tracker.track(frame.image, R_now_before)

    def drop(self, ids: Array) -> None:
        self._tracker.drop(ids)

    def describe(self, frame: Frame, tracks: Tracks) -> tuple[Array, Array, Array]:
        return self._describer.describe(frame.image, tracks.pixels, _STRAIGHT_DOWN)


@dataclass(frozen=True)
class View:
    """A keyframe of either UAV, ready for matching."""

    keyframe: StereoKeyframe
    features: Features

    @staticmethod
    def of(keyframe: StereoKeyframe) -> "View":
        sigmas_px = _MATCHED_SIGMA_PX * LEVEL_SCALE ** keyframe.levels.astype(np.float64)
        xy, descriptors = keyframe.xy_steps / XY_STEPS, packed(keyframe.descriptors)
        return View(keyframe, Features(xy, sigmas_px / keyframe.focal_px, descriptors))
