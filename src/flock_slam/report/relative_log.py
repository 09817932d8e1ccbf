"""What a relative-pose run leaves, and its errors against truth."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy.spatial.transform import Rotation

from flock_slam.geometry.arrays import Array
from flock_slam.geometry.lie import inverse
from flock_slam.model.rig import MountedCamera
from flock_slam.model.samples import NS_PER_S, Trajectory
from flock_slam.pair.relative.estimator import RelativePose
from flock_slam.ranging.poses import poses_between
from flock_slam.report.scores import true_positions

# The filter has converged once its position stays this near the truth for this long.
_NEAR_M, _NEAR_SHARE, _STAY_NS = 0.1, 0.1, NS_PER_S


@dataclass(frozen=True)
class Snapshot:
    """A's and B's images at one time, with the pixels (N, 2) of the landmarks in each."""

    time_s: float
    images: tuple[Array, Array]
    pixels: tuple[Array, Array]


@dataclass
class RelativeLog:
    """Times count from `first_ns`, when both recordings had begun. `truth` is of `T_a_b`."""

    sources: tuple[str, str]
    offset_s: float
    first_ns: int
    duration_s: float
    poses: list[RelativePose] = field(default_factory=list)
    truth: Trajectory | None = None
    starts: list[tuple[int, str]] = field(default_factory=list)
    pairs: int = 0
    bytes_a_second: float = 0.0  # from B, while it has odometry
    cpu_ms: dict[str, float] = field(default_factory=dict)  # for a pair of images, by stage
    odometry_cpu_ms: float = 0.0  # likewise, with their decoding
    snapshot: Snapshot | None = None
    warnings: list[str] = field(default_factory=list)

    def times_s(self, stamps_ns: Array) -> Array:
        return (stamps_ns - self.first_ns) / NS_PER_S


@dataclass(frozen=True)
class Errors:
    """For the poses that have truth: the errors (N, 6), laid out as their covariances (N, 6, 6).

    Those from `converged` on are scored; it is None if the filter never came near the truth.
    """

    stamps_ns: Array
    errors: Array
    covariances: Array
    converged: int | None

    @property
    def position_m(self) -> Array:
        return np.linalg.norm(self.errors[:, :3], axis=1)

    @property
    def rotation_deg(self) -> Array:
        return np.degrees(np.linalg.norm(self.errors[:, 3:], axis=1))

    def nees(self) -> Array:
        """The squared error in standard deviations: 6 on average, if the covariance is right."""
        solved = np.linalg.solve(self.covariances, self.errors[..., None])[..., 0]
        return (self.errors * solved).sum(axis=1)


def trajectory_of(poses: Sequence[RelativePose]) -> Trajectory:
    stamps_ns = np.array([pose.stamp_ns for pose in poses], np.int64)
    return Trajectory(stamps_ns, np.array([pose.T_a_b for pose in poses]).reshape(-1, 4, 4))


def true_relative(
    stamps_ns: Array,
    truths: Sequence[Trajectory],
    cameras: Sequence[MountedCamera],
    offset_ns: int,
) -> Trajectory:
    """`T_a_b` at those of A's stamps for which both IMUs' `truths` are known."""
    shifts_ns = [round(camera.time_offset_s * NS_PER_S) for camera in cameras]
    shifts_ns[1] += offset_ns
    for truth, shift_ns in zip(truths, shifts_ns, strict=True):
        stamps_ns = stamps_ns[true_positions(truth, stamps_ns + shift_ns)[0]]
    if not len(stamps_ns):
        return Trajectory(stamps_ns, np.empty((0, 4, 4)))
    a, b = (
        poses_between(truth, stamps_ns + shift_ns) @ camera.T_imu_cam
        for truth, camera, shift_ns in zip(truths, cameras, shifts_ns, strict=True)
    )
    return Trajectory(stamps_ns, inverse(a) @ b)


def errors_of(poses: Sequence[RelativePose], truth: Trajectory) -> Errors:
    """`truth` holds at least one pose, and has only stamps that `poses` have."""
    return errors_along(trajectory_of(poses), truth, np.array([each.covariance for each in poses]))


def errors_along(
    estimate: Trajectory, truth: Trajectory, covariances: Array | None = None
) -> Errors:
    """The same for poses read from a file, whose `covariances` may be unknown."""
    rows = np.searchsorted(estimate.stamps_ns, truth.stamps_ns)
    turns = truth.poses[:, :3, :3] @ estimate.poses[rows, :3, :3].transpose(0, 2, 1)
    shifts = truth.positions - estimate.positions[rows]
    limits_m = np.maximum(_NEAR_M, _NEAR_SHARE * np.linalg.norm(truth.positions, axis=1))
    misses = np.append(0, np.cumsum(np.linalg.norm(shifts, axis=1) > limits_m))
    ends = np.searchsorted(truth.stamps_ns, truth.stamps_ns + _STAY_NS)
    settled = np.flatnonzero((misses[ends] == misses[:-1]) & (ends < len(rows)))
    return Errors(
        truth.stamps_ns,
        np.hstack([shifts, Rotation.from_matrix(turns).as_rotvec()]),
        np.full((len(rows), 6, 6), np.nan) if covariances is None else covariances[rows],
        int(settled[0]) if len(settled) else None,
    )


def summary_of(log: RelativeLog) -> dict[str, Any]:
    """The figures of a run that has at least one pose."""
    poses = log.poses
    known = next((pose for pose in poses if pose.converged), None)
    return {
        "recordings": list(log.sources),
        "offset_s": log.offset_s,
        "duration_s": log.duration_s,
        "pairs": log.pairs,
        "poses": len(poses),
        "coasting_poses": sum(pose.coasting for pose in poses),
        "first_pose_s": (poses[0].stamp_ns - log.first_ns) / NS_PER_S,
        "distance_known_s": known and (known.stamp_ns - log.first_ns) / NS_PER_S,
        "starts": [
            {"time_s": (stamp_ns - log.first_ns) / NS_PER_S, "reason": reason}
            for stamp_ns, reason in log.starts
        ],
        "kB_s": log.bytes_a_second / 1000,
        "cpu_ms_a_pair": sum(log.cpu_ms.values()),
        "odometry_cpu_ms_a_pair": log.odometry_cpu_ms,
        "score": _score(log, errors_of(poses, log.truth)) if log.truth else None,
        "warnings": log.warnings,
    }


def figures_of(summary: dict[str, Any]) -> list[tuple[str, str]]:
    """The headline figures, as values and labels."""
    figures = []
    if score := summary["score"]:
        figures = [
            (f"{score['position_rmse_m']:.3f} m", "position RMSE"),
            (f"{score['rotation_rmse_deg']:.2f} deg", "rotation RMSE"),
            ("never" if (s := score["converged_s"]) is None else f"{s:.1f} s", "to converge"),
        ]
    return [
        *figures,
        (f"{summary['poses']:,}", "poses"),
        (str(len(summary["starts"]) - 1), "restarts"),
        (f"{summary['kB_s']:.0f} kB/s", "from B to A"),
        (f"{summary['cpu_ms_a_pair']:.1f} ms", "CPU a pair"),
    ]


def _score(log: RelativeLog, errors: Errors) -> dict[str, Any]:
    """After convergence, or over everything if there was none."""
    scored = slice(errors.converged, None)
    times_s = log.times_s(errors.stamps_ns)
    return {
        "converged_s": None if errors.converged is None else float(times_s[errors.converged]),
        "poses": len(times_s[scored]),
        "position_rmse_m": float(np.sqrt(np.mean(errors.position_m[scored] ** 2))),
        "rotation_rmse_deg": float(np.sqrt(np.mean(errors.rotation_deg[scored] ** 2))),
        "nees": float(errors.nees()[scored].mean()),
    }
