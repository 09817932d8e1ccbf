"""Applies an update's correction to the state, in a way that keeps scale unobservable to images."""

import numpy as np

from flock_slam.geometry.arrays import Array, kernel
from flock_slam.geometry.lie import exp_so3, mat_mat, mat_vec, right_jacobian
from flock_slam.model import calibration

FIRST_CLONE = 15 + calibration.SIZE  # the clones' errors follow the motion's and the calibration's

_MIN_GAUGE_LANDMARKS = 4
_MIN_GAUGE_INVERSE_DEPTH = 1e-3  # 1/m
_MAX_GROWTH = 0.5  # of the scene in one update, as far as the covariance follows it
_SPEEDING = (3, 4, 5, 0, 1, 12, 13, 14)  # velocity, then what drives it: tilt, accelerometer bias
_MAX_SHRINKING = 0.005  # at one frame


@kernel
def _scale_gauge(P: Array, landmarks: Array, anchors: Array) -> Array:
    """The row that reads from an error by what share it grows the scene; zero with few landmarks.

    It is a mean over the landmarks' depths, in which the best known count the most.
    """
    gauge, first, total, count = np.zeros(len(P)), len(P) - 3 * len(landmarks), 0.0, 0
    for slot in range(len(landmarks)):
        at, rho = first + 3 * slot + 2, landmarks[slot, 2]
        if anchors[slot] >= 0 and rho > _MIN_GAUGE_INVERSE_DEPTH and P[at, at] > 0.0:
            gauge[at] = -rho / P[at, at]
            total, count = total + rho * rho / P[at, at], count + 1
    return gauge * (1.0 / total if count >= _MIN_GAUGE_LANDMARKS else 0.0)


@kernel
def shrinking(P: Array, landmarks: Array, anchors: Array, noise_gained: Array) -> Array:
    """The correction that undoes the swelling which accelerometer noise causes.

    The filter learns scale by regressing the acceleration that it sees on the one that it feels.
    Noise in the latter dilutes that regression, and so enlarges the path: the log-likelihood's
    slope along the scale is too high by the degrees of freedom of the noise that images resolve.
    For a double integrator in its steady state, those are half of trace(noise / variance).
    """
    gauge = _scale_gauge(P, landmarks, anchors)
    with_scale = P @ gauge
    variance = gauge @ with_scale
    if not variance > 0.0:
        return np.zeros(len(P))
    given_scale = np.empty((len(_SPEEDING), len(_SPEEDING)))
    for i, a in enumerate(_SPEEDING):
        for j, b in enumerate(_SPEEDING):
            given_scale[i, j] = P[a, b] - with_scale[a] * with_scale[b] / variance
        given_scale[i, i] += 1e-15
    information, freedom = np.linalg.inv(given_scale), 0.0
    for i in range(3):
        for j in range(3):
            freedom += 0.5 * information[i, j] * noise_gained[i, j]
    return with_scale * -min(max(freedom, 0.0), _MAX_SHRINKING / variance)


@kernel
def correct(
    P: Array,
    R: Array,
    v: Array,
    p: Array,
    clones: Array,
    newest: int,
    landmarks: Array,
    anchors: Array,
    error: Array,
    ranged: bool,
) -> None:
    """Move the poses and landmarks by `error`, and take the uncertainty of scale along.

    Images cannot show a change of scale, which stretches the velocity, the path and the depths as
    they are now estimated. Were the covariance left along an earlier estimate, images would seem
    to show it, and the filter would grow sure of whatever scale it began with.

    While depths are measured, it is `ranged`, and the covariance is left alone. They show the scale
    and hide their own offset instead, which would seem to show if the covariance were stretched.
    """
    first = len(P) - 3 * len(landmarks)
    growth = 0.0 if ranged else float(_scale_gauge(P, landmarks, anchors) @ error)
    growth = min(max(growth, -_MAX_GROWTH), _MAX_GROWTH)
    turn = np.zeros(len(P))  # of the direction in which scale moves the state
    _add_stretch(turn, v, clones, newest, -1.0)
    _correct_pose(R, p, error[:3], error[6:9])
    _correct_pose(np.eye(3), v, error[:3], error[3:6])
    for slot in range(len(clones)):
        own = error[FIRST_CLONE + 6 * slot :]
        _correct_pose(clones[slot, :3, :3], clones[slot, :3, 3], own[:3], own[3:6])
    _add_stretch(turn, v, clones, newest, 1.0 / (1.0 + growth))
    factors = np.ones(len(P))  # keep each inverse depth's uncertainty the same share of its value
    for slot in range(len(landmarks)):
        at, rho = first + 3 * slot, landmarks[slot, 2]
        if anchors[slot] < 0:
            continue
        landmarks[slot, 0] += error[at]
        landmarks[slot, 1] += error[at + 1]
        # The growth that all share is linear in depth, as it is in the path.
        landmarks[slot, 2] = rho + error[at + 2] / (1.0 + growth)
        turn[at + 2] = landmarks[slot, 2] * growth / (1.0 + growth)
        if rho > 0.0:
            factors[at + 2] = min(max(landmarks[slot, 2] / rho, 0.5), 2.0)
    if not ranged:
        _transform(P, factors, turn, _scale_gauge(P, landmarks, anchors))


@kernel
def _add_stretch(total: Array, v: Array, clones: Array, centre: int, share: float) -> None:
    """Add the error that stretches the velocity, and the path about clone `centre`, by `share`."""
    for i in range(3):
        total[3 + i] += share * v[i]
        for slot in range(len(clones)):
            offset = clones[slot, i, 3] - clones[centre, i, 3]
            total[FIRST_CLONE + 6 * slot + 3 + i] += share * offset


@kernel
def _transform(P: Array, factors: Array, turn: Array, gauge: Array) -> None:
    """P = M P M', in one pass, for M = (I + turn gauge') diag(factors)."""
    cross = factors * (P @ (factors * gauge))
    cross += 0.5 * (gauge @ cross) * turn
    for i in range(len(P)):
        row, factor, a, b = P[i], factors[i], turn[i], cross[i]
        for j in range(len(row)):
            row[j] = row[j] * (factor * factors[j]) + (a * cross[j] + b * turn[j])


@kernel
def _correct_pose(R: Array, p: Array, turn: Array, shift: Array) -> None:
    rotation = exp_so3(turn)
    turned, moved = mat_mat(rotation, R), mat_vec(rotation, p)
    shifted = mat_vec(right_jacobian(-turn), shift)
    for i in range(3):
        p[i] = moved[i] + shifted[i]
        for j in range(3):
            R[i, j] = turned[i, j]
