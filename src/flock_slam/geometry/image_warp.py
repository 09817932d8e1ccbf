"""The error of a camera's intrinsics, as a smooth warp of its image that suits every model.

A feature seen at `pixel` is where the given camera would have put it at `pixel + shift`. The shift
is linear in six terms: scale, aspect, the centre's x and y, and two radial ones. Positions and
shifts are measured from the principal point in half diagonals of the image, so a term is the shift
in a corner, and means the same at any resolution.
"""

from dataclasses import replace
from math import hypot
from typing import TypeVar

import numpy as np

from flock_slam.geometry.arrays import Array, fast_kernel
from flock_slam.geometry.camera import Camera

WARP_TERMS = 6
_GRID = 17
_MAX_TANGENT = 4.0  # of the rays that a camera is fitted to; none farther out is tracked
_FIT_STEPS = 5
_RIDGE = 1e-3  # pixels for each unit of a coefficient: keeps those still that others can stand for

_Camera = TypeVar("_Camera", bound=Camera)


def half_diagonal(camera: Camera) -> float:
    return 0.5 * hypot(camera.width, camera.height)


def centred(camera: Camera, pixels: Array) -> Array:
    """Pixels (N, 2) as the positions that the warp takes."""
    return (pixels - (camera.cx, camera.cy)) / half_diagonal(camera)


def undistort_warped(camera: Camera, positions: Array, terms: Array) -> Array:
    """The true undistorted coordinates (N, 2) of what is seen at `positions`."""
    pixels = warped(np.ascontiguousarray(positions), terms) * half_diagonal(camera) + (
        camera.cx,
        camera.cy,
    )
    return camera.undistort(pixels)


@fast_kernel
def warp_basis(x: float, y: float, out: Array) -> None:
    """Write `out` (2, 6): the shift at one position, by each term."""
    r2 = x * x + y * y
    out[0, 0], out[0, 1], out[0, 2], out[0, 3] = x, x, 1.0, 0.0
    out[1, 0], out[1, 1], out[1, 2], out[1, 3] = y, -y, 0.0, 1.0
    out[0, 4], out[1, 4], out[0, 5], out[1, 5] = x * r2, y * r2, x * r2 * r2, y * r2 * r2


@fast_kernel
def warped(positions: Array, terms: Array) -> Array:
    """`positions` (N, 2), each with its shift."""
    result, basis = positions.copy(), np.empty((2, WARP_TERMS))
    for n in range(len(positions)):
        warp_basis(positions[n, 0], positions[n, 1], basis)
        for j in range(WARP_TERMS):
            result[n, 0] += basis[0, j] * terms[j]
            result[n, 1] += basis[1, j] * terms[j]
    return result


def warp_bases(positions: Array) -> Array:
    """`warp_basis` (N, 2, 6) at many positions."""
    positions = np.ascontiguousarray(positions)
    return np.stack([warped(positions, term) - positions for term in np.eye(WARP_TERMS)], axis=2)


def parameters_of(camera: Camera) -> Array:
    """fx, fy, cx, cy, then the distortion, which gets four coefficients if it has none."""
    return np.array([camera.fx, camera.fy, camera.cx, camera.cy, *(camera.distortion or [0.0] * 4)])


def grid_of(camera: Camera, terms: Array) -> tuple[Array, Array]:
    """Pixels (N, 2) all over the part of the image that is tracked, and their true rays."""
    pixels = np.mgrid[0 : camera.width : _GRID * 1j, 0 : camera.height : _GRID * 1j]
    pixels = pixels.reshape(2, -1).T
    xy = undistort_warped(camera, centred(camera, pixels), terms)
    seen = np.hypot(*np.nan_to_num(xy, nan=np.inf).T) < _MAX_TANGENT
    return pixels[seen], xy[seen]


def fitted_camera(camera: _Camera, terms: Array) -> _Camera:
    """The camera of the same model that best does what `camera` and the warp do together."""
    if not terms.any():
        return camera
    pixels, xy = grid_of(camera, terms)

    def with_parameters(values: Array) -> _Camera:
        fx, fy, cx, cy, *distortion = values.tolist()
        return replace(camera, fx=fx, fy=fy, cx=cx, cy=cy, distortion=tuple(distortion))

    def errors(values: Array) -> Array:
        return (with_parameters(values).pixels_of(xy) - pixels).ravel() / np.sqrt(len(xy))

    values = parameters_of(camera)
    ridge = np.diag(np.where(np.arange(len(values)) < 4, 0.0, _RIDGE))
    for _ in range(_FIT_STEPS):
        here = errors(values)
        J = np.stack([errors(values + d) - here for d in 1e-6 * np.eye(len(values))], 1) / 1e-6
        values = values - np.linalg.solve(J.T @ J + ridge, J.T @ here)
    return with_parameters(values)
