"""`report.html`: one file that needs no network, no WebGL and nothing beside it."""

import json
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import yaml

from flock_slam import __version__
from flock_slam.geometry.arrays import Array
from flock_slam.model.ranges import RangeResult
from flock_slam.model.results import MappedTrajectory
from flock_slam.model.samples import NS_PER_S
from flock_slam.report.charts import Series, bar_chart, line_chart, strip_chart
from flock_slam.report.layout import REPORT
from flock_slam.report.markup import Markup, swatch, tag
from flock_slam.report.palette import colour
from flock_slam.report.pictures import tracks_picture
from flock_slam.report.provenance import rendered_note
from flock_slam.report.ranges import NOTE, anchor_table, link_table, range_figures, range_summary
from flock_slam.report.records import FlightRecord, RunRecord
from flock_slam.report.scene import scene_of
from flock_slam.report.scores import Ate
from flock_slam.report.surfaces import surface_figures
from flock_slam.report.tables import agent_table, headline, score_table

_ASSETS = Path(__file__).parent / "assets"
_NO_NETWORK = (
    "default-src 'none'; img-src data:; style-src 'unsafe-inline'; script-src 'unsafe-inline'"
)
_GREY, _INK = "#a9b1bd", "#39424e"
_PHONE_COLUMNS = 5  # with more, each row of a table becomes a block there
_LAYERS = (  # what the 3D view can show, and whether it does at first
    ("points", "Points", True),
    ("final", "Final", True),
    ("live", "Live", False),
    ("truth", "Truth", True),
    ("keyframes", "Keyframes", False),
    ("junctions", "Loops and merges", True),
)


def write_report(folder: Path, run: RunRecord) -> None:
    """Write the report of the result whose trajectories are already in `folder`."""
    (folder / REPORT).write_text(report_of(folder, run), encoding="utf-8", errors="replace")


def report_of(folder: Path, run: RunRecord) -> str:
    """The page. It leaves out the sections of which `run` has no record."""
    names = ", ".join(flight.name for flight in run.flights)
    scene = json.dumps(scene_of(folder, run), separators=(",", ":")).replace("<", "\\u003c")
    sections = (
        _warnings,
        _map,
        _surfaces,
        _accuracy,
        _ranges,
        _keyframes,
        _traffic,
        _time,
        _cameras,
        _inputs,
    )
    return document(
        names,
        tag("main", _header(run), *(each(run) for each in sections)),
        tag("script", Markup(scene), type="application/json", id="scene"),
        tag("script", asset("map.js")),
    )


def document(names: str, *body: Markup, policy: str = _NO_NETWORK) -> str:
    """A whole page, in the style of every report."""
    head = tag(
        "head",
        tag("meta", charset="utf-8"),
        tag("meta", name_="viewport", content="width=device-width, initial-scale=1"),
        tag("meta", http_equiv="Content-Security-Policy", content=policy),
        tag("link", rel="icon", href="data:,"),
        tag("title", f"flock_slam: {names}"),
        tag("style", asset("report.css")),
    )
    return "<!doctype html>\n" + tag("html", head, tag("body", *body), lang="en") + "\n"


def asset(name: str) -> Markup:
    return Markup((_ASSETS / name).read_text(encoding="utf-8"))


def _header(run: RunRecord) -> Markup:
    figures = [(f"{count:,}", label) for count, label in headline(run.summary)]
    for label, score in run.scores.rows():
        if len(score.agents) == len(run.flights) and "final" in score.estimates:
            final = score.estimates["final"]
            error_m, how = (
                (final.ate_m, "") if final.metric else (final.ate_scaled_m, ", scale fitted")
            )
            figures.insert(0, (f"{error_m:.3f} m", f"{label} ATE{how}"))
    tiles = (tag("div", tag("b", value), tag("span", label)) for value, label in figures)
    rendered = rendered_note({each.name: each.source for each in run.flights if each.source})
    title = tag("h1", "flock_slam ", tag("span", f"{_end_s(run):.0f} s of flight{rendered}"))
    return tag("header", title, tag("div", *tiles, id="figures"))


def _warnings(run: RunRecord) -> Markup:
    return warnings_section(run.summary["warnings"])


def warnings_section(warnings: Sequence[str]) -> Markup:
    items = [tag("li", text) for text in warnings]
    return (
        tag("section", tag("h2", "Warnings"), tag("ul", *items), id="warnings")
        if items
        else Markup()
    )


def _map(run: RunRecord) -> Markup:
    return map_section(_LAYERS)


