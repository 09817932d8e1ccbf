"""The unknowns of self-calibration that belong to measured depths: each run's `DepthBias`.

A stereo partner that is turned adds the same to every disparity, and a baseline that is off adds a
share. A depth camera errs likewise. Motion shows the first, and an IMU or a teammate the second.
"""

from dataclasses import astuple

import numpy as np

from flock_slam.geometry.arrays import Array
from flock_slam.model.calibration import DEPTH_OFFSET_SIGMAS, DEPTH_SCALE_SIGMA, DepthBias
from flock_slam.server.backend.problem import CAUCHY_WIDTH, Problem


class DepthBiases:
    """Two unknowns for each of a problem's `depths`, with their `start` and prior `sigmas`."""

    def __init__(self, problem: Problem) -> None:
        self._runs, seen = problem.depths, problem.observations
        self._given = seen.depth.astype(float)
        measured = self._given[:, 1] > 0
        self._owned = [
            np.flatnonzero(np.isin(seen.keyframe, x.rows) & measured) for x in self._runs
        ]
        self.start = np.ravel([astuple(run.bias) for run in self._runs])
        usual = [1.0 / np.quantile(self._given[own, 1], 0.9) for own in self._owned]
        self.sigmas = np.ravel([(DEPTH_OFFSET_SIGMAS * x, DEPTH_SCALE_SIGMA) for x in usual])

    def biases(self, x: Array) -> dict[int, DepthBias]:
        """By each run's first keyframe in the problem."""
        pairs = zip(self._runs, x.reshape(-1, 2).tolist(), strict=True)
        return {int(run.rows[0]): DepthBias(*own) for run, own in pairs}

    def corrected(self, x: Array) -> Array:
        """`Observations.depth`, less the biases `x` in place of the runs' own."""
        depths = self._given.copy()
        for run, own, bias in zip(self._runs, self._owned, self.biases(x).values(), strict=True):
            depths[own, 0] = bias.removed(run.bias.added(depths[own, 0]))
        return depths

    def linearised(self, problem: Problem, points_cam: Array) -> tuple[Array, Array, Array, Array]:
        """Whitened, for each observation: the residual, and Jacobians by its point in the camera
        (N, 3) and by its run's bias (N, 2); and where that bias is among the unknowns (N, 2)."""
        errors, expected = problem.depth_errors(), 1.0 / points_cam[:, 2]
        robust = 1.0 / np.sqrt(1.0 + (errors / CAUCHY_WIDTH) ** 2)
        weights, count = robust * self._given[:, 1], len(errors)
        by_point, by_bias, columns = np.zeros((count, 3)), *np.zeros((2, count, 2))
        by_point[:, 2] = -weights * expected**2
        for index, own in enumerate(self._owned):
            by_bias[own, 0], by_bias[own, 1] = weights[own], (weights * expected)[own]
            columns[own] = 2 * index, 2 * index + 1
        return errors * robust, by_point, by_bias, columns
