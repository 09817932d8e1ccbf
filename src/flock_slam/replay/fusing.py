"""From trajectories and ranges to a result folder: what `flock-slam fuse` does."""

import json
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from flock_slam.geometry.arrays import Array
from flock_slam.model.results import MappedTrajectory
from flock_slam.model.samples import Trajectory
from flock_slam.ranging.fusion import fuse
from flock_slam.ranging.problem import Problem
from flock_slam.report.layout import REPORT, SUMMARY
from flock_slam.report.markup import tag
from flock_slam.report.page import document, range_section, warnings_section
from flock_slam.report.ranges import range_summary
from flock_slam.runtime.destination import check_destination, replacing
from flock_slam.runtime.outputs import check_names, write_trajectory


def fuse_into(
    out: Path,
    problem: Problem,
    warnings: Sequence[str],
    stamps_ns: Sequence[Array] | None = None,
    truths: Mapping[str, Trajectory] | None = None,
) -> dict[str, Any]:
    """Replace the result in `out`, and return its summary.

    `stamps_ns` are those to write each track's poses at, if not its own. `truths` are only
    written out, for `eval`.
    """
    names = list(dict.fromkeys(track.name for track in problem.tracks))
    check_names(names)
    truths = truths or {}
    check_destination(out, {name: name in truths for name in names})
    fused = fuse(problem)
    result, tracks, paths = fused.summary(), fused.problem.tracks, fused.paths
    stamps_ns = stamps_ns or [path.stamps_ns for path in paths]
    agents = {}
    with replacing(out) as staging:
        for name in names:
            own = [index for index, track in enumerate(tracks) if track.name == name]
            stamps = np.concatenate([stamps_ns[index] for index in own])
            for kind, each in (("odometry", [track.path for track in tracks]), ("final", paths)):
                poses = np.concatenate([each[index].poses for index in own])
                write_trajectory(staging, name, kind, Trajectory(stamps, poses))
            if name in truths:
                write_trajectory(staging, name, "truth", truths[name])
            agents[name] = {
                "map": fused.maps[own[0]],
                "metric": all(map(fused.is_metric, own)),
                "imu": bool(tracks[own[0]].metric),  # by which `eval` knows the odometry's scale
                "poses": len(stamps),
                "truth": name in truths,
            }
        summary: dict[str, Any] = {
            "maps": len(set(fused.maps[: len(tracks)])),
            "agents": agents,
            "ranges": range_summary(result),
            "notes": list(fused.notes),
            "warnings": [*warnings, *result.doubts],
        }
        (staging / SUMMARY).write_text(json.dumps(summary, indent=2) + "\n", encoding="ascii")
        runs = [
            MappedTrajectory(track.name, 0, map_id, np.eye(4), path, path, path)
            for track, map_id, path in zip(tracks, fused.maps, paths, strict=False)
        ]
        title = tag("h1", "flock_slam ", tag("span", f"{', '.join(names)}, fused with ranges"))
        parts = warnings_section(summary["warnings"]), range_section(result, runs, fused.notes)
        page = document(", ".join(names), tag("main", tag("header", title), *parts))
        (staging / REPORT).write_text(page, encoding="utf-8", errors="replace")
    return summary
