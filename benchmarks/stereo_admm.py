"""A stereo pair's two windows, solved in one place, and by ADMM between two processes."""

import multiprocessing
from concurrent.futures import ProcessPoolExecutor
from copy import deepcopy
from random import Random

import numpy as np

from flock_slam.geometry.alignment import align_upright
from flock_slam.model.wire import decode, encode
from flock_slam.pair.stereo.batches import entries_of
from flock_slam.pair.stereo.consensus import Penalty, round_message, solve_round
from flock_slam.pair.stereo.cost import Share
from flock_slam.pair.stereo.messages import StereoConsensus

_HEADER = {"sender": "", "map_id": 1, "stamp_ns": 0, "position": [0] * 3, "velocity": [0] * 3}


def solve_centrally(windows, iterations=20):
    """Gauss-Newton on the sum of both shares, with one copy of each pose. Returns keys, poses."""
    windows = deepcopy(windows)
    keys = np.union1d(*(window.keys for window in windows))
    columns, poses = [np.searchsorted(keys, w.keys) for w in windows], np.empty((len(keys), 4, 4))
    for window, at in zip(windows, columns, strict=True):
        poses[at] = window.poses
    for window, at in zip(windows, columns, strict=True):
        window.poses = poses[at]
    for _ in range(iterations):
        shares, neg_gradient = [Share(window) for window in windows], np.zeros(6 * len(keys))
        H = np.diag(np.append([0, 0, 1e10, 1e10, 1e10, 1e10], np.full(len(neg_gradient) - 6, 1e-3)))
        for share, entries in zip(shares, map(entries_of, columns), strict=True):
            H[np.ix_(entries, entries)] += share.H
            neg_gradient[entries] += share.neg_gradient
        step = np.linalg.solve(H, neg_gradient)
        for share, window, at in zip(shares, windows, columns, strict=True):
            share.take(step[entries_of(at)])
            poses[at] = window.poses
    return keys, poses


def worst_gap_m(windows, central):
    """The farthest that a pose of either window is from the central one, after one alignment."""
    keys, poses = central
    ours = np.concatenate([window.poses for window in windows])
    theirs = poses[np.searchsorted(keys, np.concatenate([window.keys for window in windows]))]
    ours = align_upright(theirs, ours) @ ours
    return float(np.linalg.norm(ours[:, :3, 3] - theirs[:, :3, 3], axis=1).max())


def disturbed(windows):
    """Copies that disagree: one is 1% too large, the other 1% too small."""
    windows = deepcopy(windows)
    for window, factor in zip(windows, (1.01, 0.99), strict=True):
        origin = window.poses[0, :3, 3].copy()
        window.poses[:, :3, 3] = origin + factor * (window.poses[:, :3, 3] - origin)
        window.points = origin + factor * (window.points - origin)
    return windows


def solve_apart(pairs, rounds, loss=0.0):
    """Each of `pairs` of windows after `rounds`, with a process for each UAV."""
    context = multiprocessing.get_context("spawn")
    ends = context.Pipe()
    with ProcessPoolExecutor(2, context) as pool:
        sides = [
            pool.submit(_one_side, [pair[side] for pair in pairs], ends[side], rounds, loss)
            for side in (0, 1)
        ]
        return list(zip(*(side.result() for side in sides), strict=True))


def _one_side(windows, pipe, rounds, loss):
    """Both sides step at once, so each works from the other's round before, or an older one."""
    for window in windows:
        random, penalty = Random(window.side), None
        duals = -Share(window).neg_gradient.reshape(-1, 6)
        for _ in range(rounds):
            pipe.send_bytes(encode(round_message(window, duals, **_HEADER)))
            if not pipe.poll(600):
                raise TimeoutError("the other process has stopped")
            packet = pipe.recv_bytes()
            if penalty is None or random.random() >= loss:
                penalty = Penalty(decode(packet, StereoConsensus), window)
            duals = solve_round(window, penalty)
    return windows
