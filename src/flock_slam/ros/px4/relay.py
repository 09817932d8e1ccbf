"""Which odometry samples go to PX4, and how they read in its axes. This needs no ROS."""

import numpy as np

from flock_slam.geometry.arrays import Array
from flock_slam.model.samples import NS_PER_S

# PX4's EKF2_EV_QMIN, set between these, keeps it from fusing what the IMU alone has made.
QUALITIES = {"tracking": 100, "coasting": 10}

_FLIP = np.array([1.0, -1.0, -1.0])  # forward-left-up to forward-right-down: a half turn about x
_BREAK_NS = 4 * NS_PER_S // 10  # after such a silence, PX4 has stopped fusing anyway
_UPRIGHT_COSINE = np.cos(np.radians(45.0))


def in_px4_axes(
    position: Array, q_xyzw: Array, twist: Array, pose_covariance: Array, twist_covariance: Array
) -> dict[str, Array]:
    """`VehicleOdometry`'s arrays, from those of a `nav_msgs/Odometry`.

    The parent frame and the body both turn over, so a vector's y and z change sign, and so do the
    quaternion's. ROS gives the attitude's covariance about the parent's axes, and PX4 takes it
    about the body's.
    """
    q_xyzw = q_xyzw / np.linalg.norm(q_xyzw)
    R = _rotation(q_xyzw)
    arrays = {
        "position": _FLIP * position,
        "q": np.array([q_xyzw[3], *(_FLIP * q_xyzw[:3])]),
        "velocity": _FLIP * twist[:3],
        "angular_velocity": _FLIP * twist[3:],
        "position_variance": pose_covariance.diagonal()[:3],
        "orientation_variance": (R.T @ pose_covariance[3:, 3:] @ R).diagonal(),
        "velocity_variance": twist_covariance.diagonal()[:3],
    }
    return {name: values.astype(np.float32) for name, values in arrays.items()}


def _rotation(q_xyzw: Array) -> Array:
    """Not `geometry.lie`'s, which is a kernel: this node starts at once, with none to load."""
    axis, w = q_xyzw[:3], q_xyzw[3]
    cross = np.cross(np.eye(3), axis)
    return np.eye(3) + 2.0 * (w * cross + cross @ cross)


class Relay:
    """Thins the samples to a rate by their own stamps, and counts the breaks in them."""

    def __init__(self, rate_hz: float) -> None:
        self.reset_counter = 0
        self.state, self.metric = "starting", True
        self.tilted = False  # nothing has been sent, since the body has not yet been upright
        self._period_ns = round(NS_PER_S / rate_hz)
        self._restarts = 0
        self._newest_ns: int | None = None
        self._due_ns: int | None = None  # None until the first is sent
        self._broken = False

    @property
    def quality(self) -> int:
        return QUALITIES.get(self.state, 0)

    def note_status(self, state: str, restarts: int, metric: bool) -> None:
        self._broken |= state not in QUALITIES or restarts != self._restarts
        self.state, self._restarts, self.metric = state, restarts, metric

    def admits(self, stamp_ns: int, q_x: float, q_y: float) -> bool:
        """Whether to send the sample of this stamp and attitude, with the present counter."""
        # The status comes on another topic, perhaps out of order, so the stamps are watched too.
        if self._newest_ns is not None and not 0 <= stamp_ns - self._newest_ns < _BREAK_NS:
            self._broken = True
        self._newest_ns = stamp_ns
        if not (self.quality and self.metric):
            return False
        if self._due_ns is None:
            # A multicopter starts about level. If not, the body frame is an IMU's, on its side.
            self.tilted = not 1.0 - 2.0 * (q_x**2 + q_y**2) > _UPRIGHT_COSINE
            if self.tilted:
                return False
            self._due_ns = stamp_ns
        elif self._broken:
            self.reset_counter, self._due_ns = (self.reset_counter + 1) % 256, stamp_ns
        self._broken = False
        if stamp_ns < self._due_ns - self._period_ns // 20:  # stamps jitter
            return False
        self._due_ns = max(self._due_ns + self._period_ns, stamp_ns + self._period_ns // 2)
        return True
