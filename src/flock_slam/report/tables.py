"""The figures of a run as rows of text, titles first: the terminal and the report show the same."""

from typing import Any

from flock_slam.report.layout import ESTIMATES
from flock_slam.report.scores import Ate, Scores

_NONE = "-"


def headline(summary: dict[str, Any]) -> list[tuple[int, str]]:
    """Counts, each with its noun."""
    nouns = [
        (len(summary["agents"]), "agent", "agents"),
        (summary["maps"], "map", "maps"),
        (summary["merges"], "merge", "merges"),
        (summary["loops"], "loop", "loops"),
        (summary["keyframes"], "keyframe kept", "keyframes kept"),
        (summary["culled"], "culled", "culled"),
        (summary["points"], "point", "points"),
    ]
    return [(count, one if count == 1 else many) for count, one, many in nouns]


def agent_table(summary: dict[str, Any]) -> list[list[str]]:
    """A server's summary lacks what only an agent knows, and then those columns are left out."""
    rows = [["agent", "map", "poses", "CPU ms/frame", "kB/s up", "kB/s down", "team matches"]]
    for name, entry in summary["agents"].items():
        kilo_s = 1000 * max(entry["duration_s"], 1e-3)
        rows.append(
            [
                name,
                _NONE if entry["map"] is None else str(entry["map"]),
                "/".join(str(entry[key]) for key in ("poses", "frames") if key in entry) or "0",
                f"{entry['cpu_ms_per_frame']:.1f}" if "cpu_ms_per_frame" in entry else "",
                f"{entry['bytes_up'] / kilo_s:.1f}" if "bytes_up" in entry else "",
                f"{entry['bytes_down'] / kilo_s:.1f}" if "bytes_down" in entry else "",
                str(entry.get("matches_to_other_agents", "")),
            ]
        )
    columns = [column for column in zip(*rows, strict=True) if any(column[1:]) or not column[1:]]
    return [[cell or _NONE for cell in row] for row in zip(*columns, strict=True)]


def _cell(error: Ate) -> str:
    return f"{f'{error.ate_m:.3f}' if error.metric else _NONE} ({error.ate_scaled_m:.3f})"


def score_table(scores: Scores) -> list[list[str]]:
    rows = [["", "map", *ESTIMATES]]
    for label, score in scores.rows():
        errors = [score.estimates.get(kind) for kind in ESTIMATES]
        cells = [_cell(e) if e else _NONE for e in errors]
        rows.append([label, _NONE if score.map_id is None else str(score.map_id), *cells])
    return rows
