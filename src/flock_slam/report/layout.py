"""Where things are in a result folder."""

import json
import re
from pathlib import Path
from typing import Any

from flock_slam.model.errors import RecordingError
from flock_slam.recordings.text import read_text

SUMMARY = "summary.json"
POINTS = "points.ply"
MESH = "mesh.ply"
SETTINGS = "settings.yaml"
REPORT = "report.html"
MAP = "map.flock"
TOP_FILES = (SUMMARY, POINTS, SETTINGS, REPORT, MAP, f"{MAP}-journal")  # the last is SQLite's
CALIBRATION = "calibration.yaml"  # in an agent's folder
ESTIMATES = ("odometry", "live", "final")


def trajectory_file(folder: Path, name: str, kind: str) -> Path:
    """`kind` is one of `ESTIMATES`, or "truth"."""
    return Path(folder) / name / f"{kind}.tum"


def numbered_files(folder: Path, name: str, kind: str) -> list[Path]:
    """The files of an agent's runs that are in another frame than its `kind.tum`."""
    found = (Path(folder) / name).glob(f"{kind}_*.tum")
    return [path for path in found if path.stem.removeprefix(f"{kind}_").isdecimal()]


def mesh_files(folder: Path, summary: dict[str, Any]) -> set[Path]:
    """The meshes that a run wrote. Any other is the user's, perhaps from `dense`."""
    listed = summary.get("meshes")
    names = listed if isinstance(listed, dict) else ()
    return {Path(folder) / name for name in names if re.fullmatch(r"mesh(_\d+)?\.ply", name)}


def runs_apart(name: str, entry: dict[str, Any]) -> list[str]:
    """A line for each run that an agent's entry in a summary leaves out of `final.tum`."""
    return [
        f"{name}: run {number} ({run['poses']} poses) "
        + (
            "overlaps another in time"
            if run["map"] == entry["map"]
            else "did not merge with the rest"
        )
        + f", so it is in final_{number}.tum, not in final.tum, and is not scored"
        for number, run in enumerate(entry.get("runs", ()), start=1)
        if not run["in_final"]
    ]


def read_summary(folder: Path) -> dict[str, Any]:
    """The summary of the result in `folder`, whose agents are all plain folder names."""
    path = Path(folder) / SUMMARY
    if not path.is_file():
        raise RecordingError(f"{folder} holds no {SUMMARY}; give the --out folder of a run")
    try:
        summary = json.loads(read_text(path, RecordingError))
        sound = "maps" in summary and all(
            name == Path(name).name
            and name.strip(".")
            and isinstance(entry["map"], int | None)
            and all({"map", "poses", "in_final"} <= run.keys() for run in entry.get("runs", ()))
            for name, entry in summary["agents"].items()
        )
    except (ValueError, KeyError, TypeError, AttributeError):
        sound = False
    if not sound:
        raise RecordingError(f"{path} is damaged, or is not the summary of a run")
    return summary


def without_scale(name: str, entry: dict[str, Any]) -> list[str]:
    """A warning, if an agent's entry in the summary says that its poses are not in metres."""
    if entry.get("metric", True):
        return []
    return [f"{name}'s poses are not metric: nothing in its map, such as an IMU, gives a scale"]
