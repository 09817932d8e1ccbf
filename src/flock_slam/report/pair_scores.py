"""Scores for the result folders of `flock-slam pair`."""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from flock_slam.model.errors import RecordingError
from flock_slam.model.samples import NS_PER_S, Trajectory
from flock_slam.ranging.poses import poses_between
from flock_slam.recordings.text import read_text
from flock_slam.recordings.tum import read_tum
from flock_slam.report.layout import trajectory_file
from flock_slam.report.relative_log import errors_along
from flock_slam.report.scores import Score, Scores, ate, true_positions

RELATIVE_POSES, RELATIVE_TRUTH, STEREO_SUMMARY = "relative.tum", "relative_truth.tum", "stereo.json"


def stereo_names(folder: Path) -> list[str]:
    """The UAVs of a stereo pair's result."""
    path = folder / STEREO_SUMMARY
    try:
        names = list(json.loads(read_text(path, RecordingError))["uavs"].keys())
    except (ValueError, KeyError, TypeError, AttributeError):
        names = []
    if not names or any(name != Path(name).name or not name.strip(".") for name in names):
        raise RecordingError(f"{path} is damaged, or is not the summary of a stereo pair")
    return names


def score_stereo(folder: Path, truths: Mapping[str, Trajectory]) -> Scores:
    """Each UAV's live poses, and both under one alignment, since the pair shares a frame."""
    notes: list[str] = []
    agents, pairs = {}, {}
    for name in stereo_names(folder):
        own = [trajectory_file(folder, name, kind) for kind in ("live", "truth")]
        live, truth = (read_tum(file, notes) if file.is_file() else None for file in own)
        truth = truths.get(name) or truth
        if live and truth and (error := ate([(live, truth)])):
            agents[name], pairs[name] = Score((name,), 0, {"live": error}), (live, truth)
        else:
            agents[name] = Score((name,), 0, {})
            lack = "too few poses at times that its truth covers" if truth else "no truth"
            notes.append(f"{name} has {lack}")
    together = ate(list(pairs.values())) if len(pairs) > 1 else None
    return Scores(agents, [Score(tuple(pairs), 0, {"live": together})] if together else [], notes)


def score_relative(folder: Path, truth: Trajectory | None, warnings: list[str]) -> dict[str, Any]:
    """The error of `T_a_b` from convergence on. It has a frame, so nothing is aligned."""
    estimate = read_tum(folder / RELATIVE_POSES, warnings)
    if truth is None and (folder / RELATIVE_TRUTH).is_file():
        truth = read_tum(folder / RELATIVE_TRUTH, warnings)
    stamps_ns = estimate.stamps_ns
    if not truth or not len(stamps_ns := stamps_ns[true_positions(truth, stamps_ns)[0]]):
        raise RecordingError(
            f"nothing in {folder} can be scored; give the true poses of B's camera in A's, at the "
            f"times of {RELATIVE_POSES}, with --truth FILE.tum"
        )
    errors = errors_along(estimate, Trajectory(stamps_ns, poses_between(truth, stamps_ns)))
    scored, since_s = slice(errors.converged, None), (stamps_ns - estimate.stamps_ns[0]) / NS_PER_S
    return {
        "poses": len(stamps_ns[scored]),
        "converged_s": None if errors.converged is None else float(since_s[errors.converged]),
        "position_rmse_m": float(np.sqrt(np.mean(errors.position_m[scored] ** 2))),
        "rotation_rmse_deg": float(np.sqrt(np.mean(errors.rotation_deg[scored] ** 2))),
    }
