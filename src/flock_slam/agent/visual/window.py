"""Bundle adjustment of the last few views.

A point is `origin + direction / inverse depth`, with a constant origin: where the camera was when
it first saw the point. So a corner is of use from its first observation, and may be at infinity.
"""

from dataclasses import dataclass

import numpy as np

from flock_slam.agent.visual.shutter import RollingShutter
from flock_slam.frontend.tracker import Tracks
from flock_slam.geometry.arrays import Array, fast_kernel, rows_in
from flock_slam.geometry.lie import apply
from flock_slam.geometry.pnp import USUAL_DEPTH_M
from flock_slam.optim.bundle import Points, Projections, SchurComplement, linearise, nudge_pose

FREE_VIEWS = 8
MAX_ERROR = 4.0  # standard deviations
_MOST_VIEWS = 20  # the older ones stay put, and carry the scale forward
_SIGMA_PX, _MOST_SIGMA_PX = 0.5, 2.0
# Depth leaves blur and shutter nowhere to hide, so the sigma then follows the median error.
_USUAL_ERROR, _NOISE_PACE = 0.5, 0.2
_WIDTH = 1.5  # of the Cauchy loss, in standard deviations
_PULL_IN = (32.0, 16.0, 8.0, 4.0, 2.0, _WIDTH)  # widths, so that a poor start still converges
_KNOWN_SPREAD = 0.1  # of an inverse depth, as a share of it
_PRIOR_SPREAD = 2.0  # of any inverse depth, as a share of the typical one
_MIN_FORWARD = 0.02  # depth in a camera, as a share of the distance from the point's origin
_LEAST_SHARE = 1e-4  # of the typical inverse depth
_DEPTH, _CAMERA, _SLOPE = slice(3, 5), 5, slice(6, 8)  # columns of an observation
_POSE_SIGMA = 1.0  # only keeps the system regular


@dataclass(eq=False)
class View:
    T_odom_cam: Array


@dataclass(frozen=True)
class Fit:
    """A frame's pose, with its covariance (rotation, position) and its tracks' errors.

    The errors are in standard deviations; NaN for a track that no view has seen.
    """

    T_odom_cam: Array
    covariance: Array
    errors: Array

    @property
    def inliers(self) -> int:
        return int(np.count_nonzero(self.errors < MAX_ERROR))


