"""Asynchronous ADMM on the poses of both UAVs' keyframes.

In each round a UAV takes one Gauss-Newton step on

    f(x) + z . (x - y) + (x - y) . P (x - y) / 2

where f is its own share, and y and z are the poses and duals that it last heard. It then sends x,
and the gradient of f there as its dual. The rounds rest only where x = y and the duals cancel,
which is the optimum of the two shares together, whatever the penalty P. This is the
Peaceman-Rachford form of ADMM.

A scalar penalty cannot suit both the window's stiff modes and its soft ones, such as scale, which
are many decades apart. So P is a matrix: the Hessian of an outline of the peer's share. If it is
at least the true one, each round contracts the error, however late or seldom messages come.
"""

from dataclasses import astuple
from typing import Any

import numpy as np
from scipy.linalg import cho_factor, cho_solve
from scipy.spatial.transform import Rotation

from flock_slam.geometry.arrays import Array, rows_in
from flock_slam.model.errors import MessageError
from flock_slam.model.ranges import Ranges
from flock_slam.model.rig import ImuNoise
from flock_slam.model.samples import NS_PER_S
from flock_slam.optim.imu_factor import ImuFactor
from flock_slam.pair.stereo.batches import entries_of, errors_between
from flock_slam.pair.stereo.cost import Share, distances_at, ranges_in
from flock_slam.pair.stereo.inertial import GRAVITY, Prior
from flock_slam.pair.stereo.messages import MAX_POSES, StereoConsensus
from flock_slam.pair.stereo.observations import MIN_DEPTH_M, in_cameras
from flock_slam.pair.stereo.window import SLOT_NS, Window, key_of
from flock_slam.ranging.poses import logs

_OUTLINE_POINTS = 80
_MARGIN = 1.1  # of the penalty over the outline's Hessian
_DAMPING = np.repeat([0.1, 3.0], 3) ** -2.0  # keeps a pose that nothing measures where it is
_GAUGE_WEIGHTS = np.array([1e-5, 1e-4, 1e-4, 1e-4]) ** -2.0


class Penalty:
    """The peer's newest round, as this UAV's `window` needs it."""

    def __init__(self, message: StereoConsensus, window: Window) -> None:
        self.message, self.keys = message, key_of(message.stamps_ns, message.sides)
        if (np.diff(self.keys) <= 0).any() or (message.sides != window.side).sum() < 2:
            raise MessageError("StereoConsensus: its keyframes are out of order, or too few")
        self.poses, self.duals = message.poses, message.duals.astype(np.float64).ravel()
        try:
            self.matrix = _MARGIN * Share(_outline(message, window)).H
        except np.linalg.LinAlgError:
            raise MessageError("StereoConsensus: it outlines no cost that has a minimum") from None


def solve_round(window: Window, penalty: Penalty | None) -> Array:
    """One round, in place; return the duals (K, 6). With no penalty, the share alone is solved."""
    share, keys = Share(window), window.keys
    # Keyframes that only the peer holds are solved for too, or their duals would push unopposed.
    if penalty is not None:
        keys = np.union1d(keys, penalty.keys)
    own = entries_of(rows_in(keys, window.keys))
    H, neg_gradient = np.diag(np.tile(_DAMPING, len(keys))), np.zeros(6 * len(keys))
    H[np.ix_(own, own)] += share.H
    neg_gradient[own] = share.neg_gradient
    held, off = rows_in(keys, window.keys), np.zeros((len(window.keys), 6))
    if penalty is not None:
        columns, theirs = rows_in(window.keys, penalty.keys), rows_in(keys, penalty.keys)
        both, apart = columns >= 0, np.zeros((len(columns), 6))
        apart[both] = errors_between(window.poses[columns[both]], penalty.poses[both])
        H[np.ix_(entries_of(theirs), entries_of(theirs))] += penalty.matrix
        neg_gradient[entries_of(theirs)] -= penalty.duals + penalty.matrix @ apart.ravel()
        if window.side and both.any():
            held, off = theirs[both], apart[both]
    # Nothing measures heading or position. The leader keeps their means over the window where they
    # are, and the follower brings its own to the leader's.
    for axis, weight in enumerate(_GAUGE_WEIGHTS, start=2):
        entries = 6 * held + axis
        H[np.ix_(entries, entries)] += weight / len(held) ** 2
        neg_gradient[entries] -= weight * off[:, axis].mean() / len(held)
    step = cho_solve(cho_factor(H, check_finite=False), neg_gradient, check_finite=False)[own]
    if not np.isfinite(step).all():
        raise np.linalg.LinAlgError("the window's step is not finite")
    share.take(step)
    return (share.H @ step - share.neg_gradient).reshape(-1, 6)


