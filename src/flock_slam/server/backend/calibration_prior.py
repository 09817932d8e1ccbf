"""How far each part of a calibration may be off, as the evidence of a whole map decides it.

A part is right, or a little off, or was roughly measured; a camera's latency is constant, or it
wanders. Each wider prior must raise the marginal likelihood by a margin (MacKay, Bayesian
Interpolation, 1992). So a good calibration is not fitted to the errors of tracks, which would cost
scale: a centimetre of lever arm is worth a per cent of it on a gentle flight.
"""

from collections.abc import Sequence

import numpy as np
from scipy.linalg import block_diag, cho_factor, cho_solve

from flock_slam.geometry.arrays import Array
from flock_slam.geometry.image_warp import warped
from flock_slam.model.calibration import (
    FINE_SIGMAS,
    LEVER,
    OFFSET,
    READOUT,
    ROUGH_SIGMAS,
    SIZE,
    TURN,
    WARP,
)

_TERMS = np.arange(SIZE)
_RADIAL, _CENTRE = _TERMS[WARP][[0, 1, 4, 5]], _TERMS[WARP][[2, 3]]  # the first with focal lengths
_PARTS = (_TERMS[[READOUT]], _CENTRE, _TERMS[LEVER], _TERMS[TURN], _RADIAL)
_CENTRE_PART, _LEVER_PART, _TURN_PART, _RADIAL_PART = 1, 2, 3, 4
# The gyro is the ruler, and its scale and alignment are no better than this: radians, and RMS
# shift in half diagonals. To correct less gains a little shape, and costs more of scale.
_LEAST_ERROR = 0.006
_IMAGE = np.mgrid[-0.8:0.8:9j, -0.6:0.6:7j].reshape(2, -1).T.copy()
_SIGMAS = np.stack([0.05 * FINE_SIGMAS, FINE_SIGMAS, ROUGH_SIGMAS])
_ROUGH = len(_SIGMAS) - 1
_OFFSET_WALKS = (1e-6, 3e-4, 1e-3, 3e-3, 1e-2)  # s/sqrt(s)
_MARGIN = 15.0  # of log likelihood. The errors of real tracks are correlated, and mimic evidence


def chosen_priors(
    H: Array, neg_gradient: Array, x: Array, knots_s: Sequence[Array]
) -> tuple[Array, Array]:
    """The prior information of all cameras' unknowns, whose mean is zero: to solve, and to report.

    The second takes no part for better than a calibration with a target. `H` and `neg_gradient`
    are what the map says at `x`, with all else eliminated. Each camera has a correction (14,) with
    the time offset at the first of its `knots_s`, then that offset's change at each later knot.
    """
    eta = neg_gradient + H @ x
    choices = [[_ROUGH] * len(_PARTS) + [1] for _ in knots_s]
    starts = np.cumsum([0] + [SIZE + len(knots) - 1 for knots in knots_s])
    for index, (choice, knots) in enumerate(zip(choices, knots_s, strict=True)):
        own = np.zeros(len(x), bool)
        own[starts[index] : starts[index + 1]] = True
        rest = block_diag(*map(_information, choices, knots_s))[np.ix_(~own, ~own)]
        cross = H[np.ix_(~own, own)]
        taken = np.linalg.solve(H[np.ix_(~own, ~own)] + rest, cross).T
        _choose(choice, H[np.ix_(own, own)] - taken @ cross, eta[own] - taken @ eta[~own], knots)
    cautious = [[max(each, 1) for each in choice[:-1]] + choice[-1:] for choice in choices]
    solving, reporting = (block_diag(*map(_information, c, knots_s)) for c in (choices, cautious))
    return solving, reporting


def _choose(choice: list[int], H: Array, eta: Array, knots_s: Array) -> None:
    """Narrow one camera's priors in turn, the least likely to be wide first."""
    for part in (-1, *range(len(_PARTS))):
        scores = []
        for option in range(len(_OFFSET_WALKS if part < 0 else _SIGMAS)):
            choice[part] = option
            evidence = _log_evidence(H, eta, _information(choice, knots_s))
            scores.append(evidence - _MARGIN * (min(option, 1) if part < 0 else option))
        choice[part] = int(np.argmax(scores))
    found = np.linalg.solve(H + _information(choice, knots_s), eta)
    shift = np.sqrt(np.square(warped(_IMAGE, found[WARP].copy()) - _IMAGE).sum(axis=1).mean())
    if max(shift, float(np.linalg.norm(found[TURN]))) < _LEAST_ERROR:
        choice[_CENTRE_PART] = choice[_TURN_PART] = choice[_RADIAL_PART] = 0
    elif choice[_TURN_PART] == _ROUGH:  # whoever guessed the rotation had no better than a ruler
        choice[_LEVER_PART] = _ROUGH


def _information(choice: list[int], knots_s: Array) -> Array:
    sigmas = np.empty(SIZE)
    for part, option in zip(_PARTS, choice, strict=False):
        sigmas[part] = _SIGMAS[option, part]
    sigmas[OFFSET] = 1.0  # the agent has found it, so this need only keep it finite
    steps = np.diff(np.eye(len(knots_s)), axis=0)[:, 1:]
    weights = 1.0 / (_OFFSET_WALKS[choice[-1]] ** 2 * np.diff(knots_s))
    return np.asarray(block_diag(np.diag(sigmas**-2.0), steps.T @ (weights[:, None] * steps)))


def _log_evidence(H: Array, eta: Array, prior: Array) -> float:
    posterior = cho_factor(H + prior)
    volume = np.log(np.diag(cho_factor(prior)[0]) / np.diag(posterior[0])).sum()
    return float(volume + 0.5 * eta @ cho_solve(posterior, eta))