class Window:
    """Poses are the first camera's. `T_first_cam` (K, 4, 4) places each camera of a rig on it."""

    def __init__(
        self,
        T_first_cam: Array | None = None,
        metric: bool = False,
        shutter: RollingShutter | None = None,
    ) -> None:
        self._shutter, self._sigma_px = shutter, _SIGMA_PX
        self.T_first_cam = np.eye(4)[None] if T_first_cam is None else T_first_cam
        self._metric = metric  # tracks come with depths
        self.views: list[View] = []
        self._newest: Tracks | None = None  # of the newest view, until it is retimed
        self.ids = np.empty(0, np.int64)  # of each point's track
        self.typical_inverse_depth = 1.0 / USUAL_DEPTH_M
        self._origins = np.empty((0, 3))
        self._points = np.empty((0, 4))  # direction, inverse depth
        self._priors = np.empty(0)
        self._spreads = np.empty(0)
        self._seen = np.empty((0, 0, 8))  # by point and view: as `_observations`, or zeros

    def rows_of(self, ids: Array) -> Array:
        """The row of each track's point, or -1."""
        order = np.append(np.argsort(self.ids), -1)
        return order[rows_in(self.ids[order[:-1]], ids)]

    def known(self, ids: Array) -> tuple[Array, Array]:
        """Which of the tracks have points of known depth, and where those are (N, 3)."""
        rows = self.rows_of(ids)
        which = np.append(self._spreads, np.inf)[rows] < _KNOWN_SPREAD
        points = self._points[rows[which]]
        return which, self._origins[rows[which]] + points[:, :3] / points[:, 3:]

    def fit(self, T_odom_cam: Array, tracks: Tracks) -> Fit:
        """Place a frame, with points free to move as their observations allow. Nothing is kept."""
        rows = self.rows_of(tracks.ids)
        held, rows = rows >= 0, rows[rows >= 0]
        seen = np.concatenate([self._seen[rows], self._observations(tracks)[held, None]], axis=1)
        poses = np.stack([*(view.T_odom_cam for view in self.views), T_odom_cam])
        H, found, _ = self._solve(poses, len(poses) - 1, rows, self._points[rows], seen, _PULL_IN)
        errors = np.full(len(tracks), np.nan)
        errors[held] = found[:, -1]
        return Fit(poses[-1], np.linalg.inv(H), errors)

    def add(self, T_odom_cam: Array, tracks: Tracks) -> None:
        """Keep a frame as the newest view."""
        new = self.rows_of(tracks.ids) < 0
        count, seen = int(np.count_nonzero(new)), self._observations(tracks)
        poses = (T_odom_cam @ self.T_first_cam)[seen[new, _CAMERA].astype(int), :3]
        rays = (poses[..., :2] @ tracks.xy[new, :, None])[..., 0] + poses[..., 2]
        lengths, (measured, weights) = np.linalg.norm(rays, axis=1), seen[new, _DEPTH].T
        measured = np.maximum(measured / lengths, _LEAST_SHARE * self.typical_inverse_depth)
        priors = np.where(weights > 0, measured, self.typical_inverse_depth)
        points = np.column_stack([rays / lengths[:, None], priors])
        self.ids = np.concatenate([self.ids, tracks.ids[new]])
        self._origins = np.concatenate([self._origins, poses[..., 3]])
        self._points = np.concatenate([self._points, points])
        self._priors = np.concatenate([self._priors, priors])
        self._spreads = np.concatenate([self._spreads, np.full(count, np.inf)])
        self._seen = np.pad(self._seen, ((0, count), (0, 1), (0, 0)))
        self._seen[self.rows_of(tracks.ids), -1] = seen
        self.views.append(View(T_odom_cam))
        self._newest = tracks
        self._forget()

    def retime(self) -> None:
        """Call it at each frame. The one after a view tells how fast that was turning."""
        tracks, self._newest = self._newest, None
        if self._shutter and tracks is not None:
            cameras, rows = (
                0 if tracks.cameras is None else tracks.cameras,
                self.rows_of(tracks.ids),
            )
            self._seen[rows, -1, _SLOPE] = self._shutter.slopes(
                tracks.xy, tracks.pixels, cameras, True
            )

    def adjust(self, widths: tuple[float, ...] = (8.0, 3.0, _WIDTH, _WIDTH)) -> Array:
        """Adjust the newest views and all points; return the errors (points, views), or NaN."""
        poses, rows = np.stack([view.T_odom_cam for view in self.views]), np.arange(len(self.ids))
        fixed = max(len(poses) - FREE_VIEWS, 1)
        extent = _extent(poses[:-1])
        _, errors, sigmas = self._solve(poses, fixed, rows, self._points, self._seen, widths)
        for view, pose in zip(self.views, poses, strict=True):
            view.T_odom_cam = pose
        self._spreads = sigmas / self._points[:, 3]
        if fixed == 1 and not self._metric and min(extent, _extent(poses[:-1])) > 0:
            self.rescale(extent / _extent(poses[:-1]))  # one view holds no scale
        return errors

    def settle(self, errors: Array) -> Array:
        """Take the result of `adjust` as right. Returns the ids of the tracks that are outliers."""
        self._seen[errors > MAX_ERROR] = 0.0
        if self._metric and len(newest := errors[errors[:, -2:].sum(axis=1) > 0, -1]) >= FREE_VIEWS:
            excess = (float(np.median(newest)) / _USUAL_ERROR + 1e-9) ** _NOISE_PACE
            self._sigma_px = min(max(self._sigma_px * excess, _SIGMA_PX), _MOST_SIGMA_PX)
        self._spreads[(errors > MAX_ERROR).any(axis=1)] = np.inf
        known = self._spreads < _KNOWN_SPREAD
        self._priors[known] = self._points[known, 3]
        placed = (self._spreads < 1.0) & (self._seen[:, -1, 2] > 0)
        if np.count_nonzero(placed) >= FREE_VIEWS:
            offsets = self._origins[placed] - self.views[-1].T_odom_cam[:3, 3]
            rays = offsets + self._points[placed, :3] / self._points[placed, 3:]
            self.typical_inverse_depth = 1.0 / float(np.median(np.linalg.norm(rays, axis=1)))
        return self.ids[(errors[:, -2:] > MAX_ERROR).any(axis=1)]

    def cost_at(self, readout_s: float) -> float:
        """The robust chi-square of the free views alone, adjusted to that readout time."""
        poses = np.stack([view.T_odom_cam for view in self.views[-FREE_VIEWS:]])
        rows = np.flatnonzero((self._seen[:, -FREE_VIEWS:, 2] > 0).sum(axis=1) > 1)
        given = rows, self._points[rows], self._seen[rows, -FREE_VIEWS:], (3.0, _WIDTH), readout_s
        errors = self._solve(poses, 1, *given)[1]
        return _WIDTH**2 * float(np.nansum(np.log1p(np.minimum(errors / _WIDTH, 10.0) ** 2)))

    def rescale(self, factor: float) -> None:
        """Scale all about the oldest view."""
        centre = self.views[0].T_odom_cam[:3, 3].copy()
        for places in (self._origins, *(view.T_odom_cam[:3, 3] for view in self.views)):
            places += (factor - 1.0) * (places - centre)
        self._points[:, 3] /= factor
        self._priors /= factor
        self.typical_inverse_depth /= factor

    def move(self, T_new_old: Array) -> None:
        """Restate all in another frame."""
        for view in self.views:
            view.T_odom_cam = T_new_old @ view.T_odom_cam
        self._origins = apply(T_new_old, self._origins)
        self._points[:, :3] = self._points[:, :3] @ T_new_old[:3, :3].T

    def rename(self, old_ids: Array, new_ids: Array) -> None:
        """Points whose tracks were lost have been found again as other tracks."""
        free = self.rows_of(new_ids) < 0
        self.ids[self.rows_of(old_ids[free])] = new_ids[free]

    def _observations(self, tracks: Tracks) -> Array:
        """(N, 8): x, y, one over their sigma, `Tracks.depths`, the camera, the shutter's slopes."""
        (a, b), (c, d) = tracks.pixel_jacobians.transpose(1, 2, 0)
        seen, cameras = np.zeros((len(tracks), 8)), 0 if tracks.cameras is None else tracks.cameras
        seen[:, :2], seen[:, 2] = tracks.xy, np.sqrt(np.abs(a * d - b * c)) / self._sigma_px
        seen[:, _DEPTH], seen[:, _CAMERA] = 0.0 if tracks.depths is None else tracks.depths, cameras
        if self._shutter:
            seen[:, _SLOPE] = self._shutter.slopes(tracks.xy, tracks.pixels, cameras)
        return seen

    def _forget(self) -> None:
        """Drop the points that no free view sees, and the old views that see fewest of the rest."""
        seen = self._seen[..., 2] > 0
        kept = seen[:, -1] | (seen[:, -FREE_VIEWS:].any(axis=1) & (seen.sum(axis=1) > 1))
        counts = seen[kept].sum(axis=0)
        useful = counts > 0
        useful[-FREE_VIEWS - 2 :] = True
        if np.count_nonzero(useful) > _MOST_VIEWS:  # the oldest has the widest baseline, and stays
            middle = np.flatnonzero(useful)[1:-FREE_VIEWS]
            useful[middle[counts[middle].argmin()]] = False
        self.views = [view for view, keep in zip(self.views, useful, strict=True) if keep]
        self._seen = np.ascontiguousarray(self._seen[kept][:, useful])
        self.ids, self._origins = self.ids[kept], self._origins[kept]
        self._points, self._priors = self._points[kept], self._priors[kept]
        self._spreads = self._spreads[kept]

    def _solve(
        self,
        poses: Array,
        fixed: int,
        rows: Array,
        points: Array,
        seen: Array,
        widths: tuple[float, ...],
        readout_s: float | None = None,
    ) -> tuple[Array, Array, Array]:
        """Gauss-Newton on `poses[fixed:]` and `points`, in place, once for each of `widths`.

        Returns the poses' information, the errors, and each inverse depth's deviation.
        """
        typical, origins = self.typical_inverse_depth, self._origins[rows]
        information = np.array([1.0, 1.0, (_PRIOR_SPREAD * typical) ** -2.0])
        depths, rig = seen[..., _DEPTH] if self._metric else None, self.T_first_cam
        if readout_s is None:
            readout_s = self._shutter.readout_s if self._shutter else 0.0
        xy = seen[..., :2] + readout_s * seen[..., _SLOPE] if readout_s else seen[..., :2]
        projections = Projections.of_tables(xy, seen[..., 2] ** 2, depths)
        views = projections.camera
        cameras = seen[projections.point, views, _CAMERA].astype(np.int64)
        projections = projections._replace(camera=views * len(rig) + cameras)

        def reduce(first_free: int, width: float) -> tuple[SchurComplement, Array, Array]:
            slots = np.repeat(np.arange(len(poses)) - first_free, len(rig))
            placed, pivots = poses[:, None] @ rig, np.repeat(poses[:, :3, 3], len(rig), axis=0)
            homogeneous = Points(*_lifted(origins, points))
            given = placed.reshape(-1, 4, 4), pivots, slots, homogeneous, projections
            blocks, errors = linearise(*given, width, _MIN_FORWARD)
            blocks.point_neg_gradients[:, 2] += information[2] * (self._priors[rows] - points[:, 3])
            return SchurComplement(blocks, information), homogeneous.axes, errors

        for width in widths:
            reduced, axes, _ = reduce(fixed, width)
            H = reduced.H + np.eye(len(reduced.H)) * _POSE_SIGMA**-2.0
            step = np.linalg.solve(H, reduced.neg_gradient)
            for pose, own in zip(poses[fixed:], step.reshape(-1, 6), strict=True):
                nudge_pose(pose, own)
            _move(points, axes, reduced.point_steps(step), _LEAST_SHARE * typical, 50.0 * typical)
        reduced, _, found = reduce(len(poses), _WIDTH)
        errors = np.full(seen.shape[:2], np.nan)
        errors[projections.point, views] = found
        return H, errors, np.sqrt(reduced.point_covariances()[:, 2, 2])