def round_message(window: Window, duals: Array, **header: Any) -> StereoConsensus:
    """What the peer must hear of a round. `header` has the fields that the window does not know."""
    weights = window.weights[window.placed]
    sample = np.linspace(0, len(weights) - 1, min(len(weights), _OUTLINE_POINTS)).astype(int)
    seen = np.zeros((len(sample), MAX_POSES), bool)
    seen[:, : len(window.keys)] = weights[sample] > 0
    return StereoConsensus(
        **header,
        imu_from_camera=window.T_imu_cams[window.side],
        antenna=window.antennas[window.side],
        depth=max(window.depth_m(), MIN_DEPTH_M),
        sides=window.keys % 2,
        stamps_ns=window.stamps_ns,
        positions=window.poses[:, :3, 3],
        quaternions=Rotation.from_matrix(window.poses[:, :3, :3]).as_quat(),
        duals=duals,
        weights=weights.sum(axis=0) / np.maximum(seen.sum(axis=0)[: len(window.keys)], 1),
        points=window.points[window.placed][sample] - window.poses[0, :3, 3],
        seen_from=np.packbits(seen, axis=1),
        range_weight=(window.ranges.sigmas[ranges_in(window)] ** -2.0).sum(),
        imu_noise=np.array(astuple(window.noise)),
        prior=window.prior.whiten,
    )


def _outline(message: StereoConsensus, ours: Window) -> Window:
    """A window shaped like the peer's, with made-up measurements that fit it exactly."""
    noise = ImuNoise(*message.imu_noise.tolist())
    window = Window(1 - ours.side, message.imu_from_camera, message.antenna, noise)
    window.T_imu_cams[ours.side] = ours.T_imu_cams[ours.side]
    window.antennas[ours.side] = ours.antennas[ours.side]
    window.keys, window.stamps_ns = key_of(message.stamps_ns, message.sides), message.stamps_ns
    window.poses, count = message.poses, len(message.sides)
    window.velocities, window.biases = np.zeros((count, 3)), np.zeros((count, 6))

    window.points = message.points + message.positions[0]
    window.placed = np.ones(len(window.points), bool)
    seen = in_cameras(window.cameras, window.points)
    window.xy = np.ascontiguousarray(seen[..., :2] / np.maximum(seen[..., 2:], MIN_DEPTH_M))
    window.weights = np.unpackbits(message.seen_from, axis=1)[:, :count] * message.weights.astype(
        float
    )

    own = window.own
    R, dt = window.poses[own, :3, :3], np.diff(window.stamps_ns[own])[:, None] / NS_PER_S
    seconds = np.append(0.0, np.cumsum(dt))
    window.velocities[own] = np.gradient(message.positions[own], seconds, axis=0)
    pushes = np.diff(window.velocities[own], axis=0) / dt - GRAVITY
    turns = logs(R[:-1].swapaxes(1, 2) @ R[1:]) / dt
    steps = np.hstack([dt / 4, turns, (pushes[:, None] @ R[:-1])[:, 0]])
    window.links = [ImuFactor.of(np.tile(step, (4, 1)), np.zeros(6), noise) for step in steps]
    window.prior = Prior(R[0], window.velocities[own[0]], np.zeros(6), message.prior.astype(float))

    if message.range_weight > 0 and len(window.peers):
        stamps_ns = window.stamps_ns[own, None] + np.arange(1, 6, 2) * SLOT_NS // 6
        window.ranges = Ranges.between("", "", stamps_ns.ravel(), np.zeros(stamps_ns.size))
        window.ranges = window.ranges[ranges_in(window)]
        window.ranges.sigmas[:] = np.sqrt(len(window.ranges) / message.range_weight)
        window.ranges.metres[:] = distances_at(window, window.ranges.stamps_ns)[0]
    return window
