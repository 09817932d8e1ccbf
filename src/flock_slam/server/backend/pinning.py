"""For a server that only localises: no optimisation may move the saved keyframes."""

from dataclasses import replace

import numpy as np

from flock_slam.server.backend.problem import Problem, States
from flock_slam.server.optimiser import Solution


def pinned(solution: Solution, problem: Problem, saved_keyframes: int) -> Solution:
    """`solution` with all that it says of the keyframes with lower ids left as it was.

    The job held their poses, but only to within rounding.
    """
    old, new, saved = problem.states, solution.states, problem.keyframe_ids < saved_keyframes
    if new is None or not saved.any():
        return solution
    return replace(
        solution,
        lenses={k: lens for k, lens in solution.lenses.items() if k >= saved_keyframes},
        growth=None if solution.growth is None else np.where(saved, 1.0, solution.growth),
        states=States(
            np.where(saved[:, None, None], old.T_map_imu, new.T_map_imu),
            np.where(saved[:, None], old.velocity, new.velocity),
            np.where(saved[:, None], old.bias, new.bias),
        ),
    )
