"""UWB ranges along true paths, with the errors of DW1000 radios.

The model and its coefficients are from appendix B of Lee, Cooperative SLAM for Multi-Robot Systems
using Visual Odometry and Range Measurements: an antenna pattern, a multipath walk and noise.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import combinations
from math import inf

import numpy as np

from flock_slam.geometry.arrays import Array
from flock_slam.model.ranges import Radios, Ranges
from flock_slam.model.samples import NS_PER_S, Trajectory
from flock_slam.ranging.poses import poses_between

_PATTERN = (-0.049, 0.185, -0.395)  # table B.1: amplitude, mean, and phase in radians
_BY_DISTANCE = (-0.0589, 1.921)
_WALK_STEP_S = 0.3  # between the ranges from which the walk was measured


@dataclass(frozen=True)
class RangeErrors:
    """The defaults are the thesis's. `pattern` scales its systematic bias; 0 turns that off."""

    noise_m: float = 0.025
    walk_m: float = 0.006  # of the multipath bias, in each 0.3 s
    pattern: float = 1.0
    max_range_m: float = inf


def pattern_bias(angle_rad: Array, other_angle_rad: Array, distance_m: Array) -> Array:
    """Equation B.125. Each angle is from an antenna's heading to the line of sight."""
    amplitude, mean, phase = _PATTERN
    gain = amplitude * np.sin(angle_rad + phase) * np.sin(other_angle_rad + phase) + mean
    return gain * (_BY_DISTANCE[0] * distance_m + _BY_DISTANCE[1])


def measure_ranges(
    stamps_ns: Array,
    T_world_tag: Array,
    T_world_other: Array,
    errors: RangeErrors,
    random: np.random.Generator,
) -> Array:
    """What two radios at poses (N, 4, 4) read at increasing stamps; NaN beyond their reach.

    The world's z is up, and an antenna's heading is that of its frame's most level axis.
    """
    sight = T_world_other[:, :3, 3] - T_world_tag[:, :3, 3]
    distances = np.linalg.norm(sight, axis=1)
    bias = pattern_bias(_bearings(T_world_tag, sight), _bearings(T_world_other, -sight), distances)
    steps = np.diff(stamps_ns, prepend=stamps_ns[:1]) / (NS_PER_S * _WALK_STEP_S)
    walk = np.cumsum(random.normal(size=len(steps)) * errors.walk_m * np.sqrt(steps))
    noise = random.normal(size=len(steps)) * errors.noise_m
    read = np.maximum(distances + errors.pattern * bias + walk + noise, 0.0)
    return np.where(distances <= errors.max_range_m, read, np.nan)


def simulate_ranges(
    paths: Mapping[str, Trajectory],
    radios: Radios,
    errors: RangeErrors,
    rate_hz: float = 10.0,
    seed: int = 0,
) -> Ranges:
    """Ranges from every tag to every anchor, and to the tags of the other agents.

    `paths` are the agents' true poses on one clock. Every anchor needs its true position.
    Each pair of radios takes its turn at a phase of its own, so ranges fall between poses.
    """
    random, tags, parts = np.random.default_rng(seed), radios.tags_of(paths), []
    carrying = {tag.agent for tag in radios.tags.values()}
    tags = {n: t for n, t in tags.items() if n in radios.tags or t.agent not in carrying}

    def poses_of(name: str, stamps_ns: Array) -> Array:
        if name not in tags:
            poses = np.tile(np.eye(4), (len(stamps_ns), 1, 1))
            poses[:, :3, 3] = radios.anchors[name]
            return poses
        poses = poses_between(paths[tags[name].agent], stamps_ns)
        poses[:, :3, 3] += poses[:, :3, :3] @ tags[name].lever_m
        return poses

    period_ns = round(NS_PER_S / rate_hz)
    for tag, other in combinations([*tags, *radios.anchors], 2):
        agents = [tags[name].agent for name in (tag, other) if name in tags]
        if not agents or len(set(agents)) < len(agents):
            continue
        first_ns = max(int(paths[agent].stamps_ns[0]) for agent in agents)
        last_ns = min(int(paths[agent].stamps_ns[-1]) for agent in agents)
        stamps_ns = np.arange(first_ns + int(random.integers(period_ns)), last_ns, period_ns)
        if len(stamps_ns):
            ends = poses_of(tag, stamps_ns), poses_of(other, stamps_ns)
            metres = measure_ranges(stamps_ns, *ends, errors, random)
            parts.append(Ranges.between(tag, other, stamps_ns, metres)[np.isfinite(metres)])
    return Ranges.join(parts)


def _bearings(poses: Array, sight: Array) -> Array:
    ahead = poses[:, :3, int(np.argmin(np.abs(poses[:, 2, :3]).mean(axis=0).round(1)))]
    return np.arctan2(sight[:, 1], sight[:, 0]) - np.arctan2(ahead[:, 1], ahead[:, 0])