def map_section(layers: Sequence[tuple[str, str, bool]]) -> Markup:
    """What `map.js` draws in."""
    boxes = (
        tag(
            "label", tag("input", type="checkbox", value=key, **{"checked": ""} if on else {}), text
        )
        for key, text, on in layers
    )
    return tag(
        "section",
        tag("canvas", role="img", aria_label="The map in 3D"),
        tag("div", id="map-legend"),
        tag("div", id="map-buttons"),
        tag("div", tag("span", *boxes), tag("span", id="map-hint"), id="map-layers"),
        id="map",
    )


def _surfaces(run: RunRecord) -> Markup:
    if not run.meshes:
        return Markup()
    return section(
        "surfaces",
        "Surface",
        "All agents' depth, fused where the last optimisation put their keyframes. Faces that are "
        "turned away are not drawn.",
        *surface_figures(run.summary["meshes"], run.meshes),
    )


def _accuracy(run: RunRecord) -> Markup:
    if not run.scores.any:
        return section("accuracy", "Accuracy", f"Not scored: {'; '.join(run.scores.notes)}.")
    flights = {flight.name: (flight, colour(index)) for index, flight in enumerate(run.flights)}

    def errors(label: str, ink: str, name: str, ate: Ate, index: int = 0) -> Series:
        times_s = _times_s(flights[name][0], ate.stamps_ns[index])
        return Series(label, ink, times_s, 100 * ate.errors_m[index])

    charts = {}
    for label, score in run.scores.rows():
        first = score.agents[0]
        if len(score.agents) == 1 and score.estimates:
            inks = {"odometry": _GREY, "live": _INK, "final": flights[first][1]}
            charts[f"{label}: error in cm"] = [
                errors(kind, inks[kind], first, ate) for kind, ate in score.estimates.items()
            ]
        elif final := score.estimates.get("final"):
            charts[f"{label}: final error in cm"] = [
                errors(name, flights[name][1], name, final, index)
                for index, name in enumerate(score.agents)
            ]
    return section(
        "accuracy",
        "Accuracy",
        "ATE is the position RMSE in metres after one rigid alignment to the truth, which a team "
        "shares; in brackets, after one with scale as well. Odometry is the agent alone, live is "
        "the map pose as known in flight, and final is after the last optimisation."
        + "".join(f" Note: {note}." for note in run.scores.notes),
        table(score_table(run.scores)),
        _line_charts(charts, run),
    )


def _ranges(run: RunRecord) -> Markup:
    ranges = run.result.ranges
    return Markup() if ranges is None else range_section(ranges, run.result.trajectories)


def range_section(
    result: RangeResult, runs: Sequence[MappedTrajectory], notes: Sequence[str] = ()
) -> Markup:
    summary, note = range_summary(result), NOTE + "".join(f" Note: {each}." for each in notes)
    tables = (table(rows) for rows in (link_table(summary), anchor_table(summary)) if rows[1:])
    figures = range_figures(result, runs)
    return section("ranges", "Ranges", note, figures, tag("div", *tables, class_="grid"))


def _keyframes(run: RunRecord) -> Markup:
    rows = []
    for index, flight in enumerate(run.flights):
        own = run.runs_of(flight.name)
        kept = [stamp for each in own for stamp in each.keyframes.stamps_ns]
        culled = [stamp for each in own for stamp in each.culled.stamps_ns]
        series = [
            Series(label, ink, _times_s(flight, np.array(stamps)), np.full(len(stamps), height))
            for label, ink, stamps, height in (
                ("culled", _GREY, culled, 0.45),
                ("kept", colour(index), kept, 1.0),
            )
        ]
        rows.append((f"{flight.name}: {len(kept)} kept, {len(culled)} culled", series))
    return section(
        "keyframes",
        "Keyframes",
        "Tall ticks are in the map. Short grey ones were culled as redundant.",
        strip_chart("Keyframes over time", rows, _end_s(run)),
        _junctions(run),
    )


def _junctions(run: RunRecord) -> Markup:
    def when(name: str, stamp_ns: int) -> str:
        flight = next((each for each in run.flights if each.name == name), None)
        if flight is None or not any(stamp_ns in own.frames.stamps_ns for own in run.runs_of(name)):
            return f"{name}, in the saved map"
        return f"{name} at {(stamp_ns - flight.first_stamp_ns) / NS_PER_S:.1f} s"

    rows = [
        [
            kind,
            str(each.map_id),
            when(each.agent, each.stamp_ns),
            when(each.other_agent, each.other_stamp_ns),
        ]
        for kind, found in (("merge", run.result.merges), ("loop", run.result.loops))
        for each in found
    ]
    listed = table([["", "map", "keyframe of", "recognised the place of"], *rows])
    return tag("details", tag("summary", "Loops and merges"), listed) if rows else Markup()


