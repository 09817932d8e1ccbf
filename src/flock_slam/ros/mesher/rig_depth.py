"""Depth out of the agent's own rig: its depth camera's, or else matched from a stereo pair."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from flock_slam.dense.stereo import DISPARITY_SIGMA_PX, QUICK_PIXELS, StereoMatcher, stereo_pairs
from flock_slam.geometry.lie import inverse
from flock_slam.model.depth import ColourView, DepthFrame
from flock_slam.model.errors import CalibrationError, RecordingError
from flock_slam.model.samples import NS_PER_S
from flock_slam.recordings.recording import check_size
from flock_slam.ros.common.frames import Decoder, Joined
from flock_slam.ros.common.rig_finder import FoundRig

_DEPTH_GAP_NS = NS_PER_S // 16  # depth that comes faster is thinned
_STEREO_GAP_NS = NS_PER_S // 2  # matching a pair costs several times as much as fusing it


class RigDepth:
    """Its `sensor` is mounted on the IMU, or with none on the first camera."""

    def __init__(self, found: FoundRig, decoder: Decoder) -> None:
        self._cameras, self._decoder, self._slot = found.rig.cameras, decoder, -1
        self._matcher: StereoMatcher | None = None
        if found.depth is not None:
            self.sensor, self._streams, self._gap_ns = found.depth, (0, -1), _DEPTH_GAP_NS
        elif pairs := stereo_pairs(self._cameras):
            self._streams, self._gap_ns = pairs[0], _STEREO_GAP_NS
            first, second = (self._cameras[index] for index in pairs[0])
            self._matcher = StereoMatcher(first, second, QUICK_PIXELS)
            self.sensor = self._matcher.sensor
        else:
            raise CalibrationError("no two cameras face the same way; a mesh needs stereo or depth")
        self._offset_ns = round(self._cameras[0].time_offset_s * NS_PER_S)

    def offer(self, joined: Joined) -> tuple[int, Callable[[], DepthFrame]] | None:
        """If this frame is to be fused: its stamp on the odometry's clock, and its maker."""
        own, other = (joined.images[index] for index in self._streams)
        if own is None or other is None or joined.stamp_ns // self._gap_ns == self._slot:
            return None
        self._slot = joined.stamp_ns // self._gap_ns
        stamp_ns = (joined.stamp_ns if self._matcher else other.stamp_ns) + self._offset_ns
        return stamp_ns, partial(self._frame, stamp_ns, joined)

    def _frame(self, stamp_ns: int, joined: Joined) -> DepthFrame:
        (a, b), matcher, frame = self._streams, self._matcher, None
        if (image := self._decoder.image(joined, a)) is None:
            raise RecordingError("its camera's picture cannot be read")
        check_size(f"camera {a}", image.shape, self._cameras[a].camera)
        if matcher is None:
            frame = self._decoder.depth(joined)
        elif (other := self._decoder.image(joined, b)) is not None:
            check_size(f"camera {b}", other.shape, self._cameras[b].camera)
            depth_m = matcher.depth_m(image, other)
            sigma_at_1_m = DISPARITY_SIGMA_PX / self.sensor.camera.fx / matcher.baseline_m
            frame = DepthFrame(stamp_ns, depth_m, None, depth_m**2 * np.float32(sigma_at_1_m))
        if frame is None:
            raise RecordingError("it cannot be read")
        T_colour_depth = inverse(self._cameras[a].T_imu_cam) @ self.sensor.T_body_depth
        colour = ColourView(image, self._cameras[a].camera, T_colour_depth)
        return replace(frame, stamp_ns=stamp_ns, colour=colour)
