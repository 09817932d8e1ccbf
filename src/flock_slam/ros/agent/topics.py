"""What an agent publishes for the rest of its robot: odometry, pose, tf, path and points."""

from typing import Any

from geometry_msgs.msg import PoseStamped, TransformStamped
from nav_msgs.msg import Odometry as OdometryMessage
from nav_msgs.msg import Path
from sensor_msgs.msg import PointCloud2

from flock_slam.geometry.arrays import Array
from flock_slam.model.results import AgentOutput
from flock_slam.model.samples import NS_PER_S, Odometry, Trajectory
from flock_slam.ros.agent.forecast import Forecast, terms_of
from flock_slam.ros.common import conversions
from flock_slam.ros.common.body import Body
from flock_slam.ros.common.clock import SteadyClock
from flock_slam.ros.common.loop import Every
from flock_slam.ros.common.outlet import Outlet
from flock_slam.ros.common.serialised import OdometryPacker
from flock_slam.ros.names import POSES_TOPIC, map_frame
from flock_slam.ros.options import AgentOptions, transform_of

_ODOMETRY_DEPTH = 50  # the samples that waited for a slow image leave in one burst
_EARLY_NS = 200_000  # a sample this much before its time counts as on time
_TEAM_PERIOD_S = 0.18  # every fourth image at 20 Hz
_PATH_POSES = 500  # each costs about 40 microseconds to make and send


class AgentTopics:
    """REP 105 for one agent: smooth `odom` to body, and `map` to `odom` taking every jump."""

    def __init__(
        self, node: Any, name: str, options: AgentOptions, clock: SteadyClock | None = None
    ) -> None:
        self._name, self._clock = name, clock
        self._map_frame = options.map_frame
        self._odom_frame = options.odom_frame or f"{name}/odom"
        self._base_frame = options.base_frame or f"{name}/base_link"
        self._body = Body(transform_of(options.base_from_imu))
        self.forecast = Forecast(self._body.T_imu_base)
        self._packer = OdometryPacker(self._odom_frame, self._base_frame)
        self._period_ns = round(NS_PER_S / options.odometry_hz) if options.odometry_hz else 0
        self.due_ns = 0  # a sample before this stamp is not published
        self._odometry = Outlet(node, OdometryMessage, "odometry", _ODOMETRY_DEPTH)
        self._pose = Outlet(node, PoseStamped, "pose", 10)
        self._team, self._team_pace = (
            Outlet(node, TransformStamped, POSES_TOPIC, 1),
            Every(_TEAM_PERIOD_S),
        )
        self._path = Outlet(node, Path, "path", 1)
        self._points = Outlet(node, PointCloud2, "local_points", 1)
        self._tf = _tf_publisher(node) if options.publish_tf else None

    def frame_of(self, output: AgentOutput) -> str:
        """The frame of `output.T_map_imu`. Until the server answers there is no map."""
        if output.map_id is None:
            return self._odom_frame
        return map_frame(self._map_frame, output.map_id)

    @property
    def _step_ns(self) -> int:
        """From the agent's stamps to the sensors' clock, if that has been set since the start."""
        return self._clock.step_ns if self._clock else 0

    def publish_odometry(self, odometry: Odometry) -> None:
        if self._takes(odometry.stamp_ns):
            self._publish(odometry.stamp_ns, terms_of(self._body.odometry(odometry)))

    def publish_forecast(self) -> None:
        if (stamp_ns := self.forecast.stamp_ns) is not None and self._takes(stamp_ns):
            self._publish(stamp_ns, self.forecast.terms)

    def _takes(self, stamp_ns: int) -> bool:
        """Samples keep to a grid, unless they have left it behind or begun again."""
        late_ns = stamp_ns - self.due_ns
        if -self._period_ns < late_ns < -_EARLY_NS:
            return False
        on_grid = -_EARLY_NS <= late_ns < self._period_ns
        self.due_ns = (self.due_ns if on_grid else stamp_ns) + self._period_ns
        return self._odometry.heard

    def _publish(self, stamp_ns: int, terms: Array) -> None:
        self._odometry.publish(self._packer.packed(int(stamp_ns) + self._step_ns, terms))

    def publish_pose(self, output: AgentOutput) -> None:
        stamp_ns, frame = output.odometry.stamp_ns + self._step_ns, self.frame_of(output)
        T_odom_base = output.odometry.T_odom_imu @ self._body.T_imu_base
        T_map_base = output.T_map_odom @ T_odom_base
        if self._pose.heard:
            self._pose.publish(conversions.pose_stamped(stamp_ns, frame, T_map_base))
        if output.map_id is not None and self._team_pace.due() and self._team.heard:
            # The IMU's, by the steady clock, as are the keyframes whose path it carries on.
            placed = output.odometry.stamp_ns, frame, self._name, output.T_map_imu
            self._team.publish(conversions.transform_stamped(*placed))
        if self._tf is not None and self._tf.heard:
            edges = [(self._odom_frame, self._base_frame, T_odom_base)]
            if output.map_id is not None:
                edges.append((frame, self._odom_frame, output.T_map_odom))
            transforms = [conversions.transform_stamped(stamp_ns, *edge) for edge in edges]
            self._tf.publish(self._tf.kind(transforms=transforms))

    @property
    def watched(self) -> bool:
        """Whether anybody wants the path or the points."""
        return self._path.heard or self._points.heard

    def publish_views(self, newest: AgentOutput, live: Trajectory, local_points: Array) -> None:
        header = conversions.header_of(
            newest.odometry.stamp_ns + self._step_ns, self.frame_of(newest)
        )
        if self._path.heard:
            kept = conversions.thinned(len(live), _PATH_POSES)
            poses = live.poses[kept] @ self._body.T_imu_base
            self._path.publish(conversions.path_of(header, live.stamps_ns[kept], poses))
        if self._points.heard:
            self._points.publish(conversions.cloud_of(header, local_points))


def _tf_publisher(node: Any) -> Outlet | None:
    try:
        from tf2_msgs.msg import TFMessage
    except ImportError:
        node.get_logger().warning(
            "tf2_msgs is not installed, so nothing goes to /tf; install it, or set publish_tf false"
        )
        return None
    return Outlet(node, TFMessage, "/tf", 100)
