"""The MSCKF update: a track constrains the clones that saw it, with no point in the state.

Each track is triangulated and linearised, and its equations are projected onto the left null space
of the point's Jacobian (Mourikis and Roumeliotis, A Multi-State Constraint Kalman Filter, 2007).
The three equations that the projection leaves over initialise a SLAM landmark, for the best tracks.
"""

import numpy as np

from flock_slam.agent.msckf.gate import ChiSquareGate, chi_square_limit, mahalanobis
from flock_slam.agent.msckf.reprojection import linearise_tracks
from flock_slam.agent.msckf.slam_landmarks import CameraTerms, SlamLandmarks, unbiased
from flock_slam.agent.msckf.state import FilterState
from flock_slam.agent.msckf.window import MIN_VIEWS, SlidingWindow
from flock_slam.geometry.arrays import Array, kernel

_MAX_DEPTH_SIGMA = 0.15  # of a new landmark, as a share of its depth


def msckf_update(
    state: FilterState,
    window: SlidingWindow,
    gate: ChiSquareGate,
    landmarks: SlamLandmarks,
    camera: CameraTerms,
) -> Array:
    """Use the tracks that ended or outlast the window; return the mask of the outliers."""
    outliers, lengths = np.zeros(len(window.ids), bool), window.seen.sum(axis=1)
    due = ~window.alive | window.seen[:, window.kept[0]] if window.full else ~window.alive
    # With many slots free, waiting for a track to fill the window would leave them idle.
    eager = window.alive & ((lengths > MIN_VIEWS) | window.have_depth()) & landmarks.are_few
    due = due & window.constrains()
    chosen = np.flatnonzero(due | eager)
    if len(chosen) == 0:
        return outliers
    seen = window.seen[chosen]
    anchors = np.where(seen, window.stamps_ns, np.iinfo(np.int64).min).argmax(axis=1)
    observed = window.xy[chosen]
    own = camera.views(observed[seen, :2], seen.nonzero()[1])
    views = np.zeros((*seen.shape, own.shape[1]))
    views[seen] = own
    depths = unbiased(observed[..., 2:], state, camera) if window.ranged else None
    points, rows, counts = linearise_tracks(camera.poses, views, seen, anchors, depths)
    promoted = _best_landmarks(points, rows, lengths[chosen], window.alive[chosen])[
        : landmarks.free
    ]
    used = due[chosen]
    used[promoted] = True
    if window.ranged:  # every new track is a candidate, and few are used
        chosen, points, rows, counts = chosen[used], points[used], rows[used], counts[used]
        promoted, used = np.cumsum(used)[promoted] - 1, used[used]

    rows = camera.in_state(rows)
    P_tracks = np.ascontiguousarray(state.P[state.track_columns, state.track_columns])
    errors, constraints = _gate_tracks(rows, np.where(used, counts, 0), P_tracks, gate.width)
    passed = errors < gate.width
    for i in promoted[passed[promoted]]:
        landmarks.initialise(chosen[i], points[i], rows[i, :3])
    if len(constraints):
        state.update_clones(constraints)

    window.seen[chosen[used]] = False
    tested = used & (lengths[chosen] > 1)
    gate.count(passed[tested])
    gate.adapt(errors[tested])
    outliers[chosen[used & ~passed]] = True
    return outliers


def _best_landmarks(points: Array, rows: Array, lengths: Array, alive: Array) -> Array:
    """The tracks that would serve as SLAM landmarks: longest first, then best known in depth."""
    depth_sigmas = 1.0 / np.maximum(np.abs(rows[:, 2, 3]) * points[:, 2], 1e-9)
    ranked = np.lexsort((depth_sigmas, -lengths))
    return ranked[(alive & (depth_sigmas < _MAX_DEPTH_SIGMA))[ranked]]


@kernel
def _gate_tracks(rows: Array, counts: Array, P_tracks: Array, gate: float) -> tuple[Array, Array]:
    """Each track's chi-square over its limit; for `update_clones`, the rows of those in `gate`."""
    errors = np.full(len(counts), np.inf)
    constraints, end = np.empty((counts.sum(), 1 + len(P_tracks))), 0
    for i in range(len(counts)):
        if counts[i] == 0:
            continue
        H, residual = rows[i, 3 : counts[i], 4:].copy(), rows[i, 3 : counts[i], 0].copy()
        errors[i] = mahalanobis(H @ P_tracks @ H.T, residual) / chi_square_limit(len(H))
        if errors[i] < gate:
            for row in range(len(H)):
                constraints[end, 0] = rows[i, 3 + row, 0]
                for j in range(H.shape[1]):
                    constraints[end, 1 + j] = H[row, j]
                end += 1
    return errors, constraints[:end]
