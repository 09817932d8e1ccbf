"""A surface as RViz markers: one triangle list for each block of bricks, sent when it changes."""

import struct
from collections.abc import Mapping
from typing import Any

import numpy as np
from geometry_msgs.msg import Point
from rclpy.serialization import serialize_message
from std_msgs.msg import ColorRGBA
from visualization_msgs.msg import Marker, MarkerArray

from flock_slam.dense.bricks import keys_of, places_of
from flock_slam.dense.surface import Surface
from flock_slam.geometry.arrays import Array
from flock_slam.model.mesh import Mesh
from flock_slam.ros.common.outlet import Outlet

_BLOCK_BITS = 2  # a block is 4 bricks a side
_TRIANGLES_A_MESSAGE = 30_000  # 3.6 MB; the rest waits for the next
_POINT, _COLOUR = (1.5e300, 2.5e300, 3.5e300), (1.5e30, 2.5e30, 3.5e30, 4.5e30)  # stand-ins
_COUNT = struct.Struct("=I")


class MeshMarkers:
    """Blocks that have waited longest go first, and a new subscriber is sent them all."""

    def __init__(self, node: Any) -> None:
        self._outlet = Outlet(node, MarkerArray, "mesh", 10)
        self._ids: dict[int, int] = {}  # of the blocks that have been sent
        self._waiting: dict[int, None] = {}
        self._next_id = self._subscribers = 0
        self._wipe = True

    def start_over(self) -> None:
        self._wipe = True

    def note(self, changed: Array) -> None:
        if self._subscribers:
            self._waiting |= dict.fromkeys(np.unique(_blocks_of(changed)).tolist())

    def watched(self) -> bool:
        subscribers = self._outlet.publisher.get_subscription_count()
        self._wipe |= subscribers > self._subscribers
        self._subscribers = subscribers
        return bool(subscribers)

    def publish(self, surface: Surface, frame: str) -> None:
        keys = np.fromiter(surface.patches, np.int64, len(surface.patches))
        blocks, markers, meshes = _blocks_of(keys), [], []
        if self._wipe:
            self._wipe, self._ids = False, {}
            self._waiting = dict.fromkeys(np.unique(blocks).tolist())
            markers.append(_marker(frame, -1, Marker.DELETEALL))
        triangles = 0
        while self._waiting and triangles < _TRIANGLES_A_MESSAGE:
            block = next(iter(self._waiting))
            del self._waiting[block]
            if members := keys[blocks == block].tolist():
                if block not in self._ids:
                    self._ids[block], self._next_id = self._next_id, (self._next_id + 1) % 2**31
                markers.append(_marker(frame, self._ids[block], Marker.ADD))
                meshes.append(surface.mesh(members))
                triangles += len(meshes[-1].triangles)
            elif block in self._ids:
                markers.append(_marker(frame, self._ids.pop(block), Marker.DELETE))
        if markers:
            self._outlet.publish(_filled(serialize_message(MarkerArray(markers=markers)), meshes))


def whole_meshes(meshes: Mapping[str, Mesh], first_frame: str) -> bytes:
    """A serialised `MarkerArray` that replaces all earlier ones by these meshes, by their frame."""
    markers = [_marker(frame, number, Marker.ADD) for number, frame in enumerate(meshes)]
    array = MarkerArray(markers=[_marker(first_frame, -1, Marker.DELETEALL), *markers])
    return _filled(serialize_message(array), list(meshes.values()))


def _blocks_of(keys: Array) -> Array:
    levels, indices = places_of(keys)
    return keys_of(levels, indices >> _BLOCK_BITS)


def _marker(frame: str, number: int, action: int) -> Any:
    """With no stamp and locked to its frame, it follows every change of map to odom."""
    marker = Marker(id=number, type=Marker.TRIANGLE_LIST, action=action, frame_locked=True)
    marker.header.frame_id, marker.ns = frame, "" if action == Marker.DELETEALL else "mesh"
    if action == Marker.ADD:
        marker.scale.x = marker.scale.y = marker.scale.z = marker.pose.orientation.w = 1.0
        marker.color = ColorRGBA(r=1.0, g=1.0, b=1.0, a=1.0)
        marker.points = [Point(**dict(zip("xyz", _POINT, strict=True)))]
        marker.colors = [ColorRGBA(**dict(zip("rgba", _COLOUR, strict=True)))]
    return marker


def _filled(data: bytes, meshes: list[Mesh]) -> bytes:
    """The message with each marker's one stand-in point and colour replaced by a mesh's.

    A Python object for every corner would take seconds. Points and colours are multiples of
    eight bytes, so all that follows them stays aligned, whatever fields this ROS gives a marker.
    """
    point, colour, parts, done = struct.pack("=3d", *_POINT), struct.pack("=4f", *_COLOUR), [], 0
    for mesh in meshes:
        corners = mesh.triangles.ravel()
        colours = np.ones((len(mesh.vertices), 4), np.float32)
        colours[:, :3] = mesh.colours / 255
        at = data.index(point, done)
        count = _COUNT.pack(len(corners))
        parts += [data[done : at - _COUNT.size], count]  # the fields before it leave no padding
        parts += [mesh.vertices[corners].tobytes(), count, colours[corners].tobytes()]
        done = data.index(colour, at) + len(colour)
    return b"".join([*parts, data[done:]])