def _traffic(run: RunRecord) -> Markup:
    if run.server_stage_s is None:
        return section("traffic", "Traffic", "The run had no server, so nothing was sent.")
    if not any(flight.bytes_up for flight in run.flights):
        return Markup()

    def rate(index: int, by_second: list[int]) -> Series:
        times_s, kilobytes = np.arange(len(by_second)) + 0.5, np.array(by_second) / 1000
        return Series(run.flights[index].name, colour(index), times_s, kilobytes)

    charts = {
        "To the server, kB/s": [rate(i, each.bytes_up) for i, each in enumerate(run.flights)],
        "From the server, kB/s": [rate(i, each.bytes_down) for i, each in enumerate(run.flights)],
    }
    note = "Serialised size of the messages in each second."
    return section("traffic", "Traffic", note, _line_charts(charts, run))


def _time(run: RunRecord) -> Markup:
    if not any(flight.stage_s for flight in run.flights):
        return Markup()
    per_frame_ms = [
        {stage: 1000 * seconds / flight.frames for stage, seconds in flight.stage_s.items()}
        for flight in run.flights
    ]
    top = max(value for stages in per_frame_ms for value in stages.values())
    charts = [
        bar_chart(f"{flight.name}: {sum(stages.values()):.1f} ms a frame", stages, colour(i), top)
        for i, (flight, stages) in enumerate(zip(run.flights, per_frame_ms, strict=True))
    ]
    if server := run.server_stage_s:
        title = f"Server: {sum(server.values()):.1f} s in all"
        charts.append(bar_chart(title, server, _INK, max(server.values())))
    note = "CPU time on this run's machine. On a first run, the server's includes compiling."
    return section("time", "Time by stage", note, tag("div", *charts, class_="grid"))


def _cameras(run: RunRecord) -> Markup:
    figures = []
    for index, flight in enumerate(run.flights):
        if view := flight.view:
            caption = f"{flight.name} at {view.time_s:.1f} s"
            caption += f": {len(view.ages)} tracks" if view.trail else ""
            picture = tag("img", src=tracks_picture(view), alt=caption)
            figures.append(
                tag("figure", tag("figcaption", swatch(colour(index), caption)), picture)
            )
    note = "Tracked corners with their recent paths: amber when new, green when long-lived."
    if not figures:
        return Markup()
    if not any(flight.view and flight.view.trail for flight in run.flights):
        note = "One of the images that each agent sent to the server."
    return section("cameras", "Cameras", note, tag("div", *figures, class_="grid"))


def _inputs(run: RunRecord) -> Markup:
    sources = [tag("li", f"{x.name}: ", tag("code", x.source)) for x in run.flights if x.source]
    settings = yaml.safe_dump(run.settings.model_dump(), sort_keys=False)
    return section(
        "agents",
        "Agents",
        "Team matches count the times that an agent used a point which another had mapped."
        if sources
        else "As the server saw them.",
        table(agent_table(run.summary)),
        _extrinsics(run),
        tag("details", tag("summary", "Recordings"), tag("ul", *sources)) if sources else Markup(),
        tag(
            "details", tag("summary", f"Settings of flock_slam {__version__}"), tag("pre", settings)
        ),
    )


def _extrinsics(run: RunRecord) -> Markup:
    parts = []
    for name, entry in run.summary["agents"].items():
        if "T_imu_cam" in entry:
            rows = (" ".join(f"{value:10.6f}" for value in row) for row in entry["T_imu_cam"])
            parts += [tag("p", name), tag("pre", "\n".join(rows))]
    title = tag("summary", "Refined camera extrinsics (T_imu_cam)")
    return tag("details", title, *parts) if parts else Markup()


def section(key: str, title: str, note: str, *content: Markup) -> Markup:
    return tag("section", tag("h2", title), tag("p", note), *content, id=key)


def table(rows: Sequence[Sequence[str]]) -> Markup:
    head = tag("tr", *(tag("th", cell) for cell in rows[0]))
    body = (
        tag("tr", *(tag("td", x, data_title=title) for title, x in zip(rows[0], row, strict=False)))
        for row in rows[1:]
    )
    kind = "table many" if len(rows[0]) > _PHONE_COLUMNS else "table"
    return tag("div", tag("table", head, *body), class_=kind)


def _line_charts(charts: dict[str, list[Series]], run: RunRecord) -> Markup:
    top = max(each.values.max(initial=0.0) for series in charts.values() for each in series)
    drawn = (line_chart(title, series, _end_s(run), top) for title, series in charts.items())
    return tag("div", *drawn, class_="grid")


def _times_s(flight: FlightRecord, stamps_ns: Array) -> Array:
    return (stamps_ns - flight.first_stamp_ns) / NS_PER_S


def _end_s(run: RunRecord) -> float:
    return max([1.0, *(flight.duration_s for flight in run.flights)])
