"""What the server publishes for people: each map's points, each agent's path, and markers."""

from colorsys import hsv_to_rgb
from typing import Any

from geometry_msgs.msg import Point
from nav_msgs.msg import Path
from rclpy.qos import DurabilityPolicy, QoSProfile
from sensor_msgs.msg import PointCloud2
from std_msgs.msg import ColorRGBA
from visualization_msgs.msg import Marker, MarkerArray

from flock_slam.geometry.arrays import Array
from flock_slam.model.results import MappedTrajectory, MapResult
from flock_slam.ros import names
from flock_slam.ros.common import conversions
from flock_slam.ros.common.outlet import Outlet

_LATCHED = QoSProfile(depth=1, durability=DurabilityPolicy.TRANSIENT_LOCAL)
_POSES = 500  # of one trajectory
_LINE_M, _TEXT_M = 0.03, 0.4
_HUE_STEP = 0.618  # the golden ratio keeps any number of agents' colours apart
_JUNCTION_COLOURS = {"loops": (0.2, 0.9, 0.2), "merges": (1.0, 1.0, 1.0)}


class MapTopics:
    """Latched views of the maps, so that RViz shows them whenever it starts."""

    def __init__(self, node: Any, map_frame: str) -> None:
        self._node, self._map_frame = node, map_frame
        self._publishers: dict[str, Outlet] = {}
        self._agents: list[str] = []
        self._map_ids: set[int] = set()
        self._publisher(MarkerArray, names.MARKERS_TOPIC)
        self.add_map(0)

    @property
    def watched(self) -> bool:
        return any(each.heard for each in self._publishers.values())

    def add_agent(self, name: str) -> None:
        if name not in self._agents:
            self._agents.append(name)
            self._publisher(Path, names.path_topic(name))

    def add_map(self, map_id: int) -> None:
        self._map_ids.add(map_id)
        self._publisher(PointCloud2, names.points_topic(map_id))

    def publish(self, result: MapResult) -> None:
        # A map that has merged into another gets one last, empty cloud.
        for map_id in self._map_ids | set(result.map_ids):
            points = result.points[result.point_map_ids == map_id]
            cloud = conversions.cloud_of(self._header(map_id), points)
            self._publisher(PointCloud2, names.points_topic(map_id)).publish(cloud)
        self._map_ids = set(result.map_ids)

        flown = [each for each in result.trajectories if len(each.keyframes)]
        for name, newest in {each.agent: each for each in flown}.items():
            self.add_agent(name)
            keyframes, header = newest.keyframes, self._header(newest.map_id)
            kept = conversions.thinned(len(keyframes), _POSES)
            path = conversions.path_of(header, keyframes.stamps_ns[kept], keyframes.poses[kept])
            self._publishers[names.path_topic(name)].publish(path)

        markers = [Marker(action=Marker.DELETEALL, header=self._header(0))]
        for index, trajectory in enumerate(flown):
            markers += self._trajectory_markers(index, trajectory)
        markers += self._junction_markers(result)
        self._publishers[names.MARKERS_TOPIC].publish(MarkerArray(markers=markers))

    def _trajectory_markers(self, index: int, trajectory: MappedTrajectory) -> list[Any]:
        positions = trajectory.keyframes.positions
        colour = hsv_to_rgb((0.58 + _HUE_STEP * self._agents.index(trajectory.agent)) % 1, 0.7, 1.0)
        label = self._marker("names", index, Marker.TEXT_VIEW_FACING, trajectory.map_id, colour)
        label.text, label.scale.z = trajectory.agent, _TEXT_M
        conversions.set_xyz(label.pose.position, positions[-1] + (0.0, 0.0, _TEXT_M))
        if len(positions) < 2:
            return [label]
        line = self._marker("trajectories", index, Marker.LINE_STRIP, trajectory.map_id, colour)
        kept = conversions.thinned(len(positions), _POSES)
        line.scale.x, line.points = _LINE_M, [_point(each) for each in positions[kept]]
        return [label, line]

    def _junction_markers(self, result: MapResult) -> list[Any]:
        markers = []
        for kind, junctions in (("loops", result.loops), ("merges", result.merges)):
            for index, each in enumerate(junctions):
                colour = _JUNCTION_COLOURS[kind]
                line = self._marker(kind, index, Marker.LINE_LIST, each.map_id, colour)
                line.scale.x = _LINE_M
                line.points = [_point(each.position), _point(each.other_position)]
                markers.append(line)
        return markers

    def _marker(
        self, group: str, index: int, shape: int, map_id: int, colour: tuple[float, float, float]
    ) -> Any:
        red, green, blue = colour
        marker = Marker(header=self._header(map_id), ns=group, id=index, type=shape)
        marker.color = ColorRGBA(r=red, g=green, b=blue, a=1.0)
        return marker

    def _header(self, map_id: int) -> Any:
        now_ns = self._node.get_clock().now().nanoseconds
        return conversions.header_of(now_ns, names.map_frame(self._map_frame, map_id))

    def _publisher(self, kind: Any, topic: str) -> Outlet:
        if topic not in self._publishers:
            self._publishers[topic] = Outlet(self._node, kind, topic, _LATCHED)
        return self._publishers[topic]


def _point(position: Array) -> Any:
    point = Point()
    conversions.set_xyz(point, position)
    return point
