"""Tells a step of an IMU's clock from lost samples, which leave the same gap in its stamps."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from flock_slam.geometry.arrays import Array

AFTER = 4  # samples past the gap that are judged
_BEFORE = 8  # and before it: enough to carry a few rotor tones on
_LEAST_HISTORY = 200  # samples, several for each dimension of the covariance
_RIDGE = 1e-3


def log_odds_of_none_lost(before: Array, after: Array, lost: int) -> float:
    """Whether `after` (AFTER, 6) goes straight on from `before` (N, 6), or after `lost` samples.

    Motion and vibration are both foreseeable over a few samples. They are taken as a Gaussian
    process, whose covariance at either spacing is measured in `before`. White noise cannot tell,
    and gives odds near zero.
    """
    if len(before) - lost < _LEAST_HISTORY:
        return 0.0
    return _log_likelihood(before, after, 0) - _log_likelihood(before, after, lost)


def _log_likelihood(before: Array, after: Array, lost: int) -> float:
    windows = sliding_window_view(before, _BEFORE + lost + AFTER, axis=0)
    known = np.concatenate([windows[..., :_BEFORE], windows[..., -AFTER:]], axis=2)
    known = np.diff(known, axis=2).transpose(0, 2, 1).reshape(len(windows), -1)  # levels wander
    seen = np.diff(np.concatenate([before[-_BEFORE:], after]), axis=0).ravel()
    covariance = known.T @ known / len(known)
    root = np.linalg.cholesky(covariance + np.diag(_RIDGE * np.diag(covariance) + 1e-12))
    # The last rows of a triangular root are those of `after`, given `before`.
    errors, sigmas = np.linalg.solve(root, seen)[-after.size :], np.diag(root)[-after.size :]
    # Student's t with 4 degrees of freedom, so that one knock does not decide.
    return float(-(2.5 * np.log1p(errors**2 / 4.0) + np.log(sigmas)).sum())
