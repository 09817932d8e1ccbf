"""Shaded pictures of a mesh. Faces turned away are left out, so one looks in over the walls."""

import cv2
import numpy as np

from flock_slam.geometry.arrays import Array, kernel
from flock_slam.model.mesh import Mesh

_OVERSAMPLING = 2
_MARGIN = 1.04
_STRAYS = 0.1  # percent of the vertices may fall outside the picture on each side
_PAPER = 255
_AMBIENT, _LIGHTEST = 70.0, 240.0  # grey levels: shape shows in black, and white is not a hole
_TO_LIGHT = np.array([-0.35, -0.55, -0.76])  # from over the viewer's left shoulder


def looking(azimuth_rad: float, down_rad: float) -> Array:
    """`R_view_world`, with x right and y down, for a world whose z is up."""
    level = np.array([np.cos(azimuth_rad), np.sin(azimuth_rad), 0.0])
    ahead = np.cos(down_rad) * level - (0.0, 0.0, np.sin(down_rad))
    right = np.array([level[1], -level[0], 0.0])
    return np.array([right, np.cross(ahead, right), ahead])


def mesh_picture(mesh: Mesh, R_view_world: Array, width: int, most_height: int) -> Array:
    """An orthographic BGR picture of all of a mesh that has triangles."""
    points = (mesh.vertices - mesh.vertices[0]) @ R_view_world.T
    low, high = np.percentile(points[:: 1 + len(points) // 50_000, :2], (_STRAYS, 100 - _STRAYS), 0)
    extent = np.maximum(high - low, 1e-6) * _MARGIN
    scale = min(width / extent[0], most_height / extent[1])
    size = np.array([width, max(1, round(scale * extent[1]))])
    points[:, :2] = ((points[:, :2] - (low + high) / 2) * scale + size / 2) * _OVERSAMPLING
    light = 0.4 + 0.6 * np.clip(mesh.normals @ (_TO_LIGHT @ R_view_world), 0.0, 1.0)
    tints = _AMBIENT + mesh.colours[:, ::-1]
    shades = (_LIGHTEST * np.tanh(tints * light[:, None] / tints.mean())).astype(np.float32)
    image = np.full((*size[::-1] * _OVERSAMPLING, 3), _PAPER, np.float32)
    _draw(points, shades, mesh.triangles, np.full(image.shape[:2], np.inf), image)
    small = cv2.resize(image, size.tolist(), interpolation=cv2.INTER_AREA)
    return np.clip(small, 0, 255).astype(np.uint8)


@kernel
def _draw(points: Array, shades: Array, triangles: Array, nearest: Array, image: Array) -> None:
    height, width = nearest.shape
    for n in range(len(triangles)):
        a, b, c = triangles[n, 0], triangles[n, 1], triangles[n, 2]
        x0, y0 = points[a, 0], points[a, 1]
        x1, y1, x2, y2 = points[b, 0], points[b, 1], points[c, 0], points[c, 1]
        area = (x1 - x0) * (y2 - y0) - (x2 - x0) * (y1 - y0)
        if area >= 0:
            continue
        for row in range(max(int(min(y0, y1, y2)), 0), min(int(max(y0, y1, y2)) + 1, height)):
            for col in range(max(int(min(x0, x1, x2)), 0), min(int(max(x0, x1, x2)) + 1, width)):
                u = ((col - x0) * (y2 - y0) - (x2 - x0) * (row - y0)) / area
                v = ((x1 - x0) * (row - y0) - (col - x0) * (y1 - y0)) / area
                w = 1.0 - u - v
                z = w * points[a, 2] + u * points[b, 2] + v * points[c, 2]
                if min(u, v, w) >= -1e-9 and z < nearest[row, col]:
                    nearest[row, col] = z
                    for k in range(3):
                        image[row, col, k] = w * shades[a, k] + u * shades[b, k] + v * shades[c, k]
