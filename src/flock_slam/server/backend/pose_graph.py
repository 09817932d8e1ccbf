"""Pose-graph correction for loop closures and merges, less any that the rest contradict."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from flock_slam.geometry.arrays import Array
from flock_slam.geometry.lie import tidied, transform
from flock_slam.geometry.similarity import inverse_similarity, rigid, scale_of, scaled
from flock_slam.server.backend.problem import Problem

POSE_KEY = ord("x") << 56  # as gtsam.symbol
_MATCH_SIGMAS = np.repeat([0.02, 0.1], 3)  # rad, m
_EDGE_SIGMAS = np.repeat([0.01, 0.02], 3)  # of what the map already holds,
_EDGE_SIGMAS_PER_M = np.repeat([0.002, 0.05], 3)  # and this more for each metre
_LEVEL_SIGMA_RAD = 0.03
_HELD_SIGMA = 1e-7  # rad, m
_RIGID_SIGMA = 1e-4
_SCALE_SIGMAS = (0.03, 0.05)  # of what the map holds, and of a match


@dataclass(frozen=True)
class Edge:
    """Between two keyframes' frames, by their indices in the problem. Only a match may be wrong."""

    a: int
    b: int
    T_a_b: Array
    is_match: bool = False
    sigmas: tuple[float, float] = (0.0, 0.0)  # rad, m: a match's own, on top of the usual
    rigid: bool = False  # its keyframes are two cameras' on one rig
    steps: int = 1  # so many edges between neighbouring keyframes are summed up in it


def corrected_frames(problem: Problem, edges: tuple[Edge, ...]) -> tuple[Array, Array]:
    """Every keyframe's frame after the graph of `edges`, and which of those were believed.

    A keyframe with no edge moves as the nodes before and after it in its run do.
    """
    frames = scaled(problem.states.T_map_imu, problem.sizes)
    nodes, ends = np.unique([(edge.a, edge.b) for edge in edges], return_inverse=True)
    pairs = zip(edges, ends.reshape(-1, 2).tolist(), strict=True)
    edges = tuple(replace(edge, a=a, b=b) for edge, (a, b) in pairs)
    fixed, inertial = int(np.searchsorted(nodes, problem.fixed)), problem.inertial[nodes]
    if problem.metric.all():
        solved, believed = solve_pose_graph(frames[nodes], edges, fixed, inertial)
    else:
        metric = problem.metric[nodes]
        solved, believed = solve_similarity_graph(frames[nodes], edges, inertial, fixed, metric)
    moves = solved @ inverse_similarity(frames[nodes])
    for run in np.unique(problem.runs[nodes[fixed:]]).tolist():
        rows, own = np.flatnonzero(problem.runs == run), np.flatnonzero(problem.runs[nodes] == run)
        rows = rows[rows >= problem.fixed]
        at = np.interp(rows, nodes[own], np.arange(len(own)))
        before, after = (
            moves[own[end(at).astype(int)]] @ frames[rows] for end in (np.floor, np.ceil)
        )
        blend = before + (at % 1.0)[:, None, None] * (after - before)
        frames[rows] = scaled(tidied(tidied(rigid(blend))), scale_of(blend))
    return frames, believed


def solve_pose_graph(
    poses: Array, edges: tuple[Edge, ...], fixed: int = 0, inertial: Array | None = None
) -> tuple[Array, Array]:
    """The corrected poses, and which edges were believed. The first `fixed` poses stay.

    The `inertial` ones, by default all, keep their tilt.
    Levenberg-Marquardt under graduated non-convexity (Yang et al., Graduated Non-Convexity for
    Robust Spatial Perception, 2020).
    """
    import gtsam

    graph, values, models = gtsam.NonlinearFactorGraph(), gtsam.Values(), gtsam.noiseModel
    for edge in edges:
        noise = models.Diagonal.Sigmas(_sigmas_of(edge))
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
        if inertial is None or inertial[k]:
            graph.add(attitude(POSE_KEY + k, up, level, gtsam.Unit3(pose[2, :3])))
    graph.add(gauge(poses[0]))
    for k in range(fixed):
        graph.add(held_pose(k, poses[k]))
    values, believed = _solve_robustly(graph, values, edges)
    return np.stack([values.atPose3(POSE_KEY + k).matrix() for k in range(len(poses))]), believed


