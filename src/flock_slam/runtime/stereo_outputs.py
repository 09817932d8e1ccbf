"""A stereo pair's result folder."""

import json
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from flock_slam.model.errors import SettingsError
from flock_slam.pair.stereo.settings import StereoSettings
from flock_slam.report.layout import REPORT, SUMMARY, trajectory_file
from flock_slam.report.stereo_log import StereoLog
from flock_slam.report.stereo_page import page_of, summary_of
from flock_slam.runtime.destination import check_destination, replacing
from flock_slam.runtime.outputs import write_trajectory

STEREO_SUMMARY = "stereo.json"
_KINDS = ("live", "setpoints", "truth")


def check_folder(folder: Path, names: Sequence[str]) -> None:
    """Refuse, before any work, a folder that cannot be written or that holds something else's."""
    check_destination(folder / names[0] / "unwritten", {})
    files = [trajectory_file(folder, name, kind) for name in names for kind in _KINDS]
    theirs = [folder / SUMMARY] + (
        [] if (folder / STEREO_SUMMARY).is_file() else [folder / REPORT, *files]
    )
    if found := next(filter(os.path.lexists, theirs), None):
        raise SettingsError(
            f"{found} is in the way, and no stereo pair wrote it; move it, or choose another --out"
        )


def write_result(
    folder: Path, logs: Sequence[StereoLog], settings: StereoSettings, source: str
) -> dict[str, Any]:
    """Write the trajectories, the summary and the report; return the summary."""
    summary = summary_of(logs) | {"source": source, "settings": settings.model_dump()}
    with replacing(folder) as draft:
        for log in logs:
            write_paths(draft, log)
        (draft / STEREO_SUMMARY).write_text(json.dumps(summary, indent=2) + "\n", encoding="utf-8")
        (draft / REPORT).write_text(
            page_of(logs, summary, source), encoding="utf-8", errors="replace"
        )
    for log in logs:
        if log.truth is None:  # an earlier flight's must not pass for this one's
            trajectory_file(folder, log.name, "truth").unlink(missing_ok=True)
    return summary


def write_paths(folder: Path, log: StereoLog) -> None:
    for kind, path in zip(_KINDS, (log.live, log.commanded, log.truth), strict=True):
        if path is not None:
            write_trajectory(folder, log.name, kind, path)
