"""The report's section on meshes."""

import base64
from collections.abc import Mapping

import cv2
import numpy as np

from flock_slam.model.mesh import Mesh
from flock_slam.report.markup import Markup, tag
from flock_slam.report.mesh_picture import looking, mesh_picture

_WIDTH, _MOST_HEIGHT = 1100, 760
_DOWN_RAD, _ASIDE_RAD = np.radians(32.0), np.radians(28.0)
_ONE_SIDED = 0.15  # of the mean normal's level part: most of it then faces one way


def surface_figures(files: Mapping[str, int], meshes: Mapping[int, Mesh]) -> list[Markup]:
    """Two views of the mesh in each file."""
    figures = []
    for name, map_id in files.items():
        mesh = meshes[map_id]
        x, y, _ = mesh.normals.mean(axis=0, dtype=np.float64)
        ahead_rad = np.arctan2(-y, -x)
        other_rad = -_ASIDE_RAD if np.hypot(x, y) > _ONE_SIDED else _ASIDE_RAD + np.pi
        about = f"{name}: {len(mesh.triangles):,} triangles, {mesh.areas_m2.sum():.0f} m²"
        for turn_rad, caption in ((_ASIDE_RAD, about), (other_rad, f"{name}, from another side")):
            view = looking(ahead_rad + turn_rad, _DOWN_RAD)
            picture = mesh_picture(mesh, view, _WIDTH, _MOST_HEIGHT)
            jpeg = cv2.imencode(".jpg", picture, [cv2.IMWRITE_JPEG_QUALITY, 88])[1]
            source = "data:image/jpeg;base64," + base64.b64encode(jpeg.tobytes()).decode()
            image = tag("img", src=source, alt=f"The surface in {name}")
            figures.append(tag("figure", tag("figcaption", caption), image))
    return figures
