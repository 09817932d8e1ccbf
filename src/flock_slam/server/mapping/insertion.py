"""Takes a keyframe into the atlas."""

import numpy as np

from flock_slam.geometry.arrays import Array, rows_in
from flock_slam.geometry.lie import inverse, tidied
from flock_slam.geometry.pnp import USUAL_DEPTH_M
from flock_slam.geometry.similarity import stretched
from flock_slam.model.features import Features
from flock_slam.model.messages import Keyframe
from flock_slam.server.lockstep import Steps, alone
from flock_slam.server.map.atlas import Atlas
from flock_slam.server.map.observations import NONE
from flock_slam.server.map.run import Run
from flock_slam.server.mapping.association import (
    adopt_points,
    associating,
    triangulate_tracks,
    triangulating_matches,
)

_PROBATION = 6  # keyframes within which a point from two views must be seen a third time
_SCALE_KEYFRAMES = 6  # over which the scale of a camera's odometry is measured
_SCALE_PRIOR_M = 0.1  # the last figure weighs as much as a step this long


def insert(
    atlas: Atlas,
    run: Run,
    message: Keyframe,
    beyond_tracks: bool = True,
    depths: Array | None = None,
) -> int:
    """Add the run's next keyframe, with its observations and new points; return its id.

    A further camera's comes after the first camera's. `depths` go by its tracked corners.
    """
    return alone(inserting(atlas, run, message, beyond_tracks, depths))


def inserting(
    atlas: Atlas, run: Run, message: Keyframe, beyond_tracks: bool, depths: Array | None
) -> Steps[int]:
    """`insert`, in steps."""
    keyframe = _add(atlas, run, message)
    if depths is not None and depths.any():
        atlas.set_depths(atlas.features_of(keyframe)[: len(depths)], depths)
    yield from associating(atlas, keyframe, beyond_tracks)
    triangulate_tracks(atlas, keyframe)
    rows = rows_in(message.track_ids, message.point_track_ids)
    rows, first = np.unique(rows, return_index=True)
    usable = (rows >= 0) & (message.point_positions[first, 2] > 0)
    features = atlas.features_of(keyframe)[rows[usable]]
    points_cam = message.point_positions[first[usable]] * atlas.keyframes.odom_scale[keyframe]
    adopt_points(atlas, keyframe, features, points_cam)
    if (
        not (run.metric_odometry or run.lead)
        and 0 < (depth := atlas.median_depth(keyframe)) < np.inf
    ):
        atlas.set_size(keyframe, depth / USUAL_DEPTH_M)
    if beyond_tracks and len(message.levels) > len(message.track_ids):
        yield from triangulating_matches(atlas, keyframe)
    if len(run.keyframes) > _PROBATION:
        points = atlas.points_of([run.keyframes[-1 - _PROBATION]])
        atlas.remove_points(points[atlas.points.observations[points] < 3])
    return keyframe


def _add(atlas: Atlas, run: Run, message: Keyframe) -> int:
    """The keyframe and its features, placed by odometry from the keyframe before."""
    table, T_odom_imu = atlas.keyframes, message.odom_from_imu
    T_map_imu, T_chain_imu, bias = T_odom_imu, T_odom_imu, message.bias
    earlier, odom_scale, size = np.full(len(message.track_ids), NONE), 1.0, 1.0
    lead = run.lead.keyframes[-1] if run.lead else NONE  # whose state then takes the place of this
    if run.lead:
        T_chain_imu = table.T_chain_imu[lead]
    elif run.keyframes:
        last = run.keyframes[-1]
        refined = dict(
            zip(message.updated_sequences.tolist(), message.updated_odom_from_imu, strict=True)
        )
        step = inverse(refined.get(message.sequence - 1, table.T_odom_imu[last])) @ T_odom_imu
        odom_scale, size = _odom_scale(atlas, run), table.size[last]
        T_map_imu = table.T_map_imu[last] @ stretched(step, odom_scale)
        T_chain_imu = table.T_chain_imu[last] @ step
        bias = table.bias[last]
    if run.keyframes:
        rows = rows_in(run.track_ids, message.track_ids)
        earlier[rows >= 0] = table.first_feature[run.keyframes[-1]] + rows[rows >= 0]
    ids = atlas.add_keyframes(
        T_map_imu[None],
        run=run.index,
        lead=lead,
        stamp_ns=message.stamp_ns,
        offset_s=message.time_offset_s,
        at_rest=message.at_rest,
        velocity=T_map_imu[:3, :3] @ T_odom_imu[:3, :3].T @ message.velocity * odom_scale,
        bias=bias,
        odom_scale=odom_scale,
        size=size,
        T_odom_imu=T_odom_imu,
        T_chain_imu=T_chain_imu,
        track_count=len(message.track_ids),
    )
    keyframe = int(ids[0])
    run.imu.extend(message.imu)
    known = earlier[: message.carried]
    carried = np.zeros((len(known), 4), np.uint64)
    carried[known != NONE] = atlas.features.descriptors[known[known != NONE]]
    features = atlas.add_features(keyframe, Features.of(message, carried))
    atlas.continue_tracks(features[: len(earlier)], earlier)
    run.keyframes.append(keyframe)
    run.track_ids, run.time_offset_s = message.track_ids, message.time_offset_s
    run.frame_stamps_ns.append(message.frame_stamps_ns)
    if not run.rig.has_imu:
        run.frame_poses.append(tidied(T_chain_imu @ message.keyframe_from_frames))
    return keyframe


def _odom_scale(atlas: Atlas, run: Run) -> float:
    """How much longer the run's last steps are in the map than in its odometry."""
    if run.metric_odometry:
        return 1.0
    table, ids = atlas.keyframes, atlas.living(run)[-_SCALE_KEYFRAMES:]
    mapped, told = (
        np.linalg.norm(np.diff(poses[ids, :3, 3], axis=0), axis=1)
        for poses in (table.T_map_imu, table.T_chain_imu)
    )
    last = table.odom_scale[ids[-1]]
    weight = (_SCALE_PRIOR_M * table.size[ids[-1]] / last) ** 2
    return float((mapped @ told + weight * last) / (told @ told + weight))
