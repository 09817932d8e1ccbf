"""What the maps say of each run, loop and merge."""

import numpy as np

from flock_slam.model.results import Junction, MappedTrajectory
from flock_slam.model.samples import Trajectory, advancing
from flock_slam.server.loop_closing.loop_closer import Closure
from flock_slam.server.map.atlas import Atlas
from flock_slam.server.map.run import Run
from flock_slam.server.map.trajectories import poses_at


def trajectory_of(atlas: Atlas, run: Run, frames: bool, with_extrinsics: bool) -> MappedTrajectory:
    """Without `frames`, only the keyframes' poses are worked out."""
    table, ids = atlas.keyframes, np.array(run.keyframes)
    stamps = np.concatenate(run.frame_stamps_ns) if frames else np.empty(0, np.int64)
    alive, at_keyframes = table.alive[ids], poses_at(atlas, run, table.stamp_ns[ids])
    kept, culled = (
        Trajectory(at_keyframes.stamps_ns[x], at_keyframes.poses[x]) for x in (alive, ~alive)
    )
    return MappedTrajectory(
        run.agent,
        run.run_id,
        run.map_id,
        run.T_map_origin,
        poses_at(atlas, run, stamps[advancing(stamps, stamps[:0])]),
        kept,
        culled,
        run.T_imu_cam if with_extrinsics and run.rig.has_imu else None,
        atlas.is_metric(run.map_id),
        run.rig.has_imu,
        run.estimate() if frames else None,
    )


def junction_of(atlas: Atlas, closure: Closure) -> Junction:
    ids = [closure.query, closure.candidate]
    run, other = (atlas.run_of(keyframe).first for keyframe in ids)
    stamps = atlas.keyframes.stamp_ns[ids]
    here, there = poses_at(atlas, run, stamps[:1]), poses_at(atlas, other, stamps[1:])
    ours = run.agent, int(stamps[0]), here.positions[0]
    return Junction(run.map_id, *ours, other.agent, int(stamps[1]), there.positions[0])
