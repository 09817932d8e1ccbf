"""The relative pose of two cameras, from matches in undistorted coordinates (N, 2)."""

import cv2
import numpy as np

from flock_slam.geometry.arrays import Array
from flock_slam.geometry.lie import nearest_rotation, transform

_CONFIDENCE = 0.999
_MIN_PLANE_SHARE = 0.3  # of the matches fit a homography, or the scene is not flat
_LEAST_BASELINE = 1e-6  # of the plane's distance


def relative_poses(
    xy_a: Array, xy_b: Array, tolerance: float, plane_tolerance: float
) -> list[Array]:
    """Candidates for `T_a_b` by RANSAC, each with a unit baseline; the caller tells them apart.

    The essential matrix gives one. A flat scene has two, which five points cannot tell apart and
    the homography gives.
    """
    xy_a, xy_b, eye = np.ascontiguousarray(xy_a), np.ascontiguousarray(xy_b), np.eye(3)
    found: list[tuple[Array, Array]] = []  # as `R_b_a` and a's place in b
    try:
        E, fits = cv2.findEssentialMat(xy_a, xy_b, eye, cv2.USAC_ACCURATE, _CONFIDENCE, tolerance)
    except cv2.error:  # its polynomial vanishes if the two images are the same
        return []
    if E is not None and E.shape == (3, 3) and np.isfinite(E).all():
        a, b = bearings(xy_a[fits[:, 0] > 0]), bearings(xy_b[fits[:, 0] > 0])
        *turns, shift = cv2.decomposeEssentialMat(E)
        poses = [(R, sign * shift[:, 0]) for R in turns for sign in (1.0, -1.0)]
        found.append(max(poses, key=lambda pose: _count_in_front(a @ pose[0].T, b, pose[1])))
    H, fits = cv2.findHomography(xy_a, xy_b, cv2.RANSAC, plane_tolerance)
    if H is not None and fits.mean() > _MIN_PLANE_SHARE:
        middle = np.append(xy_a[fits[:, 0] > 0].mean(axis=0), 1.0)
        solutions = zip(*cv2.decomposeHomographyMat(H, eye)[1:], strict=True)
        found += [(R, t[:, 0]) for R, t, normal in solutions if middle @ normal[:, 0] > 0]
    return [
        transform(R.T, -R.T @ t / length)
        for R, t in found
        if np.isfinite(R).all() and (length := np.linalg.norm(t)) > _LEAST_BASELINE
    ]


def bearings(xy: Array) -> Array:
    """Unit vectors (N, 3) in the camera's frame."""
    rays = np.column_stack([xy, np.ones(len(xy))])
    return rays / np.linalg.norm(rays, axis=1, keepdims=True)


def parallax(xy_a: Array, xy_b: Array, tolerance: float) -> float:
    """The median angle between matched rays, once the pure rotation that fits best is taken out."""
    a, b, weights = bearings(xy_a), bearings(xy_b), np.ones(len(xy_a))
    for _ in range(4):
        gaps = np.linalg.norm(a - b @ nearest_rotation(a.T @ (b * weights[:, None])).T, axis=1)
        weights = 1.0 / (gaps + tolerance)
    return float(np.median(gaps))


def _count_in_front(a: Array, b: Array, t: Array) -> int:
    """How many of the rays `a` from `t` meet the rays `b` from the origin ahead of both."""
    cosines, along_a, along_b = (a * b).sum(axis=1), a @ t, b @ t
    return int(np.count_nonzero((cosines * along_b > along_a) & (along_b > cosines * along_a)))
