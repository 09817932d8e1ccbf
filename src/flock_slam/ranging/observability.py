"""What the geometry of the ranges leaves unobservable, judged on the paths as rigid bodies."""

from dataclasses import dataclass, replace

import numpy as np

from flock_slam.geometry.arrays import Array
from flock_slam.ranging.graph import HEADING, HEIGHT, POSITION, SCALE, TILT, Graph, State
from flock_slam.ranging.groups import groups_of, maps_of, surveyed_in
from flock_slam.ranging.placement import Rigid, among
from flock_slam.ranging.solver import RANGE_WIDTH

_INDEPENDENT = 40  # of a link's ranges: their errors last, so more of them add little
_LEAST_SIGMA_M = 0.05
_RIVAL_CHI_SQUARE = 16.0
_OFFSET_SIGMA_M = 0.2
# Standard deviations past which something counts as unobservable.
_MOST_SCALE, _MOST_TURN_RAD, _MOST_M, _MOST_SHARE_OF_RANGE = 0.1, 0.1, 0.5, 0.05
_RIVAL_M, _RIVAL_SHARE_OF_RANGE = 0.5, 0.1


@dataclass(frozen=True)
class Certainty:
    """Standard deviations of a body's pose in its map; 0 for what is known or sets the frame.

    `rival_m` is how far away another position fits the ranges as well, or 0.
    `range_m` is their median.
    """

    scale: float = 0.0
    heading_rad: float = 0.0
    tilt_rad: float = 0.0
    level_m: float = 0.0
    height_m: float = 0.0
    rival_m: float = 0.0
    range_m: float = 0.0

    @property
    def unobservable(self) -> list[str]:
        most_m = max(_MOST_M, _MOST_SHARE_OF_RANGE * self.range_m)
        open_ = {
            "scale": self.scale > _MOST_SCALE,
            "heading": self.heading_rad > _MOST_TURN_RAD,
            "tilt": self.tilt_rad > _MOST_TURN_RAD,
            "position": self.level_m > most_m,
            "height": self.height_m > most_m,
        }
        return [name for name, is_open in open_.items() if is_open]

    @property
    def settled(self) -> bool:
        return not (self.unobservable or self.rival_m)

    def warning(self, name: str) -> str:
        """One line for a user; empty if it is settled."""
        if self.unobservable:
            what = " and ".join(", ".join(self.unobservable).rsplit(", ", 1))
            return (
                f"the ranges leave the {what} of {name} unobservable; "
                "add an anchor, or move on a path that turns and climbs"
            )
        if self.rival_m:
            return (
                f"the ranges fit {name} as well {self.rival_m:.1f} m away, as in a mirror; add an "
                "anchor at another height, or move on a path that turns and climbs"
            )
        return ""


def certainties(graph: Graph, state: State, grounded: Array) -> list[Certainty]:
    """For each body. The ground, not the ranges, holds the tilt and height of `grounded` nodes."""
    (groups, free), maps = groups_of(graph), maps_of(graph)
    held = (groups & grounded).any(axis=1)
    free[held, TILT] = free[held, HEIGHT] = False
    found = np.empty(len(groups), object)
    for label in np.unique(maps):
        own = np.flatnonzero(maps[groups.argmax(axis=1)] == label)
        found[own] = _in_map(among(graph, maps == label), state, groups[own], free[own])
    firsts = np.unique(graph.bodies, return_index=True)[1]
    return list(found[groups[:, firsts].argmax(axis=0)])


def _in_map(graph: Graph, state: State, groups: Array, free: Array) -> list[Certainty]:
    surveyed = groups & surveyed_in(graph)
    if surveyed.sum() < 2 and free[:, HEADING].any():  # then all is judged from the first track
        first = np.lexsort((free[:, TILT].any(axis=1), ~free[:, HEADING]))[0]
        free[surveyed.any(axis=1), POSITION] = free[first, POSITION]
        free[first, :SCALE] = False
    rigid = Rigid(graph, state, groups, free, most=200)
    if not (len(rigid.metres) and free.any()):
        return [Certainty(scale=np.inf if steps[SCALE] else 0.0) for steps in free]
    (errors,), (J,) = rigid.linearised(rigid.unmoved())
    least_m = max(_LEAST_SIGMA_M, 1.5 * float(np.median(np.abs(errors))))
    sigmas, range_m = np.maximum(rigid.sigmas, least_m), float(np.median(rigid.metres))
    weights = _shares(rigid.links) / (sigmas**2 + (errors / RANGE_WIDTH) ** 2)
    J = np.column_stack([J, np.ones(len(J))])
    vague = np.tile([3.0] * 3 + [100.0 * max(range_m, 1.0)] * 3 + [3.0], (len(free), 1))
    prior = np.append(vague[free], _OFFSET_SIGMA_M) ** -2.0
    spreads = np.zeros(free.shape)
    spreads[free] = np.sqrt(np.diag(np.linalg.inv((J.T * weights) @ J + np.diag(prior))))[:-1]
    graph = replace(graph, ties=replace(graph.ties, sigmas=np.maximum(graph.ties.sigmas, least_m)))
    found = []
    for group, steps, spread in zip(groups, free, spreads, strict=True):
        tilt, level = max(spread[TILT]), max(spread[3:HEIGHT])
        each = Certainty(spread[SCALE], spread[HEADING], tilt, level, spread[HEIGHT], 0.0, range_m)
        if steps[POSITION].any() and not each.unobservable:
            each = replace(each, rival_m=_rival_m(graph, state, group, steps, range_m))
        found.append(each)
    return found


def _rival_m(graph: Graph, state: State, group: Array, free: Array, range_m: float) -> float:
    rigid = Rigid(graph, state, group[None], free[None])
    moves, errors = rigid.fitted(rigid.scattered(np.random.default_rng(0)))
    costs = RANGE_WIDTH**2 * np.log1p((errors / (RANGE_WIDTH * rigid.sigmas)) ** 2)
    costs = costs @ _shares(rigid.links)
    positions = [rigid.applied(moves, row).p[group] for row in range(len(costs))]
    gaps = np.sqrt(((np.array(positions) - positions[0]) ** 2).sum(axis=2).mean(axis=1))
    far = gaps > max(_RIVAL_M, _RIVAL_SHARE_OF_RANGE * range_m)
    rivals = far & (costs < costs[0] + _RIVAL_CHI_SQUARE)
    return float(gaps[rivals][costs[rivals].argmin()]) if rivals.any() else 0.0


def _shares(links: Array) -> Array:
    return np.minimum(_INDEPENDENT / np.bincount(links)[links], 1.0)
