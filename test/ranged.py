"""Made-up flights with ranges, and their odometry in frames of its own."""

import numpy as np
from scipy.spatial.transform import Rotation

from flock_slam.geometry.alignment import align_points
from flock_slam.geometry.lie import apply, inverse, transform
from flock_slam.model.ranges import Radios
from flock_slam.model.samples import Trajectory
from flock_slam.sim.ranges import RangeErrors, simulate_ranges

STAMPS_NS = 10**12 + np.arange(81) * 250_000_000
CLEAN = RangeErrors(noise_m=0.02, walk_m=0.0, pattern=0.0)
MAST = {"mast": np.array([1.0, 6.0, 3.0])}
CORNERS = {
    name: np.array(position, float)
    for name, position in zip("NESW", [(0, 9, 0), (9, 0, 3), (0, -9, 0.5), (-9, 0, 4)], strict=True)
}


def flight(phase=0.0, centre=(0.0, 0.0, 1.5), stamps_ns=STAMPS_NS):
    """Turns and climbs, so that ranges can tell all about it."""
    t = (stamps_ns - stamps_ns[0]) / 1e9
    angles = np.outer(t, [0.31, 0.53, 0.71]) * (1 + phase / 8) + np.array([1, 2, 3]) * phase
    turns = np.stack([0.4 * t + phase, 0.1 * np.sin(t), 0.1 * np.cos(t)], axis=1)
    R = Rotation.from_euler("ZYX", turns).as_matrix()
    return Trajectory(stamps_ns, transform(R, centre + np.sin(angles) * (3.0, 2.5, 1.0)))


def odometry(truth, unit=1.0, unit_drift=0.0, yaw_drift=0.0, upright=False):
    """From the origin, in a `unit` that grows by `unit_drift` on the way."""
    steps, count = inverse(truth.poses[:-1]) @ truth.poses[1:], len(truth) - 1
    steps[:, :3, 3] /= unit * (1 + unit_drift * np.arange(count) / count)[:, None]
    yaw = Rotation.from_euler("z", 2.0).as_matrix()
    poses = [transform(yaw @ truth.poses[0, :3, :3] if upright else np.eye(3), np.zeros(3))]
    veer = Rotation.from_euler("z", yaw_drift / count).as_matrix()
    for step in steps:
        poses.append(poses[-1] @ step)
        poses[-1][:3, :3] = veer @ poses[-1][:3, :3]
    return Trajectory(truth.stamps_ns, np.stack(poses))


def measured(paths, anchors, tags=None, errors=CLEAN):
    return simulate_ranges(paths, Radios(anchors, tags or {}), errors, rate_hz=5.0)


def error_m(estimates, truths, aligned=True):
    ours, true = (np.concatenate([path.positions for path in each]) for each in (estimates, truths))
    ours = apply(align_points(true, ours)[0], ours) if aligned else ours
    return np.sqrt(((ours - true) ** 2).sum(axis=1).mean())
