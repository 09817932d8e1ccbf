"""How far a track's odometry can be trusted, step by step and over many steps."""

import numpy as np

from flock_slam.geometry.arrays import Array
from flock_slam.geometry.lie import inverse
from flock_slam.model.samples import NS_PER_S, Trajectory
from flock_slam.ranging.poses import brackets, hats, logs, transposed
from flock_slam.ranging.problem import Track

# Random walks of a usual visual odometry, each in one second. They are given by time and by share
# of the speed, so that they hold for a car as for a UAV, and in any unit of length.
_TURN_RAD = 0.002
_TURN_SHARE = 0.01  # of the angle turned
_STEP_SHARE = 0.015
_SCALE_SHARE = 0.015
_CREEP = 0.2  # of the track's mean speed: a robot at rest drifts as one that slow
_LEAST_M = 0.002
_SWERVE_M_S2 = 1.0  # unseen between two poses
_FLAT = 0.15  # a flat path's thickness, as a share of its width


def step_covariances(track: Track) -> Array:
    """(N - 1, 7, 7), of rotation, translation and log scale, in the frame of each step's end."""
    seconds = np.maximum(np.diff(track.path.stamps_ns) / NS_PER_S, 1e-6)
    steps = inverse(track.path.poses[:-1]) @ track.path.poses[1:]
    lengths = np.linalg.norm(steps[:, :3, 3], axis=1)
    turn_rates = np.linalg.norm(logs(steps[:, :3, :3]), axis=1) / seconds
    mean_speed = max(lengths.sum() / max(seconds.sum(), 1e-6), 1e-9)
    speeds = np.hypot(lengths / seconds, _CREEP * mean_speed)
    densities = np.empty((len(seconds), 7))
    densities[:, :3] = np.hypot(_TURN_RAD, _TURN_SHARE * turn_rates)[:, None]
    densities[:, 3:6] = np.hypot(_STEP_SHARE * speeds, _LEAST_M * bool(track.metric))[:, None]
    densities[:, 6] = 1e-6 if track.metric else _SCALE_SHARE
    covariances = (densities**2 * seconds[:, None])[:, :, None] * np.eye(7)
    if track.covariances is not None:
        covariances[:, :6, :6] = track.covariances
    return covariances


def joined_covariances(track: Track, rows: Array) -> Array:
    """As `step_covariances`, from each of the increasing `rows`, first to last, to the next."""
    if len(rows) < 2:
        return np.empty((0, 7, 7))
    poses = track.path.poses
    ends = rows[np.searchsorted(rows, np.arange(1, len(poses)))]
    T_end_step = inverse(poses[ends]) @ poses[1:]
    R, t = T_end_step[:, :3, :3], T_end_step[:, :3, 3]
    carry = np.zeros((len(R), 7, 7))  # the adjoint of Sim(3)
    carry[:, :3, :3] = carry[:, 3:6, 3:6] = R
    carry[:, 3:6, :3], carry[:, 3:6, 6], carry[:, 6, 6] = hats(t) @ R, -t, 1.0
    return np.add.reduceat(carry @ step_covariances(track) @ transposed(carry), rows[:-1])


def swerve_m(path: Trajectory, stamps_ns: Array) -> Array:
    """How far a position between two of the path's poses may be off."""
    before, after, share = brackets(path.stamps_ns, stamps_ns)
    seconds = (path.stamps_ns[after] - path.stamps_ns[before]) / NS_PER_S
    return 0.5 * _SWERVE_M_S2 * share * (1.0 - share) * seconds**2


def upward(track: Track) -> Array | None:
    """Which way is up in the track's frame: by gravity, or else across a path that is flat."""
    if track.upright:
        return np.array([0.0, 0.0, 1.0])
    if len(track.path) < 4:
        return None
    spreads, axes = np.linalg.eigh(np.cov(track.path.positions.T))
    if not spreads[0] < _FLAT**2 * spreads[1]:
        return None
    # Up is +z in a body's frame and -y in a camera's.
    in_body = axes[:, 0] @ track.path.poses[:, :3, :3].mean(axis=0)
    return axes[:, 0] * (1.0 if in_body[2] >= in_body[1] else -1.0)
