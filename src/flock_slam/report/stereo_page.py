"""A stereo pair's summary, its table, and its `report.html`."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from flock_slam.geometry.alignment import align_upright
from flock_slam.geometry.arrays import Array
from flock_slam.model.samples import NS_PER_S
from flock_slam.ranging.poses import poses_between
from flock_slam.report.charts import Series, bar_chart, line_chart
from flock_slam.report.drift import Drift, drift_of
from flock_slam.report.markup import Markup, swatch, tag
from flock_slam.report.page import document, section, table
from flock_slam.report.palette import colour
from flock_slam.report.stereo_log import StereoLog

_GREY = "#a9b1bd"
_WIDTH, _HEIGHT, _MARGIN = 540, 340, 22
_MOST_VERTICES = 1200


def summary_of(logs: Sequence[StereoLog]) -> dict[str, Any]:
    uavs: dict[str, dict[str, Any]] = {}
    for log in logs:
        uavs[log.name] = {
            "frames": log.frames,
            "poses": len(log.stamps_ns),
            "paired": int(np.count_nonzero(log.baselines_m)),
            "duration_s": log.seconds,
            "bytes_sent": log.bytes_sent,
            "cpu_s": sum(log.cpu_s.values()),
        }
        if drift := drift_of(log.live, log.truth):
            scores = {"flown_m": drift.flown_m, "drift": drift.mean, "ate_m": drift.ate_m}
            uavs[log.name] |= scores | {"scale_error": drift.scale_error}
    return {"uavs": uavs, "warnings": [warning for log in logs for warning in log.warnings]}


def uav_table(summary: dict[str, Any]) -> list[list[str]]:
    rows = [["UAV", "poses", "paired", "flown m", "drift %", "scale %", "ATE m", "kB/s", "cores"]]
    for name, entry in summary["uavs"].items():
        scores = [
            f"{factor * entry[key]:.{digits}f}" if key in entry else "-"
            for key, factor, digits in (
                ("flown_m", 1, 0),
                ("drift", 100, 2),
                ("scale_error", 100, 2),
                ("ate_m", 1, 2),
            )
        ]
        seconds = entry["duration_s"]
        costs = f"{entry['bytes_sent'] / seconds / 1000:.0f}", f"{entry['cpu_s'] / seconds:.2f}"
        rows.append(
            [name, f"{entry['poses']}/{entry['frames']}", str(entry["paired"]), *scores, *costs]
        )
    return rows


def page_of(logs: Sequence[StereoLog], summary: dict[str, Any], source: str) -> str:
    """`source` says in a sentence what was flown."""
    title = tag(
        "h1",
        "flock_slam ",
        tag(
            "span", f"variable-baseline stereo, {max(log.seconds for log in logs):.0f} s of flight"
        ),
    )
    parts = [tag("header", title)]
    if summary["warnings"]:
        items = tag("ul", *(tag("li", warning) for warning in summary["warnings"]))
        parts.append(tag("section", tag("h2", "Warnings"), items, id="warnings"))
    note = (
        f"{source} Drift is the error at the end of a stretch that starts at the true pose, "
        "over its length. Scale is that of the similarity that best fits the whole flight."
    )
    parts.append(section("uavs", "UAVs", note, table(uav_table(summary))))
    if any(log.stamps_ns for log in logs):
        parts += [_paths(logs), _charts(logs)]
    top = max(1000 * s / log.frames for log in logs for s in log.cpu_s.values())
    bars = (
        bar_chart(
            log.name,
            {stage: 1000 * s / log.frames for stage, s in log.cpu_s.items()},
            colour(i),
            top,
        )
        for i, log in enumerate(logs)
    )
    parts.append(section("time", "CPU", "Milliseconds a frame.", tag("div", *bars, class_="grid")))
    return document(", ".join(log.name for log in logs), tag("main", *parts))


def _paths(logs: Sequence[StereoLog]) -> Markup:
    flown = [(colour(i), log) for i, log in enumerate(logs) if log.stamps_ns]
    lines = [(log.name, ink, log.live.positions) for ink, log in flown]
    if scored := [(log.live, log.truth) for _, log in flown if log.truth]:
        true = [poses_between(truth, live.stamps_ns) for live, truth in scored]
        T_map_world = align_upright(
            np.concatenate([live.poses for live, _ in scored]), np.concatenate(true)
        )
        lines[:0] = [("truth", _GREY, (T_map_world @ poses)[:, :3, 3]) for poses in true]
    views = _drawing("From above", lines, [0, 1]), _drawing("From the side", lines, [0, 2])
    note = "Each UAV's own estimate as it flew, in the map that they share."
    return section("paths", "Paths", note, tag("div", *views, class_="grid"))


def _drawing(title: str, lines: Sequence[tuple[str, str, Array]], axes: list[int]) -> Markup:
    everything = np.concatenate([points for _, _, points in lines])[:, axes]
    low, high = everything.min(axis=0), everything.max(axis=0)
    size = np.array([_WIDTH, _HEIGHT])
    per_metre = float(((size - 2 * _MARGIN) / np.maximum(high - low, 1.0)).min())
    bar_m = 10.0 ** np.floor(np.log10(_WIDTH / 3 / per_metre))
    parts = [
        tag("path", d=f"M2 {_HEIGHT - 4}h{bar_m * per_metre:.1f}", stroke=_GREY),
        tag("text", f"{bar_m:g} m", x=2, y=_HEIGHT - 9),
    ]
    for _, ink, points in lines:
        shown = points[:: len(points) // _MOST_VERTICES + 1, axes]
        pixels = size / 2 + (shown - (low + high) / 2) * (per_metre, -per_metre)
        parts.append(
            tag("polyline", points=" ".join(f"{x:.1f},{y:.1f}" for x, y in pixels), stroke=ink)
        )
    keys = {label: swatch(ink, label) for label, ink, _ in lines}
    caption = tag("figcaption", tag("b", title), tag("span", *keys.values(), class_="legend"))
    return tag(
        "figure",
        caption,
        tag("svg", *parts, viewBox=f"0 0 {_WIDTH} {_HEIGHT}", role="img", aria_label=title),
    )


def _charts(logs: Sequence[StereoLog]) -> Markup:
    first_ns, end_s = min(log.first_ns for log in logs), max(log.seconds for log in logs)

    def chart(title: str, of: Callable[[StereoLog], tuple[Any, Any]]) -> Markup:
        series = [
            Series(
                log.name, colour(i), (np.array(stamps_ns) - first_ns) / NS_PER_S, np.array(values)
            )
            for i, log in enumerate(logs)
            for stamps_ns, values in [of(log)]
            if len(values)
        ]
        return (
            line_chart(title, series, end_s, max(each.values.max() for each in series))
            if series
            else Markup()
        )

    def angles(log: StereoLog) -> Array:
        return np.degrees(2 * np.arctan2(log.baselines_m, 2 * np.array(log.depths_m)))

    def drifts(drift: Drift | None) -> tuple[Any, Any]:
        return (drift.stamps_ns, 100 * drift.drifts) if drift else ((), ())

    charts = (
        chart("Scene depth in m", lambda log: (log.stamps_ns, log.depths_m)),
        chart("Baseline in m", lambda log: (log.stamps_ns, log.baselines_m)),
        chart("Triangulation angle in degrees", lambda log: (log.stamps_ns, angles(log))),
        chart(
            "Drift in %, at the end of each stretch",
            lambda log: drifts(drift_of(log.live, log.truth)),
        ),
    )
    note = "The baseline is drawn as 0 while a UAV is alone."
    return section("formation", "Formation and drift", note, tag("div", *charts, class_="grid"))
