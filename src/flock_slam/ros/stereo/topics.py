"""What a stereo pair's UAV publishes for its own robot: odometry and setpoints."""

from collections import deque
from typing import Any

from geometry_msgs.msg import PoseStamped
from nav_msgs.msg import Odometry
from trajectory_msgs.msg import MultiDOFJointTrajectory, MultiDOFJointTrajectoryPoint

from flock_slam.model.samples import NS_PER_S
from flock_slam.pair.stereo.formation import Waypoint
from flock_slam.pair.stereo.uav import StereoOutput
from flock_slam.ros.common import conversions
from flock_slam.ros.common.body import Body
from flock_slam.ros.common.outlet import Outlet
from flock_slam.ros.options import transform_of
from flock_slam.ros.stereo.options import StereoOptions

_AUTOPILOT_POSES = 2000
_MAX_AUTOPILOT_GAP_NS = NS_PER_S // 10


class StereoTopics:
    """Setpoints go out twice: RotorS and MAVROS each take a pose, or a trajectory of one point."""

    def __init__(self, node: Any, name: str, options: StereoOptions) -> None:
        self.body = Body(transform_of(options.base_from_imu))
        self.lacks_autopilot = False  # so that the last setpoint could not be published
        self._options = options
        self._message = Odometry(child_frame_id=f"{name}/base_link")
        self._message.header.frame_id = options.map_frame
        self._odometry = Outlet(node, Odometry, "stereo/odometry", 10)
        self._pose = Outlet(node, PoseStamped, options.pose_topic, 10)
        self._trajectory = Outlet(node, MultiDOFJointTrajectory, options.trajectory_topic, 10)
        self._autopilot: deque[tuple[int, str, Waypoint]] = deque(maxlen=_AUTOPILOT_POSES)

    def hear_autopilot(self, message: Any, received_ns: int) -> None:
        if (pose := conversions.transform_of_pose(message.pose.pose)) is not None:
            self._autopilot.append(
                (conversions.stamp_of(message), message.header.frame_id, Waypoint.of(pose))
            )

    def publish(self, output: StereoOutput) -> None:
        conversions.set_odometry(self._message, self.body.odometry(output.odometry))
        self._odometry.publish(self._message)
        now_ns, frame, setpoint = output.odometry.stamp_ns, self._options.map_frame, output.setpoint
        if self._options.autopilot_topic:
            near = [
                each for each in self._autopilot if abs(each[0] - now_ns) <= _MAX_AUTOPILOT_GAP_NS
            ]
            self.lacks_autopilot = not near
            if not near:
                return
            _, frame, there = min(near, key=lambda each: abs(each[0] - now_ns))
            setpoint = setpoint.restated(output.body, there)
        self._pose.publish(conversions.pose_stamped(now_ns, frame, setpoint.pose))
        body = self._message.child_frame_id
        stamped = conversions.transform_stamped(now_ns, frame, body, setpoint.pose)
        point = MultiDOFJointTrajectoryPoint(transforms=[stamped.transform])
        self._trajectory.publish(
            MultiDOFJointTrajectory(header=stamped.header, joint_names=[body], points=[point])
        )
