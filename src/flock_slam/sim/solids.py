"""Boxes and cylinders, and their faces.

A face is a parallelogram (3, 3): a corner and two sides, whose cross product points to the side
from which it is seen.
"""

from dataclasses import dataclass, field

import numpy as np

from flock_slam.geometry.arrays import Array

PANEL_M = 3.0  # longer faces are cut, so that each part has the detail that its distance needs
_FACETS = 12


@dataclass(frozen=True)
class Solid:
    """A box of `size` (3,), or if `round`, the open tube within it along its own z axis."""

    centre: Array
    size: Array
    R_world_solid: Array = field(default_factory=lambda: np.eye(3))
    round: bool = False

    def distances(self, points: Array) -> Array:
        """From points (N, 3) to the box; 0 inside it."""
        outside = np.abs((points - self.centre) @ self.R_world_solid) - self.size / 2
        return np.asarray(np.linalg.norm(np.maximum(outside, 0.0), axis=1))

    def moved(self, R: Array, t: Array) -> "Solid":
        return Solid(R @ self.centre + t, self.size, R @ self.R_world_solid, self.round)

    def faces(self, inward: bool = False) -> Array:
        """Its faces (N, 3, 3), none with a side over PANEL_M."""
        whole = (_tube_faces() if self.round else _cube_faces()) * self.size
        whole = whole @ self.R_world_solid.T
        whole[:, 0] += self.centre
        return np.concatenate([_panels(face[[0, 2, 1]] if inward else face) for face in whole])


def _cube_faces() -> Array:
    faces = []
    for axis in range(3):
        normal, u, v = np.roll(np.eye(3), -axis, axis=0)
        faces += [[(normal - u - v) / 2, u, v], [(-normal - u - v) / 2, v, u]]
    return np.array(faces)


def _tube_faces() -> Array:
    angles = np.linspace(0.0, 2 * np.pi, _FACETS + 1)
    rim = np.column_stack([np.cos(angles), np.sin(angles), -np.ones_like(angles)]) / 2
    return np.stack([rim[:-1], np.diff(rim, axis=0), np.tile([0.0, 0, 1], (_FACETS, 1))], axis=1)


def _panels(face: Array) -> Array:
    counts = np.ceil(np.linalg.norm(face[1:], axis=1) / PANEL_M - 1e-9).astype(int)
    u, v = face[1] / counts[0], face[2] / counts[1]
    return np.array([[face[0] + i * u + j * v, u, v] for i, j in np.ndindex(*counts)])
