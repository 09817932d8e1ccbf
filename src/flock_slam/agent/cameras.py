"""An agent's cameras: images as they are given in, tracks at the working size out."""

from dataclasses import replace

import numpy as np

from flock_slam.agent.msckf.filter import DEPTH_GAP_NS
from flock_slam.agent.sensors.camera_watch import CameraWatch
from flock_slam.agent.sensors.notices import Notices
from flock_slam.frontend.keyframe_size import resized_keyframe
from flock_slam.frontend.layout import Layout
from flock_slam.frontend.rig_tracker import MOST_CAMERAS, RigTracker
from flock_slam.frontend.tracker import Tracks
from flock_slam.frontend.working_size import WorkingSize
from flock_slam.geometry.arrays import Array
from flock_slam.geometry.camera import Camera
from flock_slam.model.depth import DepthCamera
from flock_slam.model.errors import CalibrationError, SettingsError
from flock_slam.model.images import as_grey
from flock_slam.model.messages import Keyframe
from flock_slam.model.rig import MountedCamera, Rig
from flock_slam.model.samples import Frame
from flock_slam.model.views import View, rig_keyframe

_CAMERA_ONLY_CORNERS = 2  # times as many: they are all that it has
_NOTABLY_DOTTED = 40  # frames
_DOTS = (
    "a projector's dots are fixed to the image; the agent erases them, which costs accuracy, so "
    "turn the projector off"
)


class Cameras:
    """`rig` has those that are in use, at their working sizes."""

    def __init__(
        self,
        source: str,
        rig: Rig,
        count: int,
        depth: DepthCamera | None,
        corners: int,
        mask: Array | None,
        notices: Notices,
    ) -> None:
        """`source` names the agent in errors."""
        if not 1 <= count <= (most := min(len(rig.cameras), MOST_CAMERAS)):
            raise SettingsError(
                f"{source} is to use {count} cameras, but can use 1 to {most}; give a calibration "
                "that has them all"
            )
        self._source, self._depth, self._notices = source, depth, notices
        self._sizes = [WorkingSize(replace(rig, cameras=(each,))) for each in rig.cameras[:count]]
        self.rig = replace(rig, cameras=tuple(each.rig.cameras[0] for each in self._sizes))
        self.layout = Layout.of(self.rig.cameras, depth is not None)
        self.metric = rig.has_imu or self.layout.has_depth
        corners *= 1 if rig.has_imu else _CAMERA_ONLY_CORNERS
        mask = None if mask is None else self._sizes[0].mask_of(mask, source)
        self.tracker = RigTracker(self.layout, corners, mask, depth)
        self._watch = CameraWatch(notices, self.layout, depth is not None)
        self._ranged_ns: int | None = None
        self._dotted = 0

    def checked(self, frame: Frame) -> Frame:
        """The frame in grey, with what is in use and no more; an error if a size is wrong."""
        count, depth = len(self._sizes), frame.depth if self._depth else None
        first, others = as_grey(frame.image), [*frame.others, *[None] * count][: count - 1]
        others = [each if each is None else as_grey(each) for each in others]
        for index, (image, size) in enumerate(zip((first, *others), self._sizes, strict=True)):
            self._check(image, size.given, f"an image of camera {index}" if index else "an image")
        if depth is not None and self._depth is not None:
            self._check(depth.depth_m, self._depth.camera, "a depth image")
        return Frame(frame.stamp_ns, first, tuple(others), depth)

    def reduced(self, frame: Frame) -> Frame:
        """At the working sizes, and less the picture of a camera that has frozen."""
        first, *rest = self._sizes
        pairs = zip(rest, frame.others, strict=True)
        others = tuple(image if image is None else size.image_of(image) for size, image in pairs)
        frame = Frame(frame.stamp_ns, first.image_of(frame.image), others, frame.depth)
        return self._watch.without_frozen(frame) if rest else frame

    def track(self, frame: Frame, R_now_before: Array, started: bool) -> Tracks:
        """Depths are measured as often as the odometry has use for them."""
        tracker = self.tracker
        self._dotted += tracker.dots[0].active
        if self._dotted == _NOTABLY_DOTTED:
            self._notices.once("dots", _DOTS)
        if self.layout.is_plain:
            tracker.track(frame, R_now_before, started)
            return tracker.tracks
        tracker.track(frame, R_now_before, started)
        if (
            self._ranged_ns is None
            or frame.stamp_ns - self._ranged_ns >= DEPTH_GAP_NS
            or not (started and self.rig.has_imu)
        ):
            tracker.measure_depths()
        tracks = tracker.tracks
        if any(each.depths is not None for each in tracks.by_camera):
            self._ranged_ns = frame.stamp_ns
        self._watch.note(frame, tracker.images, tracks)
        return tracks

    def image_of(self, camera: int) -> Array:
        """Its newest, with the vehicle covered; black if it gave none."""
        image, size = self.tracker.images[camera], self._sizes[camera].camera
        if image is None:
            return np.zeros((size.height, size.width), np.uint8)
        return self.tracker.trackers[camera].mask.covered(image)

    @property
    def given_tracks(self) -> Tracks:
        """The first camera's, in its own pixels."""
        return self._sizes[0].as_given(self.tracker.tracks)

    @property
    def given(self) -> tuple[MountedCamera, ...]:
        """At their own sizes, with each stereo partner turned as its matches show."""
        pairs = zip(self.tracker.cameras, self._sizes, strict=True)
        return tuple(replace(each, camera=size.given) for each, size in pairs)

    def packed(self, views: list[View]) -> Keyframe:
        """The message for those views, which are at the working sizes."""
        given = [self._sizes[view.camera].given for view in views]
        views = [
            view._replace(keyframe=resized_keyframe(view.keyframe, camera.width, camera.height))
            for view, camera in zip(views, given, strict=True)
        ]
        if self.layout.is_plain:
            return views[0].keyframe
        return rig_keyframe(views, self.given, self.layout.partners, self.metric)

    def _check(self, image: Array | None, camera: Camera, what: str) -> None:
        if image is not None and image.shape != (camera.height, camera.width):
            raise CalibrationError(
                f"{self._source}: {what} is {'x'.join(map(str, image.shape[::-1]))} but the "
                f"calibration is for {camera.width}x{camera.height}; calibrate at this size"
            )
