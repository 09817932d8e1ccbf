"""Vehicles on one ground: where two of their paths cross, they are at one height.

Ranges along the ground say almost nothing of height: at 200 m, a rise of 10 m adds 0.25 m.
"""

import numpy as np
from scipy.spatial import KDTree

from flock_slam.geometry.arrays import Array
from flock_slam.ranging.graph import POSITION, Edges, Graph, State
from flock_slam.ranging.odometry import upward
from flock_slam.ranging.poses import transposed, turned
from flock_slam.ranging.problem import Problem, Track

_STRAIGHT_AHEAD = 0.97  # a wheeled vehicle's mean step in its own frame, over its mean length
_NEAR = 0.04  # of the scene's radius
_HEIGHT_SIGMA_M, _SLOPE_SIGMA = 0.3, 0.05


def drives(track: Track) -> bool:
    """Whether its path is flat, and it always moves the way it faces.

    Upright odometry is not asked: it is that of UAVs, which fly level at any height.
    """
    if track.upright or upward(track) is None:
        return False
    steps = turned(transposed(track.path.poses[:-1, :3, :3]), np.diff(track.path.positions, axis=0))
    return np.linalg.norm(steps.sum(axis=0)) > _STRAIGHT_AHEAD * np.linalg.norm(steps, axis=1).sum()


def crossings(problem: Problem, graph: Graph, state: State, maps: Array) -> Edges:
    """An edge in height alone from each node of a vehicle to another's that is at its spot."""
    vehicles = [body for body, track in enumerate(problem.tracks) if drives(track)]
    pairs, roots = [np.empty((0, 2), np.int64)], [np.empty((0, 7, 7))]
    for body in [] if problem.planar else vehicles:
        own = np.flatnonzero(graph.bodies == body)
        later = np.isin(graph.bodies, vehicles) & (graph.bodies > body) & (maps == maps[own[0]])
        if not (others := np.flatnonzero(later)).size:
            continue
        up_node = upward(problem.tracks[body]) @ graph.T_odom_node[own, :3, :3]
        up = turned(state.R[own], up_node).mean(axis=0)
        plan = state.p - np.outer(state.p @ up, up) / (up @ up)
        reach_m = _NEAR * np.linalg.norm(plan[[*own, *others]].std(axis=0))
        gaps_m, nearest = KDTree(plan[others]).query(plan[own], distance_upper_bound=reach_m)
        near = np.isfinite(gaps_m)
        sigmas = np.hypot(_HEIGHT_SIGMA_M, _SLOPE_SIGMA * gaps_m[near])
        root = np.zeros((len(sigmas), 7, 7))
        root[:, 0, POSITION] = (
            up_node[near] * (np.exp(state.log_scale[own[near]]) / sigmas)[:, None]
        )
        pairs.append(np.column_stack([own[near], others[nearest[near]]]))
        roots.append(root)
    nodes = np.concatenate(pairs)
    same, count = np.tile(np.eye(4), (len(nodes), 1, 1)), len(nodes)
    return Edges(nodes, same, np.zeros(count), np.concatenate(roots), np.ones(count, bool))
