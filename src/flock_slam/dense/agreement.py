"""How well depth images agree with one another, given poses: a test of units and conventions."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from flock_slam.geometry.arrays import Array
from flock_slam.geometry.camera import Camera
from flock_slam.geometry.lie import apply, inverse

_GRID = 40  # points across and down an image
_TOLERANCE = 0.025  # of depth
_USUAL_DEPTHS_M = (0.15, 40.0)  # the median depth of any real image
_LEAST_OVERLAP = 0.1  # of the points; a few that agree by chance show nothing


class ViewPair(NamedTuple):
    """Two depth images, and the poses `T_world_cam` from which they were taken."""

    depth_a: Array
    depth_b: Array
    T_a: Array
    T_b: Array


def median_depth(images: Sequence[Array]) -> float:
    """Of all measured pixels; NaN if there are none."""
    values = np.concatenate([image[::3, ::3].ravel() for image in images])
    values = values[np.isfinite(values) & (values > 0)]
    return float(np.median(values)) if len(values) else np.nan


def is_usual_depth(median_m: float) -> bool:
    return _USUAL_DEPTHS_M[0] <= median_m <= _USUAL_DEPTHS_M[1]


def agreement(camera: Camera, pairs: Sequence[ViewPair], scale: float = 1.0) -> float:
    """The share of points seen twice that are at the same place, if depth is scaled.

    It is NaN if the pairs hardly overlap.
    """
    spans = (np.linspace(0, size - 1, _GRID).astype(int) for size in (camera.width, camera.height))
    columns, rows = np.reshape(np.meshgrid(*spans), (2, -1))
    rays = np.column_stack([camera.undistort(np.column_stack([columns, rows])), np.ones(len(rows))])
    agreed = shared = tried = 0
    for depth_a, depth_b, T_a, T_b in pairs:
        points = rays * (scale * depth_a[rows, columns, None])
        points = points[np.isfinite(points).all(axis=1) & (points[:, 2] > 0)]
        tried += len(points)
        points = apply(inverse(T_b) @ T_a, points)
        points = points[points[:, 2] > 1e-6]
        pixels = np.round(camera.project(points))
        inside = ((pixels >= 0) & (pixels < (camera.width, camera.height))).all(axis=1)
        u, v = pixels[inside].astype(int).T
        ratios = scale * depth_b[v, u] / points[inside, 2]
        ratios = ratios[np.isfinite(ratios) & (ratios > 0)]
        shared += len(ratios)
        agreed += int((np.abs(ratios - 1) < _TOLERANCE).sum())
    return agreed / shared if shared > _LEAST_OVERLAP * tried else np.nan
