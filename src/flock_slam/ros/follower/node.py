"""The follower as a ROS 2 node. It hears agents and the server, and nothing of a simulator."""

from collections.abc import Sequence
from functools import partial
from math import atan2
from typing import Any

import numpy as np
from diagnostic_msgs.msg import DiagnosticStatus, KeyValue
from geometry_msgs.msg import Pose, PoseStamped, Twist
from nav_msgs.msg import Odometry, Path
from rclpy.qos import DurabilityPolicy, QoSProfile
from trajectory_msgs.msg import MultiDOFJointTrajectory

from flock_slam.gazebo.steering import Waypoint, waypoint_of
from flock_slam.geometry.arrays import Array
from flock_slam.model.samples import NS_PER_S
from flock_slam.ros import names
from flock_slam.ros.common.body import Body
from flock_slam.ros.common.conversions import set_xyz, stamp_of, transform_of_pose
from flock_slam.ros.common.diagnostics import OK, WARN
from flock_slam.ros.common.loop import Loop, running
from flock_slam.ros.common.outlet import Outlet
from flock_slam.ros.follower.frames import OWN_START, Frames, starter_of
from flock_slam.ros.follower.mission import Mission, Progress
from flock_slam.ros.follower.options import FollowerOptions, numbers_of
from flock_slam.ros.options import transform_of
from flock_slam.ros.parameters import declare, warn_of_unknown

_LATCHED = QoSProfile(depth=1, durability=DurabilityPolicy.TRANSIENT_LOCAL)
_PERIOD_NS = NS_PER_S // 50
_SETTLING_NS = NS_PER_S  # of odometry on the ground, before the motors start
_SILENCE_NS = NS_PER_S // 2  # a velocity controller keeps its last command for ever


def run_follower(namespace: str, options: FollowerOptions, ros_arguments: Sequence[str]) -> None:
    """Run until SIGINT or SIGTERM. ROS parameters override `options`."""
    with running("follower", namespace, ros_arguments) as loop:
        options = declare(loop.node, options)
        warn_of_unknown(loop.node, list(FollowerOptions.model_fields))
        FollowerNode(loop, options).run()


