"""Pictures that a driver gives again under a new stamp."""

import numpy as np

from flock_slam.agent.odometry import OdometrySource
from flock_slam.agent.sensors.notices import Notices
from flock_slam.frontend.tracker import Tracks
from flock_slam.geometry.lie import angle_of, inverse
from flock_slam.model.samples import NS_PER_S, Frame, ImuSamples

_MIN_TRACKS = 10
_STILL_PX = 0.25  # a frame; corners that moved by more cannot have stopped dead
_STOPPED_SPEED, _FLYING_SPEED = 0.02, 0.1  # m/s
_TURNED_RAD = 0.005  # since the last frame: it would show in any picture
_PATIENCE_NS = NS_PER_S  # with no inertial estimate, a picture that stays this long is at rest
_FROZEN_NS = NS_PER_S // 2
_ROW_STEP = 23  # sensor noise tells two pictures apart in any row


class Repeats:
    """A simulated camera at rest gives the same picture too. So it is a repeat only in motion."""

    def __init__(self, notices: Notices) -> None:
        self._notices = notices
        self._rows = b""  # of the newest picture
        self._fresh_ns = 0  # the stamp of the last frame that was no repeat
        self._tracks: list[Tracks] = []  # of the last two frames that were tracked
        self._repeating = False

    def is_repeat(self, frame: Frame, source: OdometrySource, imu: ImuSamples) -> bool:
        before, self._rows = self._rows, frame.image[::_ROW_STEP].tobytes()
        self._repeating = self._rows == before and self._is_moving(frame.stamp_ns, source, imu)
        if self._repeating:
            self._notices.once(
                "repeats",
                "the camera gives the same picture again under a new stamp; the agent leaves "
                "repeats out, but check the driver, and set it to the rate that the camera has",
            )
        else:
            self._fresh_ns = frame.stamp_ns
        return self._repeating

    def is_frozen(self, stamp_ns: int) -> bool:
        """Whether a repeat has lasted so long that the camera counts as blind."""
        return stamp_ns - self._fresh_ns > _FROZEN_NS

    def note(self, tracks: Tracks) -> None:
        self._tracks = [*self._tracks[-1:], tracks]

    def _is_moving(self, stamp_ns: int, source: OdometrySource, imu: ImuSamples) -> bool:
        if not self._repeating and (not self._tracks or len(self._tracks[-1]) < _MIN_TRACKS):
            return False  # darkness
        was_moving = self._repeating or self._corners_moved()
        now = source.odometry_at(imu, stamp_ns) if len(imu) else None
        if now is None or source.motion is None:
            return was_moving and stamp_ns - self._fresh_ns < _PATIENCE_NS
        turned = angle_of(inverse(source.motion.T_odom_imu) @ now.T_odom_imu) > _TURNED_RAD
        speed = np.linalg.norm(now.velocity_imu)
        return bool(turned or speed > (_STOPPED_SPEED if was_moving else _FLYING_SPEED))

    def _corners_moved(self) -> bool:
        before, now = self._tracks[0], self._tracks[-1]
        rows = before.rows_of(now.ids)
        shifts = before.pixels[rows[rows >= 0]] - now.pixels[rows >= 0]
        return len(shifts) >= _MIN_TRACKS and bool(np.median(np.hypot(*shifts.T)) > _STILL_PX)
