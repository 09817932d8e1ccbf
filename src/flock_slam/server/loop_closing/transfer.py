"""Where features of uncertain depth appear in another camera, and the pose that makes them fit.

Depth uncertainty spreads along the epipolar line. So one residual serves a 2D-3D match, a 2D-2D
match, and all between.
"""

from dataclasses import dataclass, replace

import numpy as np

from flock_slam.geometry.arrays import Array
from flock_slam.geometry.lie import exp_so3, transform

_ITERATIONS = 7
# An image's depths share the errors of two poses, so they do not average out. On real flights a
# fitted pose is off by about this many times what independent errors would give.
_CORRELATION = 3.0
_MOST_CHANGE = 3.0  # standard deviations of a depth
_LEAST_DEPTH_RATIO = 0.1  # of the depth in the other camera to that in its own


@dataclass(frozen=True)
class Rays:
    """A camera's features: `xy` (N, 2), and the sigma, inverse depth and its sigma (N,) of each."""

    xy: Array
    sigmas: Array
    inverse_depths: Array
    depth_sigmas: Array

    def __getitem__(self, rows: Array) -> "Rays":
        return Rays(*(column[rows] for column in vars(self).values()))

    @property
    def directions(self) -> Array:
        return np.column_stack([self.xy, np.ones(len(self.xy))])

    @property
    def points(self) -> Array:
        return self.directions / self.inverse_depths[:, None]

    def depth_known_to(self, share: float) -> Array:
        return self.depth_sigmas < share * self.inverse_depths


def transfer(rays: Rays, T_b_a: Array, sigmas_b: Array | float) -> tuple[Array, Array, Array]:
    """Coordinates (N, 2) in camera b, their whitening (N, 2, 2), and the ratios (N,) of depth.

    A feature that is not in front of b is at NaN.
    """
    t = T_b_a[:3, 3]
    scaled = rays.directions @ T_b_a[:3, :3].T + rays.inverse_depths[:, None] * t
    ratios = np.where(scaled[:, 2] > _LEAST_DEPTH_RATIO, scaled[:, 2], np.nan)
    xy = scaled[:, :2] / ratios[:, None]
    along = _along(rays, T_b_a, xy, ratios)
    across = np.hypot(rays.sigmas / ratios, sigmas_b)
    whole = np.hypot(across, np.hypot(*along.T))
    shrink = (1.0 / (whole * (whole + across)))[:, None, None] * along[:, :, None] * along[:, None]
    return xy, (np.eye(2) - shrink) / across[:, None, None], ratios


def _along(rays: Rays, T_b_a: Array, xy: Array, ratios: Array) -> Array:
    """How far (N, 2) one standard deviation of inverse depth moves each feature in camera b."""
    return (T_b_a[:2, 3] - xy * T_b_a[2, 3]) * (rays.depth_sigmas / ratios)[:, None]


def transfer_errors(rays: Rays, T_b_a: Array, seen: Rays) -> Array:
    """In standard deviations (N,); infinite behind camera b."""
    xy, roots, _ = transfer(rays, T_b_a, seen.sigmas)
    errors = np.linalg.norm(np.einsum("nij,nj->ni", roots, seen.xy - xy), axis=1)
    return np.where(np.isfinite(errors), errors, np.inf)


def fit_relative_pose(rays: Rays, T_b_a: Array, seen: Rays) -> tuple[Array, Array]:
    """Gauss-Newton under a Cauchy loss that narrows. Gives `T_b_a` and its covariance (6, 6).

    The error is a turn and then a shift, both in camera b.
    """
    prior = np.diag(np.repeat([1.0, np.median(rays.inverse_depths) ** 2], 3))
    information = prior
    for iteration in range(_ITERATIONS):
        xy, roots, ratios = transfer(rays, T_b_a, seen.sigmas)
        residuals = np.einsum("nij,nj->ni", roots, seen.xy - xy)
        # At the given depths, their noise would shrink the baseline. So each Jacobian is taken at
        # the depth that both cameras make likeliest.
        along = np.einsum("nij,nj->ni", roots, _along(rays, T_b_a, xy, ratios))
        change = np.clip((along * residuals).sum(axis=1), -_MOST_CHANGE, _MOST_CHANGE)
        likeliest = np.maximum(rays.inverse_depths + change * rays.depth_sigmas, 0.0)
        placed = replace(rays, inverse_depths=likeliest)
        xy, _, ratios = transfer(placed, T_b_a, seen.sigmas)
        ahead = np.isfinite(ratios)
        J, residuals = (roots @ _jacobians(placed, xy, ratios))[ahead], residuals[ahead]
        width = max(6.0 * 0.6**iteration, 1.5)
        weights = np.repeat(1.0 / (1.0 + (residuals**2).sum(axis=1) / width**2), 2)
        J = J.reshape(-1, 6)
        information = (J.T * weights) @ J + prior
        step = np.linalg.solve(information, J.T @ (weights * residuals.ravel()))
        T_b_a = transform(exp_so3(step[:3].copy()), step[3:]) @ T_b_a
    return T_b_a, _CORRELATION**2 * np.linalg.inv(information)


def without_levers(rays: Rays, T_b_a: Array, seen: Rays, count: int) -> Array:
    """Which matches (N,) are left once so many go, each time the one that most decides the pose.

    Where the true matches crowd into one patch, a stray one elsewhere turns the pose until it fits.
    It then passes for an inlier, and makes the pose look certain.
    """
    xy, roots, ratios = transfer(rays, T_b_a, seen.sigmas)
    J, kept = np.nan_to_num(roots @ _jacobians(rays, xy, ratios)), np.ones(len(xy), bool)
    for _ in range(count):
        rows = J[kept].reshape(-1, 6)
        leverages = (J @ np.linalg.pinv(rows.T @ rows, hermitian=True) * J).sum(axis=(1, 2))
        kept[np.argmax(leverages * kept)] = False
    return kept


def pose_spread(rays: Rays, T_b_a: Array, covariance: Array) -> Array:
    """How far (N,) the pose's uncertainty may move each feature in camera b."""
    xy, _, ratios = transfer(rays, T_b_a, 0.0)
    J = _jacobians(rays, xy, ratios)
    return np.sqrt(((J @ covariance) * J).sum(axis=(1, 2)))


def _jacobians(rays: Rays, xy: Array, ratios: Array) -> Array:
    """Of the coordinates in camera b by the pose's error, (N, 2, 6)."""
    (x, y), near, zero = xy.T, rays.inverse_depths / ratios, np.zeros(len(xy))
    by_x = [-x * y, 1 + x * x, -y, near, zero, -near * x]
    by_y = [-1 - y * y, x * y, x, zero, near, -near * y]
    return np.array([by_x, by_y]).transpose(2, 0, 1)
