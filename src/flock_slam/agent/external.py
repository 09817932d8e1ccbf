"""Another system's odometry in the place of our filter."""

import numpy as np

from flock_slam.agent.msckf.state import Motion
from flock_slam.agent.odometry import Health, InertialOdometry
from flock_slam.frontend.tracker import Tracks
from flock_slam.geometry.arrays import Array
from flock_slam.geometry.lie import log_so3
from flock_slam.geometry.preintegration import integrate
from flock_slam.model.rig import Rig
from flock_slam.model.samples import GRAVITY_M_S2, NS_PER_S, ImuSamples, Trajectory, advancing

_MAX_GAP_NS = NS_PER_S  # between two poses that a frame is interpolated from
_MAX_LEAD_NS = 20_000_000  # of a frame on the newest pose; the IMU bridges it
_BASE_NS = 250_000_000  # velocity is taken over this long, so that jitter in the poses averages out
_BIAS_MEMORY_S = 10.0
_REST_SPEED = 0.03  # m/s
# Poses come with no covariance that we could trust. Rotation, velocity, position, then biases.
_NOMINAL_SIGMAS = np.repeat([0.01, 0.05, 0.05, 0.005, 0.1], 3)


class ExternalOdometry(InertialOdometry):
    """Takes poses of the IMU in a level frame, and adds the velocity and gyro bias they lack."""

    def __init__(self, rig: Rig) -> None:
        super().__init__(rig)
        self._time_offset_s = rig.cameras[0].time_offset_s
        self.motion: Motion | None = None
        self.at_rest = False
        self.failure: str | None = None
        self._poses = Trajectory(np.empty(0, np.int64), np.empty((0, 4, 4)))
        self._bias = np.zeros(6)
        self._bias_span_s = 0.0
        self._stamp_ns = 0

    @property
    def time_offset_s(self) -> float:
        return self._time_offset_s

    def add(self, poses: Trajectory) -> None:
        """Take more poses, leaving out any that is not finite or not later than all before."""
        finite = np.isfinite(poses.poses).all(axis=(1, 2))
        new = np.flatnonzero(finite)[advancing(poses.stamps_ns[finite], self._poses.stamps_ns)]
        self._poses = Trajectory(
            np.concatenate([self._poses.stamps_ns, poses.stamps_ns[new]]),
            np.concatenate([self._poses.poses, poses.poses[new]]),
        )

    def update(self, imu: ImuSamples, stamp_ns: int, tracks: Tracks, looks_still: bool) -> Array:
        self._stamp_ns = stamp_ns
        self.motion = self._motion_at(imu, stamp_ns + round(self.time_offset_s * NS_PER_S))
        slow = self.motion is not None and np.linalg.norm(self.motion.v) < _REST_SPEED
        self.at_rest = bool(looks_still and slow)
        return np.empty(0, np.int64)

    @property
    def health(self) -> Health:
        return Health(lacking="the other system's poses from the time of the images")

    def successor(self) -> "ExternalOdometry":
        return self  # it never fails: the other system's poses go on

    def landmarks_cam(self) -> tuple[Array, Array]:
        return np.empty(0, np.int64), np.empty((0, 3))

    def past_poses(self) -> dict[int, Array]:
        return {self._stamp_ns: self.motion.T_odom_imu} if self.motion else {}

    def _motion_at(self, imu: ImuSamples, at_ns: int) -> Motion | None:
        first = max(int(np.searchsorted(self._poses.stamps_ns, at_ns - _BASE_NS, "right")) - 1, 0)
        stamps, poses = self._poses.stamps_ns[first:], self._poses.poses[first:]
        self._poses = Trajectory(stamps, poses)
        end = min(int(np.searchsorted(stamps, at_ns)), len(stamps) - 1)
        if (
            end < 1
            or at_ns > stamps[end] + _MAX_LEAD_NS
            or stamps[end] - stamps[end - 1] > _MAX_GAP_NS
        ):
            return None
        start = 0 if stamps[end] - stamps[0] <= _MAX_GAP_NS + _BASE_NS else end - 1
        start_ns, end_ns = int(stamps[start]), int(stamps[end])
        span_s, zero = (end_ns - start_ns) / NS_PER_S, np.zeros(3)
        (R_start, p_start), (R, p) = (
            (T[:3, :3].copy(), T[:3, 3].copy()) for T in poses[[start, end]]
        )
        turned, gained, fallen = integrate(
            R_start, zero, zero, imu.steps(start_ns, end_ns), self._bias, GRAVITY_M_S2
        )
        v = (p - p_start - fallen) / span_s + gained
        elapsed_s = (at_ns - self.motion.stamp_ns) / NS_PER_S if self.motion else span_s
        self._bias_span_s = min(self._bias_span_s + elapsed_s, _BIAS_MEMORY_S)
        self._bias[:3] += log_so3(R.T @ turned) / span_s * min(elapsed_s / self._bias_span_s, 1.0)
        # From that pose to the frame by the IMU, which follows turns that a chord would cut.
        R, v, p = integrate(R, v, p, imu.steps(end_ns, at_ns), self._bias, GRAVITY_M_S2)
        return Motion(at_ns, R, v, p, self._bias.copy(), np.diag(_NOMINAL_SIGMAS**2))
