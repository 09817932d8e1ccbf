"""The Levenberg-Marquardt loop. What an estimate is, and how a step is found, is the caller's."""

from collections.abc import Callable
from dataclasses import dataclass
from math import inf
from typing import TypeVar

_Estimate = TypeVar("_Estimate")


@dataclass(frozen=True)
class Damping:
    """It begins at `first`, is divided by `shrink` after a good step and times `grow` after a bad.

    It is at least `least`, and at least `least_retry` after a bad step. Above `most` the
    search is given up.
    """

    first: float
    shrink: float
    grow: float
    least: float = 0.0
    least_retry: float = 0.0
    most: float = inf


def minimise(
    estimate: _Estimate,
    linearise: Callable[
        [_Estimate], tuple[float, Callable[[float], tuple[float, _Estimate] | None]]
    ],
    damping: Damping,
    least_gain: Callable[[float], float],
    max_steps: float = inf,
    max_trials: float = inf,
) -> _Estimate:
    """The best estimate found within `max_steps` good steps and `max_trials` tried ones.

    `linearise` gives an estimate's cost, and a function from a damping to the cost and estimate
    after that step, or to None if there is no such step. The search ends with a step that gains
    less than `least_gain` of the cost before it.
    """
    weight, steps, trials = damping.first, 0, 0
    while steps < max_steps:
        cost, step = linearise(estimate)
        while True:
            if trials >= max_trials or weight > damping.most:
                return estimate
            trial, trials = step(weight), trials + 1
            if trial is not None and trial[0] < cost:
                break
            weight = max(weight * damping.grow, damping.least_retry)
        estimate, steps = trial[1], steps + 1
        weight = max(weight / damping.shrink, damping.least)
        if cost - trial[0] < least_gain(cost):
            break
    return estimate
