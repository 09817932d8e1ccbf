"""A depth camera's correction and extrinsics together, from views of planes at known body poses.

Each pixel's residual is the length of its ray to the plane, less its corrected length: the depth
term of Karrer et al. (2016). The planes are unknowns too, so any flat wall or board will do.
"""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from scipy.optimize import least_squares

from flock_slam.dense.planes import PlaneView, grouped, likely_extrinsics, plane_view
from flock_slam.geometry.arrays import Array
from flock_slam.geometry.lie import exp_so3, transform
from flock_slam.model.depth import DepthCamera, DepthCorrection
from flock_slam.model.errors import CalibrationError

_LEAST_VIEWS = 10
_LEAST_SPAN_M = 0.3
_NOISE = 0.005  # of a ray's length
_VIEW_WORTH = 25.0  # independent pixels; those of one view share the error of its pose
# Sigmas of a loose prior: the extrinsic rotation and translation, then the coefficients.
_PRIOR = np.array([*[0.5] * 3, *[0.1] * 3, 0.5, 0.5, 0.1, 0.1, 0.5, 0.2])
_SUSPECT_M, _SUSPECT_RAD = 0.015, np.radians(0.7)
_WORST_FIT = 0.015  # of a ray's length, in the median; more is not a plane's noise
_ADVICE = "move from near to far, and tilt the camera left, right, up and down"


@dataclass(frozen=True)
class DepthFit:
    """The calibrated camera, and the median distance along a ray to the planes, before and after.

    `before_m` is with the extrinsics and the planes that fit the uncorrected depth best.
    """

    sensor: DepthCamera
    views: int
    planes: int
    before_m: float
    after_m: float
    warnings: list[str]


class _Problem:
    """Unknowns: extrinsic rotation and translation, six coefficients, three for each plane."""

    def __init__(self, groups: list[list[PlaneView]], T_body_depth: Array) -> None:
        self._T_body_depth, self.views = T_body_depth, [view for group in groups for view in group]
        counts = [len(view.xy) for view in self.views]
        self.view_of = np.repeat(np.arange(len(counts)), counts)
        self._plane_of = np.repeat(np.arange(len(groups)), [len(group) for group in groups])
        self._poses = np.array([view.T_world_body for view in self.views])
        self._rays, self.xy, self.lengths_m = (
            np.concatenate([getattr(view, name) for view in self.views])
            for name in ("rays", "xy", "lengths_m")
        )
        seen = [np.mean([v.in_world(T_body_depth) for v in group], axis=0) for group in groups]
        normals, self._middles = np.swapaxes(seen, 0, 1)
        self._axes = np.linalg.svd(normals[:, None])[2]  # the normal, and two across it
        self._shrink = np.sqrt(_VIEW_WORTH / np.mean(counts))
        self.start = np.zeros(12 + 3 * len(groups))

    def extrinsics(self, x: Array) -> Array:
        return self._T_body_depth @ transform(exp_so3(x[:3].copy()), x[3:6])

    def errors_m(self, x: Array) -> Array:
        planes, T = x[12:].reshape(-1, 3), self._poses @ self.extrinsics(x)
        normals = self._axes[:, 0] + np.einsum("pi,pij->pj", planes[:, 1:], self._axes[:, 1:])
        normals, middles = normals[self._plane_of], self._middles[self._plane_of]
        heights = (normals * (middles - T[:, :3, 3])).sum(axis=1) + planes[self._plane_of, 0]
        normals_cam = np.einsum("vi,vij->vj", normals, T[:, :3, :3])
        slopes = np.einsum("ni,ni->n", normals_cam[self.view_of], self._rays)
        change_m = DepthCorrection(tuple(x[6:12])).change_m(self.lengths_m, *self.xy.T)
        return heights[self.view_of] / slopes - self.lengths_m - change_m

    def solve(self, x: Array, corrected: bool = True) -> tuple[Array, Array]:
        """The unknowns and their covariance."""
        free = np.ones(len(x))
        free[6:12] = corrected

        def residuals(y: Array) -> Array:
            errors = self.errors_m(y * free) / (_NOISE * self.lengths_m)
            return np.append(errors * self._shrink, y[:12] / _PRIOR * self._shrink)

        for loss in ("soft_l1", "cauchy"):  # the convex one first, for a poor start
            fit = least_squares(
                residuals, x, loss=loss, f_scale=2 * self._shrink, x_scale="jac", ftol=1e-6
            )
            x = fit.x
        return x * free, np.linalg.pinv(fit.jac.T @ fit.jac, 1e-14, hermitian=True)


def calibrate(sensor: DepthCamera, images: Iterable[tuple[Array, Array]]) -> DepthFit:
    """`images` are uncorrected depth and `T_world_body`. `sensor` has a guess of the extrinsics."""
    rng = np.random.default_rng(0)
    found = [plane_view(sensor.camera, depth_m, pose, rng) for depth_m, pose in images]
    views = [view for view in found if view is not None]
    if len(views) < _LEAST_VIEWS:
        raise CalibrationError(
            f"only {len(views)} of {len(found)} depth images show a plane, and {_LEAST_VIEWS} "
            "must; fill the view with a flat wall or board"
        )
    T_body_depth = likely_extrinsics(views, sensor.T_body_depth, rng)
    for _ in range(2):  # better extrinsics sort the views better
        groups = grouped(views, T_body_depth)
        if sum(map(len, groups)) < _LEAST_VIEWS:
            raise CalibrationError(
                "the planes in the depth images do not stay in one place; check that the poses "
                "are of the body that carries the camera, in metres"
            )
        problem = _Problem(groups, T_body_depth)
        x, covariance = problem.solve(problem.start)
        T_body_depth = problem.extrinsics(x)
    near_m, far_m = np.percentile(problem.lengths_m, (0.5, 99.5)).tolist()
    nearest, farthest = np.sort([np.median(view.lengths_m) for view in problem.views])[[0, -1]]
    if farthest - nearest < _LEAST_SPAN_M:
        raise CalibrationError(f"every view is from about {nearest:.1f} m away; {_ADVICE}")
    errors_m = np.abs(problem.errors_m(x))
    if np.median(errors_m / problem.lengths_m) > _WORST_FIT:
        raise CalibrationError(
            f"the depth stays {1000 * np.median(errors_m):.0f} mm from any plane; check the "
            "intrinsics, and that the poses are exact and on the depth camera's clock"
        )
    before_m = np.median(np.abs(problem.errors_m(problem.solve(x, corrected=False)[0])))
    correction = DepthCorrection(tuple(x[6:12].tolist()), (near_m, far_m))
    return DepthFit(
        DepthCamera(sensor.camera, T_body_depth, correction),
        len(problem.views),
        len(groups),
        float(before_m),
        float(np.median(errors_m)),
        _warnings(covariance, np.median(problem.lengths_m)),
    )


def _warnings(covariance: Array, usual_m: float) -> list[str]:
    turn_rad, shift_m = (
        np.sqrt(np.linalg.eigvalsh(covariance[part, part])[-1])
        for part in (slice(0, 3), slice(3, 6))
    )
    terms = np.array([1.0, usual_m, 0.0, 0.0, usual_m**2, usual_m**3])
    length_m = np.sqrt(terms @ covariance[6:12, 6:12] @ terms)
    if max(shift_m, length_m) < _SUSPECT_M and turn_rad < _SUSPECT_RAD:
        return []
    return [
        f"these views leave the extrinsics uncertain by {1000 * shift_m:.0f} mm and "
        f"{np.degrees(turn_rad):.1f} degrees, and depth by {1000 * length_m:.0f} mm; {_ADVICE}"
    ]
