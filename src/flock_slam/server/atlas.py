"""The stack of maps: all keyframes, features and points, each labelled with its map.

Ids are rows. Those of keyframes and points are never reused, and a merge leaves them as they are.
Those of features hold only until the next `tidy`.
"""

from collections import Counter

import numpy as np

from flock_slam.geometry.arrays import Array
from flock_slam.geometry.lie import apply, inverse, tidied
from flock_slam.geometry.similarity import rigid, scale_of, scaled
from flock_slam.model.features import Features
from flock_slam.server.graph import NONE, Graph, sightings_of, unlink_all
from flock_slam.server.lens import Lens
from flock_slam.server.points import MAX_DEPTH_SPREAD, link_groups
from flock_slam.server.run import Run
from flock_slam.server.table import Table


class KeyframeTable(Table):
    run: Array
    stamp_ns: Array
    alive: Array
    at_rest: Array  # ever since the keyframe before, culled or not
    revisits: Array  # it sees ground that was mapped before
    sharp: Array  # it is redundant, but kept for the bend of the path there
    anchor: Array  # once culled: the living keyframe that its state moves with
    T_map_imu: Array
    T_map_cam: Array
    velocity: Array
    bias: Array
    T_odom_imu: Array  # as first sent
    T_chain_imu: Array  # the product of the odometry's steps, each as last refined
    # Both are 1 for a run with an IMU. Without one, lengths have no meaning of their own:
    odom_scale: Array  # the map's units in one of the odometry's, here
    size: Array  # and the length that counts as a metre in thresholds, going by the scene's depth
    first_feature: Array
    feature_count: Array
    track_count: Array

    def __init__(self) -> None:
        poses = dict.fromkeys(("T_map_imu", "T_map_cam", "T_odom_imu", "T_chain_imu"), np.eye(4))
        numbers = ("run", "stamp_ns", "first_feature", "feature_count", "track_count")
        super().__init__(
            alive=True,
            at_rest=False,
            revisits=False,
            sharp=False,
            anchor=np.int64(NONE),
            velocity=np.zeros(3),
            bias=np.zeros(6),
            odom_scale=1.0,
            size=1.0,
            **poses,
            **dict.fromkeys(numbers, np.int64(0)),
        )


class FeatureTable(Table):
    keyframe: Array
    xy: Array
    sigma: Array
    words: Array
    point: Array
    next: Array
    earlier: Array  # the same track's feature in the keyframe before

    def __init__(self) -> None:
        super().__init__(
            xy=np.zeros(2),
            sigma=0.0,
            words=np.zeros(4, np.uint64),
            **dict.fromkeys(("keyframe", "point", "next", "earlier"), np.int64(NONE)),
        )


class PointTable(Table):
    position: Array
    spread: Array  # of its depth, as a share of that depth
    map_id: Array
    first: Array
    sightings: Array
    successor: Array  # the point that absorbed it
    indexed: Array  # for place recognition

    def __init__(self) -> None:
        super().__init__(
            position=np.zeros(3),
            spread=0.0,
            sightings=np.int64(0),
            indexed=False,
            **dict.fromkeys(("map_id", "first", "successor"), np.int64(NONE)),
        )


