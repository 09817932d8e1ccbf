"""Bends a map to its loops and merges, and leaves out any that the rest contradict."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from flock_slam.geometry.arrays import Array

POSE_KEY = ord("x") << 56  # as gtsam.symbol
_MATCH_SIGMAS = np.repeat([0.02, 0.1], 3)  # rad, m
_EDGE_SIGMAS = np.repeat([0.01, 0.02], 3)  # of what the map already holds,
_EDGE_SIGMAS_PER_M = np.repeat([0.002, 0.05], 3)  # and this more for each metre
_LEVEL_SIGMA_RAD = 0.03


@dataclass(frozen=True)
class Edge:
    """A pose between two keyframes, by their indices in the problem. Only a match may be wrong."""

    a: int
    b: int
    T_a_b: Array
    is_match: bool = False


def solve_pose_graph(poses: Array, edges: tuple[Edge, ...]) -> tuple[Array, Array]:
    """The bent poses, and which edges were believed.

    Levenberg-Marquardt under graduated non-convexity (Yang et al., Graduated Non-Convexity for
    Robust Spatial Perception, 2020).
    """
    import gtsam

    graph, values, models = gtsam.NonlinearFactorGraph(), gtsam.Values(), gtsam.noiseModel
    for edge in edges:
        held = _EDGE_SIGMAS + _EDGE_SIGMAS_PER_M * np.linalg.norm(edge.T_a_b[:3, 3])
        noise = models.Diagonal.Sigmas(_MATCH_SIGMAS if edge.is_match else held)
        graph.add(
            gtsam.BetweenFactorPose3(
                POSE_KEY + edge.a, POSE_KEY + edge.b, gtsam.Pose3(edge.T_a_b), noise
            )
        )
    up, level = gtsam.Unit3(np.array([0.0, 0.0, 1.0])), models.Isotropic.Sigma(2, _LEVEL_SIGMA_RAD)
    names = ("AttitudeFactorPose3", "Pose3AttitudeFactor")  # in 4.3, in 4.3a1
    attitude = next(getattr(gtsam, name) for name in names if hasattr(gtsam, name))
    for k, pose in enumerate(poses):
        values.insert(POSE_KEY + k, gtsam.Pose3(pose))
        graph.add(attitude(POSE_KEY + k, up, level, gtsam.Unit3(pose[2, :3])))
    graph.add(gauge(poses[0]))
    parameters = gtsam.GncLMParams()
    parameters.setKnownInliers(
        [i for i in range(graph.size()) if i >= len(edges) or not edges[i].is_match]
    )
    optimiser = gtsam.GncLMOptimizer(graph, values, parameters)
    values = optimiser.optimize()
    bent = np.stack([values.atPose3(POSE_KEY + k).matrix() for k in range(len(poses))])
    return bent, optimiser.getWeights()[: len(edges)] > 0.5


def gauge(pose: Array) -> Any:
    """Pins the first keyframe's position and heading, and leaves its tilt to gravity."""
    import gtsam

    root = np.diag([1.0, 1.0, 1e3, 1e3, 1e3, 1e3])
    root[:3, :3] = root[:3, :3] @ pose[:3, :3]
    noise = gtsam.noiseModel.Gaussian.Information(root.T @ root)
    return gtsam.PriorFactorPose3(POSE_KEY, gtsam.Pose3(pose), noise)
