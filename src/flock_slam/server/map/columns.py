"""What the atlas holds of each keyframe, feature and point."""

import numpy as np

from flock_slam.geometry.arrays import Array
from flock_slam.model.samples import NS_PER_S
from flock_slam.server.map.observations import NONE
from flock_slam.server.map.table import Table


class KeyframeTable(Table):
    run: Array
    stamp_ns: Array
    offset_s: Array  # from that stamp to the instant of its image and state, on the IMU's clock
    alive: Array
    at_rest: Array  # ever since the keyframe before, culled or not
    revisits: Array  # it sees ground that was mapped before
    sharp: Array  # it is redundant, but kept since its acceleration makes scale observable
    anchor: Array  # once culled: the living keyframe that its state moves with
    lead: Array  # of a further camera's keyframe: the first camera's, whose state it has
    T_map_imu: Array
    T_map_cam: Array
    velocity: Array
    bias: Array
    T_odom_imu: Array  # as first sent
    T_chain_imu: Array  # the product of the odometry's steps, each as last refined
    # Both are 1 if the odometry is in metres. Otherwise lengths have no meaning of their own:
    odom_scale: Array  # the map's units in one of the odometry's, here
    size: Array  # and the length that counts as a metre in thresholds, going by the scene's depth
    first_feature: Array
    feature_count: Array
    track_count: Array

    def __init__(self) -> None:
        poses = dict.fromkeys(("T_map_imu", "T_map_cam", "T_odom_imu", "T_chain_imu"), np.eye(4))
        numbers = ("run", "stamp_ns", "first_feature", "feature_count", "track_count")
        super().__init__(
            offset_s=0.0,
            alive=True,
            at_rest=False,
            revisits=False,
            sharp=False,
            anchor=np.int64(NONE),
            lead=np.int64(NONE),
            velocity=np.zeros(3),
            bias=np.zeros(6),
            odom_scale=1.0,
            size=1.0,
            **poses,
            **dict.fromkeys(numbers, np.int64(0)),
        )

    def instants_ns(self, ids: Array) -> Array:
        """When their images were taken, on the IMU's clock."""
        return self.stamp_ns[ids] + np.round(self.offset_s[ids] * NS_PER_S).astype(np.int64)


class FeatureTable(Table):
    keyframe: Array
    xy: Array
    shift: Array  # the part of `xy` that is its run's `calibration`
    sigma: Array
    depth: Array  # a measured inverse depth, less its run's bias, and one over its sigma; or zeros
    descriptors: Array
    point: Array
    next: Array
    earlier: Array  # the same track's feature in the keyframe before

    def __init__(self) -> None:
        super().__init__(
            xy=np.zeros(2),
            shift=np.zeros(2, np.float32),
            sigma=0.0,
            depth=np.zeros(2, np.float32),
            descriptors=np.zeros(4, np.uint64),
            **dict.fromkeys(("keyframe", "point", "next", "earlier"), np.int64(NONE)),
        )


class PointTable(Table):
    position: Array
    spread: Array  # of its depth, as a share of that depth
    map_id: Array
    first: Array
    observations: Array
    successor: Array  # the point that absorbed it

    def __init__(self) -> None:
        super().__init__(
            position=np.zeros(3),
            spread=0.0,
            observations=np.int64(0),
            **dict.fromkeys(("map_id", "first", "successor"), np.int64(NONE)),
        )
