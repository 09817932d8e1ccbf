"""Keeps `map <- odom` by matching the server's points. The filter never sees any of this."""

from dataclasses import dataclass

import numpy as np

from flock_slam.agent.local_map import LocalMap
from flock_slam.geometry.arrays import Array
from flock_slam.geometry.lie import inverse, tidied
from flock_slam.geometry.matching import match_nearby
from flock_slam.geometry.pnp import (
    MAX_ERROR,
    USUAL_DEPTH_M,
    image_of,
    refine_pose,
    reprojection_errors,
)
from flock_slam.geometry.similarity import rigid, scale_of, scaled, stretched
from flock_slam.model.features import Features
from flock_slam.model.messages import Feedback

_WINDOW = 3  # keyframes
_AGE_PENALTY = 2.0  # each view counts this much less than the next: odometry drifts between them
_SEARCH_RADIUS = 0.025  # in undistorted coordinates, about 11 pixels
_PRIOR_SIGMAS = (0.01, 0.03)  # rad, m: how far the last estimate may be off
_MIN_MATCHES = 20


@dataclass
class _View:
    stamp_ns: int
    camera: int
    T_odom_cam: Array
    point_ids: Array
    xy: Array
    sigmas: Array


class Localiser:
    """`T_map_odom` also scales, if the odometry is not `metric`. That scale is the server's.

    `T_imu_cam` is that of the camera whose view comes next.
    """

    def __init__(self, T_imu_cam: Array, metric: bool = True) -> None:
        self.metric = metric  # from the first feedback on, of the map
        self.T_imu_cam, self._metric_odometry = T_imu_cam, metric
        self._views: list[_View] = []
        self._sequence: int | None = None  # of the last feedback that the local map reflects
        self._newest = 0  # of any feedback
        self.local_map = LocalMap()
        self.map_id: int | None = None
        self.T_map_odom: Array = np.eye(4)
        self.T_map_origin: Array = np.eye(4)
        self.wants_whole_feedback = False

    def receive(self, feedback: Feedback) -> None:
        follows = self._sequence is not None and feedback.sequence == self._sequence + 1
        newer = feedback.whole or feedback.sequence > self._newest
        self._newest = feedback.sequence if newer else self._newest
        if not (follows or newer):  # a repeat does no harm
            self.wants_whole_feedback |= feedback.sequence != self._sequence
            return
        usable = follows or feedback.whole  # or else it changes a local map that we lack
        if not usable and feedback.map_id != self.map_id:
            self.local_map = LocalMap()
        # A lossy link may pass only small messages, but these still place the agent.
        self.map_id, self.metric = feedback.map_id, feedback.metric
        self.T_map_origin, self.T_map_odom = feedback.map_from_origin, feedback.map_from_odom
        self.wants_whole_feedback = not usable
        if usable:
            self._sequence = feedback.sequence
            self.local_map.apply(feedback)
            if self._views:
                self.T_map_odom = self._fit(self._views)

    def T_map_odom_at(self, T_odom_imu: Array) -> Array:
        """The rigid transform that does to that pose what `T_map_odom` does."""
        return rigid(self.T_map_odom @ T_odom_imu) @ inverse(T_odom_imu)

    def refine(
        self,
        stamp_ns: int,
        features: Features,
        T_odom_imu: Array,
        past_poses: dict[int, Array],
        camera: int = 0,
    ) -> int:
        """Match the local map in a keyframe, and fit `T_map_odom` to the last few such views.

        Returns how many of the matches were to points that another agent has seen.
        """
        for view in self._views:
            if view.camera == camera and view.stamp_ns in past_poses:
                view.T_odom_cam = past_poses[view.stamp_ns] @ self.T_imu_cam
        local, T_odom_cam = self.local_map, T_odom_imu @ self.T_imu_cam
        expected = image_of(rigid(self.T_map_odom @ T_odom_cam), local.positions)
        radii = np.full(len(features.xy), _SEARCH_RADIUS)
        rows = match_nearby(expected, local.descriptors, features.xy, features.descriptors, radii)
        xy, sigmas, rows = features.xy[rows >= 0], features.sigmas[rows >= 0], rows[rows >= 0]
        view = _View(stamp_ns, camera, T_odom_cam, local.ids[rows], xy, sigmas)
        oldest_ns = sorted({stamp_ns, *(each.stamp_ns for each in self._views)})[-_WINDOW:][0]
        earlier = [each for each in self._views if each.stamp_ns >= oldest_ns]
        T_map_odom = self._fit([*earlier, view])
        T_map_cam = rigid(T_map_odom @ T_odom_cam)
        errors = reprojection_errors(T_map_cam, local.positions[rows], xy, sigmas)
        fits = errors < MAX_ERROR
        if np.count_nonzero(fits) < _MIN_MATCHES:
            self._views = [each for each in earlier if each.camera != camera]
            return 0
        view.point_ids, view.xy, view.sigmas = view.point_ids[fits], xy[fits], sigmas[fits]
        self._views = [*earlier, view]
        self.T_map_odom = T_map_odom
        return int(np.count_nonzero(local.from_other_agent[rows[fits]]))

    def _fit(self, views: list[_View]) -> Array:
        """`T_map_odom` from the views' matches to points that are still held."""
        owners = np.repeat(np.arange(len(views)), [len(view.xy) for view in views])
        ages = np.unique([-view.stamp_ns for view in views], return_inverse=True)[1][owners]
        rows = self.local_map.rows_of(np.concatenate([view.point_ids for view in views]))
        held = rows >= 0
        if np.count_nonzero(held) < _MIN_MATCHES:
            return self.T_map_odom
        T_odom_cam, scale = views[-1].T_odom_cam, scale_of(self.T_map_odom)
        T_view_cam = inverse(np.stack([view.T_odom_cam for view in views])) @ T_odom_cam
        T_map_cam, size = rigid(self.T_map_odom @ T_odom_cam), 1.0
        points = self.local_map.positions[rows[held]]
        if not self._metric_odometry:
            size = (
                float(np.median(np.linalg.norm(points - T_map_cam[:3, 3], axis=1))) / USUAL_DEPTH_M
            )
        T_map_cam = refine_pose(
            T_map_cam,
            points,
            np.concatenate([view.xy for view in views])[held],
            (np.concatenate([view.sigmas for view in views]) * _AGE_PENALTY**ages)[held],
            (_PRIOR_SIGMAS[0], _PRIOR_SIGMAS[1] * size),
            stretched(T_view_cam, scale)[owners[held]],
        )
        return scaled(tidied(T_map_cam), scale) @ inverse(T_odom_cam)
