"""For a server that only localises: no optimisation may move the saved keyframes."""

from dataclasses import replace

import numpy as np

from flock_slam.server.optimiser import Solution, overlay
from flock_slam.server.problem import Problem, States


def pinned(solution: Solution, problem: Problem, saved_keyframes: int) -> Solution:
    """`solution` laid over the keyframes with lower ids, and those put back where they were."""
    old, new, saved = problem.states, solution.states, problem.keyframe_ids < saved_keyframes
    if new is None or not saved.any():
        return solution
    T_old_new = overlay(old.T_map_imu[saved], new.T_map_imu[saved], problem.inertial)
    return replace(
        solution,
        lenses={k: lens for k, lens in solution.lenses.items() if k >= saved_keyframes},
        growth=None if solution.growth is None else np.where(saved, 1.0, solution.growth),
        states=States(
            np.where(saved[:, None, None], old.T_map_imu, T_old_new @ new.T_map_imu),
            np.where(saved[:, None], old.velocity, new.velocity @ T_old_new[:3, :3].T),
            np.where(saved[:, None], old.bias, new.bias),
        ),
    )
