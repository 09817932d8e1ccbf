"""The stack of maps: all keyframes, features and points, each labelled with its map.

Ids are rows. Those of keyframes and points are never reused, and a merge leaves them as they are.
Those of features hold only until the next `tidy` or `add_features`. Anyone may read the columns;
only `Atlas` writes them.
"""

from collections import Counter
from typing import Any

import numpy as np

from flock_slam.geometry.arrays import Array
from flock_slam.geometry.lie import apply, tidied
from flock_slam.geometry.similarity import rigid, scale_of, scaled
from flock_slam.model.calibration import CalibrationEstimate, DepthBias
from flock_slam.model.features import Features
from flock_slam.server.map.calibration import calibration_shifts, disparity_gains
from flock_slam.server.map.columns import FeatureTable, KeyframeTable, PointTable
from flock_slam.server.map.intrinsics import IntrinsicsCorrection
from flock_slam.server.map.observations import (
    NONE,
    Graph,
    count_observers,
    observations_of,
    points_in_ranges,
    unlink_all,
)
from flock_slam.server.map.points import MAX_DEPTH_SPREAD, attach, link_groups, refit
from flock_slam.server.map.run import Run


class Atlas:
    def __init__(self) -> None:
        self.runs: list[Run] = []
        self.keyframes = KeyframeTable()
        self.features = FeatureTable()
        self.points = PointTable()
        self._has_followers = False
        self.images: dict[int, bytes] = {}  # JPEG, by living keyframe; most have none
        self.shapes: Counter[int] = Counter()  # by map: how often it has gained or lost runs
        self.splits = 0

    def reshaped(self, *map_ids: int) -> None:
        self.shapes.update(map_ids)

    @property
    def graph(self) -> Graph:
        f, p = self.features, self.points
        by_feature = (f.keyframe, f.xy, f.sigma, f.depth, f.descriptors, f.point, f.next)
        return Graph(
            self.keyframes.T_map_cam, *by_feature, p.position, p.first, p.observations, p.successor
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

    def metric_odometry(self, keyframes: Array) -> Array:
        return np.array([run.metric_odometry for run in self.runs])[self.keyframes.run[keyframes]]

    def lead_of(self, keyframe: int) -> int:
        """The first camera's keyframe of that instant."""
        return keyframe if (lead := int(self.keyframes.lead[keyframe])) == NONE else lead

    def with_followers(self, keyframes: Array | list[int]) -> Array:
        """Those keyframes, and the further cameras' of the same instants, in order."""
        if not self._has_followers:
            return np.asarray(keyframes, np.int64)
        return np.union1d(keyframes, np.flatnonzero(np.isin(self.keyframes.lead, keyframes)))

    def _follow_leads(self) -> None:
        """Whatever was set for a further camera's keyframe, it has the state of its lead."""
        if self._has_followers:
            table, own = self.keyframes, np.flatnonzero(self.keyframes.lead != NONE)
            for name in ("T_map_imu", "velocity", "bias", "offset_s", "odom_scale", "size"):
                getattr(table, name)[own] = getattr(table, name)[table.lead[own]]
            self._place_cameras(own)

    def _place_cameras(self, keyframes: Array) -> None:
        table, extrinsics = self.keyframes, np.array([run.T_imu_cam for run in self.runs])
        table.T_map_cam[keyframes] = table.T_map_imu[keyframes] @ extrinsics[table.run[keyframes]]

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
        return np.flatnonzero((self.keyframes.run == run.index) & self.keyframes.alive)

    def points_in(self, map_id: int) -> Array:
        return np.flatnonzero((self.points.map_id == map_id) & (self.points.observations > 0))

    def features_of(self, keyframe: int) -> Array:
        return self.keyframes.first_feature[keyframe] + np.arange(
            self.keyframes.feature_count[keyframe]
        )

    def described(self, features: Array) -> Features:
        table = self.features
        return Features(table.xy[features], table.sigma[features], table.descriptors[features])

    def points_of(self, keyframes: Array | list[int]) -> Array:
        """The ids, each once, of the points that the keyframes see."""
        ranges = self.keyframes.first_feature[keyframes], self.keyframes.feature_count[keyframes]
        return points_in_ranges(self.features.point, *ranges, len(self.points))

    def well_placed(self, points: Array, observations: int) -> Array:
        """Those of `points` whose depth is known, and that have that many observations."""
        table = self.points
        return points[
            (table.observations[points] >= observations) & (table.spread[points] < MAX_DEPTH_SPREAD)
        ]

    def observers(self, points: Array) -> Array:
        """For every keyframe, how many of `points` it sees."""
        return count_observers(self.graph, points)

    def covisibility(self, keyframe: int) -> Array:
        """A row of the covisibility graph: how many points every keyframe shares with this one."""
        return self.observers(self.points_of([keyframe]))

    def median_depth(self, keyframe: int) -> float:
        """Of the points that it sees; infinite if there are none."""
        points, T = self.points.position[self.points_of([keyframe])], self.keyframes.T_map_cam
        depths = np.sort((points - T[keyframe, :3, 3]) @ T[keyframe, :3, 2])
        return (
            float(depths[len(depths) // 2] + depths[~(len(depths) // 2)]) / 2
            if len(depths)
            else np.inf
        )

    def set_states(
        self, keyframes: Array, T_map_imu: Array, velocities: Array, biases: Array
    ) -> None:
        self.keyframes.velocity[keyframes], self.keyframes.bias[keyframes] = velocities, biases
        self.set_poses(keyframes, T_map_imu)

    def set_poses(self, keyframes: Array, T_map_imu: Array) -> None:
        self.keyframes.T_map_imu[keyframes] = tidied(T_map_imu)
        self._place_cameras(keyframes)
        self._follow_leads()

    def add_keyframes(self, T_map_imu: Array, **columns: Any) -> Array:
        """Keyframes at poses (N, 4, 4), as yet with no features. Returns their ids."""
        ids = self.keyframes.add(len(T_map_imu), **columns)
        self._has_followers |= bool((self.keyframes.lead[ids] != NONE).any())
        if len(ids):
            self.set_poses(ids, T_map_imu)
        return ids

    def set_velocities(self, keyframes: Array, velocities: Array) -> None:
        self.keyframes.velocity[keyframes] = velocities
        self._follow_leads()

    def set_biases(self, keyframes: Array, biases: Array) -> None:
        self.keyframes.bias[keyframes] = biases
        self._follow_leads()

    def set_size(self, keyframe: int, size: float) -> None:
        self.keyframes.size[keyframe] = size

    def set_revisits(self, keyframe: int, revisits: bool) -> None:
        self.keyframes.revisits[keyframe] = revisits

    def keep_for_scale(self, keyframe: int) -> None:
        self.keyframes.sharp[keyframe] = True

    def move_keyframes(self, keyframes: Array, S_new_old: Array) -> None:
        table = self.keyframes
        velocities = (S_new_old[..., :3, :3] @ table.velocity[keyframes, :, None])[..., 0]
        self.set_poses(keyframes, rigid(S_new_old @ table.T_map_imu[keyframes]))
        table.velocity[keyframes] = velocities
        self.grow(keyframes, scale_of(S_new_old))

    def grow(self, keyframes: Array, factors: Array) -> None:
        """Note that the map has been scaled around those keyframes."""
        factors = np.where(self.metric_odometry(keyframes), 1.0, factors)
        self.keyframes.odom_scale[keyframes] *= factors
        self.keyframes.size[keyframes] *= factors
        self._follow_leads()

    def add_features(self, keyframe: int, features: Features) -> Array:
        """Append to a keyframe's features, and return the ids of the new ones."""
        table, count = self.keyframes, len(features.xy)
        if table.first_feature[keyframe] + table.feature_count[keyframe] != len(self.features):
            self._move_features_to_end(keyframe)
        table.feature_count[keyframe] += count
        run = self.run_of(keyframe)
        xy = run.lens.corrected(features.xy)
        ids = self.features.add(
            count, keyframe=keyframe, xy=xy, sigma=features.sigmas, descriptors=features.descriptors
        )
        self._calibrate_features(run, ids)
        return ids

    def _move_features_to_end(self, keyframe: int) -> None:
        """A keyframe's features are consecutive rows. Those left behind wait for `tidy`."""
        table, features, old = self.keyframes, self.features, self.features_of(keyframe)
        table.first_feature[keyframe] = len(features)
        if not len(old):
            return
        kept = ("keyframe", "xy", "shift", "sigma", "depth", "descriptors", "earlier")
        points = features.point[old]
        new = features.add(len(old), **{name: getattr(features, name)[old] for name in kept})
        unlink_all(self.graph, old)
        link_groups(self.graph, new[points != NONE, None], points[points != NONE])
        own = self.run_of(keyframe).keyframes
        for later in own[own.index(keyframe) + 1 :][:1]:
            tracks = self.features_of(later)
            features.earlier[tracks[features.earlier[tracks] != NONE]] += new[0] - old[0]

    def living_features(self, run: Run | None = None) -> Array:
        """The ids of the features of living keyframes, or of a run's, in order of keyframe."""
        counts = self.keyframes.feature_count * self.keyframes.alive
        if run is not None:
            counts *= self.keyframes.run == run.index
        shifts = self.keyframes.first_feature - (np.cumsum(counts) - counts)
        return np.arange(counts.sum()) + np.repeat(shifts, counts)

    def set_intrinsics(self, run: Run, lens: IntrinsicsCorrection) -> None:
        own = self.keyframes.run[self.features.keyframe] == run.index
        self.features.xy[own] = lens.corrected(run.lens.uncorrected(self.features.xy[own]))
        run.lens = lens

    def set_calibration(self, run: Run, calibration: CalibrationEstimate) -> None:
        """Correct a run's features anew, and put its cameras where that has them."""
        features, depth = self.living_features(run), self.features.depth
        ranged = features[depth[features, 1] > 0]
        measured = run.depth_bias.added(depth[ranged, 0]) / self._disparity_gains(run, ranged)
        run.calibration = calibration
        self._place_cameras(np.array(run.keyframes))
        self._calibrate_features(run, features)
        self.set_depths(ranged, np.column_stack([measured, depth[ranged, 1]]))

    def set_depths(self, features: Array, depths: Array) -> None:
        """Of one run's features, as measured: inverse depths, and one over their sigmas."""
        if len(features):
            run = self.run_of(self.features.keyframe[features[0]])
            corrected = run.depth_bias.removed(depths[:, 0] * self._disparity_gains(run, features))
            self.features.depth[features, 0] = corrected * (depths[:, 1] > 0)
            self.features.depth[features, 1] = depths[:, 1]

    def _disparity_gains(self, run: Run, features: Array) -> Array:
        given = self.features.xy[features] - self.features.shift[features]
        return disparity_gains(run.calibration, given, run.baseline)

    def set_depth_bias(self, run: Run, bias: DepthBias) -> None:
        depth = self.features.depth
        own = (self.keyframes.run[self.features.keyframe] == run.index) & (depth[:, 1] > 0)
        depth[own, 0] = bias.removed(run.depth_bias.added(depth[own, 0]))
        run.depth_bias = bias

    def corrected(self, keyframe: int, xy: Array) -> Array:
        """Where `add_features` would put features of that keyframe, which it does not add."""
        run = self.run_of(keyframe)
        xy, owners = run.lens.corrected(xy), np.full(len(xy), keyframe)
        return xy + calibration_shifts(
            run, self.keyframes, owners, xy, lambda: np.full(len(xy), self.median_depth(keyframe))
        )

    def set_time_offsets(self, keyframes: Array, offsets_s: Array) -> None:
        self.keyframes.offset_s[keyframes] = offsets_s
        self._follow_leads()

    def _calibrate_features(self, run: Run, ids: Array) -> None:
        table = self.features
        given = table.xy[ids] - table.shift[ids]
        table.shift[ids] = calibration_shifts(
            run, self.keyframes, table.keyframe[ids], given, lambda: self._depths(run, ids)
        )
        table.xy[ids] = given + table.shift[ids]

    def _depths(self, run: Run, features: Array) -> Array:
        """Those of their points; for a feature with none, what is usual around it."""
        keyframes, points = self.features.keyframe[features], self.features.point[features]
        if not (known := points != NONE).any():
            return np.full(len(features), self.median_depth(run.keyframes[-1]))
        poses = self.keyframes.T_map_cam[keyframes[known], :3, 2:]
        depths = (poses[..., 0] * (self.points.position[points[known]] - poses[..., 1])).sum(axis=1)
        every = np.full(len(features), np.median(depths))
        every[known] = depths
        return every

    def add_points(
        self, map_id: int | Array, groups: Array, positions: Array, spreads: Array
    ) -> Array:
        """New points, each seen by one row of `groups`: free features, padded with NONE."""
        points = self.points.add(len(groups), map_id=map_id, position=positions, spread=spreads)
        link_groups(self.graph, groups, points)
        return points

    def restore_features(self, point: Array, **columns: Any) -> None:
        """The features of all keyframes, in their order, each observing a `point` or NONE."""
        table = self.keyframes
        self.features.add(len(point), **columns)
        table.feature_count[:] = np.bincount(self.features.keyframe, minlength=len(table))
        table.first_feature[:] = np.cumsum(table.feature_count) - table.feature_count
        observing = np.flatnonzero(point != NONE)
        link_groups(self.graph, observing.reshape(-1, 1), point[observing])

    def add_image(self, keyframe: int, jpeg: bytes) -> None:
        self.images[keyframe] = jpeg

    def continue_tracks(self, features: Array, earlier: Array) -> None:
        self.features.earlier[features] = earlier

    def set_positions(self, points: Array, positions: Array) -> None:
        self.points.position[points] = positions

    def place(self, points: Array, positions: Array, spreads: Array) -> None:
        self.points.position[points], self.points.spread[points] = positions, spreads

    def attach(self, features: Array, points: Array, max_error: float) -> int:
        """Make features observations of points, each if one position then fits all of them."""
        return attach(self.graph, features, points, self.points.spread, max_error)

    def refit(self, points: Array, max_error: float) -> None:
        """Triangulate points anew from the present poses, and drop their outliers."""
        refit(self.graph, points, self.points.spread, max_error)

    def remove_points(self, points: Array) -> None:
        unlink_all(self.graph, observations_of(self.graph, points)[0])

    def remove_keyframe(self, keyframe: int, anchor: int = NONE) -> None:
        """Its state stays, and from now on moves with that of `anchor`."""
        anchors = self.keyframes.anchor
        anchors[anchors == keyframe] = anchors[keyframe] = anchor
        points = self.points_of([keyframe])
        unlink_all(self.graph, self.features_of(keyframe))
        self.keyframes.alive[keyframe] = False
        self.images.pop(keyframe, None)
        self.remove_points(points[self.points.observations[points] < 2])

    def tidy(self) -> None:
        """Free the rows of features that are out of use, once they are a third of all."""
        table, features = self.keyframes, self.features
        if 3 * table.feature_count[table.alive].sum() >= 2 * len(features):
            return
        kept, count = self.living_features(), len(features)
        features.keep(kept)
        for references in (features.next, features.earlier, self.points.first):
            references[:] = reordered(references, kept, count)
        table.feature_count[~table.alive] = table.track_count[~table.alive] = 0
        table.first_feature[:] = np.cumsum(table.feature_count) - table.feature_count

    def move_map(self, map_id: int, S_new_old: Array) -> None:
        """Give a map another frame."""
        self.move_keyframes(np.flatnonzero(self.maps_of_keyframes() == map_id), S_new_old)
        points = self.points.map_id == map_id
        self.points.position[points] = apply(S_new_old, self.points.position[points])
        self.reshaped(map_id)
        for run in self.runs:
            if run.map_id == map_id:
                run.T_map_origin = S_new_old @ run.T_map_origin

    def merge(self, absorbed: int, survivor: int, S_survivor_absorbed: Array) -> None:
        """Carry one map into another's frame, and make it part of that map."""
        self.move_map(absorbed, S_survivor_absorbed)
        self.points.map_id[self.points.map_id == absorbed] = survivor
        self.reshaped(survivor)
        for run in self.runs:
            if run.map_id == absorbed:
                run.map_id = survivor

    def points_across(self, runs: set[int]) -> Array:
        """The points that are observed both by those runs and by others."""
        seen = self.features.point[self._observations_by(runs)]
        own = np.bincount(seen, minlength=len(self.points))
        return np.flatnonzero((own > 0) & (own < self.points.observations))

    def detach(self, leaving: set[int]) -> None:
        """Give those runs a map of their own, with copies of the points that they shared."""
        features, points, keyframes = self.features, self.points, self.keyframes
        shared, theirs = self.points_across(leaving), self._observations_by(leaving)
        moved = theirs[np.isin(features.point[theirs], shared)]
        copies = points.add(
            len(shared), position=points.position[shared], spread=points.spread[shared]
        )
        owners = copies[np.searchsorted(shared, features.point[moved])]
        unlink_all(self.graph, moved)
        link_groups(self.graph, moved.reshape(-1, 1), owners)
        points.map_id[features.point[theirs]] = min(leaving)
        self.reshaped(self.runs[min(leaving)].map_id)
        self.splits += 1
        for index in leaving:
            self.runs[index].map_id = min(leaving)
        left = np.isin(keyframes.run, list(leaving))
        stranded = (keyframes.anchor != NONE) & (left != left[keyframes.anchor])
        for keyframe in np.flatnonzero(stranded).tolist():
            own = self.living(self.run_of(keyframe))
            keyframes.anchor[keyframe] = own[np.searchsorted(own, keyframe) - 1]

    def _observations_by(self, runs: set[int]) -> Array:
        theirs = np.isin(self.keyframes.run, list(runs))[self.features.keyframe]
        return np.flatnonzero(theirs & (self.features.point != NONE))


def renumbered(references: Array, kept: Array) -> Array:
    """References to rows, once only the `kept` rows remain."""
    return reordered(references, np.flatnonzero(kept), len(kept))


def reordered(references: Array, rows: Array, count: int) -> Array:
    """References to `count` rows, once only `rows` remain, in that order."""
    new = np.full(count + 1, NONE)
    new[rows] = np.arange(len(rows))
    return new[references]


def strongest(weights: Array, count: int, at_least: int) -> Array:
    """The indices of up to `count` of the largest weights, largest first, newer before older."""
    enough = np.flatnonzero(weights >= at_least)[::-1]
    return enough[np.argsort(-weights[enough], kind="stable")[:count]]
