"""Meshes as binary PLY files."""

from pathlib import Path

import numpy as np

from flock_slam.model.mesh import Mesh

_FAR_M = 1000.0  # beyond, single precision is coarser than a tenth of a millimetre


def write_mesh(path: Path, mesh: Mesh) -> None:
    """Positions are floats, or doubles if the frame's origin is far away."""
    far = np.abs(mesh.vertices).max(initial=0.0) > _FAR_M
    kind, name = ("<f8", "double") if far else ("<f4", "float")
    vertices = np.empty(len(mesh.vertices), [("p", kind, 3), ("n", "<f4", 3), ("rgb", "u1", 3)])
    vertices["p"], vertices["n"], vertices["rgb"] = mesh.vertices, mesh.normals, mesh.colours
    faces = np.empty(len(mesh.triangles), [("count", "u1"), ("corners", "<i4", 3)])
    faces["count"], faces["corners"] = 3, mesh.triangles
    header = [
        "ply",
        "format binary_little_endian 1.0",
        "comment positions are in metres",
        f"element vertex {len(vertices)}",
        *(f"property {name} {axis}" for axis in "xyz"),
        *(f"property float n{axis}" for axis in "xyz"),
        *(f"property uchar {channel}" for channel in ("red", "green", "blue")),
        f"element face {len(faces)}",
        "property list uchar int vertex_indices",
        "end_header\n",
    ]
    with open(path, "wb") as file:
        file.write("\n".join(header).encode())
        file.write(vertices.data)
        file.write(faces.data)
