"""The `report.html` of a relative-pose run."""

import base64
from typing import Any

import cv2
import numpy as np

from flock_slam.geometry.arrays import Array
from flock_slam.report.charts import Series, bar_chart, line_chart
from flock_slam.report.markup import Markup, tag
from flock_slam.report.page import document, section, table
from flock_slam.report.palette import colour
from flock_slam.report.provenance import rendered_note
from flock_slam.report.relative_log import RelativeLog, errors_of, figures_of, trajectory_of

_GREY = "#a9b1bd"
_WIDEST = 752


def page_of(log: RelativeLog, summary: dict[str, Any]) -> str:
    tiles = (
        tag("div", tag("b", value), tag("span", label)) for value, label in figures_of(summary)
    )
    rendered = rendered_note(dict(zip("AB", summary["recordings"], strict=True)))
    flown = f"relative pose, {log.duration_s:.0f} s of flight{rendered}"
    title = tag("h1", "flock_slam ", tag("span", flown))
    parts = [tag("header", title, tag("div", *tiles, id="figures"))]
    if log.warnings:
        items = tag("ul", *(tag("li", warning) for warning in log.warnings))
        parts.append(tag("section", tag("h2", "Warnings"), items, id="warnings"))
    parts += [_baseline(log, summary), _accuracy(log, summary), _cameras(log), _time(log, summary)]
    return document("relative pose", tag("main", *parts))


def _baseline(log: RelativeLog, summary: dict[str, Any]) -> Markup:
    estimate = trajectory_of(log.poses)
    distances = [
        Series(label, ink, log.times_s(path.stamps_ns), np.linalg.norm(path.positions, axis=1))
        for label, ink, path in (("truth", _GREY, log.truth), ("estimate", colour(0), estimate))
        if path
    ]
    counts = np.array([len(pose.matches) for pose in log.poses])
    landmarks = Series("in the filter", colour(2), log.times_s(estimate.stamps_ns), counts)
    charts = _chart("Distance in m", distances, log), _chart("Landmarks", [landmarks], log)
    starts = [[f"{start['time_s']:.1f} s", start["reason"]] for start in summary["starts"]]
    note = f"A is {log.sources[0]}. B is {log.sources[1]}, {log.offset_s:g} s ahead."
    grid = tag("div", *charts, class_="grid")
    return section("baseline", "Baseline", note, grid, table([["Start", "Because"], *starts]))


def _accuracy(log: RelativeLog, summary: dict[str, Any]) -> Markup:
    times_s = log.times_s(trajectory_of(log.poses).stamps_ns)
    variances = np.array([np.diag(pose.covariance) for pose in log.poses])
    position, rotation = (
        [Series("2 sigma", _GREY, times_s, 2 * unit * np.sqrt(part.sum(axis=1)))]
        for unit, part in ((100.0, variances[:, :3]), (180 / np.pi, variances[:, 3:]))
    )
    note = "Not scored: that needs truth for both recordings, in one frame."
    if log.truth:
        errors = errors_of(log.poses, log.truth)
        times_s = log.times_s(errors.stamps_ns)
        position.append(Series("error", colour(0), times_s, 100 * errors.position_m))
        rotation.append(Series("error", colour(1), times_s, errors.rotation_deg))
        note = (
            "Nothing is aligned. RMSE counts from when the position first stays within 0.1 m or "
            f"10% of the truth for a second. The mean NEES is {summary['score']['nees']:.1f}; it "
            "is 6 if both the covariance and the truth are right."
        )
    charts = _chart("Position in cm", position, log), _chart("Rotation in degrees", rotation, log)
    return section("accuracy", "Error and uncertainty", note, tag("div", *charts, class_="grid"))


def _chart(title: str, series: list[Series], log: RelativeLog) -> Markup:
    """The first moments, when the distance is a guess, are cut off at the top."""
    top = max(1.3 * float(np.percentile(each.values, 97)) for each in series)
    shown = [Series(s.label, s.colour, s.times_s, np.minimum(s.values, top)) for s in series]
    return line_chart(title, shown, max(log.duration_s, 1.0), top)


def _cameras(log: RelativeLog) -> Markup:
    if (snapshot := log.snapshot) is None:
        return Markup()
    figures = (
        tag(
            "figure",
            tag("figcaption", tag("b", name)),
            tag("img", src=picture, alt=f"{name}'s image"),
        )
        for name, picture in zip("AB", map(_picture, snapshot.images, snapshot.pixels), strict=True)
    )
    note = f"The landmarks at {snapshot.time_s:.1f} s. Each has one number in both images."
    return section("cameras", "Cameras", note, tag("div", *figures, class_="grid"))


def _picture(image: Array, pixels: Array) -> str:
    scale = min(1.0, _WIDEST / image.shape[1])
    grey = cv2.resize(image, None, fx=scale, fy=scale, interpolation=cv2.INTER_AREA)
    picture = cv2.cvtColor(grey, cv2.COLOR_GRAY2BGR)
    for index, (x, y) in enumerate(np.round(pixels * scale).astype(int).tolist()):
        for ink, width in (((0, 0, 0), 4), (tuple(bytes.fromhex(colour(index)[1:]))[::-1], 2)):
            cv2.circle(picture, (x, y), 6, ink, width, cv2.LINE_AA)
        for ink, width in (((0, 0, 0), 3), ((255, 255, 255), 1)):
            where, font = (x + 9, y + 5), cv2.FONT_HERSHEY_SIMPLEX
            cv2.putText(picture, str(index + 1), where, font, 0.45, ink, width, cv2.LINE_AA)
    return (
        "data:image/jpeg;base64,"
        + base64.b64encode(cv2.imencode(".jpg", picture)[1].tobytes()).decode()
    )


def _time(log: RelativeLog, summary: dict[str, Any]) -> Markup:
    stages = log.cpu_ms
    note = (
        "Milliseconds for a pair of images, on both UAVs together. Their two odometries, with "
        f"decoding, take {summary['odometry_cpu_ms_a_pair']:.1f} more."
    )
    return section(
        "time", "CPU", note, bar_chart("By stage", stages, colour(0), max(stages.values()))
    )
