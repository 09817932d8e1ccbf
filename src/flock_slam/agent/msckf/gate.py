"""The chi-square test that every visual measurement must pass."""

import numpy as np

from flock_slam.geometry.arrays import Array, fast_kernel, kernel

_GATE_SIGMAS = 2.0
# The gate's variance, as a share of the assumed one, follows the errors of the better tracks. So a
# good camera sheds the tracks that drift, and a poor camera keeps its own.
_GATE_QUARTILES = 2.5  # for Gaussian errors, the chi-square limit is this many lower quartiles
_GATE_RANGE = (0.15, 1.5)
_GATE_PACE = 0.02  # by this share for each track too many or too few in that quartile
# A narrow gate that refuses most measurements refuses the very ones that would correct the state,
# and the quartile reopens it too slowly. So it then opens at once.
_LOCKED_SHARE, _LOCKED_TESTS = 0.6, 8.0
_RECENT_KEPT = 0.85  # of the recent counts, at each update


class ChiSquareGate:
    """A measurement passes if its chi-square is under `width` times `chi_square_limit`."""

    def __init__(self) -> None:
        self.width = 1.0
        self.tested, self.failed = 0, 0  # tracks and landmarks so far
        self._recent_tested = self._recent_failed = 0.0

    def count(self, passed: Array) -> None:
        tested, failed = len(passed), len(passed) - int(passed.sum())
        self.tested, self.failed = self.tested + tested, self.failed + failed
        self._recent_tested = _RECENT_KEPT * self._recent_tested + tested
        self._recent_failed = _RECENT_KEPT * self._recent_failed + failed
        if self._recent_failed > _LOCKED_SHARE * max(self._recent_tested, _LOCKED_TESTS):
            self.width = _GATE_RANGE[1]

    def adapt(self, errors: Array) -> None:
        """Follow the lower quartile of `errors`, which are chi-squares over their limits."""
        surplus = 0.25 * len(errors) - np.count_nonzero(errors < self.width / _GATE_QUARTILES)
        step = _GATE_PACE * surplus / (1.0 + _GATE_PACE * len(errors))
        self.width = min(max(self.width * float(np.exp(step)), _GATE_RANGE[0]), _GATE_RANGE[1])


@kernel
def chi_square_limit(freedom: int) -> float:
    """The quantile `_GATE_SIGMAS` normal deviations up, by Wilson and Hilferty's formula."""
    spread = 2.0 / (9.0 * freedom)
    return float(freedom * (1.0 - spread + _GATE_SIGMAS * np.sqrt(spread)) ** 3)


@fast_kernel
def mahalanobis(S: Array, residual: Array) -> float:
    """r' (S + I)^-1 r, by elimination; both arguments are overwritten."""
    total = 0.0
    for k in range(len(residual)):
        pivot = S[k, k] + 1.0
        total += residual[k] ** 2 / pivot
        for i in range(k + 1, len(residual)):
            share = S[i, k] / pivot
            residual[i] -= share * residual[k]
            for j in range(k + 1, len(residual)):
                S[i, j] -= share * S[k, j]
    return total
