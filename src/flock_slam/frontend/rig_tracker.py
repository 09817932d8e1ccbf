"""Tracks in all cameras of a rig, with depths from stereo partners or a depth camera.

While a camera is blind, its partner is tracked in its place, beginning with their last matches.
"""

from dataclasses import replace

import numpy as np

from flock_slam.frontend.depth_lookup import depths_of
from flock_slam.frontend.layout import NO_PARTNER, Layout
from flock_slam.frontend.projector import DotRemover
from flock_slam.frontend.stereo import StereoMatcher
from flock_slam.frontend.tracker import FEW_TRACKS, Tracker, Tracks
from flock_slam.geometry.arrays import Array, rows_in
from flock_slam.geometry.lie import exp_so3, inverse, log_so3, transform
from flock_slam.model.depth import DepthCamera, DepthFrame
from flock_slam.model.rig import MountedCamera
from flock_slam.model.samples import NS_PER_S, Frame

MOST_CAMERAS = 16
_IDS_EACH = 2**32 // MOST_CAMERAS
_PATIENCE_NS = 350_000_000  # with no image, for which a camera's tracks are kept
_RELIEF_NS = NS_PER_S  # for which a partner is still tracked, once its camera sees again
_FOLLOWED_AGE = 1


class RigTracker:
    """`images` are the newest, by camera, with None where there is none.

    Every image that it takes is at its camera's working size.
    """

    def __init__(
        self, layout: Layout, corners: int, mask: Array | None, depth: DepthCamera | None
    ) -> None:
        self.layout, self._sensor, cameras = layout, depth, layout.cameras
        self.trackers = [
            Tracker(each.camera, corners, None if index else mask, index * _IDS_EACH)
            for index, each in enumerate(cameras)
        ]
        self.matchers = {
            index: StereoMatcher(cameras[index], cameras[partner])
            for index, partner in enumerate(layout.partners)
            if partner != NO_PARTNER
        }
        self.dots = [DotRemover() for _ in cameras]
        self.images: list[Array | None] = [None] * len(cameras)
        self._none = self.trackers[0].tracks
        self._R_first_cam = [cameras[0].T_imu_cam[:3, :3].T @ x.T_imu_cam[:3, :3] for x in cameras]
        self._R_odom_first = np.eye(3)  # by the turns that it was given
        self._taken = [(0, np.eye(3))] * len(
            cameras
        )  # the stamp and that, at each one's last image
        self._present = [False] * len(cameras)  # tracked in the newest frame
        self._matched: dict[int, tuple[int, Array, Array]] = {}  # the same and the partner's image
        self._blind_ns: dict[int, int] = {}  # by camera with a partner: when it last was
        self._depths: dict[int, tuple[Array, Array]] | None = None  # by camera: ids, depths
        self._depth_frame: DepthFrame | None = None
        self._stamp_ns, self._turn_rate = 0, np.zeros(3)

    def track(self, frame: Frame, R_now_before: Array, unbiased: bool) -> None:
        """Follow the corners into `frame`, given how the first camera turned."""
        if self.layout.is_plain:
            self.images[0] = image = self.dots[0].cleaned(frame.image)
            self.trackers[0].track(image, R_now_before, unbiased)
            return
        seconds = max(frame.stamp_ns - self._stamp_ns, 1) / NS_PER_S
        self._turn_rate, self._stamp_ns = log_so3(R_now_before.T.copy()) / seconds, frame.stamp_ns
        self._R_odom_first = self._R_odom_first @ exp_so3(self._turn_rate * seconds)
        given = (frame.image if frame.image[::8, ::8].any() else None, *frame.others)
        self.images = [
            image if image is None else dots.cleaned(image)
            for dots, image in zip(self.dots, given, strict=True)
        ]
        self._depths, self._depth_frame = None, frame.depth
        for index in self.layout.tracked:
            self._follow(index, unbiased)
            if index in self.matchers:
                self._relieve(index, self.layout.partners[index], unbiased)

    def measure_depths(self) -> None:
        """Give the newest tracks their depths, if they have none yet."""
        if self._depths is not None or not self.layout.has_depth:
            return
        self._depths = {}
        for index in self.layout.tracked:
            tracker, depths = self.trackers[index], None
            if not self._present[index]:
                continue
            image = self.images[self.layout.partners[index]] if index in self.matchers else None
            if image is not None and len(tracker.tracks) >= FEW_TRACKS:
                depths = self.matchers[index].measure(tracker, image)
                self._matched[index] = self._stamp_ns, self._R_odom_first, image
            if index == 0 and self._sensor is not None and self._depth_frame is not None:
                sensed = self._sensed(self._sensor, self._depth_frame)
                depths = sensed if depths is None else np.where(sensed[:, 1:] > 0, sensed, depths)
            if depths is not None:
                self._depths[index] = tracker.tracks.ids, depths

    @property
    def tracks(self) -> Tracks:
        if self.layout.is_plain:
            return self.trackers[0].tracks
        first, *others = map(self._tracks_of, range(len(self.trackers)))
        return replace(first, others=tuple(others))

    @property
    def cameras(self) -> tuple[MountedCamera, ...]:
        """With each stereo partner turned as its matches show."""
        refined = {self.layout.partners[k]: each.partner for k, each in self.matchers.items()}
        return tuple(refined.get(k, each) for k, each in enumerate(self.layout.cameras))

    def drop(self, ids: Array) -> None:
        for tracker in self.trackers:
            tracker.drop(ids)

    def _tracks_of(self, index: int) -> Tracks:
        tracks = self.trackers[index].tracks
        if not self._present[index]:
            return replace(self._none, absent=len(tracks) > 0)
        if self._depths is None or index not in self._depths:
            return tracks
        ids, depths = self._depths[index]
        return replace(tracks, depths=depths[rows_in(ids, tracks.ids)])

    def _follow(self, index: int, unbiased: bool) -> None:
        tracker, image = self.trackers[index], self.images[index]
        then_ns, R_odom_then = self._taken[index]
        self._present[index] = image is not None
        if image is not None:
            R = self._R_first_cam[index]
            tracker.track(image, R.T @ self._R_odom_first.T @ R_odom_then @ R, unbiased)
            self._taken[index] = self._stamp_ns, self._R_odom_first
        elif self._stamp_ns - then_ns > _PATIENCE_NS:
            tracker.drop(tracker.tracks.ids)

    def _relieve(self, index: int, partner: int, unbiased: bool) -> None:
        """Track the partner, if its camera is blind or lately was."""
        own, relief = self._tracks_of(index), self.trackers[partner]
        if np.count_nonzero(own.ages >= _FOLLOWED_AGE) < FEW_TRACKS and (
            index in self._matched or len(own) < FEW_TRACKS
        ):
            self._blind_ns[index] = self._stamp_ns
        if index not in self._blind_ns or self._stamp_ns - self._blind_ns[index] > _RELIEF_NS:
            relief.drop(relief.tracks.ids)
            self._present[partner] = False
            return
        if not len(relief.tracks) and index in self._matched:
            then_ns, R_odom_then, image = self._matched[index]
            if self._stamp_ns - then_ns <= _PATIENCE_NS:
                matches = self.matchers[index].matches
                relief.restart(image, matches.ids, matches.pixels)
                self._taken[partner] = then_ns, R_odom_then
        self._follow(partner, unbiased)

    def _sensed(self, sensor: DepthCamera, frame: DepthFrame) -> Array:
        """The camera has turned between the two exposures. Its travel shows less, and is left."""
        later_s = (frame.stamp_ns - self._stamp_ns) / NS_PER_S
        T_now_then = transform(exp_so3(self._turn_rate * later_s), np.zeros(3))
        T_cam_depth = inverse(self.layout.cameras[0].T_imu_cam) @ sensor.T_body_depth
        return depths_of(self.trackers[0].tracks.xy, T_now_then @ T_cam_depth, sensor, frame)