def robust_cost(errors: Array) -> float:
    """The mean Cauchy loss of the errors that are numbers."""
    return float(np.nanmean(np.log1p(np.minimum(errors / _WIDTH, 10.0) ** 2)))


def _extent(poses: Array) -> float:
    return float(np.linalg.norm(poses[:, :3, 3] - poses[:1, :3, 3]))


@fast_kernel
def _lifted(origins: Array, points: Array) -> tuple[Array, Array]:
    """Homogeneous coordinates, and their axes: two across the direction, then inverse depth."""
    coordinates, axes = points.copy(), np.zeros((len(points), 3, 4))
    for i in range(len(points)):
        x, y, z, A = points[i, 0], points[i, 1], points[i, 2], axes[i]
        sign = 1.0 if z >= 0.0 else -1.0
        k = -1.0 / (sign + z)
        A[0, 0], A[0, 1], A[0, 2] = 1.0 + sign * x * x * k, sign * x * y * k, -sign * x
        A[1, 0], A[1, 1], A[1, 2], A[2, 3] = x * y * k, sign + y * y * k, -y, 1.0
        for j in range(3):
            A[2, j] = origins[i, j]
            coordinates[i, j] += points[i, 3] * origins[i, j]
    return coordinates, axes


@fast_kernel
def _move(points: Array, axes: Array, steps: Array, least: float, most: float) -> None:
    """Step along the axes of `_lifted`, keeping each inverse depth between `least` and `most`."""
    for i in range(len(points)):
        length = np.sqrt(1.0 + steps[i, 0] ** 2 + steps[i, 1] ** 2)
        for j in range(3):
            across = steps[i, 0] * axes[i, 0, j] + steps[i, 1] * axes[i, 1, j]
            points[i, j] = (points[i, j] + across) / length
        points[i, 3] = min(max(points[i, 3] + steps[i, 2], least), most)