def solve_similarity_graph(
    frames: Array,
    edges: tuple[Edge, ...],
    inertial: Array,
    fixed: int = 0,
    metric: Array | None = None,
) -> tuple[Array, Array]:
    """As `solve_pose_graph`, in Sim(3). The `inertial` keep their tilt, `metric` ones scale."""
    import gtsam

    metric = inertial if metric is None else metric

    def similarity(S: Array) -> Any:  # GTSAM scales after it shifts
        scale = float(scale_of(S))
        return gtsam.Similarity3(gtsam.Rot3(S[:3, :3] / scale), S[:3, 3] / scale, scale)

    graph, values, models = gtsam.NonlinearFactorGraph(), gtsam.Values(), gtsam.noiseModel
    for edge in edges:
        sigmas = np.append(
            _sigmas_of(edge), _RIGID_SIGMA if edge.rigid else _SCALE_SIGMAS[edge.is_match]
        )
        ends = POSE_KEY + edge.a, POSE_KEY + edge.b
        noise = models.Diagonal.Sigmas(sigmas)
        graph.add(gtsam.BetweenFactorSimilarity3(*ends, similarity(edge.T_a_b), noise))
    firm = range(fixed) or [int((inertial if inertial.any() else metric).argmax())]
    for k, frame in enumerate(frames):
        values.insert(POSE_KEY + k, similarity(frame))
        if metric[k] or k in firm:
            tilt = 1 / _LEVEL_SIGMA_RAD if inertial[k] else 1e-3
            root = np.diag([1e3] * 7 if k in firm else [tilt, tilt, *[1e-3] * 4, 1e3])
            root[:3, :3] = root[:3, :3] @ rigid(frame)[:3, :3]
            held = models.Gaussian.Information(root.T @ root)
            graph.add(gtsam.PriorFactorSimilarity3(POSE_KEY + k, similarity(frame), held))
    values, believed = _solve_robustly(graph, values, edges)
    found = [values.atSimilarity3(POSE_KEY + k) for k in range(len(frames))]
    corrected = [
        transform(S.scale() * S.rotation().matrix(), S.scale() * S.translation()) for S in found
    ]
    return np.stack(corrected), believed


def _sigmas_of(edge: Edge) -> Array:
    if edge.rigid:
        return np.full(6, _RIGID_SIGMA)
    held = _EDGE_SIGMAS * edge.steps**0.5 + _EDGE_SIGMAS_PER_M * np.linalg.norm(edge.T_a_b[:3, 3])
    return np.hypot(_MATCH_SIGMAS, np.repeat(edge.sigmas, 3)) if edge.is_match else held


def _solve_robustly(graph: Any, values: Any, edges: tuple[Edge, ...]) -> tuple[Any, Array]:
    import gtsam

    parameters = gtsam.GncLMParams()
    parameters.setKnownInliers(
        [i for i in range(graph.size()) if i >= len(edges) or not edges[i].is_match]
    )
    optimiser = gtsam.GncLMOptimizer(graph, values, parameters)
    return optimiser.optimize(), optimiser.getWeights()[: len(edges)] > 0.5


def held_pose(index: int, pose: Array) -> Any:
    import gtsam

    noise = gtsam.noiseModel.Isotropic.Sigma(6, _HELD_SIGMA)
    return gtsam.PriorFactorPose3(POSE_KEY + index, gtsam.Pose3(pose), noise)


def gauge(pose: Array) -> Any:
    """Pins the first keyframe's position and heading, and leaves its tilt to gravity."""
    import gtsam

    root = np.diag([1.0, 1.0, 1e3, 1e3, 1e3, 1e3])
    root[:3, :3] = root[:3, :3] @ pose[:3, :3]
    noise = gtsam.noiseModel.Gaussian.Information(root.T @ root)
    return gtsam.PriorFactorPose3(POSE_KEY, gtsam.Pose3(pose), noise)
