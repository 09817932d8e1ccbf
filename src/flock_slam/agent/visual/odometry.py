"""Waits for a start, places each frame among the window's points, and recovers if it cannot."""

from collections import deque

import cv2
import numpy as np

from flock_slam.agent.backlog import EarlierFrame
from flock_slam.agent.msckf.state import Motion
from flock_slam.agent.odometry import Health
from flock_slam.agent.visual.shutter import RollingShutter
from flock_slam.agent.visual.start import MIN_SHARED, start, start_from_depths
from flock_slam.agent.visual.window import MAX_ERROR, Fit, View, Window
from flock_slam.frontend.describer import Describer
from flock_slam.frontend.layout import Layout
from flock_slam.frontend.tracker import Tracks
from flock_slam.geometry.arrays import Array
from flock_slam.geometry.camera import Camera
from flock_slam.geometry.lie import apply, exp_so3, inverse, log_so3, tidied, transform
from flock_slam.geometry.matching import MAX_DISTANCE
from flock_slam.geometry.pnp import pnp_ransac
from flock_slam.model.rig import MountedCamera
from flock_slam.model.samples import NS_PER_S, Frame, ImuSamples, Odometry

_MOST_WAITING = 100  # frames
_MIN_INLIERS = 15
_SUSPECT_SHARE = 0.7  # with fewer inliers, the guess may have been too far off
_VIEW_PARALLAX_RAD = 0.025
_VIEW_NEW_SHARE = 0.2  # of the tracks are in no view yet
_TOLERANCE = 0.008  # in undistorted coordinates, for RANSAC
_PAST_NS = 3 * NS_PER_S // 2  # longer than any gap between keyframes
_PATIENCE_S = 1.0  # of textured images in which the old points are not found
_LONGEST_GUESS_S = 0.5
_NO_IDS = np.empty(0, np.int64)


