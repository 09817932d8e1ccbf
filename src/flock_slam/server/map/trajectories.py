"""Poses between keyframes, from the IMU or odometry, and the optimised states around them."""

import numpy as np

from flock_slam.geometry.arrays import Array, kernel
from flock_slam.geometry.lie import exp_so3, inverse, log_so3, mat_mat, tidied
from flock_slam.geometry.preintegration import imu_steps, integrate
from flock_slam.geometry.similarity import rigid, scaled
from flock_slam.model.samples import GRAVITY_M_S2, NS_PER_S, Trajectory
from flock_slam.server.map.atlas import Atlas
from flock_slam.server.map.run import Run


def poses_at(atlas: Atlas, run: Run, stamps_ns: Array) -> Trajectory:
    """The run's `T_map_imu` at increasing stamps on the IMU's clock."""
    if not run.rig.has_imu:
        return _by_odometry(atlas, run, stamps_ns)
    table, ids, imu = atlas.keyframes, np.array(run.keyframes), run.imu
    instants = np.maximum.accumulate(table.instants_ns(ids))
    before = np.clip(np.searchsorted(instants, stamps_ns, "right") - 1, 0, len(ids) - 1)
    coasting = np.append(~table.at_rest[ids[1:]], True) & (len(imu) > 0)
    states = instants, table.T_map_imu[ids], table.velocity[ids], table.bias[ids], coasting
    poses, samples = states[1][before], (imu.stamps_ns, imu.gyro, imu.accel)
    _between(*samples, *states, before, np.ascontiguousarray(stamps_ns), poses)
    return Trajectory(stamps_ns, poses)


@kernel
def _between(
    stamps_ns: Array,
    gyro: Array,
    accel: Array,
    instants: Array,
    T: Array,
    v: Array,
    bias: Array,
    coasting: Array,
    before: Array,
    times_ns: Array,
    poses: Array,
) -> None:
    """Carry each of `poses` on from the keyframe `before` it, to meet the one after."""
    first = 0
    while first < len(before):
        i, j, count = before[first], min(before[first] + 1, len(T) - 1), 1
        while first + count < len(before) and before[first + count] == i:
            count += 1
        times, own, shares = (
            np.full(count + 1, instants[j]),
            np.empty((count + 1, 4, 4)),
            np.empty(count),
        )
        for k in range(count + 1):
            for n in range(16):
                own[k, n // 4, n % 4] = T[i, n // 4, n % 4]
        for k in range(count):
            times[k] = times_ns[first + k]
            shares[k] = min(
                max((times[k] - instants[i]) / max(instants[j] - instants[i], 1), 0.0), 1.0
            )
        end = v[j]
        if coasting[i]:
            end = _coast(stamps_ns, gyro, accel, T[i], v[i], bias[i], instants[i], times, own)
        if i < j:
            _close_gap(own, T[j], (v[j] - end) * ((instants[j] - instants[i]) / NS_PER_S), shares)
        for k in range(count):
            for n in range(16):
                poses[first + k, n // 4, n % 4] = own[k, n // 4, n % 4]
        first += count


def _by_odometry(atlas: Atlas, run: Run, stamps_ns: Array) -> Trajectory:
    """Each of the run's frames, between where the keyframes before and after it would have it."""
    table, ids = atlas.keyframes, np.array(run.keyframes)
    known_ns, first = np.unique(
        np.concatenate([table.stamp_ns[run.keyframes], *run.frame_stamps_ns]), return_index=True
    )
    told = np.concatenate([table.T_chain_imu[run.keyframes], *run.frame_poses])
    told = told[first[np.searchsorted(known_ns, stamps_ns)]]
    moves = scaled(table.T_map_imu[ids], table.odom_scale[ids]) @ inverse(table.T_chain_imu[ids])
    start_ns = table.stamp_ns[ids[0]]
    at = np.interp(stamps_ns - start_ns, table.stamp_ns[ids] - start_ns, np.arange(len(ids)))
    before, after = (rigid(moves[end(at).astype(int)] @ told) for end in (np.floor, np.ceil))
    blend = before + (at % 1.0)[:, None, None] * (after - before)
    return Trajectory(stamps_ns, tidied(tidied(blend)))


@kernel
def _coast(
    stamps_ns: Array,
    gyro: Array,
    accel: Array,
    T_start: Array,
    v: Array,
    bias: Array,
    from_ns: int,
    times_ns: Array,
    out: Array,
) -> Array:
    """Write the pose at each of `times_ns`, by the IMU alone; return the last velocity."""
    R, p = T_start[:3, :3].copy(), T_start[:3, 3].copy()
    for k in range(len(times_ns)):
        steps = imu_steps(stamps_ns, gyro, accel, from_ns, times_ns[k])
        R, v, p = integrate(R, v, p, steps, bias, GRAVITY_M_S2)
        from_ns = times_ns[k]
        for i in range(3):
            out[k, i, 3] = p[i]
            for j in range(3):
                out[k, i, j] = R[i, j]
    return v


@kernel
def _close_gap(poses: Array, T_end: Array, lag: Array, shares: Array) -> None:
    """Bend `poses` so that the last would be `T_end`: by a cubic, whose last slope is `lag`."""
    turn = log_so3(mat_mat(T_end[:3, :3], poses[-1, :3, :3].T))
    shift = T_end[:3, 3] - poses[-1, :3, 3]
    for k in range(len(shares)):
        s = shares[k]
        R = mat_mat(exp_so3(s * turn), poses[k, :3, :3])
        for i in range(3):
            poses[k, i, 3] += s * s * ((3.0 - 2.0 * s) * shift[i] + (s - 1.0) * lag[i])
            for j in range(3):
                poses[k, i, j] = R[i, j]
