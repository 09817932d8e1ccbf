"""Synthetic flights that rest, lift off or lose sight, flown through the whole odometry."""

from dataclasses import replace

import numpy as np
from synthetic import RIG, Circling, Room, ns

from flock_slam.agent.msckf.odometry import VisualInertialOdometry
from flock_slam.agent.stillness import Stillness
from flock_slam.geometry.lie import inverse, transform
from flock_slam.model.settings import AgentSettings


def room(scale=1.0):
    made = Room(count=500)
    made.points *= scale
    return made


class Straight(Circling):
    """Level, and at `place(t)` (N, 3)."""

    def __init__(self, seconds, place, seed=0):
        self.place = place
        super().__init__(seconds, seed)

    def pose(self, t):
        return transform(np.broadcast_to(np.eye(3), (*np.shape(t), 3, 3)), self.place(t))


def reaching(speed, from_s, lag_s=0.37, way=(0, 0, 1.0)):
    """At rest until `from_s`; then its speed follows `speed` with a lag."""

    def place(t):
        since = np.maximum(np.asarray(t) - from_s, 0.0)
        return np.multiply.outer(speed * (since - lag_s * (1 - np.exp(-since / lag_s))), way)

    return place


def flown(flight, seconds, scene=None, blind=(0, 0), gap=(0, 0)):
    """Yield the time and the odometry at each frame. After a failure, its successor goes on."""
    odometry, stillness = VisualInertialOdometry(RIG, AgentSettings()), Stillness()
    scene = scene or room()
    for t in np.arange(0.0, seconds, 0.05):
        if gap[0] < t < gap[1]:
            continue
        tracks = flight.tracks(scene, t, 0.08)
        if blind[0] < t:  # corners that are found afterwards are other tracks
            tracks = replace(tracks, ids=tracks.ids + 10_000 * (blind[1] > 0))
            tracks = tracks[np.full(len(tracks), t >= blind[1])]
        odometry.update(flight.imu, ns(t), tracks, stillness.looks_still(ns(t), tracks))
        yield t, odometry
        if odometry.failure:
            odometry = odometry.successor()


def drift(flight, before, after):
    """How far the motion from one (time, `Motion`) to another is off, as a transform."""
    (t_a, a), (t_b, b) = before, after
    true = a.T_odom_imu @ inverse(flight.pose(t_a)) @ flight.pose(t_b)
    return transform(true[:3, :3] @ b.R.T, true[:3, 3] - b.p)