class VisualOdometry:
    """An `OdometrySource` that needs no IMU. Its poses are the first camera's."""

    time_offset_s = 0.0
    calibration = None  # the server refines such a camera

    def __init__(
        self, camera: Camera, T_odom_first: Array | None = None, layout: Layout | None = None
    ) -> None:
        """With `T_odom_first`, its first pose is that one. `camera` is the `layout`'s first."""
        self._layout = layout or Layout.of((MountedCamera(camera, np.eye(4)),))
        self._T_first_cam = np.stack([each.T_imu_cam for each in self._layout.cameras])
        # With no depth, a readout time cannot be told from the scene's shape.
        self._shutter = RollingShutter(self._layout.cameras) if self._layout.has_depth else None
        self._camera, self._T_odom_first = camera, T_odom_first
        self._describer = Describer(camera, 0)
        self._window: Window | None = None
        self._waiting: deque[Tracks] = deque(maxlen=_MOST_WAITING)
        self._past: deque[tuple[int, View, Array]] = deque()  # with each frame's pose in that view
        self._image = np.empty((0, 0), np.uint8)
        self._last_good: tuple[Array, Tracks] | None = None
        self._twist = np.zeros(6)  # turn and shift a second, in the camera's frame
        self._covariance = np.zeros((6, 6))
        self._stamp_ns, self._searched_s, self._step_s = 0, 0.0, 1.0
        self.motion: Motion | None = None
        self.at_rest = False
        self.failure: str | None = None
        self.faults: dict[str, str] = {}

    def corrected(self, xy: Array) -> Array:
        if not (self._shutter and self._shutter.readout_s):
            return xy
        slopes = self._shutter.slopes(xy, self._camera.pixels_of(xy), 0)
        return xy + self._shutter.readout_s * slopes

    def expected_turn(self, imu: ImuSamples, before_ns: int | None, frame: Frame) -> Array:
        """Take the image that `update` is about to get the tracks of; guess its `R_now_before`."""
        self._image = frame.image
        return self._guess((frame.stamp_ns - self._stamp_ns) / NS_PER_S)[:3, :3].T.copy()

    def update(self, imu: ImuSamples, stamp_ns: int, tracks: Tracks, looks_still: bool) -> Array:
        """Advance to a frame; return the ids of the tracks that do not fit."""
        seconds, self._stamp_ns = (stamp_ns - self._stamp_ns) / NS_PER_S, stamp_ns
        if self._shutter:
            self._shutter.listen(stamp_ns, tracks)
        if self._window is None:
            self._try_start(tracks)
            return _NO_IDS
        window, before = self._window, self._newest_pose()
        first, tracks = tracks, tracks.joined()
        window.retime()
        guess = before @ self._guess(seconds)
        fit = self._track(window, guess, tracks) or self._recover(window, first, tracks)
        if fit is None:
            self.motion, self._twist = None, np.zeros(6)
            self._searched_s += min(seconds, _LONGEST_GUESS_S) * (len(tracks) >= MIN_SHARED)
            if self._searched_s > _PATIENCE_S:
                self.failure = "the camera has lost sight of all that it knew"
            return _NO_IDS
        self._step_s = (stamp_ns - self._past[-1][0]) / NS_PER_S
        step = inverse(before) @ fit.T_odom_cam
        self._twist = np.append(log_so3(step[:3, :3].copy()), step[:3, 3]) / self._step_s
        self._covariance, self.at_rest = fit.covariance, looks_still
        outliers, T_odom_cam = fit.errors > MAX_ERROR, fit.T_odom_cam
        dropped = tracks.ids[outliers]
        if self._is_new_view(window, fit):
            window.add(T_odom_cam, tracks[~outliers])
            dropped = np.union1d(dropped, window.settle(window.adjust()))
            T_odom_cam = window.views[-1].T_odom_cam
            if self._shutter and len(window.views) > 2:
                self._shutter.learn(window.cost_at)
        self._note(window, T_odom_cam, first)
        return dropped

    def predicted(self) -> None:
        return None

    def predict(self, imu: ImuSamples) -> Odometry | None:
        return self.odometry_at(imu, self._stamp_ns)

    def odometry_at(self, imu: ImuSamples, stamp_ns: int) -> Odometry | None:
        """The newest pose. Its covariance is among the points in view, and so leaves out drift."""
        if self.motion is None:
            return None
        covariance = np.roll(self._covariance, 3, axis=(0, 1))
        back = np.kron(np.eye(2), self.motion.R.T) / self._step_s
        velocity, turn_rate = self.motion.v @ self.motion.R, self._twist[:3]
        T_odom_cam, spread = self.motion.T_odom_imu, 2.0 * back @ covariance @ back.T
        return Odometry(self._stamp_ns, T_odom_cam, velocity, turn_rate, covariance, spread)

    @property
    def health(self) -> Health:
        if self._window is not None:
            return Health(lacking="a view of the points that it last saw")
        if len(self._waiting) < 2:
            return Health(
                lacking="corners that can be tracked: the images are dark, blank or blurred"
            )
        if self._layout.has_depth:
            return Health(
                lacking="depth at the corners: the second camera or the sensor gives none"
            )
        return Health(lacking="parallax: move the camera, and do not only turn it")

    def backlog(self, imu: ImuSamples) -> list[EarlierFrame]:
        return []

    def successor(self) -> "VisualOdometry":
        return VisualOdometry(self._camera, self._newest_pose(), self._layout)

    def landmarks_cam(self) -> tuple[Array, Array]:
        assert self._window is not None and self._last_good is not None
        ids = self._last_good[1].ids
        which, points = self._window.known(ids)
        return ids[which], apply(inverse(self._newest_pose()), points)

    def past_poses(self) -> dict[int, Array]:
        return {stamp_ns: view.T_odom_cam @ T for stamp_ns, view, T in self._past}

    def _newest_pose(self) -> Array:
        _, view, T_view_cam = self._past[-1]
        return tidied(view.T_odom_cam @ T_view_cam)

    def _guess(self, seconds: float) -> Array:
        step = self._twist * min(seconds, _LONGEST_GUESS_S)
        return transform(exp_so3(step[:3]), step[3:])

    def _try_start(self, tracks: Tracks) -> None:
        waiting = self._waiting
        waiting.append(tracks)
        while len(waiting) > 1:
            shared = np.count_nonzero(waiting[0].rows_of(tracks.ids) >= 0)
            if shared >= max(MIN_SHARED, len(waiting[0]) // 4):
                break
            waiting.popleft()
        if self._shutter:
            window = start_from_depths(tracks.joined(), self._T_first_cam, self._shutter)
        else:
            window = start(waiting, self._T_first_cam)
        if window is not None:
            self._window = window
            waiting.clear()
            if self._T_odom_first is not None:
                window.move(self._T_odom_first @ inverse(window.views[-1].T_odom_cam))
            self._covariance = window.fit(window.views[-1].T_odom_cam, tracks).covariance
            self._note(window, window.views[-1].T_odom_cam, tracks)

    def _note(self, window: Window, T_odom_cam: Array, tracks: Tracks) -> None:
        past, view, R = self._past, window.views[-1], T_odom_cam[:3, :3].copy()
        while past and past[-1][0] - past[0][0] > _PAST_NS:
            past.popleft()
        past.append((self._stamp_ns, view, inverse(view.T_odom_cam) @ T_odom_cam))
        self._last_good, self._searched_s = (self._image, tracks), 0.0
        v, p = R @ self._twist[3:], T_odom_cam[:3, 3].copy()
        self.motion = Motion(self._stamp_ns, R, v, p, np.zeros(6), np.zeros((15, 15)))

    @staticmethod
    def _is_new_view(window: Window, fit: Fit) -> bool:
        baseline = np.linalg.norm(fit.T_odom_cam[:3, 3] - window.views[-1].T_odom_cam[:3, 3])
        return bool(
            baseline * window.typical_inverse_depth > _VIEW_PARALLAX_RAD
            or np.isnan(fit.errors).mean() > _VIEW_NEW_SHARE
        )

    @staticmethod
    def _track(window: Window, guess: Array, tracks: Tracks) -> Fit | None:
        held = int(np.count_nonzero(window.rows_of(tracks.ids) >= 0))
        if held < _MIN_INLIERS:
            return None
        fit = window.fit(guess, tracks)
        if fit.inliers < _SUSPECT_SHARE * held:
            cameras = np.zeros(len(tracks), int) if tracks.cameras is None else tracks.cameras
            own = tracks[cameras == (best := np.bincount(cameras).argmax())]
            which, points = window.known(own.ids)
            if (found := pnp_ransac(points, own.xy[which], _TOLERANCE)) is not None:
                again = window.fit(found[0] @ inverse(window.T_first_cam[best]), tracks)
                fit = max(fit, again, key=lambda each: each.inliers)
        return fit if fit.inliers >= max(_MIN_INLIERS, held // 4) else None

    def _recover(self, window: Window, tracks: Tracks, joined: Tracks) -> Fit | None:
        """Find the first camera's last points among its new tracks, by their descriptors."""
        assert self._last_good is not None
        image, old = self._last_good
        which, points = window.known(old.ids)
        old, up_cam = old[which], self._newest_pose()[2, :3]
        if min(len(old), len(tracks)) < _MIN_INLIERS:
            return None
        looks = [
            self._describer.describe(picture, each.pixels, up_cam, False)[2]
            for picture, each in ((image, old), (self._image, tracks))
        ]
        matches = cv2.BFMatcher(cv2.NORM_HAMMING, True).match(looks[0], looks[1])
        pairs = [
            (each.queryIdx, each.trainIdx) for each in matches if each.distance <= MAX_DISTANCE
        ]
        before, now = np.array(pairs, np.int64).reshape(-1, 2).T
        found = pnp_ransac(points[before], tracks.xy[now], _TOLERANCE)
        if found is None or len(found[1]) < _MIN_INLIERS:
            return None
        window.rename(old.ids[before[found[1]]], tracks.ids[now[found[1]]])
        return self._track(window, found[0], joined)
