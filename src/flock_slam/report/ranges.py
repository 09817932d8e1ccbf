"""Ranges in a summary, on the terminal and in a report."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from flock_slam.geometry.arrays import Array
from flock_slam.model.ranges import LinkFit, RangeResult
from flock_slam.model.results import MappedTrajectory
from flock_slam.model.samples import NS_PER_S
from flock_slam.report.charts import Series, drawing, line_chart
from flock_slam.report.markup import Markup, tag
from flock_slam.report.palette import colour

NOTE = (
    "Bias is how much too long a pair of radios reads, as estimated. Error is what then remains: "
    "its spread by the median, with outliers beyond four standard deviations."
)
_MOST_CHARTED = 12


def range_summary(result: RangeResult) -> dict[str, Any]:
    return {
        "anchors": {
            name: {"map": int(map_id), "position": position.round(4).tolist()}
            for name, (map_id, position) in result.anchors.items()
        },
        "links": [
            {
                "radios": list(link.names),
                "ranges": len(link.metres),
                "outliers": int(link.outliers.sum()),
                "bias_m": round(link.bias_m, 4),
                "error_m": round(1.4826 * float(np.median(np.abs(link.errors_m))), 4),
            }
            for link in result.links
        ],
    }


def link_table(summary: Mapping[str, Any]) -> list[list[str]]:
    rows = [["radios", "ranges", "outliers", "bias, m", "error, m"]]
    for link in summary["links"]:
        counts = (f"{link[key]:,}" for key in ("ranges", "outliers"))
        lengths = f"{link['bias_m']:+.3f}", f"{link['error_m']:.3f}"
        rows.append([" to ".join(link["radios"]), *counts, *lengths])
    return rows


def anchor_table(summary: Mapping[str, Any]) -> list[list[str]]:
    rows = [
        [name, str(entry["map"]), *(f"{value:.2f}" for value in entry["position"])]
        for name, entry in summary["anchors"].items()
    ]
    return [["anchor", "map", "x", "y", "z"], *rows]


def range_figures(result: RangeResult, runs: Sequence[MappedTrajectory]) -> Markup:
    """Each map's paths and anchors from two sides, then the ranges and their errors over time."""
    figures, names = [], list(dict.fromkeys(run.agent for run in runs))
    map_ids = sorted({run.map_id for run in runs if len(run.frames)})
    for map_id in map_ids:
        lines = [
            (run.agent, colour(names.index(run.agent)), run.frames.positions)
            for run in runs
            if run.map_id == map_id and len(run.frames)
        ]
        marks = {name: p for name, (own, p) in result.anchors.items() if own == map_id}
        spreads = np.concatenate([points for _, _, points in lines]).std(axis=0)
        up = 1 if spreads[1] < 0.3 * spreads[2] else 2  # as in a camera's frame
        prefix = f"Map {map_id}: " * (len(map_ids) > 1)
        for axes in ([0, 3 - up], [0, up])[: 2 if spreads[up] > 1e-6 else 1]:
            figures.append(drawing(f"{prefix}x and {'xyz'[axes[1]]}", lines, axes, marks))
    links = sorted(result.links, key=lambda link: -len(link.metres))[:_MOST_CHARTED]
    if links:
        errors_cm = [100 * np.abs(link.errors_m) for link in links]
        top = 1.5 * float(np.quantile(np.concatenate(errors_cm), 0.99))
        metres = [link.metres for link in links]
        figures.append(_chart("Ranges, m", links, metres, max(float(m.max()) for m in metres)))
        figures.append(_chart("Errors, cm", links, [np.minimum(e, top) for e in errors_cm], top))
    return tag("div", *figures, class_="grid")


def _chart(title: str, links: Sequence[LinkFit], values: Sequence[Array], top: float) -> Markup:
    first_ns, series = min(link.stamps_ns.min() for link in links), []
    for index, (link, own) in enumerate(zip(links, values, strict=True)):
        order = np.argsort(link.stamps_ns)
        times_s = (link.stamps_ns[order] - first_ns) / NS_PER_S
        series.append(Series("-".join(link.names), colour(index), times_s, own[order]))
    return line_chart(title, series, max(1.0, *(each.times_s[-1] for each in series)), top)
