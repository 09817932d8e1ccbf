"""A simulated stereo pair whose cameras are replaced by true correspondences with noise."""

import numpy as np

from flock_slam.frontend.tracker import Tracks
from flock_slam.geometry.pnp import image_of
from flock_slam.pair.stereo.settings import StereoSettings
from flock_slam.replay.stereo import PairRun
from flock_slam.sim.missions import plan_mission
from flock_slam.sim.pair_flight import RIG, PairFlight

MOUNT = RIG.cameras[0]
BLANK = np.zeros((MOUNT.camera.height, MOUNT.camera.width), np.uint8)


def landmarks(route, seed):
    """Points on rough ground, and descriptors. Earlier ones are sparser, and so more prominent."""
    rng, parts = np.random.default_rng(seed), []
    for height in 160.0 / 2.0 ** np.arange(5):
        if len(low := route[route[:, 2] < 2 * height]):
            corners = low[:, :2].min(axis=0) - 2 * height, low[:, :2].max(axis=0) + 2 * height
            count = int(60 * np.prod(corners[1] - corners[0]) / height**2)
            parts.append(rng.uniform((*corners[0], -1.5), (*corners[1], 1.5), (count, 3)))
    points = np.concatenate(parts)
    return points, rng.integers(256, size=(len(points), 32), dtype=np.uint8)


class TrueFrontEnd:
    """Tracks up to `count` of the landmarks in view; while `blind`, none."""

    def __init__(self, craft, points, descriptors, count=70, noise_px=0.3):
        self._craft, self._points, self._descriptors = craft, points, descriptors
        self._count, self._noise_px = count, noise_px
        self._rng = np.random.default_rng(list(craft.name.encode()))
        self._rows, self._ids, self._next_id = np.empty(0, int), np.empty(0, int), 0
        self.blind = False
        craft.image = lambda index: BLANK

    def track(self, frame, R_now_before):
        xy = image_of(self._craft.truth.poses[-1] @ MOUNT.T_imu_cam, self._points)
        in_view = (np.abs(xy) < (0.8, 0.5)).all(axis=1) & (not self.blind)
        self._xy, self._in_view = xy, np.flatnonzero(in_view)
        self.drop(self._ids[~in_view[self._rows]])
        in_view[self._rows] = False
        new = np.flatnonzero(in_view)[: self._count - len(self._rows)]
        self._rows = np.append(self._rows, new)
        self._ids = np.append(self._ids, self._next_id + np.arange(len(new)))
        self._next_id += len(new)
        return Tracks.at(MOUNT.camera, self._ids, self._pixels(self._rows), 0 * self._ids)

    def drop(self, ids):
        kept = ~np.isin(self._ids, ids)
        self._rows, self._ids = self._rows[kept], self._ids[kept]

    def describe(self, frame, tracks):
        more = np.setdiff1d(self._in_view, self._rows)[: self._count // 2]
        rows = np.append(self._rows, more)
        return np.vstack([tracks.pixels, self._pixels(more)]), 0 * rows, self._descriptors[rows]

    def _pixels(self, rows):
        noise = self._rng.normal(0, self._noise_px, (len(rows), 2))
        return MOUNT.camera.pixels_of(self._xy[rows]) + noise


def true_run(mission="explore", seconds=10.0, faults=None, seed=0, **settings):
    """A `PairRun` that has yet to be stepped, its flight, and its front ends."""
    mission = plan_mission(mission, seed) if isinstance(mission, str) else mission
    flight = PairFlight(mission, seed, seconds)
    world = landmarks(mission.route[mission.times_s <= seconds], seed)
    eyes = [TrueFrontEnd(craft, *world) for craft in flight.craft]
    return PairRun(flight, StereoSettings(**settings), faults, eyes), flight, eyes
