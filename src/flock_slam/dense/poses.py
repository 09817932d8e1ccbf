"""The pose at the instant of each depth image."""

import numpy as np
from scipy.spatial.transform import Rotation

from flock_slam.geometry.arrays import Array
from flock_slam.geometry.lie import transform
from flock_slam.model.samples import NS_PER_S, Trajectory

_NEAR_NS = NS_PER_S // 50  # a pose this near serves by itself, as in the TUM RGB-D tools
_GAP_NS = NS_PER_S // 4  # across more, a straight line is centimetres off
_SLOW_GAP_NS = 11 * NS_PER_S // 10  # allowed for poses that are all that far apart


def poses_at(path: Trajectory, stamps_ns: Array) -> tuple[Array, Array]:
    """Interpolated poses (N, 4, 4), and which of them (N,) the path truly covers."""
    if not len(path) or not len(stamps_ns):
        return np.tile(np.eye(4), (len(stamps_ns), 1, 1)), np.zeros(len(stamps_ns), bool)
    after = np.minimum(np.searchsorted(path.stamps_ns, stamps_ns), len(path) - 1)
    before = np.maximum(after - 1, 0)
    since_ns, until_ns = stamps_ns - path.stamps_ns[before], path.stamps_ns[after] - stamps_ns
    usual_ns = np.median(np.diff(path.stamps_ns)) if len(path) > 1 else 0
    gap_ns = since_ns + until_ns
    between = (since_ns >= 0) & (until_ns >= 0)
    between &= gap_ns <= np.clip(1.5 * usual_ns, _GAP_NS, _SLOW_GAP_NS)
    shares = np.where(between, since_ns / np.maximum(gap_ns, 1), abs(until_ns) < abs(since_ns))
    a, b, shares = path.poses[before], path.poses[after], shares[:, None]
    R_a, R_b = Rotation.from_matrix(a[:, :3, :3]), Rotation.from_matrix(b[:, :3, :3])
    R = R_a * Rotation.from_rotvec(shares * (R_a.inv() * R_b).as_rotvec())
    poses = transform(R.as_matrix(), a[:, :3, 3] + shares * (b[:, :3, 3] - a[:, :3, 3]))
    return poses, between | (np.minimum(abs(since_ns), abs(until_ns)) <= _NEAR_NS)
