"""A triangle mesh."""

from dataclasses import dataclass

import numpy as np

from flock_slam.geometry.arrays import Array


@dataclass(frozen=True)
class Mesh:
    """`vertices` (N, 3) in metres, with unit `normals` (N, 3) and uint8 RGB `colours` (N, 3).

    `triangles` (M, 3) run anticlockwise when seen from free space, to which the normals point.
    """

    vertices: Array
    normals: Array
    colours: Array
    triangles: Array

    @property
    def areas_m2(self) -> Array:
        a, b, c = (self.vertices[self.triangles[:, corner]] for corner in range(3))
        return np.linalg.norm(np.cross(b - a, c - a), axis=1) / 2

    def part(self, kept: Array) -> "Mesh":
        """The triangles for which `kept` (M,) is true, and only their vertices."""
        triangles, used = self.triangles[kept], np.zeros(len(self.vertices), bool)
        used[triangles] = True
        rows = np.cumsum(used, dtype=np.int32) - 1
        return Mesh(self.vertices[used], self.normals[used], self.colours[used], rows[triangles])
