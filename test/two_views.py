"""Two made-up UAVs before a wall of points, as in the relative-pose paper's simulation.

Every point has one random descriptor, so matching is as good as given. There are no images.
"""

from dataclasses import dataclass

import numpy as np
from made_up import pose

from flock_slam.model.samples import Trajectory
from flock_slam.pair.relative.estimator import RelativeEstimator
from flock_slam.pair.relative.state import Noise
from flock_slam.pair.relative.views import PairView
from flock_slam.report.relative_log import errors_of

FOCAL_PX, RATE_HZ = 450.0, 20.0
FACING_WALL = pose((-np.pi / 2, 0, 0), (0, 0, 0))  # the optical axis along +y, and z up


@dataclass(frozen=True)
class Faults:
    """Standard deviations, for each image."""

    shift_m: float = 0.002
    turn_deg: float = 0.02
    corner_px: float = 0.3


PAPER = Faults(0.005, 0.1, 2.0)


def noise_of(faults):
    """What describes `faults`, and nothing that they lack."""
    root = np.sqrt(RATE_HZ)
    return Noise(
        step_m_a_root_s=faults.shift_m * root,
        step_share_a_root_s=0.0,
        turn_rad_a_root_s=np.radians(faults.turn_deg) * root,
        scale_share=1e-4,
        corner_px=faults.corner_px,
        slide_px_a_root_s=0.0,
        offset_px=0.01,
        calibration_rad=0.0,
        calibration_m=0.0,
    )


def swinging(t):
    position = (0.6 * t, 0.5 * np.sin(1.2 * t), 0.4 * np.sin(0.8 * t))
    return pose((0.03 * np.sin(t), 0, 0.05 * np.sin(0.7 * t)), position) @ FACING_WALL


def beside(t):
    return swinging(t) @ pose((0.02, -0.15, 0.05), (1.5, 0.1, 0.2))


def out_of_step(t):
    return pose((0, 0, 0), (0.3 + 0.3 * np.sin(0.6 * t), 0, 0)) @ swinging(t + 1.5)


def views(path, seconds, seed, faults=Faults(), world=0, relief_m=0.0, times=None):
    """The views along `path`, whose odometry drifts in a frame of its own."""
    scene, rng = np.random.default_rng([1, world]), np.random.default_rng([2, seed])
    points = scene.uniform((-6, 5 - relief_m, -3), (18, 5, 3), (600, 3))
    descriptors = scene.integers(0, 256, (len(points), 32))
    own_ids = rng.permutation(len(points))
    order = np.argsort(own_ids)
    points, descriptors = points[order], descriptors[order]
    times = np.arange(0, seconds, 1 / RATE_HZ) if times is None else times
    before, period, made = path(times[0]), None, []
    odometry = pose((0, 0, rng.uniform(-3, 3)), rng.normal(0, 5, 3)) @ before
    for t in times:
        now = path(t)
        slip = pose(rng.normal(0, np.radians(faults.turn_deg), 3), rng.normal(0, faults.shift_m, 3))
        odometry, before = odometry @ np.linalg.inv(before) @ now @ slip, now
        local = (points - now[:3, 3]) @ now[:3, :3]
        xy = local[:, :2] / local[:, 2:]
        ids = np.flatnonzero((local[:, 2] > 0.5) & (np.abs(xy) < (0.8, 0.5)).all(axis=1))
        xy = xy[ids] + rng.normal(0, faults.corner_px / FOCAL_PX, (len(ids), 2))
        stamp_ns, sizes = 100 * 10**9 + round(t * 1e9), np.full(len(ids), 1 / FOCAL_PX)
        described = descriptors[ids] if stamp_ns // 500_000_000 != period else ()
        period = stamp_ns // 500_000_000
        made.append(PairView("uav", 0, stamp_ns, odometry, ids, xy, sizes, described))
    return made


def estimate(own, peer, delay_s=0.0, **options):
    """The poses, and the estimator, when `peer`'s views come `delay_s` late."""
    estimator, poses = RelativeEstimator(**options), []
    due = [(view.stamp_ns, estimator.add_own, view) for view in own]
    due += [(view.stamp_ns + round(delay_s * 1e9), estimator.add_peer, view) for view in peer]
    for _, add, view in sorted(due, key=lambda each: each[0]):
        poses += add(view)
    return poses, estimator


def errors(poses, path_a, path_b, after_s=0.0):
    poses = [each for each in poses if each.stamp_ns / 1e9 - 100 >= after_s]
    stamps_ns = np.array([each.stamp_ns for each in poses])
    true = [np.linalg.inv(path_a(t)) @ path_b(t) for t in stamps_ns / 1e9 - 100]
    return errors_of(poses, Trajectory(stamps_ns, np.array(true)))


def rms(values):
    return float(np.sqrt(np.mean(np.square(values))))
