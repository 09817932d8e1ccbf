"""One UAV's share of the pair's cost, reduced to the keyframes' poses.

The share holds its own points as both UAVs saw them, its own IMU, and the ranges at half weight,
since the peer hears them too. The two shares add up to the paper's equation 8.54, with IMU terms.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import cholesky, solve_triangular

from flock_slam.geometry.arrays import Array
from flock_slam.model.samples import NS_PER_S
from flock_slam.optim.bundle import SchurComplement
from flock_slam.optim.imu_factor import STATE_SIZE
from flock_slam.pair.stereo.batches import entries_of, nudged
from flock_slam.pair.stereo.observations import CAUCHY_WIDTH, normal_blocks
from flock_slam.pair.stereo.spline import spline_weights
from flock_slam.pair.stereo.window import SLOT_NS, Window
from flock_slam.ranging.poses import hats

# A point's step is damped as if it had been measured to this share of its distance. With no ranges
# the damping is firm: the points then remember the scale, which an IMU at height barely sees.
_LOOSE, _FIRM = 0.3, 0.01
_LONGEST_PIECE_NS = 5 * SLOT_NS // 2  # of the spline, for a range to be fitted to it


@dataclass(frozen=True)
class _Eliminated:
    """Variables whose whitened step is `neg_gradient - coupling @ pose_steps[entries]`."""

    coupling: Array
    neg_gradient: Array


class Share:
    """The share at the window's present state: Hessian `H` (6 K, 6 K), and `neg_gradient` (6 K,).

    The neg_gradient is minus the gradient, with the points, velocities and biases at their best.
    """

    def __init__(self, window: Window) -> None:
        self._window = window
        ranges = window.ranges[ranges_in(window)]
        distances, J = distances_at(window, ranges.stamps_ns)
        residuals = ranges.metres - distances
        whiten = (2.0 * (ranges.sigmas**2 + (residuals / CAUCHY_WIDTH) ** 2)) ** -0.5
        J *= whiten[:, None]
        self.H, self.neg_gradient = J.T @ J, J.T @ (whiten * residuals)
        self._add_points(_LOOSE if len(ranges) and window.in_stereo.any() else _FIRM)
        self._add_imu()

    def take(self, step: Array) -> None:
        """Move the window's poses by `step` (6 K,), and all else to its best for them."""
        window, own = self._window, self._window.own
        window.poses = nudged(window.poses, step.reshape(-1, 6))
        window.points[window.placed] += self._points.point_steps(step)
        window.covariances[window.placed] = self._points.point_covariances()
        whitened = self._motion.neg_gradient - self._motion.coupling @ step[entries_of(own)]
        moved = solve_triangular(self._motion_root, whitened, check_finite=False).reshape(-1, 9)
        window.velocities[own] += moved[:, :3]
        window.biases[own] += moved[:, 3:]

    def _add_points(self, damping: float) -> None:
        window = self._window
        rows, pivots = window.placed, window.poses[:, :3, 3].copy()
        points = window.points[rows]
        blocks = normal_blocks(
            window.cameras, pivots, points, window.xy[rows], window.weights[rows]
        )
        squares = ((points - pivots[-1]) ** 2).sum(axis=1, keepdims=True)
        self._points = SchurComplement(blocks, 1.0 / (damping**2 * squares + 1e-9))
        if not np.isfinite(self._points.H).all():
            raise np.linalg.LinAlgError("a point's Hessian is not positive definite")
        self.H += self._points.H
        self.neg_gradient += self._points.neg_gradient

    def _add_imu(self) -> None:
        H, neg_gradient = self._window.chain.normal_equations()
        is_pose = np.arange(len(neg_gradient)) % STATE_SIZE < 6
        self._motion_root = cholesky(H[~is_pose][:, ~is_pose], check_finite=False)
        both = np.column_stack([H[~is_pose][:, is_pose], neg_gradient[~is_pose]])
        both = solve_triangular(self._motion_root, both, trans="T", check_finite=False)
        coupling, entries = both[:, :-1], entries_of(self._window.own)
        self._motion = _Eliminated(coupling, both[:, -1])
        self.H[np.ix_(entries, entries)] += H[is_pose][:, is_pose] - coupling.T @ coupling
        self.neg_gradient[entries] += neg_gradient[is_pose] - coupling.T @ both[:, -1]


def ranges_in(window: Window) -> Array:
    """Which of the window's ranges fall between keyframes of both UAVs."""
    stamps_ns = window.ranges.stamps_ns
    covered = np.ones(len(stamps_ns), bool)
    for columns in (window.own, window.peers):
        knots_ns = window.stamps_ns[columns]
        short = np.concatenate([[False], np.diff(knots_ns) < _LONGEST_PIECE_NS, [False]])
        covered &= short[np.searchsorted(knots_ns, stamps_ns)] & (len(columns) >= 3)
    return covered


def distances_at(window: Window, stamps_ns: Array) -> tuple[Array, Array]:
    """The distances (R,) between the antennas, and their Jacobian (R, 6 K) by the poses.

    Each antenna follows the spline through its places at its UAV's keyframes.
    """
    sides, first_ns = window.keys % 2, window.stamps_ns[0]
    if not len(stamps_ns):
        return np.zeros(0), np.zeros((0, 6 * len(sides)))
    knots_s, at_s = (window.stamps_ns - first_ns) / NS_PER_S, (stamps_ns - first_ns) / NS_PER_S
    blend = np.zeros((len(at_s), len(sides)))
    for side, sign in enumerate((1.0, -1.0)):
        blend[:, sides == side] = sign * spline_weights(knots_s[sides == side], at_s)
    levers = (window.poses[:, :3, :3] @ window.antennas[sides, :, None])[..., 0]
    apart = blend @ (window.poses[:, :3, 3] + levers)
    distances = np.linalg.norm(apart, axis=1)
    by_antenna = np.concatenate([-hats(levers), np.broadcast_to(np.eye(3), (len(sides), 3, 3))], 2)
    along = (apart / (distances[:, None] + 1e-9)) @ by_antenna.swapaxes(0, 1).reshape(3, -1)
    return distances, np.repeat(blend, 6, axis=1) * along
