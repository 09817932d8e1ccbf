"""The mesher's inputs: depth messages wait for the poses around them, then enter the volume."""

from collections import deque
from dataclasses import replace
from typing import Any

import numpy as np

from flock_slam.dense.agreement import is_usual_depth, median_depth
from flock_slam.dense.measurement import Measurer
from flock_slam.dense.poses import poses_at
from flock_slam.dense.surface import Surface
from flock_slam.dense.volume import Volume
from flock_slam.geometry.arrays import Array
from flock_slam.geometry.camera import Camera
from flock_slam.model.depth import ColourView, DenseSettings, DepthCamera, DepthFrame
from flock_slam.model.errors import RecordingError
from flock_slam.model.samples import NS_PER_S, Trajectory
from flock_slam.recordings.depth.calibration import DepthCalibration
from flock_slam.recordings.depth.images import (
    colour_of_message,
    depth_of_message,
    in_metres,
    usual_unit_m,
)
from flock_slam.recordings.depth.recording import COLOUR_GAP_NS
from flock_slam.ros.mesher.sharing import Sharing

_HELD_IMAGES, _HELD_POSES = 30, 4000
_JUMP_M, _JUMP_M_S, _JUMP_SPAN_S = 0.5, 30.0, 0.1  # no body moves so: its odometry began again
_SET_BACK_NS = NS_PER_S
_START_NS = 3 * NS_PER_S  # depth from this much before the first pose is no sign of another clock

_Stamped = tuple[int, Any]


