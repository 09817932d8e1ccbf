"""The problems of `ranges.py`: KITTI's true paths, odometry along them, and ranges."""

import os
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path

import numpy as np
from scipy.optimize import least_squares

from flock_slam.geometry.lie import inverse, transform
from flock_slam.model.ranges import Radios, Ranges
from flock_slam.model.samples import Trajectory
from flock_slam.ranging.poses import exps, poses_between
from flock_slam.ranging.problem import Closure, Problem, Track, problem_of
from flock_slam.recordings.formats.kitti import read_kitti_poses
from flock_slam.recordings.tum import read_tum
from flock_slam.sim.ranges import RangeErrors, simulate_ranges

DATA = Path(os.environ.get("FLOCK_SLAM_DATA", "../shared/data"))
# The thesis's frame is the first camera's, turned so that z is up.
UP = transform(exps(np.array([-np.pi / 2, 0.0, 0.0])), np.zeros(3))
ANCHORS = {"00": np.array([-50.0, 150.0, 10.0]), "07": np.array([-120.0, 5.0, 2.0])}
EXACT = RangeErrors(noise_m=0.0, walk_m=0.0, pattern=0.0)
# The mean of the antenna pattern, as a tape measure would find it.
CALIBRATION = {"offset_m": 0.185 * 1.921, "per_metre": 0.185 * -0.0589}


@dataclass(frozen=True)
class Case:
    problem: Problem
    truth: list[np.ndarray]  # positions, for each track


@cache
def true_path(sequence):
    folder = DATA / "kitti_motion" / sequence
    path = read_kitti_poses(folder / "poses.txt", folder / "times.txt")
    return Trajectory(path.stamps_ns, UP @ path.poses)


def four_cars(seed, errors, calibrated=False, spoil=None):
    """ORB-SLAM's keyframes in four equal times, driven at once. Each has its own frame and unit."""
    truth, random = true_path("00"), np.random.default_rng(seed)
    keyframes = read_tum(DATA / "odometry/kitti00_orbslam_mono_kf_a.tum")
    cuts = np.linspace(0, truth.stamps_ns[-1] + 1, 5).astype(np.int64)
    tracks, paths = [], {}
    for name, first_ns, end_ns in zip("ABCD", cuts, cuts[1:], strict=False):
        own, true = (_cut(each, first_ns, end_ns) for each in (keyframes, truth))
        poses = inverse(own.poses[0]) @ own.poses
        poses[:, :3, 3] *= np.exp(random.uniform(-1.0, 1.0))
        tracks.append(Track(name, Trajectory(own.stamps_ns, poses), metric=False))
        paths[name] = true
    return _case(tracks, paths, "00", seed, errors, calibrated, spoil)


def one_car(seed, errors, loop=False, calibrated=False, spoil=None):
    """Every third true pose of 07, with noise in each step and a unit that halves on the way."""
    truth, random = true_path("07"), np.random.default_rng(seed)
    stamps_ns, true = truth.stamps_ns[::3], truth.poses[::3]
    steps = inverse(true[:-1]) @ true[1:]
    lengths = np.linalg.norm(steps[:, :3, 3], axis=1)
    walk = random.normal(size=len(steps)) * 0.003 * np.sqrt(lengths)
    units = 0.05 * np.exp(np.cumsum(walk + np.log(0.5) * lengths / lengths.sum()))
    steps[:, :3, 3] += 0.01 * lengths[:, None] * random.normal(size=(len(steps), 3))
    steps[:, :3, 3] *= units[:, None]
    steps[:, :3, :3] = steps[:, :3, :3] @ exps(5e-4 * random.normal(size=(len(steps), 3)))
    poses = [np.eye(4)]
    for step in steps:
        poses.append(poses[-1] @ step)
    track = Track("A", Trajectory(stamps_ns, np.stack(poses)), metric=False)
    case = _case([track], {"A": truth}, "07", seed, errors, calibrated, spoil)
    if not loop:
        return case
    # The drive ends where it began. That one match is off by 0.1 degree, 5 cm and 1% of scale.
    late = len(true) // 2
    late += int(np.linalg.norm(true[late:, :3, 3] - true[0, :3, 3], axis=1).argmin())
    sigmas = np.repeat([0.002, 0.05], 3)
    error = sigmas * random.normal(size=6)
    T_a_b = inverse(true[0]) @ true[late] @ transform(exps(error[:3]), error[3:])
    T_a_b[:3, 3] *= units[0]
    scale = units[0] / units[late - 1] * (1.0 + 0.01 * random.normal())
    covariance = np.diag((sigmas * np.repeat([1.0, units[0]], 3)) ** 2)
    closure = Closure(0, int(stamps_ns[0]), 0, int(stamps_ns[late]), T_a_b, covariance, scale)
    return replace(case, problem=replace(case.problem, closures=[closure]))


@cache
def real_errors(name):
    """Each anchor's errors in turn, once the tag's height and the clocks' lag are fitted."""
    folder = DATA / "uwb" / f"hanyang_{name}"
    truth = np.loadtxt(folder / "trajectory.csv", delimiter=",", skiprows=1)
    logs = [np.loadtxt(each, delimiter=",", skiprows=1) for each in sorted(folder.glob("A*.csv"))]

    def errors(height_m, lag_s):
        for log in logs:
            tag = [np.interp(log[:, 1] + lag_s * 1e9, truth[:, 0], truth[:, k]) for k in (1, 2, 3)]
            sight = np.transpose(tag) + (0.0, 0.0, height_m) - log[:, 3:6]
            yield log[:, 6] - np.linalg.norm(sight, axis=1)

    fit = least_squares(
        lambda x: np.concatenate([*errors(*x)]), [1.0, 0.1], loss="cauchy", diff_step=1e-3
    )
    return np.concatenate([*errors(*fit.x)])


def drawn_from(name):
    """Spoils each link with an unbroken stretch of real errors, so that bursts stay bursts."""

    def spoil(ranges, random):
        errors, metres = real_errors(name), ranges.metres.copy()
        links = np.char.add(ranges.tags, ranges.others)
        for link in np.unique(links):
            rows = np.flatnonzero(links == link)
            metres[rows] += np.roll(errors, random.integers(len(errors)))[: len(rows)]
        return replace(ranges, metres=metres)[metres > 0.0]

    return spoil


def _cut(path, first_ns, end_ns):
    own = (path.stamps_ns >= first_ns) & (path.stamps_ns < end_ns)
    return Trajectory(path.stamps_ns[own] - first_ns, path.poses[own])


def _case(tracks, paths, sequence, seed, errors, calibrated, spoil):
    radios = Radios({"anchor": ANCHORS[sequence]})
    ranges: Ranges = simulate_ranges(paths, radios, errors, 10.0 if spoil else 1 / 0.3, seed)
    if spoil:
        ranges = spoil(ranges, np.random.default_rng(seed))
    problem = problem_of(tracks, ranges, replace(radios, **CALIBRATION) if calibrated else radios)
    truth = [poses_between(paths[t.name], t.path.stamps_ns)[:, :3, 3] for t in tracks]
    return Case(problem, truth)
