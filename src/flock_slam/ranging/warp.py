"""What a fusion makes of one odometry frame: a similarity that changes along the way."""

from dataclasses import dataclass

import numpy as np

from flock_slam.geometry.arrays import Array
from flock_slam.geometry.lie import inverse, transform
from flock_slam.model.samples import Trajectory
from flock_slam.ranging.poses import blend, brackets, spaced, turned


@dataclass(frozen=True)
class Warp:
    """At each of increasing stamps (K,), x of the odometry is at `T_map_odom` (scale x) in the map.

    Between stamps, what the two neighbours make of a pose is blended. Past an end, that one holds.
    """

    stamps_ns: Array
    T_map_odom: Array
    scales: Array

    @staticmethod
    def through(stamps_ns: Array, T_odom_body: Array, T_map_body: Array, scales: Array) -> "Warp":
        scaled = transform(T_odom_body[:, :3, :3], scales[:, None] * T_odom_body[:, :3, 3])
        return Warp(stamps_ns, T_map_body @ inverse(scaled), scales)

    def __getitem__(self, which: slice | Array) -> "Warp":
        return Warp(self.stamps_ns[which], self.T_map_odom[which], self.scales[which])

    def thinned(self, gap_ns: int) -> "Warp":
        return self[spaced(self.stamps_ns, gap_ns)]

    def continued(self, newer: "Warp") -> "Warp":
        earlier = vars(self[self.stamps_ns < newer.stamps_ns[0]]).values()
        return Warp(*map(np.concatenate, zip(earlier, vars(newer).values(), strict=True)))

    def path(self, odometry: Trajectory) -> Trajectory:
        before, after, shares = brackets(self.stamps_ns, odometry.stamps_ns)
        R, t = odometry.poses[:, :3, :3], odometry.positions
        first, second = (
            self.T_map_odom[rows] @ transform(R, self.scales[rows, None] * t)
            for rows in (before, after)
        )
        return Trajectory(odometry.stamps_ns, blend(first, second, shares))

    def points(self, stamps_ns: Array, points_odom: Array) -> Array:
        """Points (N, 3) in the map, each moved as the pose from which it was seen at its stamp."""
        before, after, shares = brackets(self.stamps_ns, stamps_ns)
        first, second = (
            turned(self.T_map_odom[rows, :3, :3], self.scales[rows, None] * points_odom)
            + self.T_map_odom[rows, :3, 3]
            for rows in (before, after)
        )
        return first + shares[:, None] * (second - first)

    def scales_at(self, stamps_ns: Array) -> Array:
        before, after, shares = brackets(self.stamps_ns, stamps_ns)
        return self.scales[before] ** (1.0 - shares) * self.scales[after] ** shares