class DepthFeed:
    """`surface` is in `frame`, that of the poses. `colours` and `noises` hold recent messages.

    In place of a depth message it takes a function that makes the frame.
    """

    def __init__(
        self, calibration: DepthCalibration, settings: DenseSettings, sharing: Sharing | None = None
    ) -> None:
        self._calibration, self._settings, self._sharing = calibration, settings, sharing
        self.surface, self.frame = Surface(Volume(settings)), ""
        self.camera: Camera | None = None
        self.topic = ""  # of the depth images; it says whether they are rectified
        self.colours: deque[_Stamped] = deque(maxlen=_HELD_IMAGES)
        self.noises: deque[_Stamped] = deque(maxlen=_HELD_IMAGES)
        self.fused = self.dropped = 0
        self._measurer: Measurer | None = None
        self._waiting: deque[_Stamped] = deque()
        self._poses: deque[tuple[int, Array]] = deque(maxlen=_HELD_POSES)

    @property
    def newest_pose(self) -> Array | None:
        return self._poses[-1][1] if self._poses else None

    @property
    def ready(self) -> bool:
        """Whether the oldest image has intrinsics, and a pose after it."""
        known = self.camera is not None or self._calibration.has_intrinsics
        return bool(known and self._waiting and self._poses) and (
            self._waiting[0][0] <= self._poses[-1][0]
        )

    def use(self, sensor: DepthCamera, unit_m: float | None) -> None:
        """Replace the calibration, before the first image."""
        self.camera = sensor.camera
        self._calibration = DepthCalibration(
            T_body_depth=sensor.T_body_depth, correction=sensor.correction, unit_m=unit_m
        )

    def add_depth(self, stamp_ns: int, message: Any) -> None:
        self._waiting.append((stamp_ns, message))
        if len(self._waiting) > _HELD_IMAGES:
            oldest_ns, _ = self._waiting.popleft()
            self.dropped += 1
            if self._poses and oldest_ns > self._poses[-1][0]:
                raise RecordingError(self._uncovered(oldest_ns))

    def break_before(self, stamp_ns: int, frame: str, pose: Array) -> str | None:
        """Why this pose cannot be in the same frame as those before, if it cannot."""
        if not self._poses:
            return None
        last_ns, last = self._poses[-1]
        if frame != self.frame:
            return f"the poses went from {self.frame} to {frame}"
        if stamp_ns < last_ns - _SET_BACK_NS:
            return "the poses' clock was set back"
        seconds = min(abs(stamp_ns - last_ns) / NS_PER_S, _JUMP_SPAN_S)
        moved_m = np.linalg.norm(pose[:3, 3] - last[:3, 3])
        jumped = moved_m > max(_JUMP_M, _JUMP_M_S * seconds)
        return f"the pose jumped by {moved_m:.1f} m" if jumped else None

    def add_pose(self, stamp_ns: int, frame: str, pose: Array) -> None:
        if not self._poses or stamp_ns > self._poses[-1][0]:
            self.frame = frame
            self._poses.append((stamp_ns, pose))
            if self._sharing is not None:
                self._sharing.add_pose(stamp_ns, pose)

    def start_over(self) -> None:
        self.surface = Surface(Volume(self._settings))
        self._poses.clear()
        self._waiting.clear()
        if self._sharing is not None:
            self._sharing.start_over()

    def fuse_next(self) -> None:
        """Take the oldest image; raise `RecordingError` if it has to be dropped."""
        stamp_ns, message = self._waiting.popleft()
        self.dropped += 1
        stamps_ns = np.array([each[0] for each in self._poses])
        first = max(int(np.searchsorted(stamps_ns, stamp_ns)) - 3, 0)
        around = [self._poses[i][1] for i in range(first, min(first + 6, len(stamps_ns)))]
        path = Trajectory(stamps_ns[first : first + 6], np.array(around))
        poses, covered = poses_at(path, np.array([stamp_ns]))
        if not covered[0]:
            if not self.fused and 0 < stamps_ns[0] - stamp_ns < _START_NS:
                return
            raise RecordingError(self._uncovered(stamp_ns))
        frame = message() if callable(message) else self._frame(stamp_ns, message)
        if self._measurer is None:
            camera = self._calibration.camera(frame.depth_m.shape, self.topic) or self.camera
            assert camera is not None
            self._check_unit(frame)
            self._measurer = Measurer(self._calibration.sensor(camera), self._settings)
        measurement = self._measurer.measure(frame)
        T_odom_depth = poses[0] @ self._calibration.mount
        self.surface.volume.integrate(measurement, T_odom_depth)
        if self._sharing is not None:
            self._sharing.integrate(measurement, T_odom_depth)
        self.fused, self.dropped = self.fused + 1, self.dropped - 1

    def _frame(self, stamp_ns: int, message: Any) -> DepthFrame:
        def metres(message: Any) -> Array:
            stored = depth_of_message(message)
            return in_metres(stored, self._calibration.unit_m or usual_unit_m(stored))

        frame = DepthFrame(stamp_ns, metres(message))
        if (colour := _nearest(self.colours, stamp_ns, COLOUR_GAP_NS)) is not None:
            frame = replace(frame, colour=ColourView(colour_of_message(colour)))
        if (noise := _nearest(self.noises, stamp_ns, 0)) is not None:
            frame = replace(frame, noise_m=metres(noise))
        return frame

    def _check_unit(self, frame: DepthFrame) -> None:
        """Until an image makes sense, none is taken."""
        median_m = median_depth([frame.depth_m])
        if np.isnan(median_m):
            raise RecordingError("it holds only zero or NaN")
        if self._calibration.unit_m is None and not is_usual_depth(median_m):
            raise RecordingError(
                f"its usual depth is {median_m:.3g} m, so the depth unit seems wrong; set "
                "depth_unit, in metres, in the calibration file"
            )

    def _uncovered(self, stamp_ns: int) -> str:
        first_s, last_s = self._poses[0][0] / NS_PER_S, self._poses[-1][0] / NS_PER_S
        return (
            f"the poses, from {first_s:.2f} to {last_s:.2f} s, do not cover its stamp of "
            f"{stamp_ns / NS_PER_S:.2f} s; stamp both by one clock"
        )


def _nearest(held: deque[_Stamped], stamp_ns: int, gap_ns: int) -> Any:
    at_ns, message = min(held, key=lambda each: abs(each[0] - stamp_ns), default=(0, None))
    return message if abs(at_ns - stamp_ns) <= gap_ns else None