class FollowerNode:
    """Moves odometry, poses and goals into a `Mission`, and its commands out to `cmd_vel`."""

    def __init__(self, loop: Loop, options: FollowerOptions) -> None:
        self._loop, self._options, self._log = loop, options, loop.node.get_logger()
        self._frames, self._body = Frames(), Body(transform_of(options.base_from_imu))
        self._paths: set[str] = set()
        frame = self._known(options.goal_frame)
        legs = [(OWN_START, each) for each in options.waypoints] + [
            (frame, each) for each in options.goals
        ]
        self._mission = Mission(
            self._frames,
            [(frame, waypoint_of(numbers_of(text), options.speed_m_s)) for frame, text in legs],
            options.speed_m_s,
            options.climb_m_s,
        )
        self._twists = Outlet(loop.node, Twist, "cmd_vel", 1)
        self._status = Outlet(loop.node, DiagnosticStatus, "follower_status", _LATCHED)
        self._published: Progress | None = None
        self._newest: tuple[int, Array] | None = None
        self._first_ns: int | None = None
        self._commanded_ns = self._heard_ns = 0
        self._awaited = set(options.wait_for)
        loop.subscribe(Odometry, "odometry", 50, self._on_odometry)
        loop.subscribe(PoseStamped, "pose", 1, self._on_pose)
        loop.subscribe(PoseStamped, "command/pose", 1, self._on_goal)
        loop.subscribe(MultiDOFJointTrajectory, "command/trajectory", 1, self._on_trajectory)
        for name in options.wait_for:
            handler = partial(self._on_teammate, name)
            loop.subscribe(DiagnosticStatus, f"/{name}/odometry_status", _LATCHED, handler)

    def run(self) -> None:
        try:
            while not self._loop.stopping:
                self._loop.turn(0.05)
                self._steer()
                self._report()
        finally:
            self._stop()

    def _steer(self) -> None:
        now_ns = self._loop.node.get_clock().now().nanoseconds
        if self._newest is None:
            if self._first_ns is not None and now_ns - self._heard_ns > _SILENCE_NS:
                self._stop()
                self._mission.interrupt("for odometry")
            return
        (stamp_ns, T_odom_base), self._newest, self._heard_ns = self._newest, None, now_ns
        self._first_ns = min(stamp_ns, stamp_ns if self._first_ns is None else self._first_ns)
        if not self._mission.airborne:
            if self._awaited:
                return self._mission.interrupt("for its teammates to track")
            if stamp_ns - self._first_ns < _SETTLING_NS:
                return self._mission.interrupt("for odometry")
        if not 0 <= stamp_ns - self._commanded_ns < _PERIOD_NS:
            self._commanded_ns = stamp_ns
            if (twist := self._mission.command(stamp_ns, T_odom_base)) is not None:
                self._send(twist)

    def _stop(self) -> None:
        if self._mission.airborne:  # on the ground, any command would start the motors
            self._send(np.zeros(6))

    def _send(self, twist: Array) -> None:
        message = Twist()
        set_xyz(message.linear, twist[:3])
        set_xyz(message.angular, twist[3:])
        self._twists.publish(message)

    def _report(self) -> None:
        progress, before = self._mission.progress, self._published
        if progress == before:
            return
        self._published = progress
        if before is None or (progress.state, progress.reason) != (before.state, before.reason):
            self._log.info(f"{progress.state} {progress.reason}".strip())
        name = names.agent_name(self._loop.node.get_namespace())
        level = WARN if progress.state == "holding" else OK
        message = DiagnosticStatus(level=level, message=progress.state, hardware_id=name)
        message.name = f"{name}: follower"
        message.values = [
            KeyValue(key=key, value=str(getattr(progress, key)))
            for key in ("reason", "waypoints_left")
        ]
        self._status.publish(message)

    def _known(self, frame: str) -> str:
        """The frame that a goal names. If it is an agent's start, begin to listen for that."""
        if (name := starter_of(frame)) and name not in self._paths:
            self._paths.add(name)
            self._loop.subscribe(
                Path, names.path_topic(name), _LATCHED, partial(self._on_path, name)
            )
        return frame or self._options.map_frame

    def _on_odometry(self, message: Any, received_ns: int) -> None:
        if (T_odom_base := transform_of_pose(message.pose.pose)) is not None:
            self._newest = stamp_of(message), T_odom_base
            self._frames.add_odometry(stamp_of(message), message.header.frame_id, T_odom_base)

    def _on_pose(self, message: Any, received_ns: int) -> None:
        if (T_map_base := transform_of_pose(message.pose)) is not None:
            self._frames.add_pose(stamp_of(message), message.header.frame_id, T_map_base)

    def _on_path(self, name: str, message: Any, received_ns: int) -> None:
        for first in message.poses[:1]:
            if (T_map_imu := transform_of_pose(first.pose)) is not None:
                T_map_base = T_map_imu @ self._body.T_imu_base
                self._frames.add_start(name, stamp_of(first), message.header.frame_id, T_map_base)

    def _on_teammate(self, name: str, message: Any, received_ns: int) -> None:
        if message.message == "tracking":
            self._awaited.discard(name)

    def _on_goal(self, message: Any, received_ns: int) -> None:
        self._fly_to(message.header.frame_id, [message.pose])

    def _on_trajectory(self, message: Any, received_ns: int) -> None:
        poses = []
        for point in message.points:
            for each in point.transforms[:1]:
                pose, at = Pose(orientation=each.rotation), each.translation
                pose.position.x, pose.position.y, pose.position.z = at.x, at.y, at.z
                poses.append(pose)
        self._fly_to(message.header.frame_id, poses)

    def _fly_to(self, frame: str, poses: Sequence[Any]) -> None:
        waypoints = []
        for pose in poses:
            if (T := transform_of_pose(pose)) is None:
                self._log.warning("ignored a goal: it needs finite numbers and a unit quaternion")
                return
            waypoints.append(Waypoint(T[:3, 3], self._options.speed_m_s, atan2(T[1, 0], T[0, 0])))
        frame = self._known(frame)
        self._mission.replace([(frame, each) for each in waypoints])
        self._log.info(f"got {len(waypoints)} new waypoints in {frame}")
