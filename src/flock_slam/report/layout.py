"""Where things are in a result folder."""

import json
from pathlib import Path
from typing import Any

from flock_slam.model.errors import RecordingError
from flock_slam.recordings.text import read_text

SUMMARY = "summary.json"
POINTS = "points.ply"
SETTINGS = "settings.yaml"
REPORT = "report.html"
TOP_FILES = (SUMMARY, POINTS, SETTINGS, REPORT)
ESTIMATES = ("odometry", "live", "final")


def trajectory_file(folder: Path, name: str, kind: str) -> Path:
    """`kind` is one of `ESTIMATES`, or "truth"."""
    return Path(folder) / name / f"{kind}.tum"


def read_summary(folder: Path) -> dict[str, Any]:
    """The summary of the result in `folder`, whose agents are all plain folder names."""
    path = Path(folder) / SUMMARY
    if not path.is_file():
        raise RecordingError(f"{folder} holds no {SUMMARY}; give the --out folder of a run")
    try:
        summary = json.loads(read_text(path, RecordingError))
        sound = "maps" in summary and all(
            name == Path(name).name and name.strip(".") and isinstance(entry["map"], int | None)
            for name, entry in summary["agents"].items()
        )
    except (ValueError, KeyError, TypeError, AttributeError):
        sound = False
    if not sound:
        raise RecordingError(f"{path} is damaged, or is not the summary of a run")
    return summary
