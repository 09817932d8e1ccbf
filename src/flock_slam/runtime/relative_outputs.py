"""The result folder of a relative-pose run."""

import json
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from flock_slam.model.errors import SettingsError
from flock_slam.pair.relative.estimator import RelativePose
from flock_slam.recordings.stamps import seconds_text
from flock_slam.recordings.tum import write_tum
from flock_slam.report.layout import REPORT, SUMMARY
from flock_slam.report.relative_log import RelativeLog, summary_of, trajectory_of
from flock_slam.report.relative_page import page_of
from flock_slam.runtime.destination import check_destination, replacing

POSES, COVARIANCES, TRUTH = "relative.tum", "relative_covariance.csv", "relative_truth.tum"
FIGURES = "relative.json"
_AXES = ("x", "y", "z", "rx", "ry", "rz")


def check_folder(folder: Path) -> None:
    """Refuse, before any work, a folder that cannot be written or that holds something else's."""
    check_destination(folder / ".unwritten", {})
    ours = [folder / name for name in (POSES, COVARIANCES, TRUTH, FIGURES, REPORT)]
    if (folder / FIGURES).is_file():
        ours = [path for path in ours if path.is_dir()]
    if found := next(filter(os.path.lexists, [folder / SUMMARY, *ours]), None):
        raise SettingsError(
            f"{found} is in the way, and `pair relative` did not write it; move it, or choose "
            "another --out"
        )


def write_result(folder: Path, log: RelativeLog) -> dict[str, Any]:
    """Write the poses, their truth, the figures and the report; return the figures."""
    summary = summary_of(log)
    with replacing(folder) as draft:
        write_poses(draft, log.poses)
        if log.truth:
            write_tum(draft / TRUTH, log.truth)
        (draft / FIGURES).write_text(json.dumps(summary, indent=2) + "\n", encoding="utf-8")
        (draft / REPORT).write_text(page_of(log, summary), encoding="utf-8", errors="replace")
    if not log.truth:  # an earlier run's must not pass for this one's
        (folder / TRUTH).unlink(missing_ok=True)
    return summary


def write_poses(folder: Path, poses: Sequence[RelativePose]) -> None:
    """The poses, and beside them a row for each with the upper triangle of its covariance."""
    write_tum(folder / POSES, trajectory_of(poses))
    upper = np.triu_indices(len(_AXES))
    titles = (f"{_AXES[row]}_{_AXES[column]}" for row, column in zip(*upper, strict=True))
    with open(folder / COVARIANCES, "w", encoding="ascii", newline="\n") as file:
        print("timestamp", "landmarks", "coasting", *titles, sep=",", file=file)
        for pose in poses:
            state = seconds_text(pose.stamp_ns), len(pose.matches), int(pose.coasting)
            print(*state, *(f"{value:.9e}" for value in pose.covariance[upper]), sep=",", file=file)
