"""Small SVG charts over the time of a run."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from math import ceil, floor, log10

import numpy as np

from flock_slam.geometry.arrays import Array
from flock_slam.report.markup import Markup, swatch, tag

_WIDTH, _HEIGHT = 540, 190
_LEFT, _RIGHT, _TOP, _BOTTOM = 40, 14, 10, 24
_DRAWING_HEIGHT, _MARGIN = 340, 26
_MOST_VERTICES = 1200  # about two for each pixel


@dataclass(frozen=True)
class Series:
    """Values at times in seconds; in a strip, the times alone."""

    label: str
    colour: str
    times_s: Array
    values: Array


def line_chart(title: str, series: Sequence[Series], end_s: float, top: float) -> Markup:
    """`top` is the largest value to fit, which charts that are to be compared share."""
    levels = _ticks(top, 4)
    height = _HEIGHT - _TOP - _BOTTOM

    def y(values: Array) -> Array:
        return _HEIGHT - _BOTTOM - height * values / levels[-1]

    parts = _time_axis(end_s, _LEFT, _WIDTH, _HEIGHT)
    for level, at in zip(levels, y(levels).round(1), strict=True):
        parts.append(tag("line", x1=_LEFT, x2=_WIDTH - _RIGHT, y1=at, y2=at, class_="rule"))
        parts.append(tag("text", f"{level:g}", x=_LEFT - 6, y=at + 4, text_anchor="end"))
    for each in series:
        shown = _peaks(each.values)
        vertices = zip(
            _x(each.times_s[shown], end_s, _LEFT, _WIDTH), y(each.values[shown]), strict=True
        )
        points = " ".join(f"{a:.1f},{b:.1f}" for a, b in vertices)
        parts.append(tag("polyline", tag("title", each.label), points=points, stroke=each.colour))
    legend = tag("span", *(swatch(each.colour, each.label) for each in series), class_="legend")
    plot = tag("svg", *parts, viewBox=f"0 0 {_WIDTH} {_HEIGHT}", role="img", aria_label=title)
    return tag("figure", tag("figcaption", tag("b", title), legend), plot)


def strip_chart(title: str, rows: Sequence[tuple[str, Sequence[Series]]], end_s: float) -> Markup:
    """A labelled row for each of `rows`, with a tick at each time, of its value (0 to 1)."""
    width, pitch = 2 * _WIDTH + 20, 46
    height = pitch * len(rows) + _BOTTOM
    parts = _time_axis(end_s, _RIGHT, width, height)
    for index, (label, series) in enumerate(rows):
        base = pitch * (index + 1) - 4
        parts.append(tag("text", label, x=_RIGHT, y=base - 27, class_="row"))
        parts.append(tag("line", x1=_RIGHT, x2=width - _RIGHT, y1=base, y2=base, class_="rule"))
        for each in series:
            ticks = zip(_x(each.times_s, end_s, _RIGHT, width), each.values, strict=True)
            path = "".join(f"M{x:.1f} {base}v-{20 * value:.0f}" for x, value in ticks)
            parts.append(tag("path", tag("title", each.label), d=path, stroke=each.colour))
    plot = tag("svg", *parts, viewBox=f"0 0 {width} {height}", role="img", aria_label=title)
    return tag("figure", plot, class_="wide")


def bar_chart(title: str, values: dict[str, float], colour: str, top: float) -> Markup:
    """A bar for each value, largest first; one of `top` fills its row."""
    rows = [
        tag(
            "div",
            tag("span", label),
            tag("span", tag("i", style=f"width:{value / (top or 1):.1%};background:{colour}")),
            tag("span", f"{value:.2f}"),
            class_="bar",
        )
        for label, value in sorted(values.items(), key=lambda item: -item[1])
    ]
    return tag("figure", tag("figcaption", tag("b", title)), *rows)


def drawing(
    title: str,
    lines: Sequence[tuple[str, str, Array]],
    axes: list[int],
    marks: Mapping[str, Array] | None = None,
) -> Markup:
    """Paths (label, colour, points) and named spots, to scale, on two of their three `axes`."""
    marks, size = marks or {}, np.array([_WIDTH, _DRAWING_HEIGHT])
    everything = np.vstack([*(points for _, _, points in lines), *marks.values()])[:, axes]
    low, high = everything.min(axis=0), everything.max(axis=0)
    per_metre = float(((size - 2 * _MARGIN) / np.maximum(high - low, 1.0)).min())
    bar_m = 10.0 ** floor(log10(_WIDTH / 3 / per_metre))

    def pixels(points: Array) -> Array:
        return (size / 2 + (points[..., axes] - (low + high) / 2) * (per_metre, -per_metre)).round(
            1
        )

    parts = [
        tag("path", d=f"M2 {size[1] - 4}h{bar_m * per_metre:.1f}", stroke="#a9b1bd"),
        tag("text", f"{bar_m:g} m", x=2, y=size[1] - 9),
    ]
    for _, ink, points in lines:
        vertices = pixels(points[:: len(points) // _MOST_VERTICES + 1])
        parts.append(tag("polyline", points=" ".join(f"{x},{y}" for x, y in vertices), stroke=ink))
    for name, position in marks.items():
        x, y = pixels(position)
        parts.append(tag("circle", cx=x, cy=y, r=4, fill="#39424e"))
        parts.append(tag("text", name, x=x, y=y - 8, text_anchor="middle", class_="row"))
    keys = {label: swatch(ink, label) for label, ink, _ in lines}
    caption = tag("figcaption", tag("b", title), tag("span", *keys.values(), class_="legend"))
    plot = tag("svg", *parts, viewBox=f"0 0 {size[0]} {size[1]}", role="img", aria_label=title)
    return tag("figure", caption, plot)


def _x(times_s: Array, end_s: float, left: int, width: int) -> Array:
    return left + (width - left - _RIGHT) * np.clip(times_s / end_s, 0.0, 1.0)


def _time_axis(end_s: float, left: int, width: int, height: int) -> list[Markup]:
    times_s = _ticks(end_s, 8)
    times_s = times_s[times_s <= end_s]
    return [
        tag("text", f"{time_s:g} s", x=f"{x:.1f}", y=height - 6, text_anchor="middle")
        for time_s, x in zip(times_s, _x(times_s, end_s, left, width), strict=True)
    ]


def _ticks(top: float, most: int) -> Array:
    """Round numbers from 0 to the first at or above `top`, in at most `most` steps."""
    top = top if top > 0 else 1.0
    decade = 10.0 ** floor(log10(top / most))
    step = next(n * decade for n in (1, 2, 2.5, 5, 10) if n * decade * most >= top * (1 - 1e-9))
    return step * np.arange(ceil(top / step) + 1)


def _peaks(values: Array) -> Array:
    """The indices to draw. Thinning keeps each stretch's largest value, so no spike is hidden."""
    stretches = np.array_split(np.arange(len(values)), min(len(values), _MOST_VERTICES) or 1)
    return np.array([each[values[each].argmax()] for each in stretches if len(each)], dtype=int)