class Atlas:
    def __init__(self) -> None:
        self.runs: list[Run] = []
        self.keyframes = KeyframeTable()
        self.features = FeatureTable()
        self.points = PointTable()
        self.shapes: Counter[int] = Counter()  # by map: how often it has gained or lost runs

    def reshaped(self, *map_ids: int) -> None:
        self.shapes.update(map_ids)

    @property
    def graph(self) -> Graph:
        f, p = self.features, self.points
        by_feature = (f.keyframe, f.xy, f.sigma, f.words, f.point, f.next)
        return Graph(
            self.keyframes.T_map_cam, *by_feature, p.position, p.first, p.sightings, p.successor
        )

    @property
    def map_ids(self) -> list[int]:
        return sorted({run.map_id for run in self.runs})

    def run_of(self, keyframe: int) -> Run:
        return self.runs[int(self.keyframes.run[keyframe])]

    def is_level(self, map_id: int) -> bool:
        """Whether an IMU has told which way is up."""
        return any(run.rig.has_imu for run in self.runs if run.map_id == map_id)

    def is_metric(self, map_id: int) -> bool:
        return any(run.metric for run in self.runs if run.map_id == map_id)

    def inertial(self, keyframes: Array) -> Array:
        return np.array([run.rig.has_imu for run in self.runs])[self.keyframes.run[keyframes]]

    def frames(self, keyframes: Array | list[int] | int) -> Array:
        """`S_map_keyframe`, from frames in which a length of 1 is the keyframe's `size`."""
        return scaled(self.keyframes.T_map_imu[keyframes], self.keyframes.size[keyframes])

    def maps_of_keyframes(self) -> Array:
        return np.array([run.map_id for run in self.runs], np.int64)[self.keyframes.run]

    def keyframes_in(self, map_id: int) -> Array:
        """The ids of a map's living keyframes."""
        return np.flatnonzero((self.maps_of_keyframes() == map_id) & self.keyframes.alive)

    def living(self, run: Run) -> Array:
        """The ids of a run's living keyframes, oldest first."""
        ids = np.array(run.keyframes, np.int64)
        return ids[self.keyframes.alive[ids]]

    def points_in(self, map_id: int) -> Array:
        return np.flatnonzero((self.points.map_id == map_id) & (self.points.sightings > 0))

    def features_of(self, keyframe: int) -> Array:
        return self.keyframes.first_feature[keyframe] + np.arange(
            self.keyframes.feature_count[keyframe]
        )

    def points_of(self, keyframes: Array | list[int]) -> Array:
        """The ids, each once, of the points that the keyframes see."""
        features = np.concatenate([np.empty(0, np.int64), *map(self.features_of, keyframes)])
        points = self.features.point[features]
        return np.unique(points[points != NONE])

    def well_placed(self, points: Array, sightings: int) -> Array:
        """Those of `points` whose depth is known, and that have that many sightings."""
        table = self.points
        return points[
            (table.sightings[points] >= sightings) & (table.spread[points] < MAX_DEPTH_SPREAD)
        ]

    def seers(self, points: Array) -> Array:
        """For every keyframe, how many of `points` it sees."""
        features, _ = sightings_of(self.graph, points)
        return np.bincount(self.features.keyframe[features], minlength=len(self.keyframes))

    def covisibility(self, keyframe: int) -> Array:
        """A row of the covisibility graph: how many points every keyframe shares with this one."""
        return self.seers(self.points_of([keyframe]))

    def median_depth(self, keyframe: int) -> float:
        """Of the points that it sees; infinite if there are none."""
        points = self.points.position[self.points_of([keyframe])]
        depths = apply(inverse(self.keyframes.T_map_cam[keyframe]), points)[:, 2]
        return float(np.median(depths)) if len(depths) else np.inf

    def set_poses(self, keyframes: Array, T_map_imu: Array) -> None:
        mounts = np.stack([run.T_imu_cam for run in self.runs])
        self.keyframes.T_map_imu[keyframes] = T_map_imu = tidied(T_map_imu)
        self.keyframes.T_map_cam[keyframes] = T_map_imu @ mounts[self.keyframes.run[keyframes]]

    def move_keyframes(self, keyframes: Array, S_new_old: Array) -> None:
        table = self.keyframes
        self.set_poses(keyframes, rigid(S_new_old @ table.T_map_imu[keyframes]))
        table.velocity[keyframes] = (S_new_old[..., :3, :3] @ table.velocity[keyframes, :, None])[
            ..., 0
        ]
        self.grow(keyframes, scale_of(S_new_old))

    def grow(self, keyframes: Array, factors: Array) -> None:
        """Note that the map has been scaled around those keyframes."""
        factors = np.where(self.inertial(keyframes), 1.0, factors)
        self.keyframes.odom_scale[keyframes] *= factors
        self.keyframes.size[keyframes] *= factors

    def add_features(self, keyframe: int, features: Features) -> Array:
        count = len(features.xy)
        self.keyframes.first_feature[keyframe] = len(self.features)
        self.keyframes.feature_count[keyframe] = count
        xy = self.run_of(keyframe).lens.straightened(features.xy)
        return self.features.add(
            count, keyframe=keyframe, xy=xy, sigma=features.sigmas, words=features.words
        )

    def set_lens(self, run: Run, lens: Lens) -> None:
        own = self.keyframes.run[self.features.keyframe] == run.index
        self.features.xy[own] = lens.straightened(run.lens.bent(self.features.xy[own]))
        run.lens = lens

    def add_points(self, map_id: int, groups: Array, positions: Array, spreads: Array) -> None:
        """New points, each seen by one row of `groups`: free features, padded with NONE."""
        points = self.points.add(len(groups), map_id=map_id, position=positions, spread=spreads)
        link_groups(self.graph, groups, points)

    def remove_points(self, points: Array) -> None:
        unlink_all(self.graph, sightings_of(self.graph, points)[0])

    def remove_keyframe(self, keyframe: int) -> None:
        points = self.points_of([keyframe])
        unlink_all(self.graph, self.features_of(keyframe))
        self.keyframes.alive[keyframe] = False
        self.remove_points(points[self.points.sightings[points] < 2])

    def tidy(self) -> None:
        """Free the features of culled keyframes, once they are a third of all."""
        table, features = self.keyframes, self.features
        if 3 * table.feature_count[~table.alive].sum() <= len(features):
            return
        kept = table.alive[features.keyframe]
        features.keep(np.flatnonzero(kept))
        for references in (features.next, features.earlier, self.points.first):
            references[:] = renumbered(references, kept)
        table.feature_count[~table.alive] = table.track_count[~table.alive] = 0
        table.first_feature[:] = np.cumsum(table.feature_count) - table.feature_count

    def move_map(self, map_id: int, S_new_old: Array) -> None:
        """Give a map another frame. Any job that is out for it becomes useless."""
        self.move_keyframes(np.flatnonzero(self.maps_of_keyframes() == map_id), S_new_old)
        points = self.points.map_id == map_id
        self.points.position[points] = apply(S_new_old, self.points.position[points])
        self.reshaped(map_id)
        for run in self.runs:
            if run.map_id == map_id:
                run.T_map_origin = S_new_old @ run.T_map_origin

    def merge(self, absorbed: int, keeper: int, S_keeper_absorbed: Array) -> None:
        """Carry one map into another's frame, and make it part of that map."""
        self.move_map(absorbed, S_keeper_absorbed)
        self.points.map_id[self.points.map_id == absorbed] = keeper
        self.reshaped(keeper)
        for run in self.runs:
            if run.map_id == absorbed:
                run.map_id = keeper


def renumbered(references: Array, kept: Array) -> Array:
    """References to rows, once only the `kept` rows remain."""
    return np.append(np.where(kept, np.cumsum(kept) - 1, NONE), NONE)[references]


def strongest(weights: Array, count: int, at_least: int) -> Array:
    """The indices of up to `count` of the largest weights, largest first, newer before older."""
    enough = np.flatnonzero(weights >= at_least)[::-1]
    return enough[np.argsort(-weights[enough], kind="stable")[:count]]
